"""Matchings in a small graph held as a table of neighbour sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.arrays import at, indices, int32, put
from jaxd2d.hypergraph import bitset

NOBODY = -1
_INNER, _UNSEEN = -2, -3


def _first_with_neighbour(graph: bitset.Table, among: Array, targets: Array) -> Array:
    return bitset.first(bitset.pack(among & (bitset.union(graph & targets, 0) != 0)))


def maximal_matching(graph: bitset.Table, usable: Array) -> Int[Array, " vertices"]:
    """Each usable vertex's mate or NOBODY, matching the lowest free neighbours until none is."""

    def with_next(mate: Array) -> tuple[Array, Array, Array]:
        is_free = usable & (mate == NOBODY)
        free = bitset.pack(is_free)
        return mate, free, _first_with_neighbour(graph, is_free, free[:, None])

    def match(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mate, free, a = state
        b = bitset.first(at(graph, a, axis=1) & free)
        return with_next(put(put(mate, a, b), b, a))

    start = with_next(jnp.full(usable.shape, NOBODY, jnp.int32))
    return lax.while_loop(lambda state: state[2] < len(usable), match, start)[0]


class _Forest(NamedTuple):
    """Edmonds' alternating trees, one from each free vertex.

    From an outer vertex v, the even path to its root runs v, mate[v], parent[mate[v]], ...
    """

    mate: Array
    parent: Array
    root: Array
    # _UNSEEN, _INNER, or for an outer vertex when the base of its blossom became outer. That
    # names the blossom, and falls on the way to the root.
    age: Array
    blossom: bitset.Table  # the members of each outer vertex's blossom
    clock: Array


def _grow(forest: _Forest, outer: Array, new: Array) -> _Forest:
    """Hangs a matched pair under an outer vertex."""
    new_mate, root = at(forest.mate, new), at(forest.root, outer)
    return forest._replace(
        parent=put(forest.parent, new, outer),
        root=put(put(forest.root, new, root), new_mate, root),
        age=put(put(forest.age, new, _INNER), new_mate, forest.clock),
        clock=forest.clock + 1,
    )


def _join(forest: _Forest, u: Array, v: Array) -> _Forest:
    """Takes an edge between outer vertices: a blossom in one tree, an augmenting path in two."""
    vertex = indices(len(forest.mate))

    def age_of(a: Array) -> Array:
        return jnp.where(a == NOBODY, NOBODY, at(forest.age, a))

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        # Moves the younger end up two edges. Pointing each outer vertex back the way we came
        # gives the inner ones their even path around the blossom.
        ends, came_from, parent, on_path, passed = state
        swap = age_of(ends[0]) < age_of(ends[1])
        a, other = (jnp.where(swap, ends[1 - i], ends[i]) for i in (0, 1))
        back, other_back = (jnp.where(swap, came_from[1 - i], came_from[i]) for i in (0, 1))
        mate = at(forest.mate, a)
        above = jnp.where(mate == NOBODY, NOBODY, at(forest.parent, mate))
        on_path |= (vertex == a) | (vertex == mate)
        passed |= forest.age == age_of(a)
        return (above, other), (mate, other_back), put(parent, a, back), on_path, passed

    nothing = jnp.zeros(vertex.shape, bool)
    (top, _), _, parent, on_path, passed = lax.while_loop(
        lambda state: age_of(state[0][0]) != age_of(state[0][1]),
        climb,
        ((u, v), (v, u), forest.parent, nothing, nothing),
    )
    # The ends meet in a blossom, or both climb past their roots.
    augments = top == NOBODY
    merged = ~augments & (on_path | passed | (forest.age == age_of(top)))
    felled = augments & ((forest.root == at(forest.root, u)) | (forest.root == at(forest.root, v)))
    blossom = jnp.where(merged[None, :], bitset.pack(merged)[:, None], forest.blossom)
    return forest._replace(
        mate=jnp.where(augments & on_path, parent, forest.mate),
        parent=parent,
        age=jnp.where(felled, _UNSEEN, jnp.where(merged, age_of(top), forest.age)),
        blossom=jnp.where(felled[None, :], np.uint32(0), blossom),
    )


def maximum_matching(graph: bitset.Table, usable: Array) -> Int[Array, " vertices"]:
    """Each usable vertex's mate or NOBODY in a largest matching, by Edmonds' blossom method."""
    mate = maximal_matching(graph, usable)
    vertex = indices(len(usable))

    def with_next(forest: _Forest) -> tuple[_Forest, Array, Array]:
        outer = bitset.pack(forest.age >= 0)
        targets = outer[:, None] & ~forest.blossom
        return forest, outer, _first_with_neighbour(graph, usable & (forest.age != _INNER), targets)

    def take_edge(state: tuple[_Forest, Array, Array]) -> tuple[_Forest, Array, Array]:
        forest, outer, v = state
        u = bitset.first(at(graph, v, axis=1) & outer & ~at(forest.blossom, v, axis=1))
        joins = (v < len(usable)) & (at(forest.age, v) >= 0)

        def join() -> _Forest:
            # Under vmap this runs for every drop, and must end for those it is not meant for.
            return _join(forest, jnp.where(joins, u, v), v)

        return with_next(lax.cond(joins, join, lambda: _grow(forest, u, v)))

    age = jnp.where(usable & (mate == NOBODY), vertex, _UNSEEN)
    start = _Forest(mate, mate, vertex, age, jnp.zeros_like(graph), int32(len(usable)))
    return lax.while_loop(lambda state: state[2] < len(usable), take_edge, with_next(start))[0].mate
