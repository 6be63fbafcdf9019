"""Statistics as tables and as JSON."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxd2d.report.tables import Table
from jaxd2d.run.statistics import Variables
from jaxd2d.sim.metric import drops_noun

if TYPE_CHECKING:
    import xarray as xr

_PERCENTILES = "rate_p5", "served_rate_p5"


def with_error(mean: float, error: float) -> str:
    """A mean and its standard error, to two digits of the error."""
    if math.isnan(mean):
        return "-"
    if not error > 0:
        return f"{mean:.5g}"
    digits, largest = 1 - math.floor(math.log10(error)), max(abs(mean), error)
    power = 0
    if largest >= 1e7 or (digits > 6 and largest < 1):
        power = math.floor(math.log10(largest))
    digits = min(max(digits + power, 0), 6)
    text = f"{mean / 10.0**power:.{digits}f} ± {error / 10.0**power:.{digits}f}"
    return f"({text})e{power}" if power else text


def title_of(attributes: dict[Any, str]) -> str:
    """A variable's name in words, with its unit."""
    units = attributes["units"]
    return attributes["long_name"] + ("" if units == "1" else f" ({units})")


def _metrics(variables: Variables) -> list[str]:
    return [name for name in variables if f"{name}_diff_se" in variables]


def summary_tables(labels: list[str], variables: Variables) -> list[Table]:
    """Means by allocator; then, for two or more, paired differences from the first."""
    values = {name: array for name, (_, array, _) in variables.items()}

    def row(name: str, cells: Iterable[str]) -> list[str]:
        return [title_of(variables[name][2]), *cells]

    def means(suffix: str, part: Any) -> list[list[str]]:
        return [
            row(
                name,
                map(with_error, values[name + suffix][part], values[f"{name}{suffix}_se"][part]),
            )
            for name in _metrics(variables)
            if not np.isnan(values[name + suffix][part]).all()
        ]

    percentiles = [
        row(name, ("-" if math.isnan(x) else f"{x:.2f}" for x in values[name]))
        for name in _PERCENTILES
    ]
    tables = [Table(["Mean ± standard error", *labels], means("", np.s_[:]) + percentiles)]
    if len(labels) > 1:
        tables.append(
            Table([f"Minus {labels[0]}, paired", *labels[1:]], means("_diff", np.s_[1:, 0]))
        )
    return tables


def summary_json(labels: list[str], variables: Variables) -> dict[str, Any]:
    """`results[allocator]` and `differences[allocator][baseline]`; what is undefined is null."""

    def number(name: str, *index: int) -> float | None:
        value = float(variables[name][1][index])
        return None if math.isnan(value) else value

    def means(suffix: str, *index: int) -> dict[str, float | None]:
        names = _metrics(variables)
        return {n + se: number(n + suffix + se, *index) for n in names for se in ("", "_se")}

    results, differences = {}, {}
    for i, label in enumerate(labels):
        results[label] = means("", i) | {name: number(name, i) for name in _PERCENTILES}
        differences[label] = {
            other: means("_diff", i, j) for j, other in enumerate(labels) if j != i
        }
    counts: dict[str, int] = {
        name: int(variables[name][1]) for name in ("drops", "layouts") if name in variables
    }
    return {"results": results, "differences": differences, **counts}


def markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    """A Markdown table of the project's own words and numbers."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def sweep_table(result: "xr.Dataset", metric: str, slots: int) -> Table:
    """A metric at each point of a sweep, whose drops have up to so many slots."""
    axes = [str(dim) for dim in result.capacity.dims[1:]]
    rows = []
    for index in np.ndindex(result.drops.shape):
        point = result[[metric, f"{metric}_se", "drops"]].isel(dict(zip(axes, index, strict=True)))
        means = map(with_error, point[metric].values, point[f"{metric}_se"].values)
        rows.append(
            [
                *("none" if point[dim].isnull() else str(point[dim].item()) for dim in axes),
                *means,
                f"{int(point.drops):,}",
            ]
        )
    return Table(
        [*axes, *map(str, result.allocator.values), drops_noun(slots)], rows, keys=len(axes)
    )
