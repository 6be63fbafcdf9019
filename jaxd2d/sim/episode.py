"""Repeats the step for each slot of an episode, and averages over the slots."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.kernels.arrays import Count, int32
from jaxd2d.kernels.meshes import as_carry
from jaxd2d.kernels.pulse import next_beat
from jaxd2d.radio.faults import Fault, breaks_constraints, first_fault
from jaxd2d.radio.network import Links
from jaxd2d.radio.source import PaddedSource
from jaxd2d.sim.built_in_metrics import BUILT_IN, Service
from jaxd2d.sim.step import Model, Score, State, decide, start, step

Row = TypeVar("Row")
_Means = tuple[Array, Array, Array]  # a score's rates, served links and values


class _Sum(NamedTuple):
    """Kahan's sums of scores, since plain float32 would be off by a percent after 10^6 slots."""

    total: _Means
    excess: _Means
    fault: Array  # the first

    def plus(self, score: Score, scale: Array) -> Self:
        parts = score.rate, score.served.astype(score.rate.dtype), score.values
        terms = jax.tree.map(lambda part, excess: part * scale - excess, parts, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        excess = jax.tree.map(lambda new, old, term: new - old - term, total, self.total, terms)
        return type(self)(total, excess, first_fault(self.fault, score.fault != 0, score.fault))


def _scale(slots: Count) -> Array:
    """A power of two, which changes no digit, that keeps a sum over the slots within float32."""
    exponent = 127 - (32 - lax.clz(int32(slots) - 1))
    return lax.bitcast_convert_type(exponent << 23, jnp.float32)


def _mean_score(total: _Sum, model: Model[PaddedSource], links: Links) -> Score:
    # Behind a barrier, or XLA would multiply by a rounded reciprocal.
    count = lax.optimization_barrier(jnp.float32(model.slots) * _scale(model.slots))
    rate, served, values = (part / count for part in total.total)
    service = Service(links, rate, served)
    for row, metric in enumerate(map(BUILT_IN.__getitem__, model.built_in_metrics)):
        if metric.is_of_mean_rates:
            values = values.at[row].set(jnp.float32(metric.function(service)))
    return Score(rate, served, values, total.fault)


def play_slot(
    model: Model[PaddedSource], state: State
) -> tuple[State, list[Allocation], list[Score]]:
    """Lets the policies decide, and takes the step."""
    allocations, state = decide(model, state)
    following, scores = step(model, state, allocations)
    for i, (allocator, allocation) in enumerate(zip(model.allocators, allocations, strict=True)):
        if allocator.is_plugin:  # the tests vouch for the others
            links = model.source.links(state.radio)
            is_broken = breaks_constraints(links, allocation.channel, allocation.power_share)
            fault = jnp.where(is_broken, int32(Fault.CONSTRAINTS), scores[i].fault)
            scores[i] = scores[i]._replace(fault=fault)
    return following, allocations, scores


def play(
    model: Model[PaddedSource],
    state: State,
    row_of: Callable[[State, list[Allocation], list[Score]], Row] | None = None,
    pulse: Array | None = None,
) -> tuple[list[Score], Row | None]:
    """Each allocator's score over the episode that begins with a `first_slot`.

    With `row_of` it also gives a row for each slot, on a first axis if there are several. The
    model's `slots` must then be a plain int. `pulse` is the token of a `Pulse` to report to.
    """
    state = state if state.memories else start(model, state)  # or the host has set them
    if model.slots is None:
        _, allocations, scores = play_slot(model, state)
        return scores, row_of(state, allocations, scores) if row_of else None
    scale, links = _scale(model.slots), model.source.links(state.radio)

    def one_slot(
        carried: tuple[State, list[_Sum], Array], _: None = None
    ) -> tuple[tuple[State, list[_Sum], Array], Row | None]:
        state, sums, beat = carried
        if pulse is not None:
            beat = next_beat(pulse, state.time, beat)
            # Or a compiler would leave the call out, as nothing else reads its answer.
            state = state._replace(time=jnp.minimum(state.time, beat))
        following, allocations, scores = play_slot(model, state)
        sums = [total.plus(score, scale) for total, score in zip(sums, scores, strict=True)]
        return (following, sums, beat), row_of(state, allocations, scores) if row_of else None

    no_rate, metrics = jnp.zeros_like(links.signal_mw), len(model.built_in_metrics + model.metrics)
    zeros = no_rate, no_rate, jnp.zeros(metrics, jnp.float32)
    no_sums = [_Sum(zeros, zeros, int32(0))] * len(model.allocators)
    first, rows = as_carry((state._replace(time=int32(0)), no_sums, int32(0))), None
    if isinstance(model.slots, int):  # which a gradient can go back through
        (_, sums, _), rows = lax.scan(one_slot, first, length=model.slots)
    else:
        _, sums, _ = lax.fori_loop(int32(0), model.slots, lambda _, x: one_slot(x)[0], first)
    return [_mean_score(total, model, links) for total in sums], rows
