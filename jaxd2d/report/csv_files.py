"""CSV that a spreadsheet can open safely."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import xarray as xr

from jaxd2d.system.storage import replacing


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
    """Writes a result with a row for each point and allocator, and a column for each statistic."""
    save_as_csv(point_statistics(result), [*varied(result), "allocator"], path)
