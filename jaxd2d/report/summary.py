"""Statistics as tables and as JSON."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from rich import box
from rich.table import Table
from rich.text import Text

from jaxd2d.simulation.metrics import METRICS

_PERCENTILES = "rate_p5", "served_rate_p5"


def with_error(mean: float, error: float) -> str:
    """A mean and its standard error, to two digits of the error."""
    if math.isnan(mean):
        return "-"
    if not error > 0:
        return f"{mean:.5g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def _as_text(cell: str) -> Text:
    return Text("".join(c if c.isprintable() else " " for c in cell))


def plain_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """A table whose cells stay text, whatever markup or terminal codes they seem to hold."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(_as_text(title), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_as_text, row))
    return table


def title_of(variable: xr.DataArray) -> str:
    """A variable's name in words, with its unit."""
    units = variable.attrs["units"]
    return variable.attrs["long_name"] + ("" if units == "1" else f" ({units})")


def summary_tables(result: xr.Dataset) -> list[Table]:
    """Means by allocator; then, for two or more, paired differences from the first."""
    labels = [str(label) for label in result.allocator.values]

    def rows(part: xr.Dataset, suffix: str) -> list[list[str]]:
        return [
            [
                title_of(result[name]),
                *map(with_error, part[name + suffix].values, part[f"{name}{suffix}_se"].values),
            ]
            for name in METRICS
            if part[name + suffix].notnull().any()
        ]

    percentiles = [
        [
            title_of(result[name]),
            *("-" if math.isnan(x) else f"{x:.2f}" for x in result[name].values),
        ]
        for name in _PERCENTILES
    ]
    tables = [plain_table(["Mean ± standard error", *labels], rows(result, "") + percentiles)]
    if len(labels) > 1:
        others = result.isel(baseline=0, allocator=slice(1, None))
        tables.append(
            plain_table([f"Minus {labels[0]}, paired", *labels[1:]], rows(others, "_diff"))
        )
    return tables


def _number(value: xr.DataArray) -> float | None:
    return None if value.isnull() else float(value)


def summary_json(result: xr.Dataset) -> dict[str, Any]:
    """`results[allocator]` and `differences[allocator][baseline]`; what is undefined is null."""
    labels = [str(label) for label in result.allocator.values]

    def means(part: xr.Dataset, suffix: str) -> dict[str, float | None]:
        return {n + se: _number(part[n + suffix + se]) for n in METRICS for se in ("", "_se")}

    results, differences = {}, {}
    for label in labels:
        own = result.sel(allocator=label)
        results[label] = means(own, "") | {name: _number(own[name]) for name in _PERCENTILES}
        differences[label] = {b: means(own.sel(baseline=b), "_diff") for b in labels if b != label}
    return {"results": results, "differences": differences, "drops": int(result.drops)}


def markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    """A Markdown table of the project's own words and numbers."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def sweep_table(result: xr.Dataset) -> Table:
    """Capacity at each point of a sweep."""
    axes = [str(dim) for dim in result.capacity.dims[1:]]
    rows = []
    for index in np.ndindex(result.drops.shape):
        point = result[["capacity", "capacity_se", "drops"]].isel(
            dict(zip(axes, index, strict=True))
        )
        capacities = map(with_error, point.capacity.values, point.capacity_se.values)
        rows.append(
            [*(str(point[dim].item()) for dim in axes), *capacities, f"{int(point.drops):,}"]
        )
    return plain_table([*axes, *map(str, result.allocator.values), "drops"], rows)
