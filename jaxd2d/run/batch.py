"""The compiled programs: from a range of drops to their rows, and from those to their sums."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.allocators.policies import Memory
from jaxd2d.kernels.arrays import Count, indices, int32
from jaxd2d.kernels.loops import each_drop
from jaxd2d.plugins.tracing import with_callbacks_only_if
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.radio.faults import fault_error
from jaxd2d.radio.randomness import folded_in, run_words
from jaxd2d.radio.source import PaddedSource
from jaxd2d.run.job import Job
from jaxd2d.run.tally import BatchTotals, rate_bins
from jaxd2d.run.units_check import link_counts
from jaxd2d.sim.step import Model, Score, State, first_slot, model_of, start

Rows: TypeAlias = Any  # a pytree of arrays, which start with an axis of drops once they are kept


class Collector(NamedTuple):
    """What an entry point keeps of its drops."""

    # On the device: (model, first slot, pulse, *arguments) -> (one drop's row, its scores).
    of_drop: Callable[..., tuple[Rows, Sequence[Score]]]
    metrics: tuple[str, ...] = ()  # the built-in ones that those scores hold
    options: tuple[str, ...] = ()  # which it reads itself
    tallies: bool = False  # whether the scores are added up too
    keeps_outcomes: bool = False  # in the scores
    row_bytes: int = 0  # about


class Inputs(NamedTuple):
    """A job as the program takes it. Jobs that differ only in its leaves share a program."""

    run_words: np.ndarray  # the key into which each drop's number is folded
    model: Model[PaddedSource]
    arguments: tuple[object, ...]  # for the collector


class Batch(NamedTuple):
    """Which drops a call is for. Their arrays are filled up to the size of a batch."""

    first: np.uint32
    drops: np.int32
    gains: PathGains | None = None
    solved: tuple[Memory, ...] = ()  # each policy's first memory, if the host has a part in one
    pulse: np.int32 | None = None  # the token of a `Pulse`


class Counts(NamedTuple):
    """What is added up or checked of each drop. No option is in it but by an array's length."""

    faults: Int[Array, "drops stages"]  # the draw's, and then each allocator's
    links: Int[Array, "drops counts"]  # as in `LinkCounts`
    values: Float[Array, "drops allocators metrics"] | None = None  # if the collector tallies
    bins: Int[Array, "drops allocators links"] | None = None


class Sums(NamedTuple):
    """The `Counts` of a batch, added up."""

    totals: BatchTotals | None
    link_counts: Int[Array, " counts"]
    faulty_row: Int[Array, ""]  # the first, if there is one
    faults: Int[Array, " stages"]  # in that row


def passing_bytes(job: Job, collector: Collector) -> int:
    """About how much of one drop passes between the host and the device."""
    return collector.row_bytes + (job.gain_bytes if job.read_gains else 0)


def inputs_of(job: Job, collector: Collector, arguments: tuple[object, ...] = ()) -> Inputs:
    """For a job whose functions are traced."""
    model = model_of(
        job.scenario,
        job.settings,
        list(job.allocators.values()),
        job.metrics,
        collector.metrics,
        is_drawn=not job.read_gains,
        keeps_outcomes=collector.keeps_outcomes,
        also_read=collector.options,
    )
    return Inputs(run_words(job.seed, job.branch), model, arguments)


def program_key(job: Job, collector: Collector, inputs: Inputs) -> Hashable:
    """Equal for jobs that share a program, on one device and at one batch size."""
    leaves, structure = jax.tree.flatten(inputs)
    gain_shapes = job.read_gains and shapes_of(job.scenario)
    return collector, structure, tuple(map(jax.typeof, leaves)), gain_shapes, job.jax_config


def batch_of(job: Job, first: int, drops: int, batch_size: int) -> Batch:
    """So many drops of a job, with their gains if those are given."""

    def filled(array: np.ndarray) -> np.ndarray:
        return array if drops == batch_size else np.resize(array, (batch_size, *array.shape[1:]))

    gains = job.read_gains and jax.tree.map(filled, job.read_gains(slice(first, first + drops)))
    return Batch(np.uint32(first), np.int32(drops), gains)


def first_memories(inputs: Inputs, drop: Array, gains: PathGains | None) -> tuple[Memory, ...]:
    """What each policy starts from on one drop. Among those are the problems for the host."""
    model, key = inputs.model, folded_in(inputs.run_words, drop)
    return start(model, first_slot(model.source, key, gains)).memories


def run_batch(
    inputs: Inputs, batch: Batch, *, collector: Collector, batch_size: int
) -> tuple[Rows, Counts]:
    """Takes a batch of drops through every stage."""

    def run_drop(
        given: tuple[Array, PathGains | None, tuple[Memory, ...]], is_counted: Array | None
    ) -> tuple[Rows, Counts]:
        (key, gains, solved), model = given, with_callbacks_only_if(is_counted, inputs.model)
        state: State = first_slot(model.source, key, gains)._replace(memories=solved)
        row, scores = collector.of_drop(model, state, batch.pulse, *inputs.arguments)
        of_draw = int32(0 if state.radio.fault is None else state.radio.fault)
        faults = jnp.stack([of_draw, *(score.fault for score in scores)])
        counts = Counts(faults, link_counts(model.source, state))
        if not collector.tallies:
            return row, counts
        values = [score.values for score in scores]
        bins = [rate_bins(score.rate, score.served > 0, model.source.size) for score in scores]
        return row, counts._replace(values=jnp.stack(values), bins=jnp.stack(bins))

    keys = folded_in(inputs.run_words, batch.first + lax.iota("uint32", batch_size))
    return each_drop(run_drop, (keys, batch.gains, batch.solved), batch_size, batch.drops)


def add_up(counts: Counts, drops: Count) -> Sums:
    """Over a batch's first `drops`.

    It takes as long to compile as a simple allocator's drops, so it is a program of its own,
    which jobs share.
    """
    is_counted = indices(len(counts.faults)) < drops
    faults = jnp.where(is_counted[:, None], counts.faults, 0)
    faulty_row = lax.argmax((faults > 0).any(axis=1), 0, jnp.int32)
    totals = None
    if counts.values is not None and counts.bins is not None:
        totals = BatchTotals.of(counts.values, counts.bins, is_counted)
    links = jnp.where(is_counted[:, None], counts.links, 0).sum(axis=0, dtype=jnp.int32)
    return Sums(totals, links, faulty_row, faults[faulty_row])


def check(sums: Sums, job: Job, first: int) -> None:
    """Stops at results that would be wrong to count. The batch began at drop `first`."""
    for label, fault in zip(["", *job.allocators], sums.faults.tolist(), strict=False):
        if fault:
            drop, metrics = first + int(sums.faulty_row), [metric.name for metric in job.metrics]
            raise fault_error(fault, job.scenario, f"drop {drop}", label, metrics)
