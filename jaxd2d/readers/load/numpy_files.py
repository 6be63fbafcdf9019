""".npy and .npz, and the data sets that `jaxd2d export` writes as the latter."""

import functools
import math
import os
import struct
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_STUDY_BYTES
from jaxd2d.readers.labelled import (
    Variables,
    check_loadable,
    deferred,
    is_readable,
    listed,
    of_array,
    unreadable,
)
from jaxd2d.readers.load.data_sets import DATA_SET, stored_options

NPY_MARK = b"\x93NUMPY"
# What bears on the meaning of a data set's gains.
_TAKEN_OVER = """cellular channels cellular_power_dbm d2d_power_dbm bandwidth_mhz noise_figure_db
noise_band noise_dbm csi csi_correlation cells open_loop_p0_dbm open_loop_alpha""".split()


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    return (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)


def load_npy(path: Path) -> Variables:
    """The one array, mapped into memory."""
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
        file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
        if not dtype.hasobject and file.read(len(NPY_MARK)) == NPY_MARK:
            raise InputError("It holds several arrays in a row. Stack them, and save them as one.")
    if dtype.hasobject:
        return {"": unreadable(shape)}
    return {"": of_array(np.load(path, "r"), is_in_file=True)}


def _member(path: Path, name: str) -> np.ndarray:
    """Mapped into memory if it is not compressed, once its checksum has been found right."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        shape, is_fortran, dtype = _header(file)
        start, info = file.tell(), archive.getinfo(f"{name}.npy")
        is_whole = start + math.prod(shape) * dtype.itemsize == info.file_size
        is_plain = shape and all(shape) and not dtype.hasobject
        if not (info.compress_type == zipfile.ZIP_STORED and is_whole and is_plain):
            check_loadable(shape, dtype.itemsize)
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
        while file.read(2**22):
            pass
    with path.open("rb") as raw:
        raw.seek(info.header_offset)
        *_, name_bytes, extra_bytes = struct.unpack("<26sHH", raw.read(30))
        start += raw.tell() + name_bytes + extra_bytes
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")


def load_data_set(member: Callable[[str], np.ndarray], names: Collection[str]) -> Variables:
    """An export's gains, with the options that they were made with as an attribute.

    The gains that allocators knew, and those that an open loop went by, are their coordinates.
    """
    stored, gains = stored_options(member), member("gains")
    first = ["drop", "slot"] if stored["slots"] > 1 else ["drop"]

    def dims_of(matrices: np.ndarray) -> list[str]:
        has_channels = matrices.ndim == len(first) + 3
        return [*first, "channel", "rx", "tx"] if has_channels else [*first, "rx", "tx"]

    arrays = {"gains": (dims_of(gains), gains)}
    if "known_gains" in names:
        known = member("known_gains")
        # Without their fading, the known gains are the same on all channels.
        if known.shape not in (gains.shape, (*gains.shape[: len(first)], *gains.shape[-2:])):
            raise InputError(f"Its gains are {gains.shape}, but known_gains {known.shape}.")
        arrays["known_gains"] = dims_of(known), known
    if "uplink_gains" in names or stored["fading"] == "none":
        uplink = member("uplink_gains") if "uplink_gains" in names else gains.diagonal(0, -2, -1)
        shape = (*gains.shape[: len(first)], gains.shape[-1])
        is_real = uplink.shape == shape and uplink.dtype.kind == "f"
        if "uplink_gains" in names and not (is_real and 0 <= uplink.min() <= uplink.max() < np.inf):
            raise InputError(f"Its uplink_gains must be linear gains of the shape {shape}.")
        arrays["uplink_gains"] = [*first, "tx"], uplink
    array = xr.Dataset(arrays).set_coords(arrays.keys() - {"gains"})["gains"]
    options = {name: stored[name] for name in _TAKEN_OVER if name in stored}
    facts = {"unit": "linear", "quantity": "gains", "is_in_file": isinstance(gains, np.memmap)}
    return {"gains": array.assign_attrs(facts, options=options)}


def load_npz(path: Path) -> Variables:
    """Every array of the archive."""

    def listing(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[str, xr.DataArray]:
        with archive.open(member) as file:
            shape, _, dtype = _header(file)
        name = member.filename.removesuffix(".npy")
        if dtype.hasobject or not is_readable(dtype):
            return name, unreadable(shape)
        is_mapped = member.compress_type == zipfile.ZIP_STORED
        load = functools.partial(_member, path, name)
        return name, deferred(shape, load, dtype, is_in_file=is_mapped)

    with zipfile.ZipFile(path) as archive:
        members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
        variables = listed(listing(archive, member) for member in members)
        is_marked = (
            {"format", "format_version"} <= variables.keys()
            and not variables["format"].shape
            and archive.getinfo("format.npy").file_size < MAX_STUDY_BYTES
        )
    if is_marked and str(_member(path, "format")) == DATA_SET:
        return load_data_set(functools.partial(_member, path), variables)
    return variables
