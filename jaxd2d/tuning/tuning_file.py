"""Reads a saved tuning result."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from jaxd2d.errors import InputError
from jaxd2d.host.text import read_text
from jaxd2d.options.groups import as_given, changed
from jaxd2d.options.limits import MAX_TUNED_BYTES
from jaxd2d.options.scenario import Scenario, preset_options
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import stored_name
from jaxd2d.sweeps.migrations import TUNING_VERSION, current_tuning
from jaxd2d.tuning.result import FORMAT


class SavedTuning(NamedTuple):
    """Every option that tuning ended with, the tuned ones among them, and where those began."""

    options: dict[str, Any]
    parameters: dict[str, Any]
    start: dict[str, Any]


def load_tuning(path: Path) -> SavedTuning:
    """What a file written by `tune` holds."""
    text, _ = read_text(path, MAX_TUNED_BYTES)
    try:
        document = json.loads(text)
        is_ours = document["format"] == FORMAT
        is_newer = document["format_version"] > TUNING_VERSION
        if is_ours and not is_newer:
            document = current_tuning(document)
            options = dict(document["options"])
            tuned = {name: options[name] for name in document["parameters"]}
            return SavedTuning(options, tuned, {name: document["start"][name] for name in tuned})
    except (ValueError, KeyError, TypeError, RecursionError):
        is_ours = False
    if is_ours:
        raise InputError(f"{path} is from a newer jaxd2d. Upgrade to read it.")
    raise InputError(f"{path} is not a result of `jaxd2d tune`.")


def read_tuned(path: str | Path, **changes: Any) -> tuple[Scenario, Settings]:
    """Loads the scenario and settings that a saved tuning ended with.

    Args:
        path: A file from `Tuned.save` or `jaxd2d tune --out`.
        **changes: Options of `Scenario` or `Settings`, or a `preset`, that win over the file's.
            The file holds no code, so pass again any function of yours that the scenario had.

    Returns:
        `(scenario, settings)`, which are the first two arguments of `simulate` and `sweep`.

    Raises:
        InputError: If the file is not a tuning, comes from a newer jaxd2d, or needs a function
            that is not in `changes`.

    Example:
        >>> import tempfile
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> tuned = jaxd2d.tune(cell, None, "graph", steps=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tuned.save(f"{folder}/tuned.json")
        ...     scenario, settings = jaxd2d.read_tuned(f"{folder}/tuned.json", pairs=20)
        >>> scenario.pairs, settings == tuned.settings
        (20, True)
    """
    stored, defaults = as_given(load_tuning(Path(path)).options), vars(Scenario())
    # The file cannot tell whether a default was asked for, so a file of gains may fill those in.
    stored = {k: v for k, v in stored.items() if k not in defaults or v != defaults[k]}
    options = stored | preset_options(changes.pop("preset", None)) | changes
    for name, value in options.items():
        if function := stored_name(value):
            raise InputError(
                f"{path} was tuned with your function {function}, and holds no code. "
                f"Give {name} again."
            )
    return changed(options)
