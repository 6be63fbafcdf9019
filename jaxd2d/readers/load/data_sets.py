"""The versions of the data sets that `jaxd2d export` writes. No other reader knows of them."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxd2d.errors import InputError

DATA_SET, DATA_SET_VERSION = "jaxd2d drops", 3


def stored_options(member: Callable[[str], np.ndarray]) -> dict[str, Any]:
    """The options of a data set of any version, as the current one has them.

    The arrays need no change: versions 2 and 3 differ only in `upper_bound`, which is not read.
    """
    if int(member("format_version")) > DATA_SET_VERSION:
        raise InputError("It is from a newer jaxd2d. Upgrade to read it.")
    options = json.loads(str(member("configuration")))["options"]
    return {"cells": 1, "slots": 1, **options}  # which version 1 may lack
