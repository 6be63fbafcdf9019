"""Matchings in a graph held as a table of neighbour sets, mended as the graph loses vertices."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxd2d.arrays import indices, int32
from jaxd2d.hypergraph import bitset, blossoms
from jaxd2d.hypergraph.bitset import NOBODY
from jaxd2d.hypergraph.blossoms import Search, mutual
from jaxd2d.kernels import apart_on_cpu, is_for_cpu
from jaxd2d.loops import either, until


class Matching(NamedTuple):
    """Each vertex's mate or NOBODY, and the vertices that have one."""

    mate: Array
    covered: bitset.Set


def empty(slots: int) -> Matching:
    """The matching of no pairs."""
    mate = jnp.full(slots, NOBODY, blossoms.vertex_type(slots))
    return Matching(mate, jnp.zeros(slots // bitset.BITS, jnp.uint32))


def nothing_pending(slots: int) -> Search | None:
    """What `improve` starts from."""
    return None if is_for_cpu() else Search.of(*reversed(empty(slots)))


def _non_isolated(graph: bitset.Table, usable: bitset.Set) -> bitset.Set:
    return usable & bitset.union_of(graph, bitset.unpack(usable))


def _within(usable: bitset.Set, mate: Array) -> Array:
    is_kept = bitset.unpack(usable) & bitset.holds(usable, mate)
    return jnp.where(is_kept, mate, NOBODY)


def _pair_off(
    graph: bitset.Table, usable: bitset.Set, mate: Array, choose: Callable[[Array], Array]
) -> tuple[Array, bitset.Set, bitset.Set]:
    """Mates until no two free vertices are neighbours; those left free; and their neighbours."""

    def surveyed(mate: Array) -> tuple[Array, bitset.Set, bitset.Set]:
        is_free = bitset.unpack(usable) & (mate == NOBODY)
        return mate, bitset.pack(is_free), bitset.union_of(graph, is_free) & usable

    def one_round(state: tuple[Array, ...]) -> tuple[Array, bitset.Set, bitset.Set]:
        mate, free, _ = state
        return surveyed(mutual(apart_on_cpu(lambda: choose(bitset.among(graph, free))), mate))

    return lax.while_loop(lambda s: bitset.is_occupied(s[1] & s[2]), one_round, surveyed(mate))


def _may_grow(graph: bitset.Table, usable: bitset.Set, mate: Array, inner: bitset.Set) -> Array:
    """False if no alternating walk joins free vertices. That proves nearly all largest matchings.

    The vertices that such walks enter by an unmatched edge are inner, and their mates are outer.
    """

    def one_level(state: tuple[Array, ...]) -> tuple[Array, ...]:
        inner, _, _ = state
        is_outer = apart_on_cpu(lambda: int32(bitset.holds(inner, mate))) != 0
        reached = bitset.union_of(graph, is_outer) & usable | inner
        is_both = bitset.is_occupied(reached & bitset.pack(is_outer))
        return reached, is_both, bitset.is_occupied(reached ^ inner) & ~is_both

    # An augmenting path enters the matching at two vertices.
    start = inner, jnp.bool(False), bitset.count(inner) > 1
    return lax.while_loop(lambda state: state[2], one_level, start)[1]


def _at_once(graph: bitset.Table, usable: bitset.Set, mate: Array, exact: bool) -> Matching:
    choose = bitset.last_of_each if exact else bitset.first_of_each
    mate, free, inner = _pair_off(graph, usable, apart_on_cpu(_within, usable, mate), choose)
    found = Matching(mate, usable & ~free)
    if not exact:
        return found

    def searched() -> Matching:
        start = Search.of(_non_isolated(graph, usable), mate)
        end = until(lambda s: s.is_over, lambda s: blossoms.towards_largest(s, graph), start)
        return Matching(end.mate, end.covered)

    return lax.cond(_may_grow(graph, usable, mate, inner), searched, lambda: found)


def improve(
    graph: bitset.Table, usable: bitset.Set, mate: Array, pending: Search | None, exact: bool
) -> tuple[Matching, Array, Search | None]:
    """From an earlier matching towards a largest one among the usable vertices, or a maximal one.

    Also returns whether it got there. A CPU always does. An accelerator makes a few moves, and
    goes on when it is called again with the same graph and the search that was left pending.
    """
    if pending is None:
        found = lax.cond(
            bitset.count(usable) > 1,
            lambda: _at_once(graph(), usable, mate(), exact),
            lambda: empty(len(usable) * bitset.BITS),
        )
        return found, jnp.bool(True), None
    graph, mate = graph(), mate()
    usable = _non_isolated(graph, usable)
    search = either(pending.is_over, Search.of(usable, _within(usable, mate)), pending)
    search = (blossoms.towards_largest if exact else blossoms.towards_maximal)(search, graph)
    return Matching(search.mate, search.covered), search.is_over, search
