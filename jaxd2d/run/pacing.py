"""How many drops go into the next task, on a CPU and on a card."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Protocol

from jaxd2d.kernels.batching import Card
from jaxd2d.kernels.devices import THREADS_A_CARD
from jaxd2d.options.limits import MAX_BATCH
from jaxd2d.run.batch import inputs_of, passing_bytes, program_key
from jaxd2d.run.job import Job
from jaxd2d.run.memory import bytes_per_drop
from jaxd2d.run.worker import Task

_TASKS_A_WORKER = 3
_TASK_BYTES = 2**23  # of the rows that wait to be taken
_CAUTIOUS_DROPS = 16  # where nothing is known of the speed
_LONG_WORK, _COST_OF_A_FUNCTION = 20_000, 10  # in default drops of Algorithm II

# A run on cards computes no more drops than it counts, plus this share, plus this many.
_WASTED_SHARE, _WASTED_DROPS = 0.25, 1024
_BATCH_S = 2.0  # the aim; a size is given up once it takes twice as long
_COMPILE_S = 10.0  # about what one more size costs
# XLA compiles a batch of one as plain scalars, which round differently. So that is a last resort.
_LEAST_BATCH = 2
# Four to a doubling, so that rounding up to one wastes under a quarter.
_SIZES = sorted({1, 2, 3} | {m << e for m in (4, 5, 6, 7) for e in range(MAX_BATCH.bit_length())})


class Pace(Protocol):
    """Cuts one request's drops into tasks. `width` is how many tasks run at once."""

    @property
    def tasks_a_worker(self) -> int:
        """How many tasks may be on their way to each."""

    def next_task(self, rest: Task, width: int) -> Task:
        """The first task of the drops that are left."""

    def heed(self, task: Task, seconds: float) -> None:
        """Notes how long a task took."""


def _breadth(job: Job) -> float:
    """A drop's gains over those of 64 links; at least 1."""
    gains = job.scenario.links**2 * (job.scenario.channels if job.scenario.is_selective else 1)
    return max(gains / 64**2, 1)


def _work(job: Job) -> float:
    """About how many default drops one of this job's is worth, whatever its allocators."""
    return _breadth(job) * max(job.settings.effort, 1) * job.scenario.slots


def _cost(job: Job) -> float:
    return sum(record.cost for record in job.allocators.values())


def has_long_episodes(job: Job) -> bool:
    """Whether one may take a good part of a second, or longer."""
    cost = _cost(job) + _COST_OF_A_FUNCTION * len(job.functions)
    return job.scenario.slots > 1 and _work(job) * cost > _LONG_WORK


