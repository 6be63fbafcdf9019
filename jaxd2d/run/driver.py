"""The one driver: it cuts drops into tasks, and keeps a pool busy with them."""

import collections
import contextlib
import dataclasses
from collections.abc import Generator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from jaxd2d.host.progress import progress_of
from jaxd2d.run.batch import Collector, passing_bytes
from jaxd2d.run.job import Job
from jaxd2d.run.pacing import CardPace, CpuPace, Pace
from jaxd2d.run.pools import LocalPool, Pool, Ticket
from jaxd2d.run.remarks import warn_of_slow
from jaxd2d.run.units_check import LinkCounts, warn_of_units
from jaxd2d.run.worker import Chunk, Task
from jaxd2d.sim.metric import drops_noun


class Request(Protocol):
    """Drops that are wanted of one job."""

    def rest(self) -> Task:
        """The drops that are known to be needed still. It is asked again once they are added."""

    def expected_drops(self) -> float:
        """A forecast of where its drops will stop; NaN if nothing is known yet."""

    def add(self, chunk: Chunk) -> None:
        """Takes in the next drops."""


AnyRequest = TypeVar("AnyRequest", bound=Request)


@dataclasses.dataclass
class DropRange:
    """A request for a fixed range of drops, whose rows the caller takes from the driver."""

    job: Job
    collector: Collector
    start: int
    stop: int
    arguments: tuple[object, ...] = ()  # for the collector

    def rest(self) -> Task:
        return Task(self.job, self.collector, self.start, self.stop, self.arguments)

    def expected_drops(self) -> float:
        return self.stop

    def add(self, chunk: Chunk) -> None:
        self.start += chunk.drops


def chunks_of(
    requests: Sequence[Request], pool: Pool, fixed_drops: int | None = None
) -> Generator[tuple[int, Task, Chunk], None, None]:
    """Each chunk once it is added, after its request's number and its task. Memory stays fixed.

    A CPU's tasks have `fixed_drops`, or else follow the speed that is measured.
    """
    unsent = [request.rest() for request in requests]
    waiting = collections.deque(i for i, rest in enumerate(unsent) if rest.drops > 0)
    flying: collections.deque[tuple[int, Task, Ticket]] = collections.deque()
    paces: dict[int, Pace] = {}

    def pace_of(i: int) -> Pace:
        if i not in paces:  # made only now, since that takes a while
            batches = pool.batches
            paces[i] = (
                CardPace(unsent[i], batches) if batches else CpuPace(pool.task_s, fixed_drops)
            )
        return paces[i]

    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width * pace_of(waiting[0]).tasks_a_worker:
                i = waiting[0]
                task = pace_of(i).next_task(unsent[i], width)
                flying.append((i, task, pool.submit(task)))
                unsent[i] = unsent[i]._replace(start=task.stop)
                if not unsent[i].drops:
                    waiting.popleft()
            i, task, ticket = flying[0]
            chunk = pool.result(ticket)
            flying.popleft()
            pace_of(i).heed(task, chunk.seconds)
            requests[i].add(chunk)
            if task.stop == unsent[i].stop:
                unsent[i] = requests[i].rest()
                waiting.extendleft([i] if unsent[i].drops > 0 else [])
            yield i, task, chunk
    finally:
        for _, _, ticket in flying:
            ticket.cancel()


def run(
    requests: Sequence[Request], progress: bool, pool: Pool | None = None
) -> Generator[tuple[int, Chunk], None, None]:
    """`chunks_of` as a user sees it, with progress and warnings. By default, on this machine."""
    tasks = [request.rest() for request in requests]
    jobs, done = [task.job for task in tasks], np.array([task.start for task in tasks])
    expected = np.array([request.expected_drops() for request in requests], float)
    link_counts = np.zeros((len(jobs), len(LinkCounts._fields)), np.int64)

    def total() -> int:
        if np.isnan(expected).all():
            return sum(task.stop for task in tasks)
        return round(np.nanmean(expected) * len(jobs))  # the unknown are taken to be like the rest

    with contextlib.ExitStack() as stack:
        if pool is None:
            pool = LocalPool(jobs, passing_bytes(jobs[0], tasks[0].collector))
            stack.callback(pool.close)
        left = np.fmax(expected, [task.stop for task in tasks]).astype(int) - done
        warn_of_slow(zip(jobs, left.tolist(), strict=True), pool.width())
        noun = drops_noun(max(job.scenario.slots for job in jobs))
        report = stack.enter_context(progress_of(noun, progress, pool.under_way))
        report(int(done.sum()), total())
        for i, task, chunk in stack.enter_context(contextlib.closing(chunks_of(requests, pool))):
            done[i], expected[i] = task.stop, requests[i].expected_drops()
            link_counts[i] += chunk.link_counts
            report(int(done.sum()), total())
            yield i, chunk
    warn_of_units(zip(jobs, link_counts, strict=True))
