"""Largest matchings in a link graph, one vertex at a time, which is what suits a CPU.

Vertices that are not hubs have no edges among them. So if each hub finds a mate among those, no
matching is larger, and that settles most link graphs. Otherwise the hubs that are left search for
augmenting paths: first along spokes to such vertices alone, and then by Edmonds' method along
all edges. The first pass covers as many of those vertices as any matching can, which is why the
second need not start from them.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.hypergraph.hyperedges import LinkGraphs
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_index, set_at, update
from jaxd2d.kernels.bitset import NOBODY, first, is_occupied, only
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import unfused


class HubGraph(NamedTuple):
    """One link graph among some of its vertices."""

    spokes: bitset.Table  # of the hubs; the other entries mean nothing
    hubs: bitset.Set
    tips: bitset.Set  # where any spoke ends

    def neighbours(self, v: Array) -> bitset.Set:
        own = jnp.where(bitset.holds(self.hubs, v), at(self.spokes, v, axis=1), np.uint32(0))
        return own | bitset.pack(bitset.owners_of(self.spokes, v)) & self.hubs


class _Tree(NamedTuple):
    """From an outer vertex v, the even path to the root runs v, mate[v], parent[mate[v]], ..."""

    parent: Array
    age: Array  # of an outer vertex: when its blossom's base became outer, which names the blossom
    outer: bitset.Set
    waiting: bitset.Set  # outer vertices to go on from, and others whose mates will be


def _contracted(tree: _Tree, mate: Array, v: Array, w: Array) -> tuple[_Tree, bitset.Set]:
    """The tree with the blossom that the edge between two outer vertices closes, and its members.

    Both ends climb until they meet, and point each outer vertex back the way that they came.
    """

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        one, other, parent, is_passed = state
        is_younger = at(tree.age, one[0]) > at(tree.age, other[0])
        (vertex, came_from), other = tree_where(is_younger, (one, other), (other, one))
        parent, inner = set_at(parent, vertex, came_from), at(mate, vertex)
        is_passed |= int32((tree.age == at(tree.age, vertex)) | is_index(len(mate), inner))
        return (at(parent, inner), inner), other, parent, is_passed

    (top, _), _, parent, is_passed = lax.while_loop(
        lambda state: at(tree.age, state[0][0]) != at(tree.age, state[1][0]),
        climb,
        ((v, w), (w, v), tree.parent, jnp.zeros_like(mate)),
    )
    age = jnp.where(is_passed != 0, at(tree.age, top), tree.age)
    members = bitset.pack(age == at(tree.age, top))
    return _Tree(parent, age, tree.outer | members, tree.waiting | members & ~tree.outer), members


class _Matching(NamedTuple):
    mate: Array  # of the vertices that are not free
    free: bitset.Set
    allowed: bitset.Set  # a tree that reaches no free vertex is left out of later searches


def _augmented(matching: _Matching, graph: HubGraph, root: Array) -> _Matching:
    """The matching, with one more pair if an augmenting path starts at this free vertex."""
    mate, words = matching.mate, len(matching.free)
    alone = only(root, words)

    def grow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tree, seen, _, now = state
        u = first(tree.waiting)
        is_outer = bitset.holds(tree.outer, u)
        v = jnp.where(is_outer, u, at(mate, u))
        reached = graph.neighbours(v) & matching.allowed
        new = reached & ~seen
        tree = _Tree(
            tree.parent | jnp.where(bitset.unpack(new), v, 0),
            update(tree.age, (v,), lambda age: jnp.where(is_outer, age, now)),
            tree.outer | only(v, words),
            (tree.waiting | new) & ~only(u, words) & ~only(v, words),
        )

        def contract(state: tuple[_Tree, Array]) -> tuple[_Tree, Array]:
            tree, members = _contracted(state[0], mate, v, first(state[1]))
            return tree, state[1] & ~members

        ends = new & matching.free
        across = jnp.where(is_occupied(ends), np.uint32(0), reached & tree.outer)
        tree, _ = lax.while_loop(lambda state: is_occupied(state[1]), contract, (tree, across))
        return tree, seen | new | tree.outer, ends, now + 1

    bare = _Tree(jnp.zeros_like(mate), -int32(~is_index(len(mate), root)), alone, alone)
    tree, seen, ends, _ = lax.while_loop(
        lambda state: is_occupied(state[0].waiting) & ~is_occupied(state[2]),
        grow,
        (bare, alone, jnp.zeros_like(alone), int32(0)),
    )
    is_found = is_occupied(ends)
    end = jnp.where(is_found, first(ends), NOBODY)

    def flip(state: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, flipped = state
        outer = at(tree.parent, inner)
        above = jnp.where(outer == root, NOBODY, at(flipped, outer))
        return above, set_at(set_at(flipped, outer, inner), inner, outer)

    return _Matching(
        lax.while_loop(lambda state: state[0] != NOBODY, flip, (end, mate))[1],
        matching.free & ~jnp.where(is_found, alone | only(end, words), np.uint32(0)),
        matching.allowed & ~jnp.where(is_found, np.uint32(0), seen),
    )


def _largest(graph: HubGraph, mate: Array, free: bitset.Set) -> bitset.Set:
    """The free vertices of a largest matching, from one that has no pair of hubs."""

    def search(is_general: Array, matching: _Matching) -> _Matching:
        allowed = jnp.where(is_general == 1, graph.hubs | graph.tips, graph.tips & ~graph.hubs)

        def is_hopeful(state: tuple[_Matching, Array]) -> Array:
            (_, free, allowed), roots = state
            has_end = jnp.where(
                is_general == 1, bitset.count(roots) > 1, is_occupied(free & allowed)
            )
            return is_occupied(roots) & has_end

        def from_root(state: tuple[_Matching, Array]) -> tuple[_Matching, Array]:
            matching = _augmented(state[0], graph, root := first(state[1]))
            return matching, state[1] & matching.free & ~only(root, len(free))

        start = matching._replace(allowed=allowed), matching.free & graph.hubs
        return lax.while_loop(is_hopeful, from_root, start)[0]

    passes = 1 + int32(is_occupied(graph.hubs & graph.tips))
    return lax.fori_loop(int32(0), passes, search, _Matching(mate, free, free)).free


def _lowest_first(graph: HubGraph, free: bitset.Set) -> bitset.Set:
    """The vertices left free by matching the lowest two free neighbours until there are none."""

    def match(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, free = state
        v = first(left)
        others = graph.neighbours(v) & free
        pair = only(first(others), len(free)) | only(v, len(free))
        return left & ~pair, jnp.where(is_occupied(others), free & ~pair, free)

    start = graph.hubs | graph.tips, free
    return lax.while_loop(lambda state: is_occupied(state[0] & graph.hubs), match, start)[1]


def hub_graph(
    graphs: LinkGraphs, x: Array, usable: bitset.Set, spokes: bitset.Table, mate: Array
) -> tuple[HubGraph, Array, bitset.Set]:
    """x's link graph among the usable vertices, and a first matching: mates and free vertices.

    Each hub takes the highest tip that is free and no hub. Ties delete the lowest vertex first, so
    such pairs last longest. `spokes` and `mate` are only room to write in.
    """
    words, candidates = len(usable), graphs.hubs(x) & usable

    def add(hub: Array, state: tuple[HubGraph, Array, Array]) -> tuple[HubGraph, Array, Array]:
        (spokes, hubs, tips), mate, free = state
        alone = only(hub, words)
        own = graphs.spokes(x, hub) & usable & ~alone
        tip = unfused(lambda: bitset.last(own & free & ~candidates))
        return (
            HubGraph(
                update(spokes, (None, hub), lambda _: own),
                jnp.where(is_occupied(own), hubs | alone, hubs),
                tips | own,
            ),
            set_at(set_at(mate, hub, tip), jnp.where(tip == NOBODY, hub, tip), hub),
            jnp.where(tip == NOBODY, free, free & ~alone & ~only(tip, words)),
        )

    nothing = jnp.zeros_like(usable)
    return bitset.for_each(candidates, add, (HubGraph(spokes, nothing, nothing), mate, usable))


class HubMatchings(NamedTuple):
    """The vertices that each link graph's last matching covered, and room for the next search."""

    covered: bitset.Table
    spokes: bitset.Table
    mate: Array

    @classmethod
    def empty(cls, padded_vertices: int) -> Self:
        """Matchings of no pairs."""
        table = jnp.zeros((padded_vertices // bitset.BITS, padded_vertices), jnp.uint32)
        return cls(table, table, indices(padded_vertices))

    def improved(
        self, x: Array, graphs: LinkGraphs, usable: bitset.Set, exact: bool
    ) -> tuple[Self, Array, Array]:
        """Finds x's matching among the usable vertices: a largest one, or else the greedy one."""
        graph, mate, free = hub_graph(graphs, x, usable, self.spokes, self.mate)
        if exact:
            is_short = is_occupied(free & graph.hubs) & is_occupied(
                (free | graph.hubs) & graph.tips
            )
            free = lax.cond(is_short, lambda: _largest(graph, mate, free), lambda: free)
        else:
            free = _lowest_first(graph, usable)
        covered = usable & ~free
        kept = type(self)(update(self.covered, (None, x), lambda _: covered), graph.spokes, mate)
        return kept, bitset.count(covered) >> 1, jnp.bool(True)
