"""CSV that a spreadsheet can open safely."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import xarray as xr

from jaxd2d.host.storage import replacing


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run these as a formula; an apostrophe makes them text.
    if isinstance(value, str) and (
        value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    ):
        return "'" + value
    return value


def write_rows(out: IO[str], rows: Iterable[Iterable[Any]]) -> None:
    """Writes rows in which text stays text, and NaN is an empty cell."""
    csv.writer(out, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def save_as_csv(data: xr.Dataset, dims: list[str], path: str | Path) -> None:
    """A row for each combination of `dims`, and a column for each variable."""
    table = data.to_dataframe(dims).reset_index()
    with replacing(path, "w") as out:
        write_rows(out, [table.columns, *table.itertuples(index=False)])


def varied(result: xr.Dataset) -> list[str]:
    """The axes that a sweep's result varies over."""
    return [str(dim) for dim in result.capacity.dims if dim != "allocator"]


def point_statistics(result: xr.Dataset) -> xr.Dataset:
    """The variables that have one value for each point and allocator."""
    dims = set(result.capacity.dims)
    variables = result.data_vars.items()
    # Earlier versions hold one of their totals so.
    return result[[n for n, v in variables if dims >= set(v.dims) and n != "total_reported"]]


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
    save_as_csv(point_statistics(result), [*varied(result), "allocator"], path)
