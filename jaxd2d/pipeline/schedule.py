"""Cuts drops into spans and keeps a pool busy with them. Every entry point is fed from here."""

import collections
import dataclasses
import math
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np

from jaxd2d.pipeline.job import Job
from jaxd2d.pipeline.pools import Pool
from jaxd2d.pipeline.units_check import LinkCounts
from jaxd2d.pipeline.worker import Span, Task

_SPANS_IN_FLIGHT_PER_WORKER = 3
_SPAN_BYTES = 2**23  # of the rows that wait to be taken


@dataclasses.dataclass(eq=False)
class Request:
    """Drops that are wanted. Whoever takes the last of them may raise `stop`, to get more."""

    task: Task
    fixed_span: int | None = None  # or else spans follow the speed that is measured

    def __post_init__(self) -> None:
        self.sent = self.done = self.task.start
        self.stop = self.task.stop
        self.link_counts = np.zeros(len(LinkCounts._fields), np.int64)
        self.span = self.fixed_span or _first_span(self.task.job)


def _first_span(job: Job) -> int:
    """A cautious guess, until a span has been timed."""
    if job.needs_host:
        return 1
    gains = job.scenario.links**2 * (job.scenario.channels if job.scenario.is_selective else 1)
    work = max(gains, 64**2) * max(job.settings.effort, 1) * job.scenario.slots
    return max(1, int(16 * 64**2 / work))


def _next_span(request: Request, last: Span, pool: Pool, width: int) -> int:
    fair_share = math.ceil((request.stop - request.sent) / (2 * width))
    timed = last.drops_per_second * pool.span_s
    each_bytes = request.task.keep.host_bytes(request.task.job)
    fitting = _SPAN_BYTES / each_bytes if each_bytes else math.inf
    return int(max(min(timed, max(fair_share, timed / 8), fitting), last.least_drops))


def run_spans(
    requests: Iterable[Request], pool: Pool
) -> Generator[tuple[Request, Span], None, None]:
    """Yields each request's spans, with no gap between one and the next, in fixed memory."""
    waiting = collections.deque(request for request in requests if request.sent < request.stop)
    flying: collections.deque[tuple[Request, int, Any]] = collections.deque()
    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width * _SPANS_IN_FLIGHT_PER_WORKER:
                request = waiting[0]
                stop = min(request.sent + request.span, request.stop)
                future = pool.submit(request.task._replace(start=request.sent, stop=stop))
                flying.append((request, stop, future))
                request.sent = stop
                if stop == request.stop:
                    waiting.popleft()
            request, stop, future = flying[0]
            span = pool.result(future)
            flying.popleft()
            request.done, was_last = stop, stop == request.stop
            request.link_counts += span.link_counts
            request.span = request.fixed_span or _next_span(request, span, pool, width)
            yield request, span
            if was_last and request.stop > stop:
                waiting.appendleft(request)
    finally:
        for _, _, future in flying:
            future.cancel()
