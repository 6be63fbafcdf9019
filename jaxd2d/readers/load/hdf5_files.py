"""HDF5: plain, netCDF-4, and as MATLAB v7.3 and Octave write it. Arrays are read on demand."""

import functools
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.host.hdf5_heaps import check_heaps
from jaxd2d.options.limits import MAX_VARIABLES
from jaxd2d.readers.labelled import (
    MOST_DEPTH,
    Index,
    Variables,
    as_label,
    check_loadable,
    deferred,
    is_readable,
    labelled,
    lazy_values,
    listed,
    unreadable,
    with_dimensions,
)
from jaxd2d.readers.load.matlab_files import NUMBERS, subscript

_MOST_LABELS = 2**16
_FILLERS, _PACKING = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_Item: TypeAlias = h5py.Group | h5py.Dataset


def _text(item: _Item, attribute: str, default: str = "") -> str:
    return as_label(np.ravel(item.attrs.get(attribute, default))[0])


def _values(dataset: h5py.Dataset, is_reversed: bool = False) -> xr.Variable:
    """A dataset with its axes as its writer shows them, and its packed values unpacked."""
    step, chunks, dtype = -1 if is_reversed else 1, dataset.chunks or (), dataset.dtype

    def fetch(index: Index) -> np.ndarray:
        check_loadable(chunks, dtype.itemsize)
        part = np.asarray(dataset[index[::step]])
        part = part["real"] + 1j * part["imag"] if dtype.names else part
        return part.T if is_reversed else part

    values = lazy_values(dataset.shape[::step], complex if dtype.names else dtype, fetch)
    given = dataset.attrs
    values.attrs = {name: given[name] for name in _FILLERS if name in given}
    values.attrs |= {name: np.float64(given[name]) for name in _PACKING if name in given}
    return (
        xr.decode_cf(xr.Dataset({"packed": values})).variables["packed"] if values.attrs else values
    )


def _is_within_file(dataset: _Item) -> bool:
    """HDF5 can also point into other files."""
    return isinstance(dataset, h5py.Dataset) and not (dataset.external or dataset.is_virtual)


def _dimensions(dataset: h5py.Dataset) -> list[str]:
    for key in {"dims", "axes", "dimensions"} & {*dataset.attrs}:
        names = re.split(r"\s*,\s*", ",".join(map(as_label, np.ravel(dataset.attrs[key]).tolist())))
        if len(names) == dataset.ndim:
            return names
    return [dim.label or (dim[0].name.split("/")[-1] if len(dim) else "") for dim in dataset.dims]


def _coordinates(dataset: h5py.Dataset, axis: int) -> list[object] | None:
    scales, length = dataset.dims[axis], dataset.shape[axis]
    if not (len(scales) and _is_within_file(scale := scales[0])) or length > _MOST_LABELS:
        return None
    is_stand_in = _text(scale, "NAME").startswith("This is a netCDF dim")
    return scale[()].tolist() if scale.shape == (length,) and not is_stand_in else None


def _members(group: h5py.Group) -> Iterator[tuple[str, _Item]]:
    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _densified(group: h5py.Group, shape: tuple[int, int]) -> np.ndarray:
    import scipy.sparse

    check_loadable(shape)
    if "data" not in group:
        return np.zeros(shape)
    parts = dict(_members(group))
    for part in parts.values():
        if not _is_within_file(part):
            raise InputError("Its sparse matrix lies in other files.")
        check_loadable(part.shape)
    arrays = tuple(_values(parts[name]).values for name in ("data", "ir", "jc"))
    matrix = scipy.sparse.csc_array(arrays, shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())


def _array_of(dataset: h5py.Dataset, is_reversed: bool) -> xr.DataArray:
    shape, dtype = dataset.shape or (), dataset.dtype
    is_numeric = dtype.kind in "biufc" or dtype.names == ("real", "imag")
    if "MATLAB_empty" in dataset.attrs or dataset.shape is None:
        return unreadable((0, 0))
    if is_reversed:
        if not (is_numeric and _text(dataset, "MATLAB_class", "double") in NUMBERS):
            return unreadable(shape[::-1])
        return labelled(_values(dataset, True), is_matlab=True, is_in_file=True)
    if not is_numeric:
        return (
            deferred(shape, lambda: dataset[()], dtype) if is_readable(dtype) else unreadable(shape)
        )
    labels = [_coordinates(dataset, axis) for axis in range(dataset.ndim)]
    array = with_dimensions(
        _values(dataset),
        _dimensions(dataset),
        labels,
        {
            "units": _text(dataset, "units") or _text(dataset, "unit"),
            "long_name": _text(dataset, "long_name"),
        },
        dataset.name,
    )
    return array.assign_attrs(is_in_file=True)


def _walk(
    name: str, item: _Item, is_reversed: bool, depth: int
) -> Iterator[tuple[str, xr.DataArray]]:
    if "pandas_type" in item.attrs:
        raise InputError(
            "It is a store of pandas, which may need unpickling. Use DataFrame.to_csv."
        )
    is_reversed |= "OCTAVE_NEW_FORMAT" in item.attrs or "MATLAB_class" in item.attrs
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        if _text(item, "MATLAB_class", "double") in NUMBERS:
            load = functools.partial(_densified, item, shape)
            yield name, deferred(shape, load, is_matlab=True, is_sparse=True)
        else:
            yield name, unreadable(shape)
    elif isinstance(item, h5py.Group) and depth:
        is_octave = "OCTAVE_NEW_FORMAT" in item.attrs
        for key, member in _members(item):
            inner = name if is_octave else f"{name}{'.' if is_reversed else '/'}{key}".lstrip("./")
            if not (is_octave and key != "value"):
                yield from _walk(inner, member, is_reversed, depth - 1)
    elif not _is_within_file(item):
        yield name, unreadable(())
    elif h5py.check_ref_dtype(item.dtype) and depth and item.size <= MAX_VARIABLES:
        owner, _, field = name.rpartition(".")
        for place, reference in enumerate(np.ravel(item[()])):
            number, is_cell = subscript(place, item.shape[::-1]), "MATLAB_class" in item.attrs
            inner = f"{name}{{{number}}}" if is_cell else f"{owner}({number}).{field}"
            yield from _walk(inner, item.file[reference], is_reversed, depth - 1)
    elif not item.is_scale:
        yield name, _array_of(item, is_reversed)


def load_hdf5(path: Path, is_matlab: bool) -> Variables:
    """Every dataset that the file itself holds.

    `xarray.open_dataset` would follow links into other files, and knows nothing of MATLAB's cells.
    """
    with path.open("rb") as raw:
        content = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
    check_heaps(content)
    # Given a name, HDF5 takes a lock, which some file systems lack. With locking=False, it cannot
    # share the file with the caller's own h5py or xarray.
    file = h5py.File(content, "r")
    if _text(file, "format") == "jaxd2d sweep":
        raise InputError("It is the result of a sweep, and holds no gains.")
    return listed(_walk("", file, is_matlab, MOST_DEPTH))
