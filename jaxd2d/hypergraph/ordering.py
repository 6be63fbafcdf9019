"""The orders that the two algorithms colour in. Ties go to the lowest index.

An order is as long as the padded arrays; its first `links` entries count.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.arrays import at, indices, int32, put, update
from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.hyperedges import Triples
from jaxd2d.hypergraph.matching import covered_by_matching
from jaxd2d.kernels import kernel

Order = Int[Array, " links"]
_DELETED = 2**30  # stays above every living vertex, whatever later deletions take off it


def _least(score: Array, alive: Array) -> Array:
    """The living vertex of least score."""
    return bitset.argmax(jnp.where(alive, -score, -_DELETED))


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
    alive: bitset.Set
    # A lower bound on each vertex's monodegree, above its index, above one bit that says whether
    # the bound is exact. So the least of these numbers says all about the next candidate.
    rank: Array
    covered: bitset.Table  # by each vertex's last matching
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
    words, slots = edge.shape
    vertex, shift = indices(slots), slots.bit_length() + 1
    nobody = jnp.zeros(words, jnp.uint32)

    def step(state: _Deletion) -> _Deletion:
        least = functools.reduce(jnp.minimum, state.rank.reshape(-1, bitset.BITS)).min()
        x, is_exact = (least & (2**shift - 1)) >> 1, least & 1 == 1
        neighbours = at(edge, x, axis=1) & state.alive
        usable = jnp.where(is_exact, nobody, state.alive & ~neighbours)
        covered = lax.cond(
            is_exact, lambda: nobody, lambda: covered_by_matching(at(triples, x), usable, exact)
        )
        found = bitset.count(neighbours) + (bitset.count(covered) >> 1)
        goes = is_exact | (found <= least >> shift)
        table = update(state.covered, (None, x), lambda _: covered)
        loses_pair = bitset.ones_of(table, x) * goes
        rank = state.rank - ((bitset.ones_of(edge, x) * goes + loses_pair) << shift) & ~loses_pair
        return _Deletion(
            left=state.left - goes,
            order=put(state.order, state.left - 1, x),
            alive=state.alive & ~bitset.only(jnp.where(goes, x, -1), words),
            rank=put(rank, x, jnp.where(goes, _DELETED, found << shift | x << 1 | 1)),
            covered=table,
            bound=jnp.maximum(state.bound, goes * (least >> shift)),
        )

    rank = jnp.where(vertex < links, bitset.count(edge) << shift | vertex << 1, _DELETED)
    start = _Deletion(int32(links), vertex, bitset.pack(vertex < links), rank, 0 * edge, int32(0))
    end = lax.while_loop(lambda state: state.left > 0, step, start)
    return end.order, end.bound


def smallest_last(
    edge: bitset.Table, triples: Triples | None, links: Array, monodegree: str
) -> tuple[Order, Array]:
    """Algorithm II's order under the named kind of monodegree, and the largest least one."""
    if triples is None or monodegree == "degree":
        return smallest_degree_last(edge, triples, links)
    return smallest_monodegree_last(edge, triples, links, exact=monodegree == "exact")
