"""Sends tuning's drops through the pipeline, from three sets that do not overlap."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxd2d.radio.fading import PathGains
from jaxd2d.readers.gains import Gains, paths_of
from jaxd2d.run.batch import Drops, Keep, drops_of, gain_bytes, program_inputs, run_batch
from jaxd2d.run.driver import Request, run_spans
from jaxd2d.run.job import Job
from jaxd2d.run.pools import LocalPool
from jaxd2d.run.stages import Outcome, Trial
from jaxd2d.run.worker import Task
from jaxd2d.tuning.coordinates import mean_snrs_db
from jaxd2d.tuning.outcomes import GRADIENTS, hard_outcome
from jaxd2d.tuning.parameters import Parameters
from jaxd2d.tuning.splits import Split, splits_of

_LINE_SEARCH_DROPS, _LINE_SEARCH_BYTES = 64, 2**30  # at most
_LONGEST_SPAN = 1024  # in drops of one slot and up to 64 links
GRADIENT_COST = 4  # in allocations: a drop's three samples and their baseline


def for_size(drops: int, job: Job) -> int:
    """`drops` for one slot of up to 64 links. Larger ones say more and cost more, so are fewer."""
    larger = job.runs * job.scenario.slots**0.5
    return 16 * max(round(drops / larger * (64 / max(job.links_a_run, 64)) ** 2.3 / 16), 1)


@dataclasses.dataclass(frozen=True)
class Hard(Keep):
    """Gives `[drop, outcome]` of the algorithm itself, under some parameters."""

    def of_drop(self, trial: Trial, *arguments: Any) -> tuple[Any, Sequence[Outcome]]:
        return hard_outcome(trial, *arguments)


@dataclasses.dataclass(frozen=True)
class Gradient(Keep):
    """Gives each drop's value and gradient of its smoothed outcomes, summed with weights."""

    method: str

    def of_drop(self, trial: Trial, *arguments: Any) -> tuple[Any, Sequence[Outcome]]:
        point, loss_weights, *rest = arguments  # the smoothing, and any coordinates

        def loss(point: Parameters) -> Any:
            return (loss_weights * GRADIENTS[self.method](trial, point, *rest)).sum()

        return jax.value_and_grad(loss)(point), ()  # `Hard` has checked these drops


@dataclasses.dataclass(frozen=True)
class MeanSnrs(Keep):
    """Gives `[drop, kind]`: the mean SNR in dB, under some parameters."""

    def of_drop(self, trial: Trial, *arguments: Any) -> tuple[Any, Sequence[Outcome]]:
        return mean_snrs_db(trial.at(*arguments).drop()), ()


class Trials:
    """The drops of one tuning run, for a ready job. Close it to free its threads."""

    def __init__(self, job: Job, gains: Gains | None, drops_per_step: int) -> None:
        self._pool, self.job = LocalPool([job]), job
        # The soft gradient's tape: of the colouring, and of the rates across the cells.
        tape_bytes = max(
            2 * max(job.links_a_run, 64) ** 3 * job.runs,
            512 * job.scenario.links**2 * (job.runs > 1),
        )
        drop_bytes = tape_bytes + 16 * gain_bytes(job.scenario)
        self._span = -(-drops_per_step // self._pool.width())
        self._few = max(min(self._span, _LINE_SEARCH_BYTES // drop_bytes, _LINE_SEARCH_DROPS), 1)
        larger = job.runs * job.scenario.slots * (max(job.links_a_run, 64) / 64) ** 2.3
        self._longest_span = max(int(_LONGEST_SPAN / larger), 1)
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

    def run(self, keep: Keep, split: Split, first: int, count: int, *arguments: Any) -> Any:
        """What `keep` gives on `count` drops, as float64 on the host."""
        task = Task(self._jobs[split], keep, first, first + count, arguments)
        span = min(max(self._span, count // (8 * self._pool.width())), self._longest_span)
        request, parts = Request(task, fixed_span=span), []
        self._allocations_a_drop = GRADIENT_COST if isinstance(keep, Gradient) else 1
        before = self.allocations
        for _, done in run_spans([request], self._pool):
            parts.append(done.kept)
            self.allocations = before + (request.done - first) * self._allocations_a_drop
            self.report(self.allocations)
        self.link_counts = request.link_counts  # of the latest run
        return jax.tree.map(lambda *each: np.concatenate(each, dtype=float), *parts)

    def hard(self, split: Split, first: int, count: int, parameters: Parameters) -> np.ndarray:
        """`[drop, outcome]` of the algorithm itself."""
        given = {k: v if np.ndim(v) else float(v) for k, v in parameters.items()}  # one program
        return np.asarray(self.run(Hard(), split, first, count, given))

    def some_drops(self, first: int) -> Drops:
        """A few training drops, for `values_on`."""
        return drops_of(self._jobs[Split.TRAINING], first, self._few, self._few)

    def values_on(self, drops: Drops, keep: Gradient, *arguments: Any) -> Any:
        """The values of `Gradient` on `some_drops`, within a caller's own program."""
        padded, inputs = program_inputs(self._jobs[Split.TRAINING], keep, arguments)
        return run_batch(inputs, drops, padded=padded, keep=keep, batch_size=self._few)[0][0]

    def close(self) -> None:
        """Frees the threads."""
        self._pool.close()
