"""Runs tuning's drops, from three sets that do not overlap, so that a score is for unseen ones."""

import dataclasses
import functools
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.source import PaddedSource
from jaxd2d.readers.gains import Gains, fades_of, paths_of
from jaxd2d.run.batch import Batch, Collector, Rows, batch_of, inputs_of, run_batch
from jaxd2d.run.driver import DropRange, chunks_of
from jaxd2d.run.job import Job
from jaxd2d.run.pools import LocalPool
from jaxd2d.sim.step import Model, State
from jaxd2d.tuning.coordinates import mean_snrs_db
from jaxd2d.tuning.outcomes import GRADIENTS, READ_BY_HARD, READ_BY_SOFT, hard_outcome
from jaxd2d.tuning.parameters import Parameters

_LEAST_TO_HOLD_OUT = 8


class Split(IntEnum):
    """What a drop is for."""

    TRAINING = 0
    CHOOSING = 1
    SCORING = 2


class Partition(NamedTuple):
    """The members of each `Split`. A member is a layout with all its fades, or else one drop."""

    members: list[np.ndarray] | None = None  # None for random drops, which never run out
    fades: int = 1  # the drops of a member
    shared_layouts: int = 0  # that all three sets draw on, if there are too few to hold any out

    @property
    def is_held_out(self) -> bool:
        """Whether the sets have no drop in common."""
        return not self.members or self.members[Split.TRAINING] is not self.members[Split.SCORING]

    def drops(self, split: Split, number: np.ndarray) -> np.ndarray:
        """The user's index of a set's nth drops. Members repeat in turn, with their next fade."""
        assert self.members
        rounds, member = np.divmod(number, len(self.members[split]))
        return np.asarray(self.members[split][member] * self.fades + rounds % self.fades)

    def distinct(self, split: Split, count: int) -> int:
        """How many of the first `count` drops of a set are independent of each other."""
        return min(count, len(self.members[split])) if self.members and self.is_held_out else count


