"""One point's work as a result or a checkpoint holds it."""

from typing import NamedTuple

import numpy as np

from jaxd2d.run.point import Point
from jaxd2d.run.tally import Tally, metrics_of


class Work(NamedTuple):
    """Totals and per-drop values, of these metrics in this order."""

    metrics: list[str]
    tally: Tally
    values: list[np.ndarray]
    environments: frozenset[str] = frozenset()
    doubt: str | None = None  # why no drops should be added to it


def take_up(point: Point, work: Work) -> None:
    """Moves a point on to stored work.

    A metric that the work lacks is left undefined. `record.outdated` has such work redone.
    """
    names, tally, values = list(metrics_of(point.job)), work.tally, list(work.values)
    if names != work.metrics:
        is_stored = np.array([name in work.metrics for name in names])
        rows = [work.metrics.index(name) if name in work.metrics else 0 for name in names]
        defined = np.where(is_stored[:, None], tally.defined[rows], 0)
        tally = tally._replace(
            defined=defined, sums=tally.sums[rows], products=tally.products[rows]
        )
        values = [np.where(is_stored, part[..., rows], np.float32(np.nan)) for part in values]
    point.tally, point.values = tally, values
    point.environments |= work.environments
