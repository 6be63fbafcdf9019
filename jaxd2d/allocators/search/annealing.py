"""Simulated annealing on the true objective.

Links take turns. One is taken off its channel, and goes where its gain, plus noise scaled by the
temperature, is largest. A link that makes way for it has the next turn. Under joint power control
a link also tries one other power at each turn. Moves are priced roughly, and after each round of
turns the allocation is worked out exactly.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.allocators.problem import Problem, utility
from jaxd2d.allocators.search.moves import Turn, best_move
from jaxd2d.allocators.search.occupancy import Occupancy, positive
from jaxd2d.kernels.arrays import at, indices, int32, put, row_sums, set_at
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.radio.network import UNSERVED
from jaxd2d.radio.randomness import KeyWords, Stream, pick, uniforms
from jaxd2d.radio.rate import rate_at
from jaxd2d.radio.units import fast_from_db

# At effort 1 there are about so many turns, in coolings of so many rounds.
_TURNS, _LEAST_ROUNDS, _MOST_ROUNDS = 2700, 31, 45
# Fewer channels than this hold larger groups, which take more heat and more rounds to rearrange.
_AMPLE_CHANNELS, _MOST_STRETCH = 10, 1.5
_NOISE_WINDOWS = 512
# In bit/s/Hz. With next to no noise, a lone link's rate is far higher than any that shares a
# channel. A temperature on that scale would empty the shared channels, which then never refill.
_MOST_USUAL_RATE = 30.0
# The power that a link tries is even in dB over this range, and cut off at full power.
_LEAST_SHARE_DB, _MOST_SHARE_DB = -30.0, 5.0

Choice = tuple[Int[Array, " links"], Float[Array, " links"] | None]  # channels, and power shares


class _Queue(NamedTuple):
    in_line: Array  # whose turn it is, unless a link has been `displaced`
    displaced: Array
    vacant: Array  # the channel that was left for that link


def _after_turn(
    problem: Problem,
    state: Occupancy,
    queue: _Queue,
    noise: Array,
    other_share: Array | None,
    may_swap: Array,
    penalty: Array,
    objective: str,
) -> tuple[Occupancy, _Queue]:
    """Gives the next link its turn. `noise[0]` is for staying unserved."""
    is_displaced = queue.displaced != NOBODY
    x = jnp.where(is_displaced, queue.displaced, queue.in_line)
    old, is_cellular = int32(at(state.channel, x)), at(problem.is_cellular, x)
    home = jnp.where(is_displaced, queue.vacant, old)
    must_stay = at(problem.is_protected, x) & (home != UNSERVED)
    # On channels that are alike, a UE that may displace another has little use for a swap.
    may_swap &= ~is_cellular | must_stay | problem.is_selective | (problem.cells > 1)
    turn = Turn(x, home, must_stay, may_swap, penalty, noise[1:])
    state = apart(state.without_link(problem, x, old))
    if problem.cells > 1:  # in one cell the start serves as many protected UEs as can be
        is_waiting = at(problem.is_protected, x) & ~must_stay
        is_free = state.rivals(problem, x) == UNSERVED
        turn = turn._replace(noise=apart(turn.noise + (is_waiting & is_free) * (penalty / 4)))
    move = best_move(problem, state, turn, objective)
    if state.share is not None and other_share is not None:
        tried = state._replace(share=set_at(state.share, x, other_share))
        other = best_move(problem, tried, turn, objective)
        state, move = tree_where(other.score > move.score, (tried, other), (state, move))

    goes = move.score > jnp.where(must_stay, -penalty / 2, noise[0])
    k = jnp.where(goes, move.k, jnp.where(must_stay, home, UNSERVED))
    rival = jnp.where(is_cellular, at(state.rivals(problem, x), k), move.partner)
    displaced = jnp.where(goes, rival, NOBODY)
    state = state.without_link(problem, displaced, jnp.where(displaced == NOBODY, UNSERVED, k))
    state = apart(state.with_channel_cleared(jnp.where(goes & move.takes_over, k, UNSERVED)))
    in_line = queue.in_line + ~is_displaced
    in_line = jnp.where(in_line < problem.links, in_line, 0)
    queue = _Queue(in_line, displaced, jnp.where(home == k, UNSERVED, home))
    return state.with_link(problem, x, k), queue


def _total(problem: Problem, state: Occupancy, objective: str) -> Array:
    """The objective; -inf if a link is under its floor."""
    each = state.terms(problem).feasible_utility(state.interference(), objective)
    return row_sums(jnp.where(state.channel == UNSERVED, 0, each))


def _protected_served(problem: Problem, channel: Array) -> Array:
    """How many protected UEs have a channel. That counts before the objective."""
    return row_sums(problem.is_protected & (channel != UNSERVED))


def _scarcity(problem: Problem) -> Array:
    return jnp.maximum(_AMPLE_CHANNELS / problem.channels, 1)


class _Scale(NamedTuple):
    """How large a drop's gains and losses are."""

    ideal: Array  # the objective if nothing interfered
    capped: Array  # the same, with no rate over the usual ones
    halving: Array  # what that loses when every rate is halved

    @classmethod
    def of(cls, problem: Problem, objective: str) -> Self:
        alone = rate_at(problem.snr.max(axis=0) if problem.is_selective else problem.snr)
        usual = jnp.minimum(alone, _MOST_USUAL_RATE)
        ideal, capped, half = (
            row_sums(problem.weight * utility(rate, objective))
            for rate in (alone, usual, usual / 2)
        )
        return cls(ideal, capped, capped - half)

    def temperature(self, problem: Problem, left: Array, best_total: Array) -> Array:
        """With this share of a cooling `left`. The constants were chosen by experiment.

        It starts high, to forget the last cooling. It is higher where interference costs more,
        and where channels differ, since allocations then differ more.
        """
        lost = jnp.clip(self.capped - best_total, self.halving * problem.is_selective, self.ideal)
        unit = jnp.sqrt(self.halving) * jnp.sqrt(positive(lost)) / jnp.maximum(problem.links, 1)
        return 0.15 * unit * (left**0.85 + left**8) * _scarcity(problem) ** 0.4


