"""The orders that the two algorithms colour in. Ties go to the lowest index.

An order is as long as the padded arrays; its first `links` entries count.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.arrays import at, indices, int32, put, update
from jaxd2d.hypergraph import bitset, matching
from jaxd2d.hypergraph.bitset import NOBODY
from jaxd2d.hypergraph.bounds import Bounds, Least
from jaxd2d.hypergraph.hyperedges import Triples
from jaxd2d.hypergraph.blossoms import Search
from jaxd2d.kernels import kernel
from jaxd2d.loops import until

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
    """A hypergraph part of the way through its strong deletions."""

    left: Array
    alive: bitset.Set
    order: Order
    largest_least: Array
    bounds: Bounds
    mates: Array  # [x, vertex]: the last matching found in x's link graph
    covered: bitset.Table  # by each of those matchings
    pending: Search | None  # in the link graph of the vertex of least bound

    def with_monodegree(self, least: Least, edge: Array, triples: Triples, exact: bool) -> Self:
        """Works towards a vertex's monodegree: its edges, and a matching among the other links."""
        x = least.vertex
        neighbours = at(edge, x, axis=1) & self.alive
        # An exact bound needs no matching, and its vertex is deleted next.
        usable = jnp.where(least.is_exact, np.uint32(0), self.alive & ~neighbours)
        earlier = at(self.mates, x).astype(matching.empty(32).mate.dtype) if exact else matching.empty(len(self.mates)).mate
        found, is_done, pending = matching.improve(
            lambda: at(triples, x), usable, lambda: earlier, self.pending, exact
        )
        monodegree = bitset.count(neighbours) + (bitset.count(found.covered) >> 1)
        return self._replace(
            bounds=self.bounds.with_exact(x, monodegree, when=is_done & ~least.is_exact),
            mates=update(self.mates, (x, None), lambda _: found.mate),
            covered=update(self.covered, (None, x), lambda _: found.covered),
            pending=pending,
        )

    def strongly_deleted(self, least: Least, edge: Array, when: Array) -> Self:
        """Removes a vertex and every set that holds it, and puts it last of those left."""
        x = jnp.where(when, least.vertex, NOBODY)
        losses = (bitset.ones_of(table, least.vertex) * when for table in (edge, self.covered))
        return self._replace(
            left=self.left - when,
            alive=self.alive & ~bitset.only(x, len(self.alive)),
            order=put(self.order, self.left - 1, x),
            largest_least=jnp.maximum(self.largest_least, when * least.bound),
            bounds=self.bounds.without(x, *losses),
        )


@kernel
def smallest_monodegree_last(
    edge: bitset.Table, triples: Triples, links: Array, *, exact: bool
) -> tuple[Order, Array]:
    """Algorithm II's order, and the largest of the least monodegrees: M(H) if `exact`.

    Deleting a vertex costs a matching at most one pair, and none if it was not covered. So each
    vertex keeps a lower bound, which is made exact only when it is the least. If it is still the
    least then, no other vertex can be under it.
    """

    def step(state: _Deletion) -> _Deletion:
        state = state.with_monodegree(state.bounds.least(), edge, triples, exact)
        least = state.bounds.least()
        return state.strongly_deleted(least, edge, when=least.is_exact & (state.left > 0))

    slots = edge.shape[1]
    is_alive, no_mate = indices(slots) < links, matching.empty(slots).mate
    start = _Deletion(
        left=int32(links),
        alive=bitset.pack(is_alive),
        order=indices(slots).astype(no_mate.dtype),
        largest_least=int32(0),
        bounds=Bounds.of(bitset.count(edge), is_alive),
        mates=jnp.full((slots, slots), NOBODY, np.int8 if slots <= 128 else np.int16),
        covered=jnp.zeros_like(edge),
        pending=matching.nothing_pending(slots),
    )
    end = until(lambda state: state.left == 0, step, start)
    return int32(end.order), end.largest_least


def smallest_last(
    edge: bitset.Table, triples: Triples | None, links: Array, monodegree: str
) -> tuple[Order, Array]:
    """Algorithm II's order under the named kind of monodegree, and the largest least one."""
    if triples is None or monodegree == "degree":
        return smallest_degree_last(edge, triples, links)
    return smallest_monodegree_last(edge, triples, links, exact=monodegree == "exact")
