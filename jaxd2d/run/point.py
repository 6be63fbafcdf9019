"""One operating point, and how far it has got."""

import contextlib
import dataclasses
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.spec import check_number
from jaxd2d.run.driver import Request, run_spans
from jaxd2d.run.exact import Moments
from jaxd2d.run.job import Job
from jaxd2d.run.layouts import LayoutSums
from jaxd2d.run.pools import Pool
from jaxd2d.run.tally import EMPTY, Tally, Totals, metrics_of
from jaxd2d.run.units_check import warn_of_units
from jaxd2d.run.worker import Task

_FIRST_RUNG = 256
_LEAST_TARGET, _MOST_TARGET = 1e-45, 1e39  # the range of float32
Targets = dict[str, float]  # the standard error at which each of these metrics is known well enough


def targets_of(target_se: Any, job: Job) -> Targets:
    """Checked targets, from a number for the capacity or a mapping of metrics to numbers."""
    if not isinstance(target_se, Mapping):
        target_se = {} if target_se is None else {"capacity": target_se}
    elif not target_se:
        raise InputError("target_se names no metric.")
    for name in target_se.keys() - metrics_of(job).keys():
        raise unknown_name("metric for target_se", name, metrics_of(job))
    return {
        name: check_number(f"target_se of {name}", each, _LEAST_TARGET, _MOST_TARGET)
        for name, each in target_se.items()
    }


@dataclasses.dataclass(eq=False)
class Point:
    """A job with traced functions, and its totals, which cover drops 0 to `done` - 1."""

    job: Job
    drops: int
    targets: Targets = dataclasses.field(default_factory=dict)  # at which it stops early
    tally: Tally = EMPTY
    values: list[np.ndarray] = dataclasses.field(default_factory=list)
    environments: set[str] = dataclasses.field(default_factory=set)
    by_layout: LayoutSums | None = None  # if several drops share each layout

    @property
    def done(self) -> int:
        """How many drops are in the totals."""
        return int(self.tally.drops)

    def add(self, tally: Tally, values: list[np.ndarray]) -> None:
        """Takes in the next drops."""
        if self.by_layout:
            self.by_layout.add(np.concatenate(values))
        self.values += values * self.job.per_drop
        self.tally = self.tally.plus(tally)

    def moments(self) -> Moments:
        """Every metric's means and differences, with their standard errors."""
        found = self.tally.moments()
        return self.by_layout.with_errors(found) if self.by_layout else found

    def clear(self) -> None:
        """Forgets the drops done."""
        self.tally, self.values, self.environments = EMPTY, [], set()

    def goal(self) -> int:
        """How many drops are known to be needed."""
        if not self.targets or self.done >= self.drops:
            return max(self.drops, self.done)
        # The error is looked at on a fixed ladder of counts, so that where a point stops does
        # not depend on timing or on restarts.
        rung = _FIRST_RUNG
        while rung < self.done:
            rung += rung // 4
        if rung == self.done and self.error_over_target() > 1:
            rung += rung // 4
        return min(rung, self.drops)

    def error_over_target(self) -> float:
        """The largest such ratio, of any allocator and any metric that applies to it."""
        if self.done < 2:
            return np.inf
        rows = [list(metrics_of(self.job)).index(name) for name in self.targets]
        ratios = self.tally.moments(rows).mean_se / np.array([*self.targets.values()])[:, None]
        return float(np.nan_to_num(ratios).max())

    def expected_drops(self) -> int:
        """A forecast of how many drops the point will end with."""
        goal = self.goal()
        if not self.targets or self.done < 2 or goal == self.done:
            return goal
        return max(goal, int(min(self.done * self.error_over_target() ** 2, self.drops)))


def advance(points: list[Point], pool: Pool) -> Generator[Point, None, None]:
    """Brings every point to its goal, and yields a point each time its totals grow."""
    requests = {Request(Task(p.job, Totals(p.job.per_drop), p.done, p.goal())): p for p in points}
    with contextlib.closing(run_spans(requests, pool)) as spans:
        for request, span in spans:
            point = requests[request]
            point.add(*span.kept)
            point.environments.add(span.environment)
            if request.done == request.stop:
                request.stop = point.goal()
            yield point
    warn_of_units((each.task.job, each.link_counts) for each in requests)