class _Run(NamedTuple):
    state: Occupancy
    queue: _Queue
    best: Choice
    best_total: Array


@kernel
def anneal(
    key: KeyWords,
    problem: Problem,
    start: Choice,
    effort: Array,
    *,
    padded_channels: int,
    objective: str,
) -> Choice:
    """The best allocation met from a feasible `start` on. Powers vary if the start has any."""
    links, link = jnp.maximum(problem.links, 1), indices(len(problem.weight))
    # Effort goes partly into slower coolings, and partly into more of them.
    usual_rounds = jnp.clip(_TURNS / links, _LEAST_ROUNDS, _MOST_ROUNDS)
    rounds = jnp.maximum(int32(usual_rounds * effort**0.6), 2)
    coolings = jnp.maximum(int32(effort * jnp.maximum(_TURNS / links, usual_rounds) / rounds), 1)
    rounds = int32(rounds * jnp.minimum(_scarcity(problem), _MOST_STRETCH))
    scale = _Scale.of(problem, objective)
    # Each turn reads its Gumbel noise from a random window of one table, which costs no logarithm.
    table, _ = uniforms(key, Stream.SEARCH_NOISE, 0, indices(_NOISE_WINDOWS + padded_channels + 8))
    table = materialised(-jnp.log(-jnp.log(table)))

    def is_anew(cooling: Array) -> Array:
        """No move makes a protected UE give way to one of another cell, so coolings start anew."""
        return (cooling > 0) & (row_sums(problem.is_protected) > 0)

    def one_round(number: Array, run: _Run) -> _Run:
        left = jnp.maximum(rounds - 2 - number % rounds, 0) / rounds  # the last two have no noise
        temperature = scale.temperature(problem, left, run.best_total).astype(table.dtype)
        window, level = uniforms(key, Stream.SEARCH_WINDOW, number, link)
        windows = int32(window * _NOISE_WINDOWS)
        level_db = _LEAST_SHARE_DB + (_MOST_SHARE_DB - _LEAST_SHARE_DB) * level
        other_shares = None if start[1] is None else fast_from_db(jnp.minimum(level_db, 0))

        sits_out = None
        if problem.cells > 1:  # a new start goes to half of the UEs, on channels taken by chance
            is_first = is_anew(number // rounds) & (number % rounds == 0)
            temperature = jnp.where(is_first, scale.ideal / 4, temperature).astype(table.dtype)
            sits_out = is_first & ((level < 0.5) | ~problem.is_cellular)

        def turn(step: Array, now: tuple[Occupancy, _Queue]) -> tuple[Occupancy, _Queue]:
            noise = lax.dynamic_slice_in_dim(
                table, at(windows, step), padded_channels + 1, allow_negative_indices=False
            )
            noise = temperature * noise
            if sits_out is not None:
                noise = put(noise, jnp.where(at(sits_out, step), 0, -1), jnp.inf)
            other = None if other_shares is None else at(other_shares, step)
            may_swap = step < problem.links - 1  # so that none is half made at the end
            return _after_turn(problem, *now, noise, other, may_swap, 8 * scale.ideal, objective)

        state, queue = lax.fori_loop(int32(0), problem.links, turn, (run.state, run.queue))
        reached = int32(state.channel), state.share
        state = Occupancy.of(problem, *reached, padded_channels)
        total = _total(problem, state, objective)
        is_better = total > run.best_total
        if problem.cells > 1:
            more = _protected_served(problem, reached[0]) - _protected_served(problem, run.best[0])
            is_better = jnp.where(more == 0, is_better, (more > 0) & (total > -jnp.inf))
        best = tree_where(is_better, (reached, total), (run.best, run.best_total))
        return _Run(state, queue, *best)

    def one_cooling(cooling: Array, run: _Run) -> _Run:
        channel, in_line = run.state.channel, run.queue.in_line
        if problem.is_selective:  # whole groups change channels, as no link's move can make them
            turn, _ = uniforms(key, Stream.SEARCH_NOISE, 1, cooling)
            shift = jnp.where(cooling > 0, pick(turn, problem.channels), 0)
            channel = jnp.where(channel == UNSERVED, UNSERVED, (channel + shift) % problem.channels)
        if problem.cells > 1:
            channel, in_line = tree_where(is_anew(cooling), (UNSERVED, 0), (channel, in_line))
        if problem.is_selective or problem.cells > 1:
            state = Occupancy.of(problem, channel, run.state.share, padded_channels)
            queue = run.queue._replace(in_line=int32(in_line), displaced=int32(NOBODY))
            run = run._replace(state=state, queue=queue)
        return lax.fori_loop(cooling * rounds, (cooling + 1) * rounds, one_round, run)

    state = Occupancy.of(problem, *start, padded_channels)
    queue = _Queue(int32(0), int32(NOBODY), int32(UNSERVED))
    run = _Run(state, queue, start, _total(problem, state, objective))
    return lax.fori_loop(int32(0), coolings, one_cooling, run).best
