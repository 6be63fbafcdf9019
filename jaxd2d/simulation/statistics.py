"""From totals to named statistics, in the form that xarray takes. docs/results.md lists them."""

from typing import Any

import numpy as np

from jaxd2d.radio.draw import size_of
from jaxd2d.simulation.metrics import METRICS, RATE_UNIT, TALLIED_AS, bound_unit, power_line
from jaxd2d.simulation.point import Point
from jaxd2d.simulation.tally import RATE_EDGES, moments, percentile

_PAIRED = "allocator", "baseline"
Variables = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]


def _labels(long_name: str, units: str) -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _means(point: Point) -> Variables:
    scenario = point.job.scenario
    is_optimal = [
        each == "optimal" and point.job.has_bound for each in point.job.allocators.values()
    ]
    is_defined: dict[str, Any] = {
        "cellular_rate": scenario.cellular > 0,
        "d2d_rate": scenario.pairs > 0,
        "jain_index": scenario.links > 0,
        "monodegree_bound": point.tally.reported > 0,
        "upper_bound": is_optimal,
        "bound_gap": is_optimal,
        "cellular_tx_power": scenario.cellular > 0,
        "d2d_tx_power": scenario.pairs > 0,
        "share_under_floor": point.job.settings.has_floor,
    }
    variables: Variables = {}
    stats = moments(point.tally)
    for i, (name, (title, units)) in enumerate(METRICS.items()):
        own = np.where(np.broadcast_to(is_defined.get(name, True), stats.mean[i].shape), 1, np.nan)
        both = np.outer(own, own)
        zero, unit = 0.0, 1.0
        if name in TALLIED_AS:
            zero, unit = power_line(name, scenario, size_of(scenario))
        elif name == "upper_bound" and any(is_optimal):
            unit = float(bound_unit(point.job.settings))
        mean, mean_se, diff, diff_se = (each[i] for each in stats)
        for suffix, dims, values, long_name in (
            ("", _PAIRED[:1], own * (zero + unit * mean), title),
            ("_se", _PAIRED[:1], own * abs(unit) * mean_se, f"{title}: standard error"),
            ("_diff", _PAIRED, both * unit * diff + 0, f"{title}: allocator minus baseline"),
            ("_diff_se", _PAIRED, both * abs(unit) * diff_se, f"{title}: paired standard error"),
        ):
            variables[name + suffix] = dims, values, _labels(long_name, units)
        if point.job.per_drop:
            values = own[:, None] * np.concatenate([part[:, :, i] for part in point.values]).T
            dims = "allocator", "drop"
            variables[f"{name}_per_drop"] = dims, values.astype(np.float32), _labels(title, units)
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
