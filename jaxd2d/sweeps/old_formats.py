"""Brings the work in sweeps and checkpoints of versions 1 and 2 to today's form.

Those rounded each value to 2^-22, clipped it to [0, 2^18), and summed it in five bytes. They held
the upper bound in a unit that follows the weights, and in place of a mean power the sum over the
links of 1 - power share, here called `held_back`. Version 1 ends at `monodegree_bound`, and had no
power control.
"""

from typing import Any

import numpy as np

from jaxd2d.run.exact import UNIT_BITS
from jaxd2d.run.job import Job
from jaxd2d.run.tally import Tally
from jaxd2d.sweeps.stored_work import Work

METRICS = """capacity cellular_rate d2d_rate cellular_outage d2d_outage jain_index share_under_eta
monodegree_bound upper_bound bound_gap cellular_tx_power d2d_tx_power share_under_floor""".split()
_ROW = {name: row for row, name in enumerate(METRICS)}
_FRACTION_BITS, _CLIPPED_AT = 22, 2**18
_COARSE = 100 * 2.0**-_FRACTION_BITS  # a mean under this may be off by half a percent
_FARTHEST_DEVIATIONS = 10  # from the mean, at which a drop's bound is thought possible


def _kinds(job: Job) -> list[tuple[str, int, float]]:
    """Each kind of link, with its count and its full power in mW."""
    cell = job.scenario
    kinds = (
        ("cellular", cell.cellular, cell.cellular_power_dbm),
        ("d2d", cell.pairs, cell.d2d_power_dbm),
    )
    return [(kind, links, 10 ** (dbm / 10)) for kind, links, dbm in kinds]


def _applies(job: Job, reported: np.ndarray) -> np.ndarray:
    """`[metric, allocator]`."""
    scenario, settings = job.scenario, job.settings
    has_bound = settings.power_control == "none" and scenario.csi == "perfect"
    is_bounded = [has_bound and each.proves_bound for each in job.allocators.values()]
    special: dict[str, Any] = {
        "jain_index": scenario.links > 0,
        "monodegree_bound": reported > 0,
        "upper_bound": is_bounded,
        "bound_gap": is_bounded,
        "share_under_floor": settings.has_floor,
    }
    for kind, links, _ in _kinds(job):
        special[f"{kind}_rate"] = special[f"{kind}_tx_power"] = links > 0
    return np.array([np.broadcast_to(special.get(name, True), reported.shape) for name in METRICS])


def _with_later_metrics(array: np.ndarray) -> np.ndarray:
    """Adds the metrics that version 1 lacks. Its `held_back` is the number of unserved links."""
    held_back = {"cellular_tx_power": "cellular_outage", "d2d_tx_power": "d2d_outage"}
    later = METRICS[len(array) :]
    rows = (array[_ROW[held_back[name]]] if name in held_back else 0 * array[0] for name in later)
    return np.stack([*array, *rows])


def _rescale(tally: Tally, name: str, offset: int, factor: float) -> None:
    """Makes a metric's totals those of `factor` times (its value + `offset`), exactly."""
    row, (above, below), shift = _ROW[name], factor.as_integer_ratio(), offset << UNIT_BITS
    sums = tally.sums[row]
    products = tally.products[row] + shift * np.add.outer(sums, sums) + tally.drops * shift**2
    tally.products[row] = products * above**2 // below**2
    tally.sums[row] = (sums + tally.drops * shift) * above // below


def _doubt(job: Job, tally: Tally) -> str | None:
    """Why these totals, still in the old units, are too coarse to add to, if they are."""
    mean, error = (dict(zip(METRICS, each, strict=True)) for each in tally.moments()[:2])
    deviation = np.nan_to_num(error["upper_bound"]) * tally.drops**0.5
    if (mean["upper_bound"] + _FARTHEST_DEVIATIONS * deviation >= _CLIPPED_AT - 1).any():
        return "its format may have clipped the upper bound"
    for kind, links, _ in _kinds(job):
        outage, held_back = mean[f"{kind}_outage"], mean[f"{kind}_tx_power"]
        is_faint = (held_back != outage) & (links - held_back < _COARSE * links)
        if ((outage < links) & (is_faint | (mean[f"{kind}_rate"] < _COARSE))).any():
            return "its format rounded away rates or powers as small as these"
    return None


def upgraded(job: Job, totals: list[Any], values: list[np.ndarray]) -> Work:
    """A point's work, from its stored drops, sums, products, histogram and counts of M(H)."""
    drops, sums, products, histogram, reported = totals
    place = np.array([1 << 8 * i + UNIT_BITS - _FRACTION_BITS for i in range(5)], object)
    applies = _applies(job, reported)
    tally = Tally(
        int(drops),
        int(drops) * applies.astype(np.int64),
        _with_later_metrics(sums.astype(object) @ place),
        _with_later_metrics((products.astype(object) @ place).transpose(0, 1, 3, 2) @ place),
        histogram,
    )
    doubt, settings = _doubt(job, tally), job.settings
    largest_weight = max(settings.link_weights or [1.0]) * max(settings.cellular_weight, 1)
    _rescale(tally, "upper_bound", 0, largest_weight / 32)
    for kind, links, full_mw in _kinds(job):
        _rescale(tally, f"{kind}_tx_power", -links, -full_mw / max(links, 1))

    def per_drop(part: np.ndarray) -> np.ndarray:
        whole = _with_later_metrics(part.T)
        for kind, links, full_mw in _kinds(job) if part.shape[-1] < len(METRICS) else ():
            row = _ROW[f"{kind}_tx_power"]
            whole[row] = full_mw * (links - whole[row]) / max(links, 1)
        return np.where(applies.T, whole.T, np.float32(np.nan))

    return Work(METRICS, tally, list(map(per_drop, values)), doubt=doubt)
