"""The best move of a link that has just left its channel, and what it adds to the objective.

It can join a channel as it is, or take it over and leave its users unserved. Or it can swap: a
pair makes way for a pair, or a UE for one of its own cell, and goes to the channel that the mover
left if that adds anything. Joining and taking over are priced on every channel, and a swap only
with the likeliest partner.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.allocators.problem import LinkTerms, Problem
from jaxd2d.allocators.search.occupancy import Occupancy, positive, scaled
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_index, lookup, row_sums
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.channel_sums import sums_by_channel
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import apart, jointly, materialised, unfused
from jaxd2d.radio.network import UNSERVED
from jaxd2d.radio.rate import rough_log2_1p

# A pair's partner causes at least this share of what the pair would get from its channel.
_CHIEF_SHARE = 0.2


class Turn(NamedTuple):
    """A link that is about to move."""

    x: Array
    home: Array  # the channel that it has left, or that was left for it; else UNSERVED
    must_stay: Array  # served, and then it may not leave another UE unserved either
    may_swap: Array
    penalty: Array  # for a broken floor. It outweighs any gain, and unlike inf can be taken back
    noise: Float[Array, " channels"]  # which is added to each channel's gains


class Move(NamedTuple):
    """Where a link goes, and who makes way for it."""

    score: Array  # -inf if it can go nowhere
    k: Array
    partner: Array  # in a swap; else NOBODY
    takes_over: Array


class _Effects(NamedTuple):
    """For each served link, how it stands with the link that is about to move."""

    terms: LinkTerms
    now: Array  # its utility
    after: Array  # its interference if that link joins it
    into_x: Array
    change: Array  # in its utility then


def _utility(terms: LinkTerms, interference: Array | float, objective: str) -> Array:
    return terms.feasible_utility(interference, objective, rough_log2_1p)


def _effects(problem: Problem, state: Occupancy, turn: Turn, objective: str) -> _Effects:
    x, terms = turn.x, state.terms(problem)
    is_served, is_rival = state.channel != UNSERVED, problem.rivals_of(x)
    from_x = scaled(problem.from_each(x, int32(state.channel)), state.share_of(x))
    into_x = scaled(problem.into_from_each(x, int32(state.channel)), state.share)
    now = apart(terms.utility(state.interference(), objective, rough_log2_1p))
    after = apart(state.interference(but_for=problem.cell_if_ue(x)) + from_x)
    if_displaced = jnp.where(turn.must_stay, -jnp.inf, 0)
    change = jnp.where(is_rival, if_displaced, _utility(terms, after, objective)) - now
    change = jnp.where(change > -turn.penalty, change, -turn.penalty)
    into_x = jnp.where(is_served & ~is_rival, into_x, 0)
    now, into_x, change = jointly((now, *apart((into_x, jnp.where(is_served, change, 0)))))
    return _Effects(terms, now, after, into_x, change)


def _likeliest_partner(
    problem: Problem,
    state: Occupancy,
    turn: Turn,
    effects: _Effects,
    sums: tuple[Array, Array],
    objective: str,
) -> tuple[Array, Array]:
    """The link to try a swap with, and the mover's utility in its place: -inf if there is none."""
    (heard, harm), channel = sums, int32(state.channel)
    own = problem.terms.of(turn.x).at_share(state.share_of(turn.x))
    if problem.is_selective:
        own = own._replace(snr=lookup(own.snr, channel), headroom=lookup(own.headroom, channel))
    # A partner is near the mover, so at home it would hear about what the mover does there.
    terms = problem.terms_on(turn.home).at_share(state.share)
    at_home = positive(_utility(terms, at(heard, turn.home), objective))
    heard, others = (unfused(lookup, each, channel) for each in (heard, apart(harm + turn.noise)))
    in_place = apart(_utility(own, positive(heard - effects.into_x), objective))
    has_no_home = (turn.home == UNSERVED) | (channel == turn.home)
    promise = in_place + others - effects.change + jnp.where(has_no_home, 0, at_home) - effects.now
    is_chief = ~problem.is_cellular & (effects.into_x > _CHIEF_SHARE * heard)
    is_partner = problem.rivals_of(turn.x) | (is_chief & ~at(problem.is_cellular, turn.x))
    is_partner &= channel != UNSERVED
    y = bitset.rough_argmax(jnp.where(is_partner, promise, -jnp.inf))
    return y, jnp.where(at(is_partner, y), at(in_place, y), -jnp.inf)


def _swap_gain(
    problem: Problem, state: Occupancy, turn: Turn, effects: _Effects, y: Array, objective: str
) -> Array:
    """What the links besides the mover gain if it swaps with y."""
    k, home = int32(at(state.channel, y)), turn.home
    is_there, is_at_home = state.is_on(k) & ~is_index(len(state.channel), y), state.is_on(home)
    relief = state.sent_by(problem, y, k) * ~at(problem.is_cellular, y)
    interference = jnp.where(
        is_there,
        positive(effects.after - relief),
        state.interference() + state.sent_by(problem, y, home),
    )
    change = apart(_utility(effects.terms, interference, objective) - effects.now)
    into_y = row_sums(jnp.where(is_at_home, scaled(problem.into_link(y, home), state.share), 0))
    own = problem.terms_on(home).of(y).at_share(state.share_of(y))
    at_home = row_sums(jnp.where(is_at_home, change, 0)) + _utility(own, into_y, objective)
    at_home = jnp.where((home == UNSERVED) | (home == k), -jnp.inf, at_home)
    there = row_sums(jnp.where(is_there, change, 0)) - at(effects.now, y)
    return there + jnp.where(turn.must_stay, at_home, positive(at_home))


def best_move(problem: Problem, state: Occupancy, turn: Turn, objective: str) -> Move:
    """The move whose gain, with its channel's noise, is largest."""
    effects = _effects(problem, state, turn, objective)
    lost = jnp.where(problem.is_protected, jnp.inf, effects.now)
    lost = jnp.where(state.channel == UNSERVED, 0, lost)
    terms = [effects.into_x, effects.change, apart(lost)]
    heard, harm, lost = sums_by_channel(terms, state.channel, problem.links, len(turn.noise))
    own = problem.terms.of(turn.x).at_share(state.share_of(turn.x))
    joining = apart(_utility(own, heard, objective) + harm)
    taking = apart(_utility(own, 0.0, objective) - lost)
    score = jnp.where(taking > joining, taking, joining) + turn.noise
    score = jnp.where(indices(len(score)) < problem.channels, score, -jnp.inf)
    score, takes_over = materialised((score, int32(taking > joining)))
    k = bitset.rough_argmax(score)
    plain = Move(at(score, k), k, int32(NOBODY), at(takes_over, k) == 1)

    def or_swap() -> Move:
        y, in_place = _likeliest_partner(problem, state, turn, effects, (heard, harm), objective)
        k = int32(at(state.channel, y))
        gain = in_place + _swap_gain(problem, state, turn, effects, y, objective)
        swap = Move(gain + at(turn.noise, k), k, y, jnp.bool(False))
        return tree_where(swap.score > plain.score, swap, plain)

    return lax.cond(turn.may_swap, or_swap, lambda: plain)
