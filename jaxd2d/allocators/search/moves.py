"""What a link that is unserved would add to the objective on each channel, all at once.

It can join a channel as it is, or take it over and leave its users unserved. Or a pair can swap:
its chief interferer among the pairs there, its rival, makes way, and goes to the pair's old channel
if that adds anything.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.allocators.objective import Log2, Problem
from jaxd2d.allocators.search.occupancy import Occupancy
from jaxd2d.backend import bitset
from jaxd2d.backend.arrays import at, indices, int32, lookup, row_sums
from jaxd2d.backend.bitset import NOBODY
from jaxd2d.backend.native import apart_on_cpu, stored
from jaxd2d.backend.target import is_for_cpu
from jaxd2d.radio.drop import UNSERVED

_MOST_MASKED = 128 * 64  # links times channels; past it a CPU is quicker link by link


class Moves(NamedTuple):
    """-inf stands for what is not allowed."""

    without: Array  # the objective as it is; -inf while a swap leaves a UE unprotected
    joining: Float[Array, " channels"]
    taking: Float[Array, " channels"]
    swapping: Float[Array, " channels"]  # a forecast, where the others are exact
    rival: Int[Array, " channels"]


def _masked_sums(term: Array, rows: Array, slots: int) -> Array:
    """For rows 1 to `slots`. Eight links at a time, in the one form that a CPU vectorises."""
    row, rows, term = int32(np.arange(1, slots + 1)), rows.reshape(-1, 8), term.reshape(-1, 8)

    def of_eight() -> Array:
        each = (jnp.where(rows[:, i, None] == row[None], term[:, i, None], 0) for i in range(8))
        return functools.reduce(jnp.add, each)

    return functools.reduce(jnp.add, apart_on_cpu(of_eight))


def _sums_by_channel(terms: list[Array], channel: Array, links: Array, slots: int) -> list[Array]:
    if not is_for_cpu():
        is_on = indices(slots)[:, None] == channel[None, :]
        return [jnp.where(is_on, term[None, :], 0).sum(1) for term in terms]
    rows, terms = stored((channel + 1, terms))
    if slots * len(channel) <= _MOST_MASKED:
        return stored([_masked_sums(term, rows, slots) for term in terms])
    rows = rows.astype(jnp.uint32)

    def add(link: Array, sums: list[Array]) -> list[Array]:
        row, pick = lax.dynamic_index_in_dim(rows, link, keepdims=False), lax.dynamic_index_in_dim
        return [
            lax.dynamic_update_index_in_dim(total, pick(total, row) + pick(term, link), row, 0)
            for total, term in zip(sums, terms, strict=True)
        ]

    zeros = [jnp.zeros(slots + 1, term.dtype) for term in terms]
    return [each[1:] for each in lax.fori_loop(jnp.uint32(0), links.astype(jnp.uint32), add, zeros)]


def _rough_log2(value: Array) -> Array:
    """Of a value of 1 or more, to within 0.001: enough for a forecast, and much quicker."""
    bits = lax.bitcast_convert_type(value.astype(jnp.float32), jnp.int32)
    rest = (bits & (2**23 - 1)).astype(jnp.float32) * 2.0**-23
    return (bits >> 23) - 127 + rest * (1.42286 + rest * (-0.58208 + rest * 0.15922))


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 0)


def _lawful_worth(
    problem: Problem, heard: Array, objective: str, link: Array | None = None, log2: Log2 = jnp.log2
) -> Array:
    headroom = problem.headroom if link is None else at(problem.headroom, link)
    return jnp.where(heard <= headroom, problem.worth(heard, objective, link, log2), -jnp.inf)


def _gain_on(problem: Problem, state: Occupancy, k: Array, now: Array, objective: str) -> Array:
    """What each pair on another channel would add by joining channel k, if anything."""
    heard = at(state.from_pairs, k + 1) + state.from_holder(problem, k)

    def with_harm(member: Array, gain: Array) -> Array:
        after = at(heard, member) + at(problem.received, member)
        return (
            gain + _lawful_worth(problem, after, objective, member, _rough_log2) - at(now, member)
        )

    is_member = (state.channel == k) & (k != UNSERVED)
    own = problem.worth(heard, objective, None, _rough_log2)
    gain = bitset.for_each(bitset.pack(is_member), with_harm, own)
    return jnp.where((k == UNSERVED) | is_member, 0, _positive(gain))


def moves_of(problem: Problem, state: Occupancy, x: Array, old: Array, objective: str) -> Moves:
    """The moves of x, which has just been lifted off the channel `old`."""
    is_cellular, slots = at(problem.is_cellular, x), len(state.holder)
    is_served, link = state.channel != UNSERVED, indices(len(state.channel))
    from_x, into_x = stored((at(problem.coupling, x), at(problem.received, x)))
    from_pairs = stored(at(state.from_pairs, x, axis=1)[1:])
    before = state.own_from_pairs + state.own_from_cellular
    now = stored(jnp.where(is_served, problem.worth(before, objective), 0))

    after = jnp.where(is_cellular, state.own_from_pairs, before) + from_x
    is_displaced = is_cellular & problem.is_cellular
    if_joined = jnp.where(is_displaced, 0, _lawful_worth(problem, after, objective)) - now
    # A rival gives over half of what x hears from a channel's pairs, so a channel has one at most.
    is_rival = is_served & ~problem.is_cellular & ~is_cellular
    is_rival &= into_x > 0.501 * apart_on_cpu(lookup, from_pairs, state.channel)
    terms = [
        if_joined,
        jnp.where(problem.is_protected, -jnp.inf, -now),
        jnp.where(is_rival, link + 1, 0),
    ]
    joining, taking, rival = _sums_by_channel(terms, state.channel, problem.links, slots)
    rival = stored(int32(rival) - 1)

    # Subtracting a rival's share can cancel in float32, which only spoils a forecast.
    own_rival = apart_on_cpu(lookup, rival, state.channel)
    relief = apart_on_cpu(lookup, problem.coupling.reshape(-1), own_rival * len(link) + link)
    relieved = _lawful_worth(
        problem, _positive(before - relief) + from_x, objective, None, _rough_log2
    )
    elsewhere = _gain_on(problem, state, jnp.where(is_cellular, UNSERVED, old), now, objective)
    if_swapped = jnp.where(own_rival == link, elsewhere, relieved) - now
    (swapping,) = _sums_by_channel([if_swapped], state.channel, problem.links, slots)

    has_holder = (state.holder != UNSERVED) & ~is_cellular
    from_holder = jnp.where(has_holder, apart_on_cpu(lookup, into_x, state.holder), 0)
    unrivalled = _positive(from_pairs - apart_on_cpu(lookup, into_x, rival)) + from_holder
    joining += _lawful_worth(problem, from_pairs + from_holder, objective, x)
    swapping += problem.worth(unrivalled, objective, x, _rough_log2)
    may_go = (indices(slots) < problem.channels) & at(problem.may_serve, x)
    return Moves(
        row_sums(jnp.where(is_served & (before > problem.headroom), -jnp.inf, now)),
        jnp.where(may_go, joining, -jnp.inf),
        jnp.where(may_go, taking + problem.worth(0 * into_x[0], objective, x), -jnp.inf),
        jnp.where(rival != NOBODY, swapping, -jnp.inf),
        rival,
    )
