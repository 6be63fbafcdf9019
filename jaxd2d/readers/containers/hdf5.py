"""HDF5: plain, netCDF-4, and as MATLAB v7.3 and Octave write it. Arrays are read on demand."""

import functools
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.host.hdf5_heaps import check_heaps
from jaxd2d.options.limits import MAX_VARIABLES
from jaxd2d.readers.columns import as_label
from jaxd2d.readers.containers.frames import labelled
from jaxd2d.readers.containers.matlab import NUMBERS
from jaxd2d.readers.containers.variables import (
    MOST_DEPTH,
    Variable,
    Variables,
    listed,
    on_demand,
    subscript,
)
from jaxd2d.readers.labelled import Labelled, check_loadable
from jaxd2d.readers.names import axes_named

_MOST_LABELS = 2**16


def _text(item: Any, attribute: str, default: str = "") -> str:
    return as_label(np.ravel(item.attrs.get(attribute, default))[0])


class _Values:
    """A dataset with its axes as its writer shows them, and its packed values unpacked."""

    def __init__(self, dataset: h5py.Dataset, is_reversed: bool) -> None:
        check_loadable(dataset.chunks or (), dataset.dtype.itemsize)
        self._dataset, self._step = dataset, -1 if is_reversed else 1
        self.shape = dataset.shape[:: self._step]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        part, attributes = np.asarray(self._dataset[index[:: self._step]]), self._dataset.attrs
        part = part["real"] + 1j * part["imag"] if part.dtype.names else part
        for name in {"_FillValue", "missing_value"} & {*attributes}:
            part = np.where(np.isin(part, attributes[name]), np.nan, part)
        if "scale_factor" in attributes or "add_offset" in attributes:
            part = part * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
        return part.T if self._step < 0 else part


def _is_own(dataset: Any) -> bool:
    """HDF5 can also point into other files."""
    return isinstance(dataset, h5py.Dataset) and not (dataset.external or dataset.is_virtual)


def _dimensions(dataset: h5py.Dataset) -> list[str]:
    for key in {"dims", "axes", "dimensions"} & {*dataset.attrs}:
        names = re.split(r"\s*,\s*", ",".join(map(as_label, np.ravel(dataset.attrs[key]).tolist())))
        if len(names) == dataset.ndim:
            return names
    return [dim.label or (dim[0].name.split("/")[-1] if len(dim) else "") for dim in dataset.dims]


def _coordinates(dim: Any, length: int) -> list[Any] | None:
    if not (len(dim) and _is_own(scale := dim[0])) or length > _MOST_LABELS:
        return None
    is_stand_in = _text(scale, "NAME").startswith("This is a netCDF dim")
    return scale[()].tolist() if scale.shape == (length,) and not is_stand_in else None


def _plain(dataset: h5py.Dataset) -> Labelled:
    labels = list(map(_coordinates, dataset.dims, dataset.shape))
    unit = _text(dataset, "units") or _text(dataset, "unit")
    attributes = {"units": unit, "long_name": _text(dataset, "long_name")}
    return labelled(_Values(dataset, False), _dimensions(dataset), labels, attributes, dataset.name)


def _sparse(group: h5py.Group, shape: tuple[int, int]) -> Labelled:
    import scipy.sparse

    check_loadable(shape)
    dense = np.zeros(shape)
    if "data" in group:  # else all zeros
        parts = dict(_members(group))
        for each in parts.values():
            check_loadable(each.shape if _is_own(each) else (2**62,))
        arrays = (_Values(parts[name], False)[(slice(None),)] for name in ("data", "ir", "jc"))
        matrix = scipy.sparse.csc_array(tuple(arrays), shape)
        matrix.check_format()
        dense = matrix.toarray()
    return Labelled(dense, is_matlab=True, is_sparse=True)


def _members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _dataset(item: h5py.Dataset, is_reversed: bool) -> Variable:
    shape = item.shape or ()
    is_numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
    if "MATLAB_empty" in item.attrs:
        return Variable((0, 0))
    if is_reversed:
        if not (is_numeric and _text(item, "MATLAB_class", "double") in NUMBERS):
            return Variable(shape[::-1])
        return Variable(shape[::-1], lambda: Labelled(_Values(item, True), is_matlab=True))
    if not is_numeric:
        return on_demand(shape, item.dtype, lambda: item[()])
    has_ends = {"rx", "tx"} <= {*axes_named(_dimensions(item)).values()}
    return Variable(shape, functools.partial(_plain, item), has_ends)


def _walk(name: str, item: Any, is_reversed: bool, depth: int) -> Iterator[tuple[str, Variable]]:
    if "pandas_type" in item.attrs:
        raise InputError(
            "It is a store of pandas, which may need unpickling. Use DataFrame.to_csv."
        )
    is_reversed |= "OCTAVE_NEW_FORMAT" in item.attrs or "MATLAB_class" in item.attrs
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        is_numeric = _text(item, "MATLAB_class", "double") in NUMBERS
        yield name, Variable(shape, functools.partial(_sparse, item, shape) if is_numeric else None)
    elif isinstance(item, h5py.Group) and depth:
        is_octave = "OCTAVE_NEW_FORMAT" in item.attrs
        for key, member in _members(item):
            inner = name if is_octave else f"{name}{'.' if is_reversed else '/'}{key}".lstrip("./")
            if not (is_octave and key != "value"):
                yield from _walk(inner, member, is_reversed, depth - 1)
    elif not _is_own(item):
        yield name, Variable(())
    elif h5py.check_ref_dtype(item.dtype) and depth and item.size <= MAX_VARIABLES:
        owner, _, field = name.rpartition(".")
        for place, reference in enumerate(np.ravel(item[()])):
            number, is_cell = subscript(place, item.shape[::-1]), "MATLAB_class" in item.attrs
            inner = f"{name}{{{number}}}" if is_cell else f"{owner}({number}).{field}"
            yield from _walk(inner, item.file[reference], is_reversed, depth - 1)
    elif not item.is_scale:
        yield name, _dataset(item, is_reversed)


def hdf5(path: Path, is_matlab: bool) -> Variables:
    """Every dataset that the file itself holds."""
    with path.open("rb") as raw:
        content = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    check_heaps(content)
    # Given a name, HDF5 takes a lock, which some file systems lack. With locking=False, it cannot
    # share the file with the caller's own h5py or xarray.
    file = h5py.File(content, "r")
    if _text(file, "format") == "jaxd2d sweep":
        raise InputError("It is the result of a sweep, and holds no gains.")
    return listed(_walk("", file, is_matlab, MOST_DEPTH))
