"""The hyperedges of three members, as a link graph for each vertex.

x's link graph joins a and b if {x, a, b} is a hyperedge. Its hubs are a set of vertices among
which each of its edges has an end. A hub's spokes are other ends: every edge is a spoke of a hub.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxd2d.hypergraph.conflicts import Victims
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, off_diagonal, update
from jaxd2d.kernels.native import materialised, unfused
from jaxd2d.kernels.target import for_device


def _eligible(victims: Victims, edge: bitset.Table) -> bitset.Table:
    """For each victim, the links that can be in a hyperedge of its: those with no edge to it."""
    is_active = indices(edge.shape[1]) < victims.links
    others = bitset.pack(is_active)[:, None] & ~bitset.identity(len(is_active))
    return jnp.where(is_active[None], others & ~edge, np.uint32(0))


class StoredGraphs(NamedTuple):
    """Every link graph in full, in V^3 bits. Each vertex that has an edge serves as a hub."""

    tables: UInt32[Array, "links words links"]

    @classmethod
    def of(cls, victims: Victims, edge: bitset.Table) -> Self:
        """Makes every test at once."""
        padded_links = edge.shape[1]
        others = ~bitset.identity(padded_links).T
        power_mw = jnp.where(bitset.unpack(_eligible(victims, edge).T), victims.power_mw, -jnp.inf)
        # Only these V^2 numbers are kept. The V^3 tests, on axes [x, a, b], are packed as they go.
        into_mw, out_of_mw = materialised((power_mw, power_mw.T))
        x_breaks = into_mw[:, :, None] + into_mw[:, None] > victims.limit_mw[:, None, None]
        b_breaks = out_of_mw[:, None] + out_of_mw[None] > victims.limit_mw[None, None]
        found = materialised(bitset.pack(x_breaks | b_breaks))
        found = (found | found.transpose(1, 0, 2)) & others[:, None] & others[None]
        return cls(jnp.where(off_diagonal(padded_links)[:, :, None], found, np.uint32(0)).mT)

    def hubs(self, x: Array) -> bitset.Set:
        return bitset.pack(bitset.is_occupied(at(self.tables, x)))

    def spokes(self, x: Array, hub: Array) -> bitset.Set:
        return at(at(self.tables, x), hub, axis=1)

    def degrees(self, x: Array, among: bitset.Set) -> Array:
        """How many neighbours each of these vertices has among them, in x's link graph."""
        return bitset.count(at(self.tables, x) & among[:, None])


class ImpliedGraphs(NamedTuple):
    """The link graphs as the powers imply them. A hub's spokes are worked out when asked for.

    x's hubs are the victims that x and one more link can break, and its own strong interferers:
    of two that break eta, one causes over half of the allowed interference. There are few of each.
    """

    victims: Victims
    eligible: bitset.Table
    strong: bitset.Table
    hub_sets: bitset.Table

    @classmethod
    def of(cls, victims: Victims, edge: bitset.Table) -> Self:
        """Finds the hubs."""
        eligible = _eligible(victims, edge)
        strong = eligible & bitset.table_of(
            lambda v: at(victims.power_mw, v) > at(victims.limit_mw, v) / 2,
            victims.links,
            edge.shape[1],
        )

        def add(v: Array, hub_sets: bitset.Table) -> bitset.Table:
            is_eligible = bitset.owners_of(eligible, v)
            into_mw = unfused(lambda: jnp.where(is_eligible, at(victims.power_mw, v), -jnp.inf))
            is_exposed_to = victims.is_broken_by(v, into_mw + bitset.largest_power(into_mw))
            return bitset.with_member(hub_sets, is_exposed_to, v)

        hub_sets = bitset.for_each(bitset.pack(bitset.is_occupied(strong)), add, strong)
        return cls(victims, eligible, strong, hub_sets)

    def hubs(self, x: Array) -> bitset.Set:
        return at(self.hub_sets, x, axis=1)

    def spokes(self, x: Array, hub: Array) -> bitset.Set:
        """They may hold x and the hub itself, which mean nothing."""

        def breaking(victim: Array, other: Array) -> bitset.Set:
            into_mw = at(self.victims.power_mw, victim)
            is_enough = self.victims.is_broken_by(victim, at(into_mw, other) + into_mw)
            return bitset.pack(is_enough) & at(self.eligible, victim, axis=1)

        found = breaking(hub, x)
        is_strong = at(at(self.strong, bitset.word_of(hub)), x) & bitset.bit_of(hub) != 0
        return lax.cond(is_strong, lambda: found | breaking(x, hub), lambda: found)

    def degrees(self, x: Array, among: bitset.Set) -> Array:
        """How many neighbours each of these vertices has among them, in x's link graph."""
        others = among & ~bitset.only(x, len(among))

        def add(hub: Array, found: tuple[Array, bitset.Table]) -> tuple[Array, bitset.Table]:
            degree, counted = found  # an edge between two hubs may be a spoke of both
            spokes = self.spokes(x, hub) & others & ~bitset.only(hub, len(among))
            new = unfused(lambda: spokes & ~at(counted, hub, axis=1))
            is_new = unfused(lambda: int32(bitset.unpack(new)))
            degree = update(degree + is_new, (hub,), bitset.count(new).__add__)
            return degree, bitset.with_member(counted, is_new != 0, hub)

        start = jnp.zeros(self.strong.shape[1], jnp.int32), jnp.zeros_like(self.strong)
        return bitset.for_each(self.hubs(x) & others, add, start)[0]


LinkGraphs = StoredGraphs | ImpliedGraphs


def link_graphs(victims: Victims, edge: bitset.Table) -> LinkGraphs:
    """Within a kernel, a drop's link graphs.

    A CPU reads few of their edges. An accelerator would read V^2 powers each time that it wants
    V^2 bits.
    """
    graphs: LinkGraphs = for_device(cpu=ImpliedGraphs.of, accelerator=StoredGraphs.of)(
        victims, edge
    )
    return graphs
