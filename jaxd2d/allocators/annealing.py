"""Simulated annealing on the true objective.

Links take turns. One is lifted off its channel, what it would add on every channel is worked out
at once, and it goes where that, plus noise scaled by the temperature, is largest. A cellular UE
displaces the one it finds there. A link may also take a channel over, leaving all its users
unserved until their turns: in a crowded cell no other move gets past a poor incumbent. Only the
two channels involved have their interference redone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.allocators.objective import Problem, utility
from jaxd2d.backend import bitset
from jaxd2d.backend.arrays import at, indices, int32, put, row_sums, update
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.target import is_for_cpu
from jaxd2d.radio.drop import UNSERVED
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms

# At effort 1, a cooling gives every link so many turns. There are as many coolings as fit in so
# many moves, and at least one.
_TURNS, _MOVES = 25, 2400
# In units of what a typical link loses when its rate is halved.
_HOT, _COLD = 0.5, 0.03
_NOISE_WINDOWS = 512


class _State(NamedTuple):
    channel: Int[Array, " links"]
    # What every link would get from the pairs on each channel. Row 0 is for the unserved.
    from_pairs: Float[Array, "rows links"]
    own_from_pairs: Float[Array, " links"]  # on the link's own channel
    own_from_cellular: Float[Array, " links"]
    holder: Int[Array, " channels"]  # each channel's cellular UE, or UNSERVED


def _sums_by_channel(terms: list[Array], channel: Array, links: Array, slots: int) -> list[Array]:
    def link_by_link() -> list[Array]:
        def add(link: Array, sums: list[Array]) -> list[Array]:
            row = at(channel, link) + 1
            return [
                lax.dynamic_update_index_in_dim(
                    total, at(total, row) + at(term, link), row, 0, allow_negative_indices=False
                )
                for total, term in zip(sums, terms, strict=True)
            ]

        zeros = [jnp.zeros(slots + 1, term.dtype) for term in terms]
        return [total[1:] for total in lax.fori_loop(int32(0), links, add, zeros)]

    def at_once() -> list[Array]:
        is_on = indices(slots)[:, None] == channel[None, :]
        return [jnp.where(is_on, term[None, :], 0).sum(1) for term in terms]

    return link_by_link() if is_for_cpu() else at_once()


def _recount(problem: Problem, state: _State, k: Array, is_due: Array) -> _State:
    """Sums a channel's pairs afresh: subtracting the one that left would cancel in float32."""
    is_on = state.channel == k
    pairs = bitset.pack(is_on & ~problem.is_cellular & is_due)
    heard = bitset.for_each(
        pairs, lambda u, total: total + at(problem.coupling, u), 0 * problem.snr
    )
    row = jnp.where(is_due, k + 1, 0)
    return state._replace(
        from_pairs=update(state.from_pairs, (row, None), lambda _: heard),
        own_from_pairs=jnp.where(is_on & is_due, heard, state.own_from_pairs),
    )


def _lift(problem: Problem, state: _State, x: Array) -> _State:
    k, is_cellular = at(state.channel, x), at(problem.is_cellular, x)
    state = state._replace(
        channel=put(state.channel, x, UNSERVED),
        own_from_cellular=jnp.where(is_cellular & (state.channel == k), 0, state.own_from_cellular),
        holder=jnp.where(state.holder == x, UNSERVED, state.holder),
    )
    return _recount(problem, state, k, ~is_cellular & (k != UNSERVED))


def _place(problem: Problem, state: _State, x: Array, k: Array, takes_over: Array | bool) -> _State:
    is_cellular, is_x = at(problem.is_cellular, x), indices(len(state.channel)) == x
    from_x = at(problem.coupling, x)
    holder = jnp.where(takes_over, UNSERVED, at(state.holder, k))
    is_displaced = (state.channel == k) & (takes_over | (is_cellular & problem.is_cellular))
    channel = jnp.where(is_x, k, jnp.where(is_displaced, UNSERVED, state.channel))

    def with_x(row: Array) -> Array:
        return jnp.where(takes_over, 0, row) + jnp.where(is_cellular, 0, from_x)

    from_pairs = update(state.from_pairs, (k + 1, None), with_x)
    from_holder = jnp.where(holder == UNSERVED, 0, at(at(problem.coupling, holder), x))
    from_cellular = jnp.where(
        is_cellular, from_x, jnp.where(is_x, from_holder, state.own_from_cellular)
    )
    return _State(
        channel,
        from_pairs,
        jnp.where(channel == k, at(from_pairs, k + 1), state.own_from_pairs),
        jnp.where(channel == k, from_cellular, state.own_from_cellular),
        put(state.holder, k, jnp.where(is_cellular, x, holder)),
    )


