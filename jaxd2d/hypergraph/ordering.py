"""The orders that the two algorithms colour in. Ties go to the lowest index.

An order is as long as the padded arrays; its first `links` entries count.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.arrays import at, indices, int32, put, update
from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.hyperedges import Triples
from jaxd2d.hypergraph.matching import NOBODY, maximal_matching, maximum_matching
from jaxd2d.kernels import kernel

Order = Int[Array, " links"]
_HUGE = 2**31 - 1


def _least(score: Array, alive: Array) -> Array:
    """The living vertex of least score."""
    return bitset.argmax(jnp.where(alive, -score, -_HUGE))


@kernel
def largest_first(edge: bitset.Table, links: Array) -> Order:
    """Algorithm I: the vertex of highest degree among those left comes next."""
    vertex = indices(edge.shape[1])

    def take(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, order, alive, degree = state
        x = _least(-degree, alive)
        degree -= bitset.owners_of(edge, x)
        return step + 1, put(order, step, x), put(alive, x, False), degree

    start = int32(0), vertex, vertex < links, bitset.count(edge)
    return lax.while_loop(lambda state: state[0] < links, take, start)[1]


@kernel
def smallest_degree_last(
    edge: bitset.Table, triples: Triples | None, links: Array
) -> tuple[Order, Array]:
    """Algorithm II with every edge and triple counted, and the largest of the least counts."""
    vertex = indices(edge.shape[1])
    degree = bitset.count(edge)
    if triples is not None:
        # Each triple of x is in the link graphs of its two other members.
        degree += (
            lax.fori_loop(
                int32(0), int32(links), lambda a, n: n + bitset.count(at(triples, a)), 0 * degree
            )
            // 2
        )

    def delete(state: tuple[Any, ...]) -> tuple[Any, ...]:
        left, order, alive, degree, bound = state
        x = _least(degree, alive)
        bound = jnp.maximum(bound, at(degree, x))
        degree -= bitset.owners_of(edge, x)
        if triples is not None:
            degree -= bitset.count(at(triples, x) & bitset.pack(alive)[:, None])
        return left - 1, put(order, left - 1, x), put(alive, x, False), degree, bound

    start = int32(links), vertex, vertex < links, degree, int32(0)
    _, order, _, _, bound = lax.while_loop(lambda state: state[0] > 0, delete, start)
    return order, bound


class _Deletion(NamedTuple):
    left: Array
    order: Array
    alive: Array
    degree: Array  # edges to living vertices
    matched: Array  # a lower bound on the matching in each vertex's link graph
    is_fresh: Array  # the bound is the matching's size
    support: bitset.Table  # the vertices that each one's last matching covered
    bound: Array


@kernel
def smallest_monodegree_last(
    edge: bitset.Table, triples: Triples, links: Array, *, exact: bool
) -> tuple[Order, Array]:
    """Algorithm II's order, and the largest of the least monodegrees: M(H) if `exact`.

    Matchings are found lazily. Deleting a vertex costs a matching at most one pair, and none if
    it was not covered, so each vertex keeps a lower bound that is made exact only when it is the
    least. If it is still the least then, no other vertex can be under it.
    """
    vertex = indices(edge.shape[1])
    matching = maximum_matching if exact else maximal_matching

    def refresh(state: _Deletion, x: Array) -> _Deletion:
        was_fresh = at(state.is_fresh, x)
        usable = state.alive & ~bitset.owners_of(edge, x) & ~was_fresh
        found = bitset.pack(matching(at(triples, x), usable) != NOBODY)
        covered = jnp.where(was_fresh, at(state.support, x, axis=1), found)
        return state._replace(
            matched=put(state.matched, x, bitset.count(covered) >> 1),
            is_fresh=put(state.is_fresh, x, True),
            support=update(state.support, (None, x), lambda _: covered),
        )

    def step(state: _Deletion) -> _Deletion:
        state = refresh(state, _least(state.degree + state.matched, state.alive))
        monodegree = state.degree + state.matched
        x = _least(monodegree, state.alive)
        goes = at(state.is_fresh, x)
        loses_pair = goes & bitset.owners_of(state.support, x)
        return state._replace(
            left=state.left - goes,
            order=put(state.order, state.left - 1, x),
            alive=put(state.alive, x, ~goes),
            degree=state.degree - (goes & bitset.owners_of(edge, x)),
            matched=jnp.maximum(state.matched - loses_pair, 0),
            is_fresh=state.is_fresh & ~loses_pair,
            bound=jnp.maximum(state.bound, goes * at(monodegree, x)),
        )

    zeros = jnp.zeros_like(vertex)
    start = _Deletion(
        left=int32(links),
        order=vertex,
        alive=vertex < links,
        degree=bitset.count(edge),
        matched=zeros,
        is_fresh=zeros > 0,
        support=jnp.zeros_like(edge),
        bound=int32(0),
    )
    end = lax.while_loop(lambda state: state.left > 0, step, start)
    return end.order, end.bound


def smallest_last(
    edge: bitset.Table, triples: Triples | None, links: Array, monodegree: str
) -> tuple[Order, Array]:
    """Algorithm II's order under the named kind of monodegree, and the largest least one."""
    if triples is None or monodegree == "degree":
        return smallest_degree_last(edge, triples, links)
    return smallest_monodegree_last(edge, triples, links, exact=monodegree == "exact")
