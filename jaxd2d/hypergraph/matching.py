"""Matchings in a small graph held as a table of neighbour sets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.arrays import at, indices, int32, is_index, put
from jaxd2d.hypergraph import bitset
from jaxd2d.kernels import by_platform

NOBODY = -1
_INNER, _UNSEEN = -2, -3
_FEW_WORDS = 3


def _next_to(
    graph: bitset.Table, targets: bitset.Set, ignored: bitset.Table | None = None
) -> bitset.Set:
    """The vertices with a neighbour among the targets, leaving out those that each one ignores."""
    # Word by word, so that XLA makes one pass and stores nothing in between.
    rows = [row & word for row, word in zip(graph, targets, strict=True)]
    if ignored is not None:
        rows = [row & ~words for row, words in zip(rows, ignored, strict=True)]
    return bitset.pack(bitset.is_occupied(rows))


class _Greedy(NamedTuple):
    mate: Array
    free: bitset.Set
    next_to_free: bitset.Set
    next_to_any: bitset.Set


def _match_greedily(graph: bitset.Table, usable: bitset.Set) -> _Greedy:
    """Matches the lowest two free neighbours until there are none."""

    def match(state: _Greedy) -> _Greedy:
        a = bitset.first(state.free & state.next_to_free)
        b = bitset.first(at(graph, a, axis=1) & state.free)
        free = state.free & ~bitset.only(a, len(usable)) & ~bitset.only(b, len(usable))
        mate = put(put(state.mate, a, b), b, a)
        return state._replace(mate=mate, free=free, next_to_free=_next_to(graph, free))

    mate = jnp.full(graph.shape[1], NOBODY, jnp.int32)
    next_to_any = _next_to(graph, usable)
    start = _Greedy(mate, usable, next_to_any, next_to_any)
    return lax.while_loop(lambda s: bitset.is_occupied(s.free & s.next_to_free), match, start)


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
    trees: Array


def _of(values: Array, vertices: Array) -> Array:
    return values.at[vertices].get(mode="clip", wrap_negative_indices=False)


def _grow_one(
    forest: _Forest, graph: bitset.Table, outer: bitset.Set, reached: bitset.Set
) -> _Forest:
    """Hangs one matched pair that was reached under an outer neighbour."""
    new = bitset.first(reached)
    parent = bitset.first(at(graph, new, axis=1) & outer)
    new_mate, root = at(forest.mate, new), at(forest.root, parent)
    return forest._replace(
        parent=put(forest.parent, new, parent),
        root=put(put(forest.root, new, root), new_mate, root),
        age=put(put(forest.age, new, _INNER), new_mate, forest.clock),
        clock=forest.clock + 1,
    )


def _grow_all(
    forest: _Forest, graph: bitset.Table, outer: bitset.Set, reached: bitset.Set
) -> _Forest:
    """The same for every such pair: fewer steps, at the price of three gathers."""
    vertex, is_reached = indices(len(forest.mate)), bitset.unpack(reached)
    is_mate_reached = _of(is_reached, forest.mate) & (forest.mate != NOBODY)
    is_inner = is_reached & ~(is_mate_reached & (forest.mate < vertex))
    is_outer = is_mate_reached & ~is_inner
    parent = jnp.where(is_inner, bitset.first_of_each(graph & outer[:, None]), forest.parent)
    root = _of(forest.root, jnp.where(is_inner, parent, _of(parent, forest.mate)))
    return forest._replace(
        parent=parent,
        root=jnp.where(is_inner | is_outer, root, forest.root),
        age=jnp.where(is_inner, _INNER, jnp.where(is_outer, forest.clock + vertex, forest.age)),
        clock=forest.clock + len(vertex),
    )


def _grow(forest: _Forest, graph: bitset.Table, outer: bitset.Set, reached: bitset.Set) -> Any:
    on_cpu = _grow_one if len(outer) <= _FEW_WORDS else _grow_all
    return by_platform(forest, graph, outer, reached, cpu=on_cpu, accelerator=_grow_all)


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
        on_path |= is_index(len(vertex), a) | is_index(len(vertex), mate)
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
        trees=forest.trees - 2 * int32(augments),
        age=jnp.where(felled, _UNSEEN, jnp.where(merged, age_of(top), forest.age)),
        blossom=jnp.where(felled[None, :], np.uint32(0), blossom),
    )


def _augment(graph: bitset.Table, usable: bitset.Set, mate: Array, roots: bitset.Set) -> Array:
    """Enlarges a matching along every augmenting path, by Edmonds' blossom method."""
    vertex = indices(len(mate))

    def with_next(forest: _Forest) -> tuple[_Forest, Array, Array]:
        outer, inner = bitset.pack(forest.age >= 0), bitset.pack(forest.age == _INNER)
        reached = _next_to(graph, outer, forest.blossom) & usable & ~inner
        return forest, outer, jnp.where(forest.trees > 1, reached, np.uint32(0))

    def take_edges(state: tuple[_Forest, Array, Array]) -> tuple[_Forest, Array, Array]:
        forest, outer, reached = state
        joins = bitset.is_occupied(reached) & ~bitset.is_occupied(reached & ~outer)

        def join() -> _Forest:
            v = bitset.first(reached)
            u = bitset.first(at(graph, v, axis=1) & outer & ~at(forest.blossom, v, axis=1))
            # Under vmap this runs for every drop, and must end for those it is not meant for.
            return _join(forest, jnp.where(joins, u, v), v)

        return with_next(
            lax.cond(joins, join, lambda: _grow(forest, graph, outer, reached & ~outer))
        )

    age = jnp.where(bitset.unpack(roots), vertex, _UNSEEN)
    start = _Forest(
        mate, mate, vertex, age, jnp.zeros_like(graph), int32(len(mate)), bitset.count(roots)
    )
    return lax.while_loop(lambda state: bitset.is_occupied(state[2]), take_edges, with_next(start))[
        0
    ].mate


def covered_by_matching(graph: bitset.Table, usable: bitset.Set, exact: bool) -> bitset.Set:
    """The vertices of a largest matching among the usable ones, or else of a maximal one."""
    greedy = _match_greedily(graph, usable)
    covered = usable & ~greedy.free
    if not exact:
        return covered
    # An augmenting path starts and ends with an edge from a free vertex to a covered one.
    ends = greedy.free & greedy.next_to_any
    may_grow = (bitset.count(ends) > 1) & (bitset.count(covered & greedy.next_to_free) > 1)

    def grown() -> bitset.Set:
        roots = jnp.where(may_grow, ends, np.uint32(0))
        return bitset.pack(_augment(graph, usable, greedy.mate, roots) != NOBODY)

    return jnp.asarray(lax.cond(may_grow, grown, lambda: covered))
