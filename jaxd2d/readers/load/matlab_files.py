"""MATLAB's files before v7.3, and Octave's text.

SciPy's reader can crash on damage, so it gets its own process. Octave's text has a few lines of
`# key: value` for each variable, and then the values.
"""

import contextlib
import functools
import io
import json
import math
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_LOADED_BYTES, MAX_VARIABLES
from jaxd2d.readers.labelled import (
    MOST_DEPTH,
    Variables,
    check_loadable,
    deferred,
    labelled,
    listed,
    too_large,
    unreadable,
)
from jaxd2d.readers.request import FlagError

NUMBERS = {"double", "single", "sparse"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
_HEADER_BYTES, _COMPRESSED = 128, 15
_CONVERTER = Path(__file__).with_name("matlab_converter.py")
_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_FACT = re.compile(r"^[#%] (\w+): *(\d+)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float |sparse |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar)")
_Entry = tuple[str, str, str]  # in Octave: a name, a type, and the text up to the next name


class _Element(NamedTuple):
    """One variable of the workspace, and where it lies."""

    start: int
    length: int
    is_compressed: bool
    name: str = ""
    shape: tuple[int, ...] = ()
    kind: str = "object"


def subscript(number: int, shape: tuple[int, ...]) -> str:
    """MATLAB's index of a cell's entry, from its number in MATLAB's order: "3", or "1,2"."""
    if sum(size > 1 for size in shape) < 2:
        return str(number + 1)
    return ",".join(str(index + 1) for index in np.unravel_index(number, shape, order="F"))


def _elements(file: IO[bytes], size: int) -> Iterator[_Element]:
    """Each is listed apart: SciPy fails on the whole list at a string, and stops short at a cut."""
    import scipy.io

    header = file.read(_HEADER_BYTES)
    while tag := file.read(8):
        kind, length = np.frombuffer(
            tag.ljust(8), "<u4" if header.endswith(b"IM") else ">u4"
        ).tolist()
        element = _Element(file.tell() - 8, length + 8, kind == _COMPRESSED)
        if len(tag) < 8 or not length or element.start + element.length > size:
            raise EOFError
        with contextlib.suppress(Exception):  # an object
            (facts,) = scipy.io.whosmat(io.BytesIO(header + tag + file.read(min(length, 2**16))))
            element = _Element(*element[:3], *facts)
        file.seek(element.start + element.length, os.SEEK_SET)
        yield element


def _check_unpacked_size(path: Path, elements: list[_Element]) -> None:
    total = sum(element.length for element in elements if not element.is_compressed)
    with path.open("rb") as file:
        for element in (element for element in elements if element.is_compressed):
            stream, end = zlib.decompressobj(), element.start + element.length
            file.seek(element.start + 8)
            while total <= MAX_LOADED_BYTES and (
                packed := file.read(min(end - file.tell(), 2**14))
            ):
                total += len(stream.decompress(packed))
    if total > MAX_LOADED_BYTES:
        names = ", ".join(element.name for element in elements[:12])
        why = f"Unpacked, {names} is over {MAX_LOADED_BYTES:,} bytes."
        if len(elements) > 1:
            raise FlagError(f"{why} Name one with --variable, or save it with -v7.3.")
        raise InputError(f"{why} Save it with -v7.3.")


def _converted(path: Path, elements: list[_Element]) -> Iterator[tuple[str, xr.DataArray]]:
    """The arrays in these variables, however deep in structs and cells."""
    _check_unpacked_size(path, elements)
    spans = [(element.start, element.length) for element in elements]
    task = [str(path), spans, MAX_LOADED_BYTES, MAX_VARIABLES, MOST_DEPTH]
    command = [sys.executable, "-P", str(_CONVERTER)]
    done = subprocess.run(command, input=json.dumps(task).encode(), capture_output=True, check=True)
    stream = io.BytesIO(done.stdout)
    while line := stream.readline():
        name, shape, kind = json.loads(line)
        if kind in ("dense", "sparse"):
            array = np.lib.format.read_array(stream, allow_pickle=False)
            yield name, labelled(array, is_matlab=True, is_sparse=kind == "sparse")
        elif kind == "large":
            yield name, unreadable(tuple(shape), too_large(tuple(shape)), float)
        else:
            yield name, unreadable(tuple(shape))


def _values_of(path: Path, element: _Element) -> np.ndarray:
    check_loadable(element.shape)
    ((_, array),) = _converted(path, [element])
    return array.values


def load_mat_v5(path: Path, asked: list[str]) -> Variables:
    """A workspace. Its structs and cells are opened unless all that is `asked` lies elsewhere."""
    with path.open("rb") as file:
        elements = list(_elements(file, path.stat().st_size))
    variables: Variables = {}
    nested = []
    for element in elements:
        name, shape, kind = element.name, element.shape, element.kind
        if not name or name.startswith("__"):
            continue
        if kind in ("struct", "cell") and (not asked or any(x.startswith(name) for x in asked)):
            nested.append(element)
        elif kind in NUMBERS:
            load = functools.partial(_values_of, path, element)
            variables[name] = deferred(shape, load, is_matlab=True, is_sparse=kind == "sparse")
        else:
            variables[name] = unreadable(shape)
    return variables | (listed(_converted(path, nested)) if nested else {})


def is_octave(text: str) -> bool:
    """Whether a text is a workspace of Octave's."""
    return _START.search(text[:4096]) is not None


def _octave_shape(body: str) -> tuple[int, ...]:
    facts = dict(_FACT.findall(body[:200]))
    if "ndims" in facts:
        return tuple(map(int, body.split("\n", 2)[1].split()))
    return int(facts.get("rows", 1)), int(facts.get("columns", 1))


def _octave_values(kind: str, body: str) -> np.ndarray:
    shape, parts = _octave_shape(body), 2 if "complex" in kind else 1
    check_loadable(shape, 8 * parts)
    written = re.sub(r"\bNA\b", "NaN", re.sub(r"(?m)^[#%].*|[(),]", " ", body)).split()
    has_ndims, is_sparse = "ndims" in body[:10], kind.startswith("sparse")
    numbers = np.array(written[len(shape) if has_ndims else 0 :], float)
    rows = numbers.reshape(-1, parts + 2 if is_sparse else parts)
    values = rows[:, -1] if parts == 1 else rows[:, -2] + 1j * rows[:, -1]
    if is_sparse:
        where = rows[:, :2].T.astype(int) - 1
        if len(values) != int(dict(_FACT.findall(body))["nnz"]) or (where < 0).any():
            raise ValueError
    elif "diagonal" in kind:
        where = np.tile(np.arange(min(shape)), (2, 1))
    else:
        return values.reshape(shape, order="F" if has_ndims else "C")
    dense = np.zeros(shape, values.dtype)
    dense[tuple(where)] = values.reshape(where.shape[1])
    return dense


def _octave_arrays(
    name: str, entry: _Entry, rest: Iterator[_Entry], depth: int
) -> Iterator[tuple[str, xr.DataArray]]:
    """The fields of a struct and the elements of a cell follow it as entries of their own."""
    _, kind, body = entry
    if _NUMERIC.fullmatch(kind):
        load = functools.partial(_octave_values, kind, body)
        is_sparse = "sparse" in kind or "diagonal" in kind
        yield name, deferred(_octave_shape(body), load, is_matlab=True, is_sparse=is_sparse)
    elif kind not in ("cell", "struct", "scalar struct"):
        yield name, unreadable(())
    elif not depth:
        raise InputError(f"Its structs and cells lie over {MOST_DEPTH} deep.")
    elif kind == "cell":
        for number in range(math.prod(shape := _octave_shape(body))):
            inner = f"{name}{{{subscript(number, shape)}}}"
            yield from _octave_arrays(inner, next(rest), rest, depth - 1)
    else:
        for _ in range(int(dict(_FACT.findall(body))["length"])):
            field = next(rest)
            if kind == "scalar struct":
                yield from _octave_arrays(f"{name}.{field[0]}", field, rest, depth - 1)
                continue
            for number in range(math.prod(shape := _octave_shape(field[2]))):  # a field is a cell
                inner = f"{name}({subscript(number, shape)}).{field[0]}"
                yield from _octave_arrays(inner, next(rest), rest, depth - 1)


def load_octave(text: str) -> Variables:
    """Every array in a workspace."""
    parts = _START.split(re.sub(r"(?m)(?<=\S)[ \t]+$", "", text))[1:]
    entries = iter(zip(parts[::3], parts[1::3], parts[2::3], strict=True))
    return listed(
        named for entry in entries for named in _octave_arrays(entry[0], entry, entries, MOST_DEPTH)
    )
