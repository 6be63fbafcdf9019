"""Cuts drops into spans and keeps a pool busy with them. Every entry point is fed from here."""

import collections
import dataclasses
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np

from jaxd2d.run.pacing import CardPace, CpuPace, Pace
from jaxd2d.run.pools import Pool
from jaxd2d.run.units_check import LinkCounts
from jaxd2d.run.worker import Span, Task


@dataclasses.dataclass(eq=False)
class Request:
    """Drops that are wanted. Whoever takes the last of them may raise `stop`, to get more."""

    task: Task
    fixed_span: int | None = None  # on a CPU, or else spans follow the speed that is measured

    def __post_init__(self) -> None:
        self.sent = self.done = self.task.start
        self.stop = self.task.stop
        self.link_counts = np.zeros(len(LinkCounts._fields), np.int64)
        self._pace: Pace | None = None

    def pace_in(self, pool: Pool) -> Pace:
        """What cuts it into spans. That is made at the first span, since it takes a while."""
        if self._pace is None:
            self._pace = (
                CardPace(self.task, pool.batches)
                if pool.batches
                else CpuPace(pool.span_s, self.fixed_span)
            )
        return self._pace


def run_spans(
    requests: Iterable[Request], pool: Pool
) -> Generator[tuple[Request, Span], None, None]:
    """Yields each request's spans, with no gap between one and the next, in fixed memory."""
    waiting = collections.deque(request for request in requests if request.sent < request.stop)
    flying: collections.deque[tuple[Request, Task, Any]] = collections.deque()
    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width * waiting[0].pace_in(pool).spans_a_worker:
                request = waiting[0]
                rest = request.task._replace(start=request.sent, stop=request.stop)
                task = request.pace_in(pool).next_task(rest, width)
                flying.append((request, task, pool.submit(task)))
                request.sent = task.stop
                if task.stop == request.stop:
                    waiting.popleft()
            request, task, future = flying[0]
            span = pool.result(future)
            flying.popleft()
            request.done, was_last = task.stop, task.stop == request.stop
            request.link_counts += span.link_counts
            request.pace_in(pool).heed(task, span.seconds)
            yield request, span
            if was_last and request.stop > task.stop:
                waiting.appendleft(request)
    finally:
        for _, _, future in flying:
            future.cancel()
