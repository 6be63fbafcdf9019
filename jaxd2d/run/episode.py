"""Takes a drop through the stages once in each slot of its episode, and averages over the slots."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.fairness import Fairness, with_link_weights
from jaxd2d.allocators.table import Allocator
from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.meshes import as_carry
from jaxd2d.radio.draw import Drawn
from jaxd2d.radio.slots import Slot
from jaxd2d.run.pulse import next_beat
from jaxd2d.run.stages import Outcome, Trial
from jaxd2d.sim.built_in_metrics import OF_MEAN_RATES
from jaxd2d.sim.metric import Metric
from jaxd2d.sim.scored import Scored

OfSlot = Callable[[Trial, list[Outcome]], Any]


class _Mean(NamedTuple):
    """Kahan's sums, since plain float32 would be off by a percent after a million slots."""

    total: Any
    excess: Any

    def plus(self, values: Any, slots: int) -> Self:
        # The power of two changes no digit, and keeps the total within float32.
        terms = jax.tree.map(lambda x, e: x * _scale(slots) - e, values, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        return type(self)(total, jax.tree.map(lambda a, b, x: a - b - x, total, self.total, terms))

    def over(self, slots: int) -> Any:
        # Behind a barrier, or XLA would multiply by a rounded reciprocal.
        count = lax.optimization_barrier(jnp.float32(slots * _scale(slots)))
        return jax.tree.map(lambda total: total / count, self.total)


def _scale(slots: int) -> float:
    return 2.0 ** -(slots - 1).bit_length()


class _Past(NamedTuple):
    """What one allocator carries from slot to slot. All of it starts at zero."""

    held: Allocation | None
    fairness: Fairness | None
    means: _Mean  # of the metrics, the rates and who is served
    fault: Array  # the first


def _in_slot(
    trial: Trial, time: Array, allocator: Allocator, built_in: Sequence[Metric], past: _Past
) -> tuple[_Past, Outcome]:
    window, fairness, slots = trial.settings.fairness_window, past.fairness, trial.slots
    drop, every = trial.drop(), trial.reallocate_every
    if fairness:
        weight = fairness.weights(drop)
        if allocator.is_own or trial.metrics:  # a user's function sees no padding
            weight = weight[: trial.scenario.links]
        trial = dataclasses.replace(trial, settings=with_link_weights(trial.settings, weight))
    has_memory = not (every is None and window is None)

    def decided() -> Allocation:
        turn = time if every is None else lax.div(time, int32(every))
        found = trial.allocation(drop, allocator, turn=turn)
        # A bound holds for one slot's gains and weights, so its mean would mislead.
        return found._replace(upper_bound=None) if has_memory else found

    if past.held is None:
        allocation = decided()
    else:
        is_due = lax.rem(time, int32(every)) == 0
        allocation = lax.cond(is_due, decided, lambda: past.held)
    outcome = trial.outcome(drop, allocator, allocation, built_in)
    rate = outcome.scored.rate
    if fairness and window is not None:
        fairness = fairness.after(drop, rate, window, 1 if every is None else every)
    means = past.means.plus((outcome.values, rate, outcome.served.astype(rate.dtype)), slots)
    held = None if every is None else allocation
    fault = jnp.where(past.fault > 0, past.fault, outcome.fault)
    return _Past(held, fairness, means, fault), outcome


def _no_past(trial: Trial, built_in: Sequence[Metric]) -> _Past:
    """Enough to trace the first slot with."""
    rate = jnp.zeros(trial.padded.links, trial.drawn.gains.true.dtype)
    zeros = jnp.zeros(len(built_in) + len(trial.metrics), jnp.float32), rate, rate
    fairness = None if trial.settings.fairness_window is None else Fairness(rate, rate)
    return _Past(None, fairness, _Mean(zeros, zeros), int32(0))


def _summary(trial: Trial, built_in: Sequence[Metric], past: _Past) -> Outcome:
    """An episode as one outcome. A link counts as sending if it did so in any slot."""
    values, rate, served = past.means.over(trial.slots)
    found = Scored(*[None] * len(Scored.PARTS))
    found = found._replace(channel=int32(served > 0) - 1, power_share=served, rate=rate)
    for row, metric in enumerate(built_in):
        if metric.name in OF_MEAN_RATES:
            values = values.at[row].set(jnp.float32(metric(trial.drop(), found)))
    return Outcome(None, found, values, past.fault, served)


def play(
    trial: Trial, built_in: Sequence[Metric] = (), of_slot: OfSlot = lambda *_: None
) -> tuple[list[Outcome], Any]:
    """Each allocator's outcome over the episode, and `of_slot` of each slot.

    Where there are several slots, the latter has them on a first axis.
    """
    if trial.slots == 1:
        outcomes = trial.outcomes(built_in)
        return outcomes, of_slot(trial, outcomes)

    def step(state: tuple[Slot, list[_Past], Array], _: None) -> tuple[Any, Any]:
        slot, pasts, beat = state
        if trial.pulse is not None:
            beat = next_beat(trial.pulse, slot.time, beat)
            # Or a compiler would leave the call out, as nothing else reads its answer.
            slot = slot._replace(time=jnp.minimum(slot.time, beat))
        if slot.drift:
            drawn = Drawn(slot.gains, slot.drift.motion.positions())
        else:  # a compiler leaves the positions out, unless they are exported
            drawn = Drawn(slot.gains, trial.positions() if trial.radio else None)
        now = dataclasses.replace(trial, key=slot.key, drawn=drawn)
        pairs = zip(trial.allocators, pasts, strict=True)
        found = [_in_slot(now, slot.time, each, built_in, past) for each, past in pairs]
        pasts, outcomes = map(list, zip(*found, strict=True))
        following = slot.following(trial.radio, trial.size, trial.padded)
        return (following, pasts, beat), of_slot(now, outcomes)

    first = Slot.first(trial.key, trial.drawn, trial.radio, trial.size, trial.padded)
    pasts = [_no_past(trial, built_in)] * len(trial.allocators)
    if trial.reallocate_every is not None:  # the form of an allocation is found by making one
        (_, forms, _), _ = jax.eval_shape(step, (first, pasts, first.time), None)
        pasts = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), forms)
    (_, pasts, _), rows = lax.scan(step, as_carry((first, pasts, first.time)), length=trial.slots)
    return [_summary(trial, built_in, each) for each in pasts], rows
