"""From totals to named statistics, in the form that xarray takes. docs/results.md lists them."""

from collections.abc import Mapping

import numpy as np

from jaxd2d.run.point import Point
from jaxd2d.run.tally import RATE_EDGES, metrics_of, percentile
from jaxd2d.sim.built_in_metrics import FOR_A_CELL, RATE_UNIT, BuiltInMetric
from jaxd2d.sim.metric import Metric, a_cell, drops_noun

_PAIRED: tuple[str, ...] = "allocator", "baseline"
_ENDINGS = {
    "": "",
    "_se": ": standard error",
    "_diff": ": allocator minus baseline",
    "_diff_se": ": paired standard error",
    "_per_drop": "",
}
Variables = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]


def _labels(long_name: str, units: str) -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def long_names(
    metrics: Mapping[str, BuiltInMetric | Metric], cells: int, slots: int
) -> dict[str, str]:
    """The words for these metrics' variables, and for `drops`, at so many cells and slots."""
    return {
        name + suffix: metric.long_name + a_cell(cells if name in FOR_A_CELL else 1) + ending
        for name, metric in metrics.items()
        for suffix, ending in _ENDINGS.items()
    } | {"drops": f"{drops_noun(slots).capitalize()} simulated"}


def _means(point: Point, words: dict[str, str]) -> Variables:
    variables: Variables = {}
    stats = point.moments()
    for i, (name, metric) in enumerate(metrics_of(point.job).items()):
        mean, mean_se, diff, diff_se = (statistic[i] for statistic in stats)
        parts = [
            (name, _PAIRED[:1], mean),
            (f"{name}_se", _PAIRED[:1], mean_se),
            (f"{name}_diff", _PAIRED, diff),
            (f"{name}_diff_se", _PAIRED, diff_se),
        ]
        if point.job.per_drop:
            per_drop = np.concatenate([part[:, :, i] for part in point.values]).T
            parts.append((f"{name}_per_drop", ("allocator", "drop"), per_drop))
        for variable, dims, values in parts:
            variables[variable] = dims, values, _labels(words[variable], metric.unit)
    return variables


def _distributions(point: Point) -> Variables:
    histogram = point.tally.histogram
    pooled = histogram.sum(axis=1)
    served = np.where(np.arange(pooled.shape[1]) > 0, pooled, 0)
    with np.errstate(invalid="ignore"):
        cdf = histogram.cumsum(axis=2) / histogram.sum(axis=2, keepdims=True)

    def fifth(rows: np.ndarray) -> np.ndarray:
        return np.array([percentile(row, 0.05) for row in rows])

    return {
        "rate_p5": (_PAIRED[:1], fifth(pooled), _labels("5th-percentile rate", RATE_UNIT)),
        "served_rate_p5": (
            _PAIRED[:1],
            fifth(served),
            _labels("5th-percentile rate of served links", RATE_UNIT),
        ),
        "rate_cdf": (
            ("allocator", "kind", "rate"),
            cdf,
            _labels("Share of links at or under", "1"),
        ),
    }


def point_variables(point: Point) -> Variables:
    """Every statistic of a point that has at least one drop."""
    words = long_names(metrics_of(point.job), point.job.scenario.cells, point.job.scenario.slots)
    drops: Variables = {"drops": ((), np.array(point.done), _labels(words["drops"], "1"))}
    if by_layout := point.by_layout:
        over = "the layouts" if by_layout.layouts > 1 else "the fades of this one layout"
        long_name = f"Layouts: standard errors are over {over}"
        drops["layouts"] = (), np.array(by_layout.begun), _labels(long_name, "1")
    return _means(point, words) | _distributions(point) | drops


def coordinates(labels: list[str]) -> dict[str, object]:
    """The axes that every result has."""
    return {
        "allocator": labels,
        "baseline": labels,
        "kind": ["cellular", "d2d"],
        "rate": ("rate", RATE_EDGES, _labels("Rate", RATE_UNIT)),
    }
