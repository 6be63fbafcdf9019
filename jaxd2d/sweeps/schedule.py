"""Cuts the drops of many points into spans and keeps a pool busy with them."""

import collections
import dataclasses
import math
from collections.abc import Generator
from typing import Any

from jaxd2d.simulation.job import Job
from jaxd2d.simulation.point import Point
from jaxd2d.sweeps.pools import Pool

_SPANS_IN_FLIGHT_PER_LANE = 3


@dataclasses.dataclass(eq=False)
class _Cursor:
    point: Point
    sent: int
    goal: int
    span: int


def _first_span(job: Job) -> int:
    """A cautious guess, until a span has been timed."""
    if job.needs_host:
        return 1
    gains = job.scenario.links**2 * (job.scenario.channels if job.scenario.is_selective else 1)
    return max(1, int(16 * 64**2 / max(gains, 64**2) / max(job.settings.effort, 1)))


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