def _gains(problem: Problem, state: _State, x: Array, objective: str) -> tuple[Array, Array, Array]:
    """The objective without x, and what x adds by joining each channel, and by taking it over."""
    is_cellular, from_x = at(problem.is_cellular, x), at(problem.coupling, x)
    is_served, slots = state.channel != UNSERVED, len(state.holder)
    before = state.own_from_pairs + state.own_from_cellular
    after = jnp.where(is_cellular, state.own_from_pairs, before) + from_x
    now = jnp.where(is_served, problem.worth(before, objective), 0)
    then = jnp.where(after <= problem.headroom, problem.worth(after, objective), -jnp.inf)
    if_joined = jnp.where(is_cellular & problem.is_cellular, 0, then) - now
    if_ousted = jnp.where(problem.is_protected, -jnp.inf, -now)
    joining, taking = _sums_by_channel([if_joined, if_ousted], state.channel, problem.links, slots)

    from_holder = (
        at(problem.received, x).at[state.holder].get(mode="clip", wrap_negative_indices=False)
    )
    heard = at(state.from_pairs, x, axis=1)[1:]
    heard += jnp.where((state.holder != UNSERVED) & ~is_cellular, from_holder, 0)
    may_go = (indices(slots) < problem.channels) & at(problem.may_serve, x)
    may_join = may_go & (heard <= at(problem.headroom, x))
    return (
        row_sums(now),
        jnp.where(may_join, joining + problem.worth(heard, objective, x), -jnp.inf),
        jnp.where(may_go, taking + problem.worth(0 * heard[0], objective, x), -jnp.inf),
    )


def _move(
    problem: Problem, state: _State, x: Array, noise: Array, objective: str
) -> tuple[_State, Array]:
    """Gives x its turn, and returns the objective after it. `noise[0]` is for staying unserved."""
    old = at(state.channel, x)
    # Protection fixes how many UEs are served: one that is may neither leave nor displace another.
    must_stay = at(problem.is_protected, x) & (old != UNSERVED)
    state = _lift(problem, state, x)
    without, joining, taking = _gains(problem, state, x, objective)
    gain = jnp.maximum(joining, taking)
    score = jnp.where(must_stay & (state.holder != UNSERVED), -jnp.inf, gain + noise[1:])
    k = bitset.argmax(score)
    goes = at(score, k) > jnp.where(must_stay, -jnp.inf, noise[0])
    takes_over = goes & (at(taking, k) > at(joining, k))
    k = jnp.where(goes, k, jnp.where(must_stay, old, UNSERVED))
    total = without + jnp.where(k == UNSERVED, 0, at(gain, k))
    return _place(problem, state, x, k, takes_over), total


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
    links, zeros = jnp.maximum(problem.links, 1), jnp.zeros_like(problem.snr)
    # Effort goes half into slower coolings and half into more of them.
    turns = jnp.maximum(int32(_TURNS * effort**0.5), 2)
    coolings = jnp.maximum(int32(effort * jnp.maximum(_MOVES / links, _TURNS) / turns), 1)
    alone = jnp.log2(1 + problem.snr)
    stakes = problem.weight * (utility(alone, objective) - utility(alone / 2, objective))
    unit = row_sums(stakes) / links
    # Each move reads its Gumbel noise from a random window of one table, which costs no logarithm.
    table, _ = uniforms(key, Stream.SEARCH_NOISE, 0, indices(_NOISE_WINDOWS + channel_slots + 1))
    table = -jnp.log(-jnp.log(table))

    def one_turn_each(
        turn: Array, carry: tuple[_State, Array, Array]
    ) -> tuple[_State, Array, Array]:
        progress = (turn % turns) / (turns - 1)
        heat = jnp.where(progress < 0.96, unit * _HOT * (_COLD / _HOT) ** progress, 0).astype(
            table.dtype
        )
        windows = int32(
            uniforms(key, Stream.SEARCH_WINDOW, turn, indices(len(start)))[0] * _NOISE_WINDOWS
        )

        def move(x: Array, carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
            state, best, best_total = carry
            noise = heat * lax.dynamic_slice_in_dim(table, at(windows, x), channel_slots + 1)
            state, total = _move(problem, state, x, noise, objective)
            is_better = total > best_total
            return (
                state,
                jnp.where(is_better, state.channel, best),
                jnp.where(is_better, total, best_total),
            )

        return lax.fori_loop(int32(0), problem.links, move, carry)

    nobody = jnp.full_like(start, UNSERVED)
    rows = jnp.zeros((channel_slots + 1, len(start)), zeros.dtype)
    empty = _State(nobody, rows, zeros, zeros, jnp.full(channel_slots, UNSERVED, jnp.int32))
    state = lax.fori_loop(
        int32(0), problem.links, lambda x, s: _place(problem, s, x, at(start, x), False), empty
    )
    return lax.fori_loop(
        int32(0), turns * coolings, one_turn_each, (state, start, zeros[0] - jnp.inf)
    )[1]
