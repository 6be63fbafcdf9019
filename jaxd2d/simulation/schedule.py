"""Cuts the drops of many points into spans and keeps a pool busy with them."""

import collections
import dataclasses
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from jaxd2d.allocators.table import check_fit
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.pools import Pool
from jaxd2d.simulation.tally import EMPTY, Tally, moments

_SPANS_IN_FLIGHT_PER_LANE = 3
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


@dataclasses.dataclass(eq=False)
class _Cursor:
    point: Point
    sent: int
    goal: int
    span: int


def _first_span(job: Job) -> int:
    """A cautious guess, until a span has been timed."""
    return max(1, int(16 * (64 / max(job.scenario.links, 64)) ** 2))


def advance(points: list[Point], pool: Pool) -> Generator[Point, None, None]:
    """Brings every point to its goal, and yields a point each time its totals grow."""
    cursors = [_Cursor(p, p.done, p.goal(), _first_span(p.job)) for p in points]
    waiting = collections.deque(cursor for cursor in cursors if cursor.sent < cursor.goal)
    flying: collections.deque[tuple[_Cursor, Any]] = collections.deque()
    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width * _SPANS_IN_FLIGHT_PER_LANE:
                cursor = waiting[0]
                stop = min(cursor.sent + cursor.span, cursor.goal)
                flying.append((cursor, pool.submit(cursor.point.job, cursor.sent, stop)))
                cursor.sent = stop
                if stop == cursor.goal:
                    waiting.popleft()
            # Taken in the order sent, so that totals never have a gap.
            cursor, future = flying[0]
            span, point = pool.result(future), cursor.point
            flying.popleft()
            point.tally, point.values = point.tally.plus(span.tally), point.values + span.values
            point.environments.add(span.environment)
            fair_share = math.ceil((cursor.goal - cursor.sent) / (2 * width))
            timed = span.drops_per_second * pool.span_s
            cursor.span = int(max(min(timed, max(fair_share, timed / 8)), span.least_drops))
            if point.done == cursor.goal and (goal := point.goal()) > point.done:
                cursor.goal = goal
                waiting.appendleft(cursor)
            yield point
    finally:
        for _, future in flying:
            future.cancel()
