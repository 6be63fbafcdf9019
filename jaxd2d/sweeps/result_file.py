"""A sweep's result: one Dataset, stored as netCDF. docs/results.md gives the format."""

import io
import json
import threading
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import spec_of
from jaxd2d.simulation.point import Point
from jaxd2d.simulation.statistics import coordinates, point_variables
from jaxd2d.simulation.tally import Tally
from jaxd2d.system.storage import write_whole

FORMAT_VERSION = 1
# The exact totals, which let a later run add drops.
_TOTALS = {
    "sums": ("total_metric", "allocator", "total_digit"),
    "products": ("total_metric", "allocator", "total_digit", "baseline", "total_other_digit"),
    "histogram": ("allocator", "kind", "rate"),
    "reported": ("allocator",),
}


def _axis(name: str, values: list[Any]) -> tuple[str, np.ndarray, dict[str, str]]:
    is_text = any(isinstance(value, str | list) for value in values)
    cells = [str(v) if is_text else np.nan if v is None else v for v in values]
    spec = spec_of(name.split(TIE)[0])
    return name, np.array(cells), {"units": spec.unit or "1", "description": spec.help}


def _stacked(arrays: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    if len({array.shape for array in arrays}) > 1:  # per-drop values, stopped at a target
        most = max(array.shape[-1] for array in arrays)
        arrays = [
            np.pad(a, [(0, 0), (0, most - a.shape[-1])], constant_values=np.nan) for a in arrays
        ]
    return np.stack(arrays).reshape((*shape, *arrays[0].shape))


def sweep_dataset(record: dict[str, Any], points: list[Point]) -> xr.Dataset:
    """The result of a finished sweep."""
    axes = record["vary"]
    shape = tuple(map(len, axes.values()))
    parts = [point_variables(point) for point in points]
    for part, point in zip(parts, points, strict=True):
        for name, dims in _TOTALS.items():
            labels = {"long_name": "Exact total, kept for extending the run", "units": "1"}
            part[f"total_{name}"] = dims, getattr(point.tally, name), labels
    variables = {
        name: ((*axes, *dims), _stacked([part[name][1] for part in parts], shape), labels)
        for name, (dims, _, labels) in parts[0].items()
    }
    attributes = {
        "format": "jaxd2d sweep",
        "format_version": FORMAT_VERSION,
        "configuration": json.dumps(record),
        "seed": record["seed"],
        "versions": "\n".join(sorted(set().union(*(point.environments for point in points)))),
    }
    along = coordinates(list(record["allocators"])) | {k: _axis(k, v) for k, v in axes.items()}
    return xr.Dataset(variables, along, attributes).transpose("allocator", ...)


def restore(result: xr.Dataset, points: list[Point]) -> None:
    """Gives the points of the same sweep the totals that a result holds."""
    axes = list(record_of(result)["vary"])

    def by_point(name: str, dims: tuple[str, ...]) -> np.ndarray:
        values = result[name].transpose(*axes, *dims).values
        return values.reshape(len(points), *values.shape[len(axes) :])

    totals = [by_point(f"total_{name}", dims) for name, dims in _TOTALS.items()]
    names = [str(name) for name in result.data_vars if str(name).endswith("_per_drop")]
    per_drop = [by_point(name, ("drop", "allocator")) for name in names]
    for index, (point, drops) in enumerate(zip(points, by_point("drops", ()), strict=True)):
        point.tally = Tally(drops, *(total[index] for total in totals))
        point.environments = set(result.attrs["versions"].splitlines())
        if per_drop:
            point.values = [np.stack([values[index, :drops] for values in per_drop], axis=-1)]


def record_of(result: xr.Dataset) -> dict[str, Any]:
    """The configuration that a result was made with."""
    return dict(json.loads(result.attrs["configuration"]))


def save_result(result: xr.Dataset, path: Path) -> None:
    """Writes the file in one step."""
    # In memory first: HDF5 does not recover from a disk that fills under it.
    content = io.BytesIO()
    checked = {
        name: {"zlib": True, "complevel": 1, "fletcher32": True}
        for name in result.data_vars
        if result[name].ndim
    }
    # With its own lock: once a Dask client exists, xarray would ask the scheduler for one.
    with H5NetCDFStore.open(content, mode="w", lock=threading.Lock()) as store:
        result.dump_to_store(store, encoding=checked)
    write_whole(path, content.getbuffer())


def load_result(path: str | Path) -> xr.Dataset:
    """A stored sweep, whole and in memory."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        result = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", phony_dims="sort")
        is_ours, version = result.attrs["format"] == "jaxd2d sweep", int(result.format_version)
        if is_ours and version <= FORMAT_VERSION:
            result[
                ["capacity", "drops", *(f"total_{n}" for n in _TOTALS), *record_of(result)["vary"]]
            ]
            return result
    except Exception:  # HDF5 reports damage in many ways
        is_ours = False
    if is_ours:
        raise InputError(f"{path} has format version {version}. Upgrade jaxd2d to read it.")
    raise InputError(f"{path} is not a whole result of `jaxd2d sweep`.")
