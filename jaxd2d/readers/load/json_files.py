"""JSON: nested lists, records, and what pandas and xarray write."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.readers.labelled import (
    MOST_DEPTH,
    UNFIT_NAMES,
    Content,
    Variables,
    check_loadable,
    labelled,
    listed,
    unreadable,
    with_dimensions,
)
from jaxd2d.readers.load.objects import of_frame
from jaxd2d.readers.numerals import values_of
from jaxd2d.readers.vocabulary import are_table_columns, axes_named, end_of_points, unit_named

_Record = dict[str, Any]


def is_json(text: str) -> bool:
    """Whether a text starts as JSON does, and not with a label in brackets."""
    return re.match(r'\s*(\{\s*["}]|\[\s*[\[{])', text) is not None


def _numbers(lists: object) -> tuple[np.ndarray, str | None] | None:
    """An array and its unit, if these are numbers, nulls, or numbers written as text."""
    cells = np.array(lists, object)
    kinds = set(map(type, cells.flat))
    if kinds & {list, dict}:
        return None
    if kinds <= {int, float, type(None)}:
        return cells.astype(float), None
    try:
        values, unit = values_of([str(cell) for cell in cells.flat], "point", str)
    except InputError:
        return None
    return values.reshape(cells.shape), unit


def _is_flat(value: object) -> bool:
    return isinstance(value, dict) and not any(isinstance(x, dict | list) for x in value.values())


def _of_records(records: list[_Record], keys: list[str] | None = None) -> Content:
    """With `keys`, a mapping of mappings. pandas puts the columns outside, and people the rows."""
    check_loadable((len(records), len({key for record in records for key in record})))
    frame = pd.DataFrame(records, index=keys)
    if keys and are_table_columns(keys):
        return of_frame(frame.T.reset_index(drop=True).infer_objects())
    content = of_frame(frame)
    content.attrs["needs_layout"] = bool(keys)
    return content


def _flattened(record: _Record) -> _Record:
    """Spreads a point under tx or rx, given as a list or a mapping, over columns."""
    flat: _Record = {}
    for key, value in record.items():
        is_short = isinstance(value, list) and len(value) < 4
        point = dict(zip("xyz", value, strict=False)) if is_short else value
        if isinstance(point, dict) and end_of_points(key):
            flat |= {f"{key}_{axis}": coordinate for axis, coordinate in point.items()}
        else:
            flat[key] = value
    return flat


def _dims(value: _Record) -> list[str]:
    """What a mapping says that the axes of the arrays beside it are."""
    for names in *map(value.get, ("dims", "axes")), [value.get("rows"), value.get("columns")]:
        if isinstance(names, list) and names and all(isinstance(name, str) for name in names):
            return names
    return []


def _of_data_array(value: _Record) -> xr.DataArray:
    values, _ = _numbers(value["data"]) or (np.zeros(0), None)
    labels = [value.get("coords", {}).get(dim, {}).get("data") for dim in value["dims"]]
    return with_dimensions(values, value["dims"], labels, value.get("attrs", {}), value.get("name"))


def _described(value: object) -> Content | None:
    """A value as a table, or as an array with named axes, if it is one."""
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        records = list(map(_flattened, value))
        return _of_records(records) if all(map(_is_flat, records)) else None
    if not isinstance(value, dict):
        return None
    if {"schema", "data"} <= value.keys():
        return _described(value["data"])
    if "data" in value and _dims(value) == value.get("dims"):
        return _of_data_array(value)
    if "data" in value and isinstance(value.get("columns"), list):
        return of_frame(pd.DataFrame(value["data"], value.get("index"), value["columns"]))
    if len(value) > 1 and all(_is_flat(inner) and len(inner) > 1 for inner in value.values()):
        return _of_records(list(value.values()), list(value))
    lists = {key: column for key, column in value.items() if isinstance(column, list)}
    is_even = len(set(map(len, lists.values()))) == 1
    is_flat = not any(isinstance(x, dict | list) for column in lists.values() for x in column)
    is_table = is_even and is_flat and are_table_columns(list(lists))
    return of_frame(pd.DataFrame(lists)) if is_table else None


def _walk(
    name: str, value: object, unit: str | None, dims: list[str], depth: int
) -> Iterator[tuple[str, Content]]:
    """`unit` and `dims` are what the mappings around a value say."""
    if isinstance(value, dict):
        unit = unit_named(f"in {value.get('units', value.get('unit', ''))}") or unit
    try:
        described = _described(value)
    except (ValueError, TypeError, AttributeError) as error:  # which matters only if it is picked
        why = str(error) if isinstance(error, InputError) else UNFIT_NAMES
        described = unreadable((), why, float)
    if described is not None:
        described.attrs |= {"unit": described.attrs.get("unit") or unit, "is_self_describing": True}
        yield name, described
    elif type(value) in (list, int, float) and (numbers := _numbers(value)):
        values, written_unit = numbers
        axes = axes_named(dims) if len(dims) == values.ndim else {}
        yield name, labelled(values, axes, unit=written_unit or unit, quantity=name)
    elif isinstance(value, list) and any(isinstance(entry, dict) for entry in value) and depth:
        for number, entry in enumerate(value, 1):
            yield from _walk(f"{name}({number})", entry, unit, dims, depth - 1)
    elif isinstance(value, dict) and {"data_vars", "coords"} <= value.keys():
        for key, array in value["data_vars"].items():
            yield from _walk(key, array | {"coords": value["coords"], "name": key}, unit, dims, 0)
    elif isinstance(value, dict) and depth:
        for key, entry in value.items():
            inner = f"{name}.{key}" if name else key
            yield from _walk(inner, entry, unit, _dims(value) or dims, depth - 1)
    elif isinstance(value, list) and not name:
        raise InputError("Its rows differ in length, or hold more than numbers.")
    else:
        yield name, unreadable(())


def load_json(text: str) -> Variables:
    """Every array and table in a document."""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        why = f"It is not valid JSON: {error}."
        if error.msg == "Extra data":
            why += (
                " If it is JSON lines, put the records in one list, or pass "
                "pandas.read_json(path, lines=True) to read_gains."
            )
        raise InputError(why) from None
    return listed(_walk("", document, None, [], MOST_DEPTH))
