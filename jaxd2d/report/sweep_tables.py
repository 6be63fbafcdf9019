"""A sweep's result with a row for each point: printed, as JSON and as CSV."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxd2d.host.storage import replacing
from jaxd2d.report.axis_values import varied_axes
from jaxd2d.report.tables import Table, with_error, write_csv_rows
from jaxd2d.sim.metric import drops_noun


def point_statistics(result: xr.Dataset) -> xr.Dataset:
    """The variables that have one value for each point and allocator."""
    dims = set(result.capacity.dims)
    names = [name for name, array in result.data_vars.items() if dims >= set(array.dims)]
    # In a result from an earlier version, `total_reported` has these axes but is no statistic.
    return result[[name for name in names if name != "total_reported"]]


def sweep_table(result: xr.Dataset, metric: str, slots: int) -> Table:
    """A metric at each point. `slots` is the most at any point: over 1, drops are episodes."""
    axes = varied_axes(result)
    rows = []
    for index in np.ndindex(result.drops.shape):
        point = result[[metric, f"{metric}_se", "drops"]].isel(dict(zip(axes, index, strict=True)))
        place = ("none" if point[dim].isnull() else str(point[dim].item()) for dim in axes)
        means = map(with_error, point[metric].values, point[f"{metric}_se"].values)
        rows.append([*place, *means, f"{int(point.drops):,}"])
    header = [*axes, *map(str, result.allocator.values), drops_noun(slots)]
    return Table(header, rows, keys=len(axes))


def json_rows(result: xr.Dataset) -> list[dict[str, object]]:
    """The statistics of each point and allocator, with None in place of NaN."""
    table = point_statistics(result).to_dataframe().reset_index().astype(object)
    return table.where(table.notna(), None).to_dict("records")


def save_as_csv(data: xr.Dataset, dims: list[str], path: str | Path) -> None:
    """Writes a row for each combination of `dims`, and a column for each variable."""
    table = data.to_dataframe(dims).reset_index()
    with replacing(path, "w") as out:
        write_csv_rows(out, [table.columns, *table.itertuples(index=False)])


def tidy_csv(result: xr.Dataset, path: str | Path) -> None:
    """Writes a result as CSV, with a row for each point and allocator.

    The columns are the varied options, the allocator, and each statistic with its standard error.
    Paired differences, CDFs and per-drop values are left out. NaN becomes an empty cell. Text that
    a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        result: What `simulate` or `sweep` returned.
        path: The file to write. One that exists is replaced.

    Raises:
        InputError: If the file cannot be written.

    Example:
        >>> import tempfile
        >>> import pandas as pd
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> result = jaxd2d.sweep(cell, None, "hypergraph", vary={"channels": [2, 4]}, drops=20)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxd2d.tidy_csv(result, f"{folder}/result.csv")
        ...     table = pd.read_csv(f"{folder}/result.csv")
        >>> len(table), list(table.columns[:4])
        (2, ['channels', 'allocator', 'capacity', 'capacity_se'])
    """
    save_as_csv(point_statistics(result), [*varied_axes(result), "allocator"], path)
