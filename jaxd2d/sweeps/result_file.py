"""A sweep's result: one Dataset, stored as netCDF. docs/results.md gives the format."""

import contextlib
import hashlib
import io
import json
import threading
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from jaxd2d.errors import InputError
from jaxd2d.host.hdf5_heaps import check_heaps
from jaxd2d.host.storage import write_whole
from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import spec_of
from jaxd2d.plugins.libraries import check_installed
from jaxd2d.plugins.names import stored_name
from jaxd2d.run.point import Point
from jaxd2d.run.statistics import coordinates, long_names, point_variables
from jaxd2d.run.tally import Tally
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sweeps import old_formats
from jaxd2d.sweeps.record import checksum, version_of
from jaxd2d.sweeps.stored_work import Work

FORMAT_VERSION = 4
# The exact totals, which let a later run add drops.
_TOTALS = {
    "defined": ("total_metric", "allocator"),
    "sums": ("total_metric", "allocator", "total_digit"),
    "products": ("total_metric", "allocator", "baseline", "total_other_digit"),
    "histogram": ("allocator", "kind", "rate"),
}
_OLD_TOTALS = {
    "sums": ("total_metric", "allocator", "total_digit"),
    "products": ("total_metric", "allocator", "total_digit", "baseline", "total_other_digit"),
    "histogram": ("allocator", "kind", "rate"),
    "reported": ("allocator",),
}


def check_libraries() -> None:
    """Refuses now, and not after the work, if a result can be neither written nor read."""
    check_installed("A sweep's file", "h5netcdf", "h5py")


def _totals_in(result: xr.Dataset) -> dict[str, tuple[str, ...]]:
    totals = _TOTALS if result.attrs["format_version"] >= 3 else _OLD_TOTALS
    return {f"total_{name}": dims for name, dims in totals.items()}


def _axis(name: str, values: list[Any], version: int) -> tuple[str, np.ndarray, dict[str, str]]:
    if version >= 3:  # a function goes by its name, unless another value has that too
        names = [stored_name(value) or value for value in values]
        values = names if len(set(map(str, names))) == len(names) else values
    is_text = any(isinstance(value, str | list) for value in values)
    cells = [str(v) if is_text else np.nan if v is None else v for v in values]
    spec = spec_of(name.split(TIE)[0])
    return name, np.array(cells), {"units": spec.unit or "1", "description": spec.help}


def _variables(axes: list[str], shape: tuple[int, ...], points: list[Point]) -> dict[str, Any]:
    """Filled a point at a time, whose histogram then moves into them, so as to be held once."""
    variables: dict[str, Any] = {}
    most_drops = max(point.done for point in points)
    for where, point in zip(np.ndindex(shape), points, strict=True):
        own, stored = point_variables(point), point.tally.as_stored()
        for name, dims in _TOTALS.items():
            labels = {"long_name": "Exact total, kept for extending the run", "units": "1"}
            own[f"total_{name}"] = dims, getattr(stored, name), labels
        totals = {}
        for name, (dims, values, labels) in own.items():
            if name not in variables:
                sizes = dict(zip((*axes, *dims), (*shape, *values.shape), strict=True))
                sizes |= {"drop": most_drops} if "drop" in sizes else {}
                order = sorted(sizes, key=lambda dim: dim != "allocator")
                fill = np.nan if "drop" in sizes else 0  # after a point's last drop
                array = np.full([sizes[dim] for dim in order], fill, values.dtype)
                by_point = array.transpose([order.index(dim) for dim in sizes])
                variables[name] = order, array, labels, by_point
            totals[name] = variables[name][-1][(*where, *map(slice, values.shape), ...)]
            totals[name][...] = values
        point.tally = point.tally._replace(histogram=totals["total_histogram"])
    return {name: parts[:-1] for name, parts in variables.items()}


def _totals_checksum(result: xr.Dataset) -> str:
    """A checksum of all that is read to extend a result."""
    digest = hashlib.sha256(result.attrs["versions"].encode(errors="replace"))
    for name in "drops", *_totals_in(result):
        digest.update(np.ascontiguousarray(result[name].values, "<i8").data)
    return digest.hexdigest()


def sweep_dataset(record: dict[str, Any], points: list[Point]) -> xr.Dataset:
    """The result of a finished sweep."""
    axes = record["vary"]
    variables = _variables(list(axes), tuple(map(len, axes.values())), points)
    attributes = {
        "format": "jaxd2d sweep",
        "format_version": FORMAT_VERSION,
        "configuration": json.dumps(record),
        "configuration_checksum": checksum(json.dumps(record)),
        "seed": record["seed"],
        "versions": "\n".join(sorted(set().union(*(point.environments for point in points)))),
    }
    along = coordinates(list(record["allocators"]))
    along |= {name: _axis(name, values, FORMAT_VERSION) for name, values in axes.items()}
    result = xr.Dataset(variables, along, attributes)
    result.attrs["totals_checksum"] = _totals_checksum(result)
    return worded(result)


