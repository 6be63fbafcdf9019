"""An accelerator's largest matchings in a table of neighbour sets, by Edmonds' blossom method.

A search mends a matching that it is given. Free neighbours pair off first. Then alternating trees
grow from the vertices still free, a level at a time. An edge between outer vertices is climbed
from both ends: it closes a blossom in one tree, or an augmenting path between two. When nothing
is left to grow or climb, the matching is a largest one. Each move is a few passes over the
vertices with no loop inside, so the drops of a batch can be at different moves.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, int32, lookup, put
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import materialised, unfused

_INNER, _UNSEEN = -2, -3
_LEVELS_A_TURN = 2  # with 1 there are too many turns; 3 cost as much and compile for longer


class _Walker(NamedTuple):
    """One end of the edge that is being climbed, on its way to a root."""

    vertex: Array
    came_from: Array


class Search(NamedTuple):
    """A matching, and the trees grown to enlarge it.

    From an outer vertex v, the even path to its root runs v, mate[v], parent[mate[v]], ...
    A move does nothing to a search that is at another.
    """

    is_exploring: Array
    is_climbing: Array
    free: bitset.Set
    level: Array  # at 0 the trees are bare roots, and `parent` and `age` mean nothing
    outer: bitset.Set
    in_blossoms: bitset.Set
    in_new_blossom: bitset.Set  # one whose edges to other outer vertices are still to be climbed
    mate: Array
    parent: Array
    # _UNSEEN, _INNER, or for an outer vertex the level and number of its blossom's base. That
    # names the blossom, and falls on the way to the root.
    age: Array
    walkers: tuple[_Walker, _Walker]
    path: bitset.Set  # what the walkers have passed

    @classmethod
    def idle(cls, padded_vertices: int) -> Self:
        """A search among no vertices."""
        nothing = jnp.zeros(padded_vertices // bitset.BITS, jnp.uint32)
        mate = jnp.full(padded_vertices, NOBODY, bitset.member_type(padded_vertices))
        age = mate.astype(np.int16 if mate.dtype == np.int8 else np.int32)
        no, walker = jnp.bool(False), _Walker(int32(NOBODY), int32(NOBODY))
        sets = dict.fromkeys(("free", "outer", "in_blossoms", "in_new_blossom", "path"), nothing)
        vectors = {"mate": mate, "parent": mate, "age": age}
        return cls(no, no, level=int32(0), walkers=(walker, walker), **sets, **vectors)

    def rooted(self, free: bitset.Set, when: Array | bool = True) -> Self:
        """Starts the trees again from their roots, which are the unmatched vertices `free`."""
        nothing = jnp.zeros_like(free)
        bare = {
            "is_exploring": bitset.count(free) > 1,
            "is_climbing": False,
            "free": free,
            "level": int32(0),
            "outer": free,
            "in_blossoms": nothing,
            "in_new_blossom": nothing,
        }
        return self._replace(**tree_where(when, bare, {name: getattr(self, name) for name in bare}))

    @property
    def is_over(self) -> Array:
        return ~(self.is_exploring | self.is_climbing)


def _explored(search: Search, graph: bitset.Table, exact: bool) -> Search:
    """Follows an edge from every vertex to an outer one, and pairs off or grows by those."""
    padded_vertices, mate, is_due = len(search.mate), search.mate, search.is_exploring
    vertex = np.arange(padded_vertices, dtype=np.int32)
    # A new blossom looks outwards first. So an older one has no edge left to climb but those to
    # later vertices, which see them from their own side.
    is_new = bitset.is_occupied(search.in_new_blossom)
    sources = jnp.where(is_new, search.in_new_blossom, search.outer & ~search.in_blossoms)
    targets = jnp.where(is_due, search.outer & ~search.in_new_blossom, np.uint32(0))
    neighbour = choose(graph, targets, exact).astype(mate.dtype)
    has_edge = bitset.unpack(sources) & (neighbour != NOBODY)
    neighbour, edge = materialised(
        (
            neighbour,
            bitset.largest(jnp.where(has_edge, vertex * padded_vertices + neighbour, NOBODY)),
        )
    )
    pairs_off = (edge != NOBODY) & (search.level == 0)

    is_free = mate == NOBODY
    answer = unfused(lookup, neighbour, jnp.where(is_free, neighbour, mate))
    is_paired = pairs_off & is_free & (neighbour != NOBODY) & (answer == vertex.astype(mate.dtype))
    bare_age = jnp.where(is_free, vertex, _UNSEEN).astype(search.age.dtype)
    age = jnp.where(search.level == 0, bare_age, search.age)
    is_unseen = (age == _UNSEEN) & ~pairs_off & exact
    is_reached, is_mate_reached = is_unseen & (neighbour != NOBODY), is_unseen & (answer != NOBODY)
    is_inner = is_reached & ~(is_mate_reached & (mate < vertex.astype(mate.dtype)))
    is_outer = is_mate_reached & ~is_inner
    new_age = ((search.level + 1) * padded_vertices + vertex).astype(age.dtype)
    mate, parent, age, changed = materialised(
        (
            jnp.where(is_paired, neighbour, mate),
            jnp.where(is_inner, neighbour, search.parent),
            jnp.where(is_inner, _INNER, jnp.where(is_outer, new_age, age)),
            bitset.pack(is_paired | is_outer),
        )
    )

    has_grown = bitset.is_occupied(changed)
    u, v = lax.div(edge, int32(padded_vertices)), lax.rem(edge, int32(padded_vertices))
    return search._replace(
        is_exploring=is_due & (edge == NOBODY) & (has_grown | is_new),
        is_climbing=search.is_climbing | (edge != NOBODY),
        level=search.level + has_grown,
        outer=search.outer | changed,
        in_new_blossom=jnp.where(is_due, np.uint32(0), search.in_new_blossom),
        mate=mate,
        parent=parent,
        age=age,
        walkers=tree_where(is_due, (_Walker(u, v), _Walker(v, u)), search.walkers),
        path=jnp.where(is_due, np.uint32(0), search.path),
    ).rooted(search.free & ~changed, when=pairs_off)


def choose(graph: bitset.Table, targets: bitset.Set, exact: bool) -> Array:
    """A neighbour of each vertex among the targets, or NOBODY.

    The greedy monodegree is defined by the lowest. Otherwise it is the highest: ties delete the
    lowest vertex first, so pairs of high ones need less mending.
    """
    return (bitset.last_of_each if exact else bitset.first_of_each)(graph & targets[:, None])


def _climbed(search: Search) -> Search:
    """Moves the younger walker up two edges, or both if they are at roots.

    Pointing each outer vertex back the way it came gives the inner ones their even path around
    the blossom, and the outer ones their new mates on an augmenting path.
    """

    def of(values: Array, vertex: Array) -> Array:
        return jnp.where(vertex == NOBODY, NOBODY, int32(at(values, vertex)))

    ages = [of(search.age, walker.vertex) for walker in search.walkers]
    mates = [of(search.mate, walker.vertex) for walker in search.walkers]
    parent, path, walkers, tops = search.parent, search.path, [], []
    for walker, age, other_age, mate in zip(search.walkers, ages, ages[::-1], mates, strict=True):
        moves = search.is_climbing & ((age > other_age) | (mates[0] & mates[1] == NOBODY))
        left, passed = tree_where(moves, (walker.vertex, mate), (NOBODY, NOBODY))
        above = of(search.parent, mate)
        parent = put(parent, left, walker.came_from)
        path |= bitset.only(left, len(path)) | bitset.only(passed, len(path))
        walkers.append(tree_where(moves, _Walker(above, mate), walker))
        tops.append(jnp.where(moves, of(search.age, above), age))
    # The walkers meet in a blossom, or both climb past their roots.
    top, have_met = tops[0], search.is_climbing & (tops[0] == tops[1])
    contracts, augments = have_met & (top != NOBODY), have_met & (top == NOBODY)

    base = jnp.where(search.age >= 0, lax.rem(int32(search.age), int32(len(parent))), NOBODY)
    is_on_path = bitset.unpack(path)
    is_merged = contracts & (is_on_path | bitset.holds(path, base) | (search.age == top))
    merged = bitset.pack(is_merged)
    return search._replace(
        is_exploring=search.is_exploring | contracts,
        is_climbing=search.is_climbing & ~have_met,
        outer=search.outer | merged,
        in_blossoms=search.in_blossoms | merged,
        in_new_blossom=search.in_new_blossom | merged,
        mate=jnp.where(augments & is_on_path, parent, search.mate),
        parent=parent,
        age=jnp.where(is_merged, top.astype(search.age.dtype), search.age),
        walkers=(walkers[0], walkers[1]),
        path=path,
    ).rooted(search.free & ~path, when=augments)


def advanced(search: Search, graph: bitset.Table, exact: bool = True) -> Search:
    """Takes a search further. Once it is over no matching is larger, if it was to be `exact`.

    Otherwise it only pairs off, which is the same as matching the lowest two free neighbours
    until there are none.
    """
    explored = jax.jit(functools.partial(_explored, exact=exact))  # traced once
    for _ in range(_LEVELS_A_TURN):
        search = explored(search, graph)
    return _climbed(search) if exact else search
