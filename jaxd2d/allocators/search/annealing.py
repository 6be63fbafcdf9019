"""Simulated annealing on the true objective.

Links take turns. One is lifted off its channel, and goes where its gain, plus noise scaled by the
temperature, is largest. A link that it displaces, or a rival that it means to swap with, has the
next turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.allocators.objective import Problem, utility
from jaxd2d.allocators.search.moves import moves_of
from jaxd2d.allocators.search.occupancy import Occupancy
from jaxd2d.backend import bitset
from jaxd2d.backend.arrays import at, indices, int32, row_sums
from jaxd2d.backend.bitset import NOBODY
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.native import stored
from jaxd2d.radio.drop import UNSERVED
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms

# At effort 1 there are about so many moves, in coolings that give every link so many turns.
_MOVES, _LEAST_TURNS, _MOST_TURNS = 2160, 25, 36
# In units of what a typical link loses when its rate is halved.
_HOT, _COLD = 0.2, 0.02
_NOISE_WINDOWS = 512


def _move(
    problem: Problem, state: Occupancy, x: Array, noise: Array, objective: str
) -> tuple[Occupancy, Array, Array]:
    """Gives x its turn. Also returns the objective after it, and who is owed the next turn.

    `noise[0]` is for staying unserved.
    """
    old = at(state.channel, x)
    # Protection fixes how many UEs are served: one that is may neither leave nor displace another.
    must_stay = at(problem.is_protected, x) & (old != UNSERVED)
    state = state.lifted(problem, x)
    moves = stored(moves_of(problem, state, x, old, objective))
    gain = jnp.where(moves.taking > moves.joining, moves.taking, moves.joining)
    gain = jnp.where(moves.swapping > gain, moves.swapping, gain)
    score = stored(jnp.where(must_stay & (state.holder != UNSERVED), -jnp.inf, gain + noise[1:]))
    k = bitset.argmax(score)
    goes = at(score, k) > jnp.where(must_stay, -jnp.inf, noise[0])
    k = jnp.where(goes, k, jnp.where(must_stay, old, UNSERVED))
    joining, taking, swapping = (
        at(each, k) for each in (moves.joining, moves.taking, moves.swapping)
    )
    swaps = goes & (swapping > joining) & (swapping > taking)
    takes_over = goes & ~swaps & (taking > joining)
    total = moves.without + jnp.where(k == UNSERVED, 0, jnp.where(takes_over, taking, joining))
    displaced = jnp.where(goes & at(problem.is_cellular, x), at(state.holder, k), NOBODY)
    state = state.cleared(jnp.where(takes_over, k, UNSERVED)).placed(problem, x, k)
    return state, total, jnp.where(swaps, at(moves.rival, k), displaced)


class _Run(NamedTuple):
    state: Occupancy
    in_line: Array  # whose turn it is, unless one is owed
    owed: Array
    best: Int[Array, " links"]
    best_total: Array


@kernel
def anneal(
    key: KeyWords,
    problem: Problem,
    start: Array,
    effort: Array,
    *,
    channel_slots: int,
    objective: str,
) -> Int[Array, " links"]:
    """The best allocation met on the way from `start`, which must give the protection."""
    links = jnp.maximum(problem.links, 1)
    # Effort goes half into slower coolings and half into more of them.
    usual_turns = jnp.clip(_MOVES / links, _LEAST_TURNS, _MOST_TURNS)
    turns = jnp.maximum(int32(usual_turns * effort**0.5), 2)
    coolings = jnp.maximum(int32(effort * jnp.maximum(_MOVES / links, usual_turns) / turns), 1)
    alone = jnp.log2(1 + problem.snr)
    stakes = problem.weight * (utility(alone, objective) - utility(alone / 2, objective))
    unit = row_sums(stakes) / links
    # Each move reads its Gumbel noise from a random window of one table, which costs no logarithm.
    table, _ = uniforms(key, Stream.SEARCH_NOISE, 0, indices(_NOISE_WINDOWS + channel_slots + 1))
    table = -jnp.log(-jnp.log(table))

    def one_turn_each(turn: Array, run: _Run) -> _Run:
        progress = (turn % turns) / (turns - 1)
        heat = jnp.where(progress < 0.96, unit * _HOT * (_COLD / _HOT) ** progress, 0).astype(
            table.dtype
        )
        windows = int32(
            uniforms(key, Stream.SEARCH_WINDOW, turn, indices(len(start)))[0] * _NOISE_WINDOWS
        )

        def move(step: Array, run: _Run) -> _Run:
            is_owed = run.owed != NOBODY
            x, in_line = jnp.where(is_owed, run.owed, run.in_line), run.in_line + ~is_owed
            noise = heat * lax.dynamic_slice_in_dim(table, at(windows, step), channel_slots + 1)
            state, total, owed = _move(problem, run.state, x, noise, objective)
            is_better = total > run.best_total
            return _Run(
                state,
                jnp.where(in_line < links, in_line, 0),
                owed,
                jnp.where(is_better, state.channel, run.best),
                jnp.where(is_better, total, run.best_total),
            )

        return lax.fori_loop(int32(0), problem.links, move, run)

    state = Occupancy.of(problem, start, channel_slots)
    run = _Run(state, int32(0), int32(NOBODY), start, jnp.full_like(problem.snr[0], -jnp.inf))
    return lax.fori_loop(int32(0), turns * coolings, one_turn_each, run).best
