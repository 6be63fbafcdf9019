"""The values of a sweep's axes as text: for labels, and for a user to select by."""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxd2d.errors import InputError, unknown_name

_MOST_LETTERS = 22


def _numbers(text: str) -> list[float] | None:
    """Those of a list such as "[3.0, -3.0]" or "3 -3", if that is what the text is."""
    try:
        return [float(each) for each in text.strip("[]").replace(",", " ").split()] or None
    except ValueError:
        return None


def _shown(value: Any) -> str:
    """A value of an axis, as one would type it."""
    if isinstance(value, float):
        return "none" if math.isnan(value) else f"{value:g}"
    if str(value).startswith("[") and (numbers := _numbers(value)):
        return " ".join(map(_shown, numbers))
    return "none" if value == "None" else str(value)


def short(place: int, value: Any, room: int = _MOST_LETTERS) -> str:
    """A long list, such as one of offsets, is cut short, and told from the others by its place."""
    text, letters = _shown(value), min(max(room, len("#1000: …")), _MOST_LETTERS)
    if len(text) > letters and _numbers(text) and " " in text:
        return textwrap.shorten(f"#{place + 1}: {text}", letters, placeholder=" …")
    return text


def _respelt(text: str) -> str:
    return " ".join(map(_shown, numbers)) if (numbers := _numbers(text)) else _shown(text)


def select(result: xr.Dataset, choices: Mapping[str, str]) -> xr.Dataset:
    """Keeps the values that are typed, as in {"channels": "10,20"}."""
    for dim, text in choices.items():
        if dim not in result.capacity.dims:
            raise unknown_name("axis", dim, map(str, result.capacity.dims))
        known = [_shown(value) for value in result[dim].values.tolist()]
        typed = map(str.strip, re.split(r",(?![^\[]*\])", text))  # not within brackets
        wanted = [v if v in known else _respelt(v) for v in typed]
        for value in set(wanted) - set(known):
            raise InputError(f"{dim} has no value {value}. It has {', '.join(known)}.")
        result = result.isel({dim: [known.index(value) for value in wanted]})
    return result
