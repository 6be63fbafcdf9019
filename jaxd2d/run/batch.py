"""The compiled program: from a range of drops to what is kept of them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from jaxd2d.allocators.policies import Memory
from jaxd2d.kernels.arrays import indices, int32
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


class Kept(NamedTuple):
    """What the program gives for a batch."""

    rows: Rows
    totals: BatchTotals | None
    faulty_drop: UInt32[Array, ""]  # the first, if there is one
    faults: Int[Array, " stages"]  # on that drop: the draw's, and then each allocator's
    link_counts: Int[Array, " counts"]  # as in `LinkCounts`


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


def run_batch(inputs: Inputs, batch: Batch, *, collector: Collector, batch_size: int) -> Kept:
    """Takes a batch of drops through every stage."""

    def run_drop(
        given: tuple[Array, PathGains | None, tuple[Memory, ...]], is_counted: Array | None
    ) -> tuple[Rows, tuple[Array, Array] | None, Array, Array]:
        (key, gains, solved), model = given, with_callbacks_only_if(is_counted, inputs.model)
        state: State = first_slot(model.source, key, gains)._replace(memories=solved)
        row, scores = collector.of_drop(model, state, batch.pulse, *inputs.arguments)
        tallied = None
        if collector.tallies:
            bins = [rate_bins(score.rate, score.served > 0) for score in scores]
            tallied = jnp.stack([score.values for score in scores]), jnp.stack(bins)
        of_draw = int32(0 if state.radio.fault is None else state.radio.fault)
        faults = jnp.stack([of_draw, *(score.fault for score in scores)])
        return row, tallied, faults, link_counts(model.source, state)

    keys = folded_in(inputs.run_words, batch.first + lax.iota("uint32", batch_size))
    of_drops = keys, batch.gains, batch.solved
    rows, tallied, faults, counts = each_drop(run_drop, of_drops, batch_size, batch.drops)
    is_counted = indices(batch_size) < batch.drops
    faults = jnp.where(is_counted[:, None], faults, 0)
    first = lax.argmax((faults > 0).any(axis=1), 0, jnp.int32)
    return Kept(
        rows,
        tallied and BatchTotals.of(*tallied, is_counted, inputs.model.source.size),
        batch.first + first.astype(jnp.uint32),
        faults[first],
        jnp.where(is_counted[:, None], counts, 0).sum(axis=0, dtype=jnp.int32),
    )


def check(kept: Kept, job: Job) -> None:
    """Stops at results that would be wrong to count."""
    for label, fault in zip(["", *job.allocators], kept.faults.tolist(), strict=False):
        if fault:
            metrics = [metric.name for metric in job.metrics]
            raise fault_error(fault, job.scenario, f"drop {kept.faulty_drop}", label, metrics)
