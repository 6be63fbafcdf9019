"""From totals to named statistics, in the form that xarray takes. docs/results.md lists them."""

from typing import Any

import numpy as np

from jaxd2d.metrics.metric import RATE_UNIT
from jaxd2d.results.histogram import RATE_EDGES, percentile
from jaxd2d.results.point import Point
from jaxd2d.results.tally import metrics_of

_PAIRED = "allocator", "baseline"
Variables = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]


def _labels(long_name: str, units: str) -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _means(point: Point) -> Variables:
    variables: Variables = {}
    stats = point.tally.moments()
    for i, (name, metric) in enumerate(metrics_of(point.job).items()):
        title, (mean, mean_se, diff, diff_se) = metric.long_name, (each[i] for each in stats)
        for suffix, dims, values, long_name in (
            ("", _PAIRED[:1], mean, title),
            ("_se", _PAIRED[:1], mean_se, f"{title}: standard error"),
            ("_diff", _PAIRED, diff, f"{title}: allocator minus baseline"),
            ("_diff_se", _PAIRED, diff_se, f"{title}: paired standard error"),
        ):
            variables[name + suffix] = dims, values, _labels(long_name, metric.unit)
        if point.job.per_drop:
            values = np.concatenate([part[:, :, i] for part in point.values]).T
            dims = "allocator", "drop"
            variables[f"{name}_per_drop"] = dims, values, _labels(title, metric.unit)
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
    drops: Variables = {"drops": ((), np.array(point.done), _labels("Drops simulated", "1"))}
    return _means(point) | _distributions(point) | drops


def coordinates(labels: list[str]) -> dict[str, Any]:
    """The axes that every result has."""
    return {
        "allocator": labels,
        "baseline": labels,
        "kind": ["cellular", "d2d"],
        "rate": ("rate", RATE_EDGES, _labels("Rate", RATE_UNIT)),
    }
