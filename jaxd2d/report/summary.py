"""What `jaxd2d run` prints, as tables or as JSON. After a signal, the result may be partial."""

import json
import math
from collections.abc import Iterable

import numpy as np

from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import as_stored
from jaxd2d.report.tables import Table, print_table, title_of, with_error
from jaxd2d.run.point import Point
from jaxd2d.run.statistics import Variables, point_variables

_PERCENTILES = "rate_p5", "served_rate_p5"


def _metrics(variables: Variables) -> list[str]:
    """The variables that are means over the drops, and so have paired differences."""
    return [name for name in variables if f"{name}_diff_se" in variables]


def _arrays(variables: Variables) -> dict[str, np.ndarray]:
    return {name: array for name, (_, array, _) in variables.items()}


def _tables(labels: list[str], variables: Variables) -> list[Table]:
    """Means by allocator; then, for two or more, paired differences from the first."""
    arrays = _arrays(variables)

    def row(name: str, cells: Iterable[str]) -> list[str]:
        _, _, attributes = variables[name]
        return [title_of(attributes), *cells]

    def mean_rows(suffix: str, columns: slice | tuple[slice, int]) -> list[list[str]]:
        rows = []
        for name in _metrics(variables):
            means, errors = arrays[name + suffix][columns], arrays[f"{name}{suffix}_se"][columns]
            if not np.isnan(means).all():
                rows.append(row(name, map(with_error, means, errors)))
        return rows

    percentile_rows = [
        row(name, ("-" if math.isnan(rate) else f"{rate:.2f}" for rate in arrays[name]))
        for name in _PERCENTILES
    ]
    tables = [Table(["Mean ± standard error", *labels], mean_rows("", np.s_[:]) + percentile_rows)]
    if len(labels) > 1:
        header = [f"Minus {labels[0]}, paired", *labels[1:]]
        tables.append(Table(header, mean_rows("_diff", np.s_[1:, 0])))
    return tables


def _what_was_counted(point: Point, slots: int) -> str:
    """The drops or episodes that were run, and what the standard errors are over."""
    count = f"{point.done:,} of {point.drops:,}" if point.done < point.drops else f"{point.done:,}"
    text = f"{count} drops" if slots == 1 else f"{count} episodes of {slots:,} slots"
    by_layout = point.by_layout
    if not by_layout:
        return text
    if by_layout.layouts == 1:
        return f"{text} of one layout; errors are over its fades, and hold for no other layout"
    layouts = f"{by_layout.layouts:,} layouts"
    if by_layout.begun < by_layout.layouts:
        layouts = f"only the first {by_layout.begun:,} of {layouts}"
    return f"{text} from {layouts}; errors are over the layouts"


def print_run(point: Point, scenario: Scenario) -> None:
    """Prints a line on what was run, and the tables."""
    sizes = f"N = {scenario.cellular}, M = {scenario.pairs}, K = {scenario.channels}"
    if scenario.cells > 1:
        sizes = f"{scenario.cells} cells of {sizes}, {point.job.settings.coordination}"
    partial = "Partial result, as the run was stopped. " if point.done < point.drops else ""
    print(f"{partial}{sizes}; {_what_was_counted(point, scenario.slots)}\n")
    for table in _tables(list(point.job.allocators), point_variables(point)):
        print_table(table)


def run_json(point: Point, scenario: Scenario, settings: Settings) -> str:
    """`results[allocator]`, `differences[allocator][baseline]`, and the options as they were given.

    What is undefined is null.
    """
    labels, variables = list(point.job.allocators), point_variables(point)
    arrays = _arrays(variables)

    def number(name: str, *index: int) -> float | None:
        value = float(arrays[name][index])
        return None if math.isnan(value) else value

    def means(suffix: str, *index: int) -> dict[str, float | None]:
        return {
            name + ending: number(name + suffix + ending, *index)
            for name in _metrics(variables)
            for ending in ("", "_se")
        }

    results, differences = {}, {}
    for i, label in enumerate(labels):
        results[label] = means("", i) | {name: number(name, i) for name in _PERCENTILES}
        differences[label] = {
            baseline: means("_diff", i, j) for j, baseline in enumerate(labels) if j != i
        }
    document: dict[str, object] = {"results": results, "differences": differences}
    document |= {name: int(arrays[name]) for name in ("drops", "layouts") if name in arrays}
    if point.done < point.drops:
        document["partial"] = True
    document["options"] = as_dict(scenario, settings)
    return json.dumps(document, indent=2, default=as_stored)
