"""The values of a sweep's axes as text: for labels, and for a user to select by."""

import itertools
import math
import re
import textwrap
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.axes import TIE

_MOST_LETTERS, _MOST_NAMED = 22, 12
SYMBOLS = {
    "cellular": "N",
    "pairs": "M",
    "channels": "K",
    "q": "Q",
    "delta_c_db": "δc",
    "delta_d_db": "δd",
    "eta_c_db": "ηc",
    "eta_d_db": "ηd",
    f"eta_c_db{TIE}eta_d_db": "η",
    f"delta_c_db{TIE}delta_d_db": "δ",
}


def varied_axes(result: xr.Dataset) -> list[str]:
    """The axes that a sweep's result varies over."""
    return [str(dim) for dim in result.capacity.dims if dim != "allocator"]


def _numbers(text: str) -> list[float] | None:
    """The numbers of a list such as "[3.0, -3.0]" or "3 -3", if that is what the text is."""
    try:
        return [float(word) for word in text.strip("[]").replace(",", " ").split()] or None
    except ValueError:
        return None


def _as_typed(value: object) -> str:
    """A value of an axis, as one would type it."""
    if isinstance(value, float):
        return "none" if math.isnan(value) else f"{value:g}"
    if str(value).startswith("[") and (numbers := _numbers(str(value))):
        return " ".join(map(_as_typed, numbers))
    return "none" if value == "None" else str(value)


def short(place: int, value: object, room: int = _MOST_LETTERS) -> str:
    """A value as a label. A long list, such as of offsets, is cut short and numbered by `place`."""
    text, letters = _as_typed(value), min(max(room, len("#1000: …")), _MOST_LETTERS)
    if len(text) > letters and _numbers(text) and " " in text:
        return textwrap.shorten(f"#{place + 1}: {text}", letters, placeholder=" …")
    return text


def unit_of(axis: xr.DataArray) -> str:
    """An axis's unit, or nothing if it has none."""
    return "" if axis.attrs.get("units", "1") == "1" else str(axis.attrs["units"])


def in_words(data: xr.Dataset | xr.DataArray, places: Mapping[str, int]) -> str:
    """Places on some axes, as in "graph, K = 4"."""

    def words(dim: str, place: int) -> str:
        value = data[dim][place].item()
        if dim in ("allocator", "kind"):
            return f"{value} links" if dim == "kind" else str(value)
        text = short(place, value)
        unit = "" if text == "none" else unit_of(data[dim])
        return f"{SYMBOLS.get(dim, dim)} = {text} {unit}".strip()

    return ", ".join(itertools.starmap(words, places.items()))


def where_missing(values: xr.DataArray) -> str:
    """Where the values are NaN, if anywhere. A whole allocator or slice is named just once."""
    is_missing = values.isnull()
    is_unnamed = is_missing.copy()
    all_dims = list(map(str, values.dims))
    subsets = (
        dims for size in range(values.ndim) for dims in itertools.combinations(all_dims, size + 1)
    )
    holes: list[dict[str, int]] = []
    for dims in sorted(subsets, key=lambda dims: math.prod(values.sizes[dim] for dim in dims)):
        if not is_unnamed.any():
            break
        other_dims = set(all_dims) - set(dims)
        is_hole = is_missing.all(other_dims) & is_unnamed.any(other_dims)
        holes += [dict(zip(dims, index, strict=True)) for index in np.argwhere(is_hole.values)]
        is_unnamed &= ~is_hole
    names = [in_words(values, places) for places in holes[:_MOST_NAMED]]
    if len(holes) > _MOST_NAMED:
        names.append(f"and {len(holes) - _MOST_NAMED:,} more")
    return "; ".join(names)


def _respelt(text: str) -> str:
    """Typed numbers in the spelling of `_as_typed`, so that 10.0 finds 10."""
    return " ".join(map(_as_typed, numbers)) if (numbers := _numbers(text)) else _as_typed(text)


def select(result: xr.Dataset, choices: Mapping[str, str]) -> xr.Dataset:
    """Keeps the values that are typed, as in {"channels": "10,20"}."""
    for dim, text in choices.items():
        if dim not in result.capacity.dims:
            raise unknown_name("axis", dim, map(str, result.capacity.dims))
        known = [_as_typed(value) for value in result[dim].values.tolist()]
        typed = map(str.strip, re.split(r",(?![^\[]*\])", text))  # not within brackets
        wanted = [value if value in known else _respelt(value) for value in typed]
        for value in set(wanted) - set(known):
            raise InputError(f"{dim} has no value {value}. It has {', '.join(known)}.")
        result = result.isel({dim: [known.index(value) for value in wanted]})
    return result
