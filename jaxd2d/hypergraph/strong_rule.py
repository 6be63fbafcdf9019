"""The strong rule, under which any two members of a hyperedge are as good as neighbours.

The search is sparse. Taken strongest first, each of a hyperedge's interferers must cause a fair
share of the interference that is still allowed, and few interferers are that strong.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxd2d.hypergraph.conflicts import SLACK, Victims
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, update
from jaxd2d.kernels.kernel import kernel

State = TypeVar("State")


def _for_each_family(
    victims: Victims,
    edge: bitset.Table,
    q: int,
    visit: Callable[[list[Array], Array, State], State],
    state: State,
) -> State:
    """Calls `visit(stem, tips, state)`: the stem's links and any one tip form a hyperedge."""
    link = indices(len(victims.limit_mw))

    def from_victim(victim: Array, state: State) -> State:
        power_mw = at(victims.power_mw, victim)

        def extend(stem: list[Array], total_mw: Array, eligible: Array, state: State) -> State:
            if len(stem) > 1:
                tips = eligible & victims.is_broken_by(victim, total_mw + power_mw)
                state, eligible = visit(stem, tips, state), eligible & ~tips
            if len(stem) == q:
                return state

            def add(member: Array, state: State) -> State:
                own_mw = at(power_mw, member)
                is_weaker = (power_mw < own_mw) | ((power_mw == own_mw) & (link > member))
                return extend([*stem, member], total_mw + own_mw, eligible & is_weaker, state)

            at_most_mw = (total_mw + (q + 1 - len(stem)) * power_mw) * SLACK
            strong = eligible & victims.is_broken_by(victim, at_most_mw)
            return bitset.for_each(bitset.pack(strong), add, state)

        eligible = ~bitset.owners_of(edge, victim) & (link != victim) & (link < victims.links)
        return extend([victim], jnp.zeros((), power_mw.dtype), eligible, state)

    # Most links have no interferer strong enough to start a hyperedge.
    could_start = q * SLACK * victims.power_mw > victims.limit_mw[:, None]
    starters = bitset.pack(could_start & (link[:, None] != link[None, :])).T & ~edge
    return bitset.for_each(bitset.pack(bitset.is_occupied(starters)), from_victim, state)


def _add_member(masks: Array, row: tuple[Array | None, ...], owners: Array, member: Array) -> Array:
    bits = jnp.where(owners, bitset.bit_of(member), np.uint32(0))
    return update(masks, row, lambda words: words | bits)


@kernel
def co_members(victims: Victims, edge: bitset.Table, *, q: int) -> bitset.Table:
    """For each link, the links that share an edge or a hyperedge with it."""

    def add(stem: list[Array], tips: Array, table: Array) -> Array:
        members = tips
        for member in stem:
            members |= indices(len(tips)) == member
        tip_set = bitset.pack(tips)
        members &= bitset.is_occupied(tip_set)
        for member in stem:
            others = members & (indices(len(tips)) != member)
            table = _add_member(table, (bitset.word_of(member), None), others, member)
            table = update(table, (None, member), lambda words: words | tip_set)
        return table

    return _for_each_family(victims, edge, q, add, edge)
