"""Largest matchings in a graph held as a table of neighbour sets, by Edmonds' blossom method.

A search mends a matching that it is given. Free neighbours pair off first. Then alternating trees
grow from the vertices still free, a level at a time. An edge between outer vertices is climbed
from both ends: it closes a blossom in one tree, or an augmenting path between two. When nothing
is left to grow or climb, the matching is a largest one. Each move is a few passes over the
vertices with no loop inside, so the drops of a batch can be at different moves.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.arrays import at, indices, int32, lookup, put
from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.bitset import NOBODY
from jaxd2d.kernels import apart_on_cpu, is_for_cpu
from jaxd2d.loops import for_now

_INNER, _UNSEEN = -2, -3
_EXPLORING, _CLIMBING, _OVER = range(3)
# Two levels settle most searches, and so most take one turn of an accelerator's loop.
_LEVELS_A_TURN = 2


def vertex_type(slots: int) -> Any:
    """The type of a vertex's number. An accelerator's time goes into moving these."""
    return np.int8 if slots <= 128 and not is_for_cpu() else np.int32


def _age_type(slots: int) -> Any:
    return np.int16 if vertex_type(slots) == np.int8 else np.int32


class _Climb(NamedTuple):
    """Two walkers on their way to the roots, each with the vertex that it came from."""

    end: Array
    other_end: Array
    came_from: Array
    other_came_from: Array
    path: bitset.Set


class Search(NamedTuple):
    """A matching, and the trees grown to enlarge it.

    From an outer vertex v, the even path to its root runs v, mate[v], parent[mate[v]], ...
    """

    move: Array
    usable: bitset.Set
    free: bitset.Set
    mate: Array
    parent: Array
    # _UNSEEN, _INNER, or for an outer vertex the level and number of its blossom's base. That
    # names the blossom, and falls on the way to the root.
    age: Array
    level: Array
    outer: bitset.Set
    in_blossoms: bitset.Set
    in_newest_blossom: bitset.Set
    climb: _Climb

    @classmethod
    def of(cls, usable: bitset.Set, mate: Array) -> Self:
        """A search among the usable vertices, from a matching among them."""
        slots, nothing = len(mate), jnp.zeros_like(usable)
        is_free = bitset.unpack(usable) & (mate == NOBODY)
        free = bitset.pack(is_free)
        return cls(
            move=int32(jnp.where(bitset.count(free) > 1, _EXPLORING, _OVER)),
            usable=usable,
            free=free,
            mate=mate,
            parent=mate,
            age=jnp.where(is_free, indices(slots), _UNSEEN).astype(_age_type(slots)),
            level=int32(0),
            outer=free,
            in_blossoms=nothing,
            in_newest_blossom=nothing,
            climb=_Climb(*[int32(NOBODY)] * 4, nothing),
        )

    @property
    def is_over(self) -> Array:
        return self.move == _OVER

    @property
    def covered(self) -> bitset.Set:
        """The matched vertices."""
        return self.usable & ~self.free


def mutual(choice: Array, mate: Array) -> Array:
    """`mate`, with the vertices that choose each other matched."""
    is_mutual = lookup(choice, choice) == indices(len(choice)).astype(choice.dtype)
    return jnp.where(is_mutual & (choice != NOBODY), choice, mate)


def _paired(search: Search, choice: Array) -> Search:
    return Search.of(search.usable, mutual(choice, search.mate))


def _grown(search: Search, outer_neighbour: Array) -> Search:
    """Hangs every matched pair that is next to a tree on it."""
    slots, mate = len(search.mate), search.mate
    vertex, level = indices(slots), search.level + 1
    is_new = (search.age == _UNSEEN) & (mate != NOBODY)
    is_reached = is_new & (outer_neighbour != NOBODY)
    is_mate_reached = is_new & (apart_on_cpu(lookup, outer_neighbour, mate) != NOBODY)
    is_inner = is_reached & ~(is_mate_reached & (mate < vertex.astype(mate.dtype)))
    is_outer = is_mate_reached & ~is_inner
    age = (level * slots + vertex).astype(search.age.dtype)
    added = bitset.pack(is_outer)
    return search._replace(
        move=int32(jnp.where(bitset.is_occupied(added), _EXPLORING, _OVER)),
        parent=jnp.where(is_inner, outer_neighbour, search.parent),
        age=jnp.where(is_inner, _INNER, jnp.where(is_outer, age, search.age)),
        level=search.level + bitset.is_occupied(added),
        outer=search.outer | added,
    )


def _explored(search: Search, graph: bitset.Table) -> Search:
    """Follows one edge from every vertex to an outer one."""
    newest = search.in_newest_blossom
    is_newest = -bitset.unpack(newest).astype(jnp.uint32)
    rows = zip(bitset.among(graph, search.outer), newest, strict=True)
    # The highest, since ties delete the lowest first: pairs made of high vertices last longer.
    outer_neighbour = bitset.last_of_each(row & ~(word & is_newest) for row, word in rows)
    outer_neighbour = apart_on_cpu(lambda: outer_neighbour.astype(search.mate.dtype))
    touching = search.outer & bitset.pack(outer_neighbour != NOBODY)
    # The newest blossom's edges come first. So an older one has none left to climb but those
    # to later vertices, which see them from their own side.
    urgent = touching & newest
    ends = jnp.where(bitset.is_occupied(urgent), urgent, touching & ~search.in_blossoms)
    has_edge = bitset.is_occupied(ends)

    def grown() -> Search:
        v = bitset.first(ends)
        u, forest = int32(at(outer_neighbour, v)), _grown(search, outer_neighbour)
        climb = _Climb(u, v, v, u, jnp.zeros_like(ends))
        return forest._replace(move=jnp.where(has_edge, _CLIMBING, forest.move), climb=climb)

    return lax.cond(has_edge & (search.level == 0), lambda: _paired(search, outer_neighbour), grown)


def _age_of(search: Search, vertex: Array) -> Array:
    return jnp.where(vertex == NOBODY, NOBODY, at(search.age, vertex))


def _climbed(search: Search) -> Search:
    """Moves the younger walker up two edges.

    Pointing each outer vertex back the way it came gives the inner ones their even path around
    the blossom, and the outer ones their new mates on an augmenting path.
    """
    a, other, back, other_back, path = search.climb
    swap = _age_of(search, a) < _age_of(search, other)
    a, other = jnp.where(swap, other, a), jnp.where(swap, a, other)
    back, other_back = jnp.where(swap, other_back, back), jnp.where(swap, back, other_back)
    mate = int32(at(search.mate, a))
    above = jnp.where(mate == NOBODY, NOBODY, int32(at(search.parent, mate)))
    path |= bitset.only(a, len(path)) | bitset.only(mate, len(path))
    search = search._replace(
        parent=put(search.parent, a, back), climb=_Climb(above, other, mate, other_back, path)
    )
    have_met = _age_of(search, above) == _age_of(search, other)
    # The walkers meet in a blossom, or both climb past their roots.
    outcome = have_met * (1 + int32(above == NOBODY))
    return lax.switch(outcome, [lambda same: same, _contracted, _augmented], search)


def _contracted(search: Search) -> Search:
    top, path = _age_of(search, search.climb.end), search.climb.path
    base = lax.rem(int32(search.age), int32(len(search.age)))
    is_passed = (search.age >= 0) & bitset.holds(path, base)
    is_merged = bitset.unpack(path) | is_passed | (search.age == top)
    merged = bitset.pack(is_merged)
    return search._replace(
        move=int32(_EXPLORING),
        age=jnp.where(is_merged, top, search.age),
        outer=search.outer | merged,
        in_blossoms=search.in_blossoms | merged,
        in_newest_blossom=merged,
    )


def _augmented(search: Search) -> Search:
    mate = jnp.where(bitset.unpack(search.climb.path), search.parent, search.mate)
    return Search.of(search.usable, mate)


def towards_largest(search: Search, graph: bitset.Table) -> Search:
    """Takes a search further. Once it is over, no matching is larger."""
    search = for_now(
        lambda s: s.move == _EXPLORING, lambda s: _explored(s, graph), search, _LEVELS_A_TURN
    )
    return for_now(lambda s: s.move == _CLIMBING, _climbed, search)


def towards_maximal(search: Search, graph: bitset.Table) -> Search:
    """Only pairs off: the same as matching the lowest two free neighbours until there are none."""

    def pair_off(search: Search) -> Search:
        choice = bitset.first_of_each(bitset.among(graph, search.free)).astype(search.mate.dtype)
        paired = _paired(search, choice)
        has_grown = bitset.is_occupied(paired.free ^ search.free)
        return paired._replace(move=jnp.where(has_grown, paired.move, _OVER))

    return for_now(lambda s: ~s.is_over, pair_off, search, _LEVELS_A_TURN)