def work_in(result: xr.Dataset, points: list[Point], path: Path) -> dict[int, Work]:
    """What a result holds for the points of the same sweep, by their numbers."""
    record = record_of(result)
    axes, version = list(record["vary"]), result.attrs["format_version"]
    is_intact = result.drops.size == len(points) and (
        version == 1 or result.attrs.get("totals_checksum") == _totals_checksum(result)
    )
    if not is_intact:
        raise InputError(f"{path} is damaged or was edited: its totals are not those written.")

    def by_point(name: str, dims: tuple[str, ...]) -> np.ndarray:
        values = result[name].transpose(*axes, *dims).values
        return values.reshape(len(points), *values.shape[len(axes) :])

    totals = [by_point(name, dims) for name, dims in ({"drops": ()} | _totals_in(result)).items()]
    names = (f"{name}_per_drop" for name in record.get("measured", old_formats.METRICS))
    per_drop = [by_point(name, ("drop", "allocator")) for name in names if name in result]
    environments = frozenset(result.attrs["versions"].splitlines())

    def work(index: int) -> Work:
        own = [total[index] for total in totals]
        values = [np.stack([each[index, : own[0]] for each in per_drop], -1)] if per_drop else []
        if version >= 3:
            return Work(record["measured"], Tally.from_stored(*own), values)
        return old_formats.upgraded(points[index].job, own, values)

    return {i: work(i)._replace(environments=environments) for i in range(len(points))}


def record_of(result: xr.Dataset) -> dict[str, Any]:
    """The configuration that a result was made with."""
    return dict(json.loads(result.attrs["configuration"]))


def most_of(result: xr.Dataset, name: str) -> int:
    """The most "cells" or "slots" at any point of a sweep; 1 if its configuration does not say."""
    record = json.loads(result.attrs.get("configuration", "{}"))
    axes = (values for axis, values in record.get("vary", {}).items() if name in axis.split(TIE))
    return int(max(next(axes, [record.get("options", {}).get(name, 1)])))


def worded(result: xr.Dataset) -> xr.Dataset:
    """The result with "a cell" and "episodes" in its long names, if they apply at any point.

    Older files lack those words. A name that the user has changed stays.
    """
    plain, result = long_names(BUILT_IN, 1, 1), result.copy()
    words = long_names(BUILT_IN, most_of(result, "cells"), most_of(result, "slots"))
    for name in plain.keys() & result.data_vars:
        if result[name].attrs.get("long_name") == plain[name]:
            result[name].attrs["long_name"] = words[name]
    return result


def save_result(result: xr.Dataset, path: Path) -> None:
    """Writes the file in one step."""
    # In memory first: HDF5 does not recover from a disk that fills under it.
    content = io.BytesIO()
    checked = {
        name: {"zlib": True, "complevel": 1, "fletcher32": True}
        for name, variable in result.variables.items()
        if variable.ndim and variable.dtype.kind in "iuf"
    }
    # With its own lock: once a Dask client exists, xarray would ask the scheduler for one.
    with H5NetCDFStore.open(content, mode="w", lock=threading.Lock()) as store:
        result.dump_to_store(store, encoding=checked)
    write_whole(path, content.getbuffer())


def _is_intact(result: xr.Dataset) -> bool:
    """Whether the text in a file, which HDF5 does not check, is as it was written."""
    record, attributes = record_of(result), result.attrs
    result[["capacity", "drops", *_totals_in(result)]]
    labels = {k: _axis(k, v, version_of(record))[1] for k, v in record["vary"].items()}
    labels["allocator"] = labels["baseline"] = np.array(list(record["allocators"]))
    # A user may have kept only some points.
    if not all(np.isin(result[k].astype(str), v.astype(str)).all() for k, v in labels.items()):
        return False
    if attributes["format_version"] == version_of(record) == 1:
        return bool(attributes["seed"] == record["seed"])
    return bool(attributes["configuration_checksum"] == checksum(attributes["configuration"]))


def load_result(path: str | Path) -> xr.Dataset:
    """A stored sweep, whole and in memory."""
    check_libraries()
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    problem = "is not a whole result of `jaxd2d sweep`."
    with contextlib.suppress(Exception):  # HDF5 reports damage in many ways
        check_heaps(content)
        result = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", phony_dims="sort")
        if result.attrs["format"] == "jaxd2d sweep":
            if (version := int(result.attrs["format_version"])) > FORMAT_VERSION:
                problem = f"has format version {version}. Upgrade jaxd2d to read it."
            elif _is_intact(result):
                return worded(result)
            else:
                problem = "is damaged: its configuration is not the one that was written."
    raise InputError(f"{path} {problem}")