@dataclasses.dataclass
class CpuPace:
    """A CPU computes only the drops that count, so a task may have any length."""

    task_s: float  # how long one should take
    fixed_drops: int | None = None  # or else they follow the speed that is measured
    _drops_per_second: float | None = None
    tasks_a_worker = _TASKS_A_WORKER

    def _drops(self, rest: Task, width: int) -> float:
        if self._drops_per_second is None:
            return 1 if rest.job.needs_host else _CAUTIOUS_DROPS / _work(rest.job)
        timed, fair_share = self._drops_per_second * self.task_s, -(-rest.drops // (2 * width))
        drop_bytes = passing_bytes(rest.job, rest.collector)
        fitting = _TASK_BYTES / drop_bytes if drop_bytes else math.inf
        return min(timed, max(fair_share, timed / 8), fitting)

    def next_task(self, rest: Task, width: int) -> Task:
        return rest.first(self.fixed_drops or max(int(self._drops(rest, width)), 1))

    def heed(self, task: Task, seconds: float) -> None:
        self._drops_per_second = task.drops / seconds


@dataclasses.dataclass
class _Sizes:
    """The batch sizes for which a run has had one program compiled."""

    # A batch's time over the work of one of its drops; 0 until it is known.
    seconds: dict[int, float] = dataclasses.field(default_factory=dict)
    lost_s: float = 0  # on batches that were too small, since the last compilation


class Batches:
    """What all the requests of one run on cards share."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self.spare_drops = float(_WASTED_DROPS)  # that may yet be computed in vain
        self._sizes: dict[Hashable, _Sizes] = {}

    def sizes_for(self, task: Task) -> _Sizes:
        """Those of the program that a task needs."""
        key = program_key(
            task.job, task.collector, inputs_of(task.job, task.collector, task.arguments)
        )
        return self._sizes.setdefault(key, _Sizes())


class CardPace:
    """A task is one batch. A card pays for all of it, and each size takes a compilation.

    So a size that the run has compiled is used again, unless it would waste too many drops, takes
    too long, or is so small that it costs more time than compiling a larger one would.
    """

    def __init__(self, task: Task, batches: Batches) -> None:
        job, card = task.job, batches.card
        self._batches, self._sizes, self._work = batches, batches.sizes_for(task), _work(job)
        self._asked = job.batch_size and max(job.batch_size, _LEAST_BATCH)
        self._fitting = min(
            card.fitting_drops(bytes_per_drop(job), passing_bytes(job, task.collector)),
            _LEAST_BATCH if job.needs_host else MAX_BATCH,
        )
        self._guessed_least = card.least_drops / _breadth(job)
        self._guessed_size = card.drops_per_second * _BATCH_S / (self._work * _cost(job))
        if any(
            function.has_callback for function in job.functions
        ):  # one drop at a time, at any speed
            self._guessed_least = self._guessed_size = _LEAST_BATCH

    @property
    def tasks_a_worker(self) -> int:
        return _TASKS_A_WORKER if any(self._sizes.seconds.values()) else 1

    def _batch_s(self, size: int) -> float:
        return self._sizes.seconds[size] * self._work

    def _timed(self) -> list[int]:
        return sorted(size for size, seconds in self._sizes.seconds.items() if seconds)

    def _least_size(self) -> float:
        """No smaller batch is sought, however long this takes: it would take about as long."""
        least, timed = self._guessed_least, self._timed()
        if timed and (large := timed[-1]) >= 4 * (small := timed[0]):
            drop_s = (self._batch_s(large) - self._batch_s(small)) / (large - small)
            if drop_s > 0:  # the size whose drops take as long as the rest of the batch
                least = min(least, self._batch_s(small) / drop_s - small)
        return self._asked or max(least, _LEAST_BATCH)

    def _is_frugal(self, size: int, drops: int) -> bool:
        return -drops % size <= self._batches.spare_drops + _WASTED_SHARE * drops

    def _best_size(self, drops: int, cards: int) -> int:
        """The smallest size that takes the fewest turns, if compiling were free."""
        in_time = (size / self._batch_s(size) * _BATCH_S for size in self._timed())
        most = max(max(in_time, default=self._guessed_size), self._least_size())
        most = self._asked or max(min(most, self._fitting), 1)
        sizes = [size for size in (*_SIZES, self._asked or 1) if size <= most]
        frugal = (size for size in sizes if self._is_frugal(size, drops))
        return min(frugal, key=lambda n: (n < _LEAST_BATCH, -(-drops // (n * cards)), n))

    def _size(self, drops: int, cards: int) -> int:
        sizes, best, least = self._sizes, self._best_size(drops, cards), self._least_size()
        quick = [n for n in sizes.seconds if n <= least or self._batch_s(n) <= 2 * _BATCH_S]
        if covering := [size for size in quick if size >= drops and self._is_frugal(size, drops)]:
            return min(covering)
        size = max((size for size in quick if size < drops), default=best)
        if 2 * size > best:
            return size
        lost_s = self._batch_s(size) * (1 - size / best) / cards  # on each batch
        if sizes.lost_s + lost_s * drops / size > _COMPILE_S:
            sizes.lost_s = 0
            return best
        sizes.lost_s += lost_s
        return size

    def next_task(self, rest: Task, width: int) -> Task:
        cards = max(min(width // THREADS_A_CARD, int(rest.drops / self._least_size())), 1)
        size = self._size(rest.drops, cards)
        task = rest.first(size)._replace(batch_size=size)
        self._sizes.seconds.setdefault(size, 0)
        self._batches.spare_drops += (1 + _WASTED_SHARE) * task.drops - size
        return task

    def heed(self, task: Task, seconds: float) -> None:
        assert task.batch_size is not None
        if 2 * task.drops >= task.batch_size:  # the host's part is only for the drops that count
            self._sizes.seconds[task.batch_size] = seconds / self._work
