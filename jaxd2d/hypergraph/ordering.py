"""The orders that the two algorithms colour in. Ties go to the lowest index.

An order is as long as the padded arrays; its first `links` entries count. Algorithm II's keeps a
lower bound on each living vertex's monodegree, and whether that is exact.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.hypergraph.augmenting import HubMatchings
from jaxd2d.hypergraph.hyperedges import LinkGraphs
from jaxd2d.hypergraph.matching import Matchings
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, put, set_at
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import outer_loop
from jaxd2d.kernels.native import jointly, unfused
from jaxd2d.kernels.target import for_device


def _shift(packed: Array) -> int:
    return (len(packed) - 1).bit_length() + 1


def _deleted(kind: Any) -> int:
    """Stays above every living vertex, whatever later deletions take off it."""
    return np.iinfo(kind).max // 256 * 256


class Least(NamedTuple):
    """The vertex of least bound; the lowest, if there are several."""

    vertex: Array
    bound: Array
    is_exact: Array


class Bounds(NamedTuple):
    """Each vertex's bound, above its number, above a bit for exact. One minimum finds all three."""

    packed: Array
    minimum: Array

    @classmethod
    def of(cls, bound: Array, is_alive: Array) -> Self:
        """Bounds that are not known to be exact."""
        kind = bitset.integer_type(np.int16 if len(bound) <= 64 else np.int32)
        packed = bound << _shift(bound) | indices(len(bound)) << 1
        return cls._from(jnp.where(is_alive, packed.astype(kind), _deleted(kind)))

    @classmethod
    def _from(cls, packed: Array) -> Self:
        return cls(packed, bitset.smallest(packed))

    @property
    def least(self) -> Least:
        shift, least = _shift(self.packed), int32(self.minimum)
        return Least((least & (2**shift - 1)) >> 1, least >> shift, least & 1 == 1)

    def with_bound(self, x: Array, bound: Array, is_exact: Array) -> Self:
        """The bounds with a new one for x, unless that is NOBODY."""
        return self._from(put(self.packed, x, bound << _shift(self.packed) | x << 1 | is_exact))

    def without(self, x: Array, loses_edge: Array, loses_pair: Array) -> Self:
        """The bounds once x, or NOBODY, is gone. A matching that loses a pair may gain another."""
        lost = (loses_edge + loses_pair) << _shift(self.packed)
        lowered = ((int32(self.packed) - lost) & ~loses_pair).astype(self.packed.dtype)
        return self._from(put(lowered, x, _deleted(lowered.dtype)))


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
    edge: bitset.Table, graphs: LinkGraphs | None, links: Array
) -> tuple[Order, Array]:
    """Algorithm II with every edge and triple counted, and the largest of the least counts."""
    vertex = indices(edge.shape[1])
    degree = bitset.count(edge)
    if graphs is not None:
        everyone = bitset.pack(vertex < links)
        # Each triple of x is in the link graphs of its two other members.
        twice = lax.fori_loop(
            int32(0), int32(links), lambda a, n: n + graphs.degrees(a, everyone), 0 * degree
        )
        degree += twice // 2

    def delete(state: tuple[Any, ...]) -> tuple[Any, ...]:
        left, order, alive, degree, bound = state
        x = _least(degree, alive)
        bound = jnp.maximum(bound, at(degree, x))
        degree -= bitset.owners_of(edge, x)
        if graphs is not None:
            degree -= graphs.degrees(x, bitset.pack(alive))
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
    matchings: Matchings | HubMatchings

    @classmethod
    def of(cls, edge: bitset.Table, links: Array) -> Self:
        """The state before any deletion. A vertex's number of edges is its first bound."""
        vertex = indices(edge.shape[1])
        return cls(
            left=int32(links),
            alive=bitset.pack(vertex < links),
            order=vertex.astype(bitset.member_type(len(vertex))),
            largest_least=int32(0),
            bounds=Bounds.of(bitset.count(edge), vertex < links),
            matchings=for_device(cpu=HubMatchings.empty, accelerator=Matchings.empty)(len(vertex)),
        )

    def is_clique(self) -> Array:
        """Whether each vertex left has an edge to every other, so that nothing is left to find."""
        return self.bounds.least.bound >= self.left - 1

    def with_monodegree(self, x: Array, edge: Array, graphs: LinkGraphs, exact: bool) -> Self:
        """Works towards x's monodegree: its edges, and a matching among the other vertices."""
        is_wanted = ~self.bounds.least.is_exact
        neighbours = at(edge, x, axis=1) & self.alive
        usable = jnp.where(
            is_wanted, self.alive & ~neighbours & ~bitset.only(x, len(edge)), np.uint32(0)
        )
        matchings, pairs, is_found = self.matchings.improved(x, graphs, usable, exact)
        # Any matching bounds the largest, but an unfinished greedy one cannot be taken up again.
        raised = jnp.where(is_wanted & (is_found | exact), x, NOBODY)
        bounds = self.bounds.with_bound(raised, bitset.count(neighbours) + pairs, is_found)
        return self._replace(bounds=bounds, matchings=matchings)

    def strongly_deleted(self, x: Array, edge: bitset.Table, when: Array) -> Self:
        """Removes x and every set that holds it."""
        gone = jointly(unfused(jnp.where, when, x, NOBODY))
        losses = bitset.neighbours_of(edge, gone), bitset.ones_of(self.matchings.covered, gone)
        return self._replace(
            left=self.left - when,
            alive=self.alive & ~bitset.only(gone, len(self.alive)),
            order=set_at(self.order, self.left - 1, x),
            largest_least=jnp.maximum(self.largest_least, when * self.bounds.least.bound),
            bounds=self.bounds.without(gone, *losses),
        )


@kernel
def smallest_monodegree_last(
    edge: bitset.Table, graphs: LinkGraphs, links: Array, *, exact: bool
) -> tuple[Order, Array]:
    """Algorithm II's order, and the largest of the least monodegrees: M(H) if `exact`.

    Deleting a vertex costs a matching at most one pair, and none if it was not covered. So each
    vertex keeps a lower bound, which is raised only while it is the least. If it is exact and
    still the least, no other vertex can be under it.
    """

    def step(state: _Deletion, edge: bitset.Table, graphs: LinkGraphs) -> _Deletion:
        state = state.with_monodegree(state.bounds.least.vertex, edge, graphs, exact)
        least = state.bounds.least
        return state.strongly_deleted(least.vertex, edge, when=least.is_exact & ~state.is_clique())

    state = outer_loop(_Deletion.is_clique, step, _Deletion.of(edge, links), edge, graphs)
    # The vertices of the clique that is left tie all the way down.
    order = bitset.put_descending(state.order, state.alive, state.left)
    return int32(order), jnp.maximum(state.largest_least, state.left - 1)


def smallest_last(
    edge: bitset.Table, graphs: LinkGraphs | None, links: Array, monodegree: str
) -> tuple[Order, Array]:
    """Algorithm II's order under the named kind of monodegree, and the largest least one."""
    if graphs is None or monodegree == "degree":
        return smallest_degree_last(edge, graphs, links)
    return smallest_monodegree_last(edge, graphs, links, exact=monodegree == "exact")
