"""A sweep's result: one Dataset, stored as netCDF. docs/results.md gives the format."""

import contextlib
import io
import json
import math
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
from jaxd2d.run.point import Point
from jaxd2d.run.statistics import coordinates, long_names, point_variables
from jaxd2d.run.tally import Tally
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sweeps import migrations
from jaxd2d.sweeps.record import (
    TOTAL_WORDS,
    TOTALS,
    Record,
    StoredSweep,
    Work,
    axis_labels,
    by_point,
    checksum,
    totals_checksum,
)


def check_libraries() -> None:
    """Refuses now, and not after the work, if a result can be neither written nor read."""
    check_installed("A sweep's file", "h5netcdf", "h5py")


def _axis(name: str, values: list[Any]) -> tuple[str, np.ndarray, dict[str, str]]:
    spec = spec_of(name.split(TIE)[0])
    return name, axis_labels(values), {"units": spec.unit or "1", "description": spec.help}


def _variables(axes: list[str], shape: tuple[int, ...], points: list[Point]) -> dict[str, Any]:
    """Filled a point at a time, whose histogram then moves into them, so as to be held once."""
    variables: dict[str, Any] = {}
    most_drops = max(point.done for point in points)
    for where, point in zip(np.ndindex(shape), points, strict=True):
        of_point = point_variables(point)
        for (name, dims), total in zip(TOTALS.items(), point.tally.as_stored(), strict=True):
            of_point.setdefault(name, (dims, total, dict(TOTAL_WORDS)))
        in_place = {}
        for name, (dims, values, labels) in of_point.items():
            if name not in variables:
                sizes = dict(zip((*axes, *dims), (*shape, *values.shape), strict=True))
                sizes |= {"drop": most_drops} if "drop" in sizes else {}
                order = sorted(sizes, key=lambda dim: dim != "allocator")
                fill = np.nan if "drop" in sizes else 0  # after a point's last drop
                array = np.full([sizes[dim] for dim in order], fill, values.dtype)
                point_first = array.transpose([order.index(dim) for dim in sizes])
                variables[name] = order, array, labels, point_first
            in_place[name] = variables[name][-1][(*where, *map(slice, values.shape), ...)]
            in_place[name][...] = values
        point.tally = point.tally._replace(histogram=in_place["total_histogram"])
    return {name: parts[:-1] for name, parts in variables.items()}


def sweep_dataset(record: Record, points: list[Point]) -> xr.Dataset:
    """The result of a finished sweep."""
    axes = record["vary"]
    variables = _variables(list(axes), tuple(map(len, axes.values())), points)
    attributes = {
        "format": "jaxd2d sweep",
        "format_version": migrations.SWEEP_VERSION,
        "configuration": json.dumps(record),
        "configuration_checksum": checksum(json.dumps(record)),
        "seed": record["seed"],
        "versions": "\n".join(sorted(set().union(*(point.environments for point in points)))),
    }
    along = coordinates(list(record["allocators"]))
    along |= {name: _axis(name, values) for name, values in axes.items()}
    result = xr.Dataset(variables, along, attributes)
    result.attrs["totals_checksum"] = totals_checksum(result)
    return worded(result)


def work_in(result: xr.Dataset, path: Path) -> StoredSweep:
    """What a result that was loaded from this path holds for each point."""
    record = record_of(result)
    points = math.prod(map(len, record["vary"].values()))
    is_whole = result.drops.size == points and TOTALS.keys() <= result.data_vars.keys()
    if not (is_whole and result.attrs.get("totals_checksum") == totals_checksum(result)):
        raise InputError(f"{path} is damaged or was edited: its totals are not those written.")
    totals = [by_point(result[name], record, dims) for name, dims in TOTALS.items()]
    names = [f"{name}_per_drop" for name in record["measured"]] if record["per_drop"] else []
    if lacking := [name for name in names if name not in result]:
        raise InputError(f"{path} is damaged or was edited: it lacks {lacking[0]}.")
    per_drop = [by_point(result[name], record, ("drop", "allocator")) for name in names]
    environments = frozenset(result.attrs["versions"].splitlines())

    def work(index: int) -> Work:
        tally = Tally.from_stored(*(total[index] for total in totals))
        columns = [values[index, : tally.drops] for values in per_drop]
        return Work(tally, [np.stack(columns, -1)] if columns else [], environments)

    return StoredSweep(record, {index: work(index) for index in range(points)})


def record_of(result: xr.Dataset) -> Record:
    """The configuration that a result was made with, even if xarray alone has loaded it."""
    return migrations.current_record(json.loads(result.attrs["configuration"]))


def most_of(result: xr.Dataset, name: str) -> int:
    """The most "cells" or "slots" at any point of a sweep; 1 if its configuration does not say."""
    record = json.loads(result.attrs.get("configuration", "{}"))
    axes = (values for axis, values in record.get("vary", {}).items() if name in axis.split(TIE))
    return int(max(next(axes, [record.get("options", {}).get(name, 1)])))


def worded(result: xr.Dataset) -> xr.Dataset:
    """The result with "a cell" and "episodes" in its long names, if they apply at any point.

    A file may lack those words. A name that the user has changed stays.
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


def _has_its_labels(result: xr.Dataset) -> bool:
    """Whether the text beside the configuration, which HDF5 does not check, agrees with it."""
    record = record_of(result)
    labels = {name: axis_labels(values) for name, values in record["vary"].items()}
    labels["allocator"] = labels["baseline"] = np.array(list(record["allocators"]))
    # A user may have kept only some points.
    return result.attrs["seed"] == record["seed"] and all(
        np.isin(result[name].astype(str), known.astype(str)).all() for name, known in labels.items()
    )


def load_result(path: str | Path) -> xr.Dataset:
    """A stored sweep, whole, in memory and in the current format."""
    check_libraries()
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    problem = "is not a whole result of `jaxd2d sweep`."
    with contextlib.suppress(Exception):  # HDF5 reports damage in many ways
        check_heaps(content)
        result = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", phony_dims="sort")
        attributes = result.attrs
        is_ours, version = attributes["format"] == "jaxd2d sweep", int(attributes["format_version"])
        if is_ours and version > migrations.SWEEP_VERSION:
            problem = f"has format version {version}. Upgrade jaxd2d to read it."
        elif is_ours and {"capacity", "drops"} <= result.data_vars.keys():
            is_intact = migrations.is_as_written(
                version, attributes["configuration"], attributes.get("configuration_checksum")
            )
            if is_intact and _has_its_labels(result := migrations.current_result(result)):
                return worded(result)
            problem = "is damaged: its configuration is not the one that was written."
    raise InputError(f"{path} {problem}")
