"""One operating point, and how far it has got."""

import dataclasses

import numpy as np

from jaxd2d.allocators.table import check_fit
from jaxd2d.radio.draw import size_of
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.metrics import METRICS, TALLIED_AS, in_milliwatts
from jaxd2d.simulation.tally import EMPTY, Tally, moments

_FIRST_RUNG = 256


@dataclasses.dataclass(eq=False)
class Point:
    """A job and its totals, which always cover drops 0 to `done` - 1."""

    job: Job
    drops: int
    target_se: float | None = None  # stops early at this standard error of every capacity
    tally: Tally = EMPTY
    values: list[np.ndarray] = dataclasses.field(default_factory=list)
    environments: set[str] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        check_fit(self.job.allocators.values(), self.job.scenario.links, self.job.settings)
        if self.target_se is None:
            self.job = dataclasses.replace(self.job, planned_drops=self.drops)

    @property
    def done(self) -> int:
        """How many drops are in the totals."""
        return int(self.tally.drops)

    def take_up(self, tally: Tally, values: list[np.ndarray]) -> None:
        """Goes on from stored work, which may be older than some metrics."""
        names, scenario, known = list(METRICS), self.job.scenario, len(tally.sums)

        def filled(array: np.ndarray, axis: int) -> np.ndarray:
            old = list(np.moveaxis(array, axis, 0))
            new = (
                old[names.index(TALLIED_AS[n])] if n in TALLIED_AS else 0 * old[0]
                for n in names[len(old) :]
            )
            return np.stack([*old, *new], axis)

        self.tally, self.values = tally, list(values)
        if known < len(names):
            self.tally = tally._replace(
                sums=filled(tally.sums, 0), products=filled(tally.products, 0)
            )
        for index, part in enumerate(values):
            if part.shape[-1] < len(names):
                whole = in_milliwatts(filled(part, -1), scenario, size_of(scenario))
                self.values[index] = np.asarray(whole)

    def clear(self) -> None:
        """Forgets the drops done."""
        self.tally, self.values, self.environments = EMPTY, [], set()

    def goal(self) -> int:
        """How many drops are known to be needed."""
        if self.target_se is None or self.done >= self.drops:
            return max(self.drops, self.done)
        # The error is looked at on a fixed ladder of counts, so that where a point stops does
        # not depend on timing or on restarts.
        rung = _FIRST_RUNG
        while rung < self.done:
            rung += rung // 4
        if rung == self.done and self.error() > self.target_se:
            rung += rung // 4
        return min(rung, self.drops)

    def error(self) -> float:
        """The largest standard error of an allocator's capacity."""
        return float(moments(self.tally).mean_se[0].max())

    def expected_drops(self) -> int:
        """A forecast of how many drops the point will end with."""
        goal = self.goal()
        if self.target_se is None or self.done < 2 or goal == self.done:
            return goal
        return max(goal, int(min(self.done * (self.error() / self.target_se) ** 2, self.drops)))
