"""Arrays in NumPy's and MATLAB's files. Nothing is ever unpickled."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.files.text import HDF5_MARK
from jaxd2d.options.limits import MAX_LINKS, MAX_LOADED_BYTES
from jaxd2d.system.progress import notify

_MATLAB_NUMBERS = {"double", "single", "sparse"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
_NPY_MARK = b"\x93NUMPY"
_V5_HEADER_BYTES, _V73_HEADER_BYTES = 128, 512
# SciPy's reader can crash on a damaged file, so it gets a process of its own.
_CONVERT = """
import sys, numpy, scipy.io
path, name, out = sys.argv[1:]
array = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
if hasattr(array, "toarray"):
    array = array.tocsc()
    array.check_format()
    array = array.toarray()
numpy.save(out, array, allow_pickle=False)
"""


class Variable(NamedTuple):
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    is_numeric: bool
    load: Callable[[], Any]  # gives something to index like an array
    is_sparse: bool = False


def _whole(shape: tuple[int, ...], item_bytes: int, load: Callable[[], Any]) -> Callable[[], Any]:
    def within_limit() -> Any:
        if math.prod(shape) * item_bytes > MAX_LOADED_BYTES:
            raise InputError(
                f"An array of shape {shape} is over {MAX_LOADED_BYTES:,} bytes, too large to load "
                "whole. Save it as .npy or as .mat -v7.3, which are read in batches."
            )
        return load()

    return within_limit


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


def _npy(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
        if file.read(len(_NPY_MARK)) == _NPY_MARK:
            raise InputError("It holds several arrays in a row. Stack them, and save them as one.")
    return {
        "": Variable(shape, dtype.kind in "biufc", lambda: np.load(path, "r", allow_pickle=False))
    }


def _npz(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found = {}
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as file:
                shape, dtype = _npy_header(file)
            whole = _whole(shape, dtype.itemsize, functools.partial(load, name))
            found[name.removesuffix(".npy")] = Variable(shape, dtype.kind in "biufc", whole)
    if not found:
        raise InputError("It is an archive with no NumPy array. Save a spreadsheet as CSV.")
    return found


def _check_v5_is_whole(path: Path) -> None:
    """SciPy lists the variables before a cut as if they were all."""
    size = path.stat().st_size
    with path.open("rb") as file:
        is_little = file.read(_V5_HEADER_BYTES).endswith(b"IM")
        while tag := file.read(8):
            length = int.from_bytes(tag[4:], "little" if is_little else "big")
            if len(tag) < 8 or not length or file.seek(length, os.SEEK_CUR) > size:
                raise EOFError


def _mat_v5(path: Path) -> dict[str, Variable]:
    _check_v5_is_whole(path)

    def load(name: str) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "array.npy")
            subprocess.run(
                [sys.executable, "-P", "-c", _CONVERT, path, name, out],
                capture_output=True,
                check=True,
            )
            return np.asarray(np.load(out, allow_pickle=False))

    return {
        name: Variable(
            shape,
            kind in _MATLAB_NUMBERS,
            _whole(shape, 8, functools.partial(load, name)),
            kind == "sparse",
        )
        for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False)
    }


class _ColumnMajor:
    """An HDF5 dataset with its axes as MATLAB shows them, read on demand."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape = dataset, dataset.shape[::-1]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        part = self._dataset[index[::-1]].T
        return np.asarray(part["real"] + 1j * part["imag"] if part.dtype.names else part)


def _holds_numbers(item: h5py.Group | h5py.Dataset) -> bool:
    kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
    return kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs


def _sparse_v73(group: h5py.Group) -> Variable:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def load() -> np.ndarray:
        if "data" not in group:  # all zeros
            return np.zeros(shape)
        parts = (_ColumnMajor(group[name])[(slice(None),)] for name in ("data", "ir", "jc"))
        matrix = scipy.sparse.csc_array(tuple(parts), shape)
        matrix.check_format()
        return np.asarray(matrix.toarray())

    return Variable(shape, _holds_numbers(group), _whole(shape, 8, load), True)


def _mat_v73(path: Path) -> dict[str, Variable]:
    file, found = h5py.File(path, "r"), {}
    # Only what the file itself holds: HDF5 can also point into other files.
    for name in (
        n for n in file if n[0] != "#" and isinstance(file.get(n, getlink=True), h5py.HardLink)
    ):
        item = file[name]
        if "MATLAB_sparse" in item.attrs:
            found[name] = _sparse_v73(item)
        elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            found[name] = Variable(
                item.shape[::-1], _holds_numbers(item), functools.partial(_ColumnMajor, item)
            )
        else:
            found[name] = Variable((), False, list)
    return found


def reader_for(start: bytes) -> Callable[[Path], dict[str, Variable]] | None:
    """The reader of a file that starts so, whatever it is called; None for text."""
    if start.startswith(_NPY_MARK):
        return _npy
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _npz
    if start[_V73_HEADER_BYTES:].startswith(HDF5_MARK):
        return _mat_v73
    if start.startswith(HDF5_MARK):
        raise InputError("It is HDF5 but not a MATLAB file. Save the array as .npy or .mat.")
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _mat_v5
    return None


def is_matlab(start: bytes) -> bool:
    """Whether a file that starts so is a .mat."""
    return reader_for(start) in (_mat_v5, _mat_v73)


def links_of(shape: tuple[int, ...]) -> int:
    """V, if an array of this shape could hold gains, and otherwise 0."""
    is_square = len(shape) in (2, 3) and (shape[0] == shape[1] or shape[-1] == shape[-2])
    return shape[1] if is_square and min(shape) > 0 else 0


def pick_variable(variables: dict[str, Variable], name: str | None, links: int | None) -> Variable:
    """The named variable, or the only one that could hold gains."""

    def listed(names: Any) -> str:
        return ", ".join(f"{n!r} {variables[n].shape}" for n in list(names)[:12]) or "nothing"

    if name is not None and name not in variables:
        raise unknown_name("variable", name, variables)
    fitting = [name] if name is not None else list(variables)
    if len(fitting) != 1:
        # A workspace's scalars are 1 x 1, and its row vectors 1 x n; neither is meant.
        fitting = [n for n, v in variables.items() if v.is_numeric and links_of(v.shape) > 1]
        fitting = [n for n in fitting if links_of(variables[n].shape) == links] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"It has several square arrays: {listed(fitting)}. Pick one with --variable."
        )
    if not fitting:
        raise InputError(f"It has no square array of numbers. It holds {listed(variables)}.")
    variable = variables[fitting[0]]
    if not variable.is_numeric:
        raise InputError("It holds objects or text, not an array of numbers.")
    if not 0 < links_of(variable.shape) <= MAX_LINKS:
        raise InputError(
            f"Its shape is {variable.shape}. Gains are V x V, with or without a drop axis, "
            f"and V is at most {MAX_LINKS}."
        )
    if name is None and (others := [n for n in variables if n != fitting[0]]):
        notify(f"Using {listed(fitting)}, and not {listed(others)}. --variable picks another.")
    return variable