def splits_of(gains: Gains | None, seed: int) -> Partition:
    """Half for training, a quarter for choosing and a quarter for scoring."""
    if gains is None:
        return Partition()
    fades, shared_layouts = fades_of(gains), 0
    if fades > 1 and len(gains) // fades < _LEAST_TO_HOLD_OUT:
        fades, shared_layouts = 1, len(gains) // fades
    count = len(gains) // fades
    shuffled = np.random.default_rng(seed).permutation(count)
    if count < _LEAST_TO_HOLD_OUT:
        return Partition([shuffled] * len(Split), fades, shared_layouts)
    return Partition(np.split(shuffled, [count // 2, count * 3 // 4]), fades, shared_layouts)


_LINE_SEARCH_DROPS, _LINE_SEARCH_BYTES = 64, 2**30  # at most
_LONGEST_TASK = 1024  # in drops of one slot and up to 64 links
GRADIENT_COST = 4  # in allocations: a drop's three samples and their baseline


def for_size(drops: int, job: Job) -> int:
    """`drops` for one slot of up to 64 links. Larger ones say more and cost more, so are fewer."""
    larger = job.runs * job.scenario.slots**0.5
    return 16 * max(round(drops / larger * (64 / max(job.links_a_run, 64)) ** 2.3 / 16), 1)


@dataclasses.dataclass(frozen=True)
class _Slope:
    """Gives a drop's value and gradient of its smoothed outcomes, summed with weights."""

    method: str

    def __call__(
        self,
        model: Model[PaddedSource],
        state: State,
        pulse: Array | None,
        point: Parameters,
        loss_weights: Array,
        *smoothing: object,  # its width, and any coordinates
    ) -> tuple[tuple[Array, Parameters], tuple[()]]:
        def loss(point: Parameters) -> Array:
            outcomes = GRADIENTS[self.method](model, state, pulse, point, *smoothing)
            return (loss_weights * outcomes).sum()

        return jax.value_and_grad(loss)(point), ()  # `HARD` has checked these drops


def _mean_snrs_db(
    model: Model[PaddedSource], state: State, _pulse: Array | None, parameters: Parameters
) -> tuple[Array, tuple[()]]:
    return mean_snrs_db(model.at(parameters).source.links(state.radio)), ()


# Each takes some parameters. They give `[drop, outcome]`, and `[drop, kind]` in dB.
HARD, MEAN_SNRS = Collector(hard_outcome, options=READ_BY_HARD), Collector(_mean_snrs_db)


def gradient_by(method: str) -> Collector:
    """Collects each drop's loss and its gradient."""
    return Collector(_Slope(method), options=READ_BY_SOFT if method == "soft" else READ_BY_HARD)


class Trials:
    """The drops of one tuning run, for a ready job. Close it to free its threads."""

    def __init__(self, job: Job, gains: Gains | None, drops_per_step: int) -> None:
        self._pool, self.job = LocalPool([job]), job
        # The soft gradient's tape: of the colouring, and of the rates across the cells.
        tape_bytes = max(
            2 * max(job.links_a_run, 64) ** 3 * job.runs,
            512 * job.scenario.links**2 * (job.runs > 1),
        )
        drop_bytes = tape_bytes + 16 * job.gain_bytes
        self._task_drops = -(-drops_per_step // self._pool.width())
        self._few = max(
            min(self._task_drops, _LINE_SEARCH_BYTES // drop_bytes, _LINE_SEARCH_DROPS), 1
        )
        larger = job.runs * job.scenario.slots * (max(job.links_a_run, 64) / 64) ** 2.3
        self._longest_task = max(int(_LONGEST_TASK / larger), 1)
        self.splits = splits_of(gains, job.seed)
        self.allocations = 0  # made so far
        self.report: Callable[[int], None] = lambda allocations: None
        self._allocations_a_drop = 1

        def read_gains(split: Split, drops: slice) -> PathGains:
            assert gains is not None
            return paths_of(gains, self.splits.drops(split, np.arange(drops.start, drops.stop)))

        self._jobs = [
            dataclasses.replace(
                job,
                read_gains=None if gains is None else functools.partial(read_gains, x),
                branch=x,
            )
            for x in Split
        ]

    def under_way(self) -> float:
        """The allocations that have been made, and are not yet among `allocations`."""
        return self._pool.under_way() * self._allocations_a_drop

    def run(
        self, collector: Collector, split: Split, first: int, count: int, *arguments: object
    ) -> Rows:
        """The collector's rows on `count` drops, as float64 on the host."""
        request = DropRange(self._jobs[split], collector, first, first + count, arguments)
        drops = min(max(self._task_drops, count // (8 * self._pool.width())), self._longest_task)
        self._allocations_a_drop = GRADIENT_COST if isinstance(collector.of_drop, _Slope) else 1
        chunks = []
        for _, _, chunk in chunks_of([request], self._pool, drops):
            chunks.append(chunk)
            self.allocations += chunk.drops * self._allocations_a_drop
            self.report(self.allocations)
        self.link_counts = np.sum([chunk.link_counts for chunk in chunks], axis=0)  # of this run
        rows = (chunk.rows for chunk in chunks)
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float), *rows)

    def hard(self, split: Split, first: int, count: int, parameters: Parameters) -> np.ndarray:
        """`[drop, outcome]` of the algorithm itself."""
        given = {k: v if np.ndim(v) else float(v) for k, v in parameters.items()}  # one program
        return np.asarray(self.run(HARD, split, first, count, given))

    def some_drops(self, first: int) -> Batch:
        """A few training drops, for `values_on`."""
        return batch_of(self._jobs[Split.TRAINING], first, self._few, self._few)

    def values_on(self, batch: Batch, gradient: Collector, *arguments: object) -> Array:
        """The losses on `some_drops`, within a caller's own program."""
        inputs = inputs_of(self._jobs[Split.TRAINING], gradient, arguments)
        losses: Array
        (losses, _), _ = run_batch(inputs, batch, collector=gradient, batch_size=self._few)
        return losses

    def close(self) -> None:
        """Frees the threads."""
        self._pool.close()
