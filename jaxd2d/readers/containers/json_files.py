"""JSON: nested lists, records, and what pandas and xarray write."""

import dataclasses
import functools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxd2d.errors import InputError
from jaxd2d.readers.containers.frames import labelled, of_frame
from jaxd2d.readers.containers.variables import (
    MOST_DEPTH,
    Content,
    Variable,
    Variables,
    listed,
    of_array,
)
from jaxd2d.readers.labelled import Labelled, check_loadable
from jaxd2d.readers.names import are_coordinates, are_paths
from jaxd2d.readers.text.numbers import values_of
from jaxd2d.readers.units import unit_named


def is_json(text: str) -> bool:
    """Whether a text starts as JSON does, and not with a label in brackets."""
    return re.match(r'\s*(\{\s*["}]|\[\s*[\[{])', text) is not None


def _numbers(lists: Any) -> tuple[np.ndarray, str | None] | None:
    """An array and its unit, if these are numbers, nulls, or numbers written as text."""
    cells = np.array(lists, object)
    kinds = set(map(type, cells.flat))
    if list in kinds and kinds <= {list, int, float}:
        raise InputError("Its rows differ in length.")
    if kinds <= {int, float, type(None)}:
        return cells.astype(float), None
    try:
        values, unit = values_of([str(cell) for cell in cells.flat], "point", str)
    except InputError:
        return None
    return values.reshape(cells.shape), unit


def _is_flat(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(x, dict | list) for x in value.values())


def _is_table(value: dict[str, Any]) -> bool:
    """Whether its lists are the columns of a table of paths or positions."""
    lists = {key: each for key, each in value.items() if isinstance(each, list)}
    is_even = len(set(map(len, lists.values()))) == 1
    is_flat = not any(isinstance(x, dict | list) for each in lists.values() for x in each)
    return is_even and is_flat and (are_paths(list(lists)) or are_coordinates(list(lists)))


def _of_records(records: list[dict[str, Any]], keys: list[str] | None = None) -> Content:
    """With `keys`, a mapping of mappings. pandas puts the columns outside, and people the rows."""
    check_loadable((len(records), len({key for record in records for key in record})))
    frame = pd.DataFrame(records, index=keys)
    if keys and (are_paths(keys) or are_coordinates(keys)):
        return of_frame(frame.T.reset_index(drop=True).infer_objects())
    found = of_frame(frame.dropna(how="all", axis=1).reindex(columns=frame.columns))
    return (
        dataclasses.replace(found, needs_layout=True)
        if keys and isinstance(found, Labelled)
        else found
    )


def _of_data_array(value: dict[str, Any]) -> Labelled:
    values, _ = _numbers(value["data"]) or (np.zeros(0), None)
    labels = [value.get("coords", {}).get(dim, {}).get("data") for dim in value["dims"]]
    return labelled(values, value["dims"], labels, value.get("attrs", {}), value.get("name"))


def _walk(name: str, value: Any, unit: str | None, depth: int) -> Iterator[tuple[str, Variable]]:
    def table(load: Any, *arguments: Any) -> tuple[str, Variable]:
        return name, Variable((len(value),), functools.partial(load, *arguments), True)

    if isinstance(value, list) and value and all(map(_is_flat, value)):
        yield table(_of_records, value)
    elif isinstance(value, list) and any(isinstance(each, dict) for each in value) and depth:
        for number, each in enumerate(value, 1):
            yield from _walk(f"{name}({number})", each, unit, depth - 1)
    elif isinstance(value, list) and (found := _numbers(value)):
        array = Labelled(found[0], unit=found[1] or unit, quantity=name)
        yield name, Variable(array.shape, lambda: array)
    elif not (isinstance(value, dict) and depth):
        yield name, of_array(np.array(value if isinstance(value, int | float) else ""))
    elif {"dims", "data"} <= value.keys():
        yield table(_of_data_array, value)
    elif {"columns", "data"} <= value.keys():
        yield table(
            lambda: of_frame(pd.DataFrame(value["data"], value.get("index"), value["columns"]))
        )
    elif len(value) > 1 and all(_is_flat(each) and len(each) > 1 for each in value.values()):
        yield table(_of_records, list(value.values()), list(value))
    elif _is_table(value):
        yield table(
            lambda: of_frame(pd.DataFrame({k: v for k, v in value.items() if isinstance(v, list)}))
        )
    else:
        unit = unit_named(f"in {value.get('units', value.get('unit', ''))}") or unit
        for key, each in value.items():
            yield from _walk(f"{name}.{key}" if name else key, each, unit, depth - 1)


def json_document(text: str) -> Variables:
    """Every array and table in a document, or in records that stand one to a line."""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        try:
            document = [json.loads(line) for line in text.split("\n") if line.strip()]
        except json.JSONDecodeError:
            raise InputError(f"It is not valid JSON: {error}.") from None
    return listed(_walk("", document, None, MOST_DEPTH))
