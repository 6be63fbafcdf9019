"""One operating point, and how far it has got."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jax import Array

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.spec import check_number
from jaxd2d.radio.source import PaddedSource
from jaxd2d.run.batch import Collector
from jaxd2d.run.exact import Moments
from jaxd2d.run.job import Job
from jaxd2d.run.tally import EMPTY, Tally, metrics_of
from jaxd2d.run.worker import Chunk, Task
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sim.episode import play
from jaxd2d.sim.step import Model, Score, State

_FIRST_RUNG = 256
_LEAST_TARGET, _MOST_TARGET = 1e-45, 1e39  # the range of float32
Targets = dict[str, float]  # the standard error at which each of these metrics is known well enough


def targets_of(target_se: float | Mapping[str, float] | None, job: Job) -> Targets:
    """Checked targets, from a number for the capacity or a mapping of metrics to numbers."""
    if not isinstance(target_se, Mapping):
        target_se = {} if target_se is None else {"capacity": target_se}
    elif not target_se:
        raise InputError("target_se names no metric.")
    for name in target_se.keys() - metrics_of(job).keys():
        raise unknown_name("metric for target_se", name, metrics_of(job))
    return {
        name: check_number(f"target_se of {name}", target, _LEAST_TARGET, _MOST_TARGET)
        for name, target in target_se.items()
    }


class LayoutSums:
    """For standard errors where several drops share each layout, and so are not independent.

    It has each layout's sums of its drops' values. A layout's drops come one after another.
    """

    def __init__(self, layouts: int, fades: int, allocators: int, metrics: int) -> None:
        self.layouts, self._fades, self._drops = layouts, fades, 0
        self._sums = np.zeros((layouts, allocators, metrics))

    @property
    def begun(self) -> int:
        """How many layouts have drops so far."""
        return -(-self._drops // self._fades)

    def add(self, values: np.ndarray) -> None:
        """Takes in the next `[drop, allocator, metric]`, in an order that batches cannot change."""
        layout = (self._drops + np.arange(len(values))) // self._fades
        np.add.at(self._sums, layout, values.astype(float))
        self._drops += len(values)

    def _error(self, sums: np.ndarray) -> np.ndarray:
        """Of `[..., layout]`. Only a run that was stopped has a last layout with fewer drops."""
        if self.begun < 2:
            return np.full(sums.shape[:-1], np.nan)
        share = np.minimum(self._drops - self._fades * np.arange(self.begun), self._fades)
        apart = sums - sums.sum(axis=-1, keepdims=True) * (share / self._drops)
        return np.asarray(np.std(apart, axis=-1, ddof=1) * self.begun**0.5 / self._drops)

    def with_errors(self, moments: Moments) -> Moments:
        """These means, with their errors over the layouts. One layout keeps those of its fades."""
        if self.layouts == 1:
            return moments
        sums = self._sums[: self.begun].T
        paired = [self._error(sums - sums[:, [baseline]]) for baseline in range(sums.shape[1])]
        return moments._replace(mean_se=self._error(sums), diff_se=np.stack(paired, axis=-1))


def _scores(
    model: Model[PaddedSource], state: State, pulse: Array | None
) -> tuple[None, list[Score]]:
    return None, play(model, state, pulse=pulse)[0]


def totals() -> Collector:
    """Tallies every metric."""
    return Collector(_scores, tuple(BUILT_IN), tallies=True)


@dataclasses.dataclass(eq=False)
class Point:
    """A request for a job's totals, which so far cover drops 0 to `done` - 1."""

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

    def rest(self) -> Task:
        """The drops that are known to be needed still."""
        keeps_values = self.job.per_drop or self.by_layout is not None
        return Task(self.job, totals(), self.done, self.goal(), keeps_values=keeps_values)

    def add(self, chunk: Chunk) -> None:
        """Takes in the next drops."""
        assert chunk.tally
        if self.by_layout:
            self.by_layout.add(chunk.rows)
        if self.job.per_drop:
            self.values.append(chunk.rows)
        self.environments.add(chunk.environment)
        self.tally = self.tally.plus(chunk.tally)

    def moments(self) -> Moments:
        """Every metric's means and differences, with their standard errors."""
        moments = self.tally.moments()
        return self.by_layout.with_errors(moments) if self.by_layout else moments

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

    def expected_drops(self) -> float:
        """A forecast of how many drops the point will end with; NaN if nothing is known yet."""
        if self.targets and not self.done:
            return np.nan
        goal = self.goal()
        if not self.targets or self.done < 2 or goal == self.done:
            return goal
        return max(goal, int(min(self.done * self.error_over_target() ** 2, self.drops)))
