"""Cuts drops into spans and keeps a pool busy with them. Every entry point is fed from here."""

import collections
import dataclasses
import math
from collections.abc import Generator, Iterable
from typing import Any

from jaxd2d.pipeline.job import Job
from jaxd2d.pipeline.pools import Pool
from jaxd2d.pipeline.worker import Span, Task

_SPANS_IN_FLIGHT_PER_LANE = 3
_SPAN_BYTES = 2**23  # of the rows that wait to be taken


@dataclasses.dataclass(eq=False)
class Order:
    """Drops that are wanted. Whoever takes the last of them may raise `stop`, to get more."""

    task: Task
    fixed_span: int | None = None  # or else spans follow the speed that is measured

    def __post_init__(self) -> None:
        self.sent = self.done = self.task.start
        self.stop = self.task.stop
        self.span = self.fixed_span or _first_span(self.task.job)


def _first_span(job: Job) -> int:
    """A cautious guess, until a span has been timed."""
    if job.needs_host:
        return 1
    gains = job.scenario.links**2 * (job.scenario.channels if job.scenario.is_selective else 1)
    return max(1, int(16 * 64**2 / max(gains, 64**2) / max(job.settings.effort, 1)))


def _next_span(order: Order, last: Span, pool: Pool, width: int) -> int:
    fair_share = math.ceil((order.stop - order.sent) / (2 * width))
    timed = last.drops_per_second * pool.span_s
    each_bytes = order.task.keep.host_bytes(order.task.job)
    fitting = _SPAN_BYTES / each_bytes if each_bytes else math.inf
    return int(max(min(timed, max(fair_share, timed / 8), fitting), last.least_drops))


def fulfil(orders: Iterable[Order], pool: Pool) -> Generator[tuple[Order, Span], None, None]:
    """Yields each order's spans, with no gap between one and the next, in fixed memory."""
    waiting = collections.deque(order for order in orders if order.sent < order.stop)
    flying: collections.deque[tuple[Order, int, Any]] = collections.deque()
    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width * _SPANS_IN_FLIGHT_PER_LANE:
                order = waiting[0]
                stop = min(order.sent + order.span, order.stop)
                future = pool.submit(order.task._replace(start=order.sent, stop=stop))
                flying.append((order, stop, future))
                order.sent = stop
                if stop == order.stop:
                    waiting.popleft()
            order, stop, future = flying[0]
            span = pool.result(future)
            flying.popleft()
            order.done, was_last = stop, stop == order.stop
            order.span = order.fixed_span or _next_span(order, span, pool, width)
            yield order, span
            if was_last and order.stop > stop:
                waiting.appendleft(order)
    finally:
        for _, _, future in flying:
            future.cancel()
