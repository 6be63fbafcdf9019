"""The weak rule for a drop: from its link graphs, or straight from its powers.

A colour class holds a hyperedge exactly when some member's Q strongest interferers, two at the
least, put its SIR under eta. So colouring needs no list of hyperedges, whatever Q is.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.hypergraph.colouring import Rule
from jaxd2d.hypergraph.conflicts import Victims
from jaxd2d.hypergraph.hyperedges import ImpliedGraphs, LinkGraphs, StoredGraphs
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, put, update
from jaxd2d.radio.network import UNSERVED


class _Memory(NamedTuple):
    coupling_mw: Float[Array, "tx rx"]
    # The strongest powers that each link gets from the links of each colour, in falling order,
    # and -inf where there are too few. With no cap on Q: their sum, and 0 once there are two.
    strongest_mw: Float[Array, "colours ranks links"]
    # For each coloured link, what a newcomer's power would be added to; -inf while it is alone.
    interference_mw: Float[Array, " links"]


def _larger(a: Array, b: Array | float) -> Array:
    return jnp.where(a > b, a, b)  # jnp.maximum's care for NaN keeps a CPU from vectorising it


def _total(strongest_mw: list[Array], least: int) -> Array:
    """Their sum, or -inf where there are fewer than `least`."""
    optional_mw = [_larger(power_mw, 0) for power_mw in strongest_mw[least:]]
    return sum(strongest_mw[1:least] + optional_mw, strongest_mw[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PowerRule:
    """Blocks a colour that would complete a hyperedge of up to `q` interferers."""

    victims: Victims
    q: int | str = dataclasses.field(metadata={"static": True})

    def start(self, padded_colours: int) -> _Memory:
        nothing = jnp.full_like(self.victims.limit_mw, -jnp.inf)
        # One spare colour takes what is recorded for unserved links.
        ranks = self.q if isinstance(self.q, int) else 2
        table = jnp.broadcast_to(nothing, (padded_colours + 1, ranks, len(nothing)))
        return _Memory(self.victims.power_mw.T, table, nothing)

    def open_to(self, memory: _Memory, colour: Array, x: Array, available: bitset.Set) -> Array:
        is_broken = self.victims.are_broken_by(memory.interference_mw + at(memory.coupling_mw, x))
        return available & ~bitset.set_of(colour, is_broken, len(available))

    def _with(self, held_mw: Float[Array, "ranks links"], new_mw: Array) -> Array:
        is_top = indices(len(held_mw))[:, None] == 0
        above_mw, new_mw = jnp.roll(held_mw, 1, axis=0), new_mw[None, :]
        if self.q == "all":
            total_mw = jnp.where(held_mw < 0, new_mw, held_mw + _larger(new_mw, 0))
            return jnp.where(
                is_top, total_mw, jnp.where((above_mw >= 0) & (new_mw >= 0), 0, held_mw)
            )
        return _larger(held_mw, jnp.where(is_top | (above_mw > new_mw), new_mw, above_mw))

    def record(
        self, memory: _Memory, chosen: Array, colour: Array, x: Array
    ) -> tuple[_Memory, Array]:
        row = chosen - UNSERVED
        new_mw = put(at(memory.coupling_mw, x), x, -jnp.inf)
        table = update(
            memory.strongest_mw, (row, None, None), lambda held: self._with(held, new_mw)
        )
        strongest_mw = list(at(table, row))
        shares = (colour == chosen) & (chosen != UNSERVED)
        interference_mw = jnp.where(shares, _total(strongest_mw[:-1], 1), memory.interference_mw)
        closed_to = self.victims.are_broken_by(_total(strongest_mw, 2))
        return _Memory(memory.coupling_mw, table, interference_mw), closed_to


def _no_members(padded_colours: int, words: int) -> Array:
    """Each colour's set of links, after a spare row for the unserved."""
    return jnp.zeros((padded_colours + 1, words), jnp.uint32)


def _joined(members: Array, chosen: Array, x: Array) -> tuple[Array, bitset.Set]:
    """The members of every colour once x has its own, and those of that one."""
    members = update(members, (chosen + 1, None), bitset.only(x, members.shape[1]).__or__)
    return members, at(members, chosen + 1)


class _StoredRule(NamedTuple):
    """The weak rule at Q = 2. A colour closes to the neighbours of its members in a link graph."""

    graphs: StoredGraphs

    def start(self, padded_colours: int) -> Array:
        return _no_members(padded_colours, self.graphs.tables.shape[1])

    def open_to(self, members: Array, colour: Array, x: Array, available: bitset.Set) -> Array:
        return available

    def record(self, members: Array, chosen: Array, colour: Array, x: Array) -> tuple[Array, Array]:
        members, own = _joined(members, chosen, x)
        return members, bitset.is_occupied(at(self.graphs.tables, x) & own[:, None])


class _HubRule(NamedTuple):
    """The weak rule at Q = 2. A link cannot take a colour that both ends of a spoke have.

    It remembers each colour's members, and the links that do not have a colour to themselves.
    """

    graphs: ImpliedGraphs

    def start(self, padded_colours: int) -> tuple[Array, bitset.Set]:
        members = _no_members(padded_colours, len(self.graphs.strong))
        return members, members[0]

    def open_to(self, memory: Any, colour: Array, x: Array, available: bitset.Set) -> Array:
        members, sharing = memory

        def without_blocked(hub: Array, available: bitset.Set) -> bitset.Set:
            own = at(colour, hub)
            others = at(members, own + 1) & ~bitset.only(hub, len(sharing))
            is_blocked = bitset.is_occupied(self.graphs.spokes(x, hub) & others)
            return available & ~bitset.only(jnp.where(is_blocked, own, UNSERVED), len(available))

        return bitset.for_each(self.graphs.hubs(x) & sharing, without_blocked, available)

    def record(self, memory: Any, chosen: Array, colour: Array, x: Array) -> tuple[Any, None]:
        members, own = _joined(memory[0], chosen, x)
        is_shared = (bitset.count(own) > 1) & (chosen != UNSERVED)
        return (members, jnp.where(is_shared, memory[1] | own, memory[1])), None


def weak_rule(victims: Victims, graphs: LinkGraphs, q: int | str) -> Rule:
    """The rule for hyperedges of up to `q` interferers."""
    if q != 2:
        return PowerRule(victims, q)
    return _StoredRule(graphs) if isinstance(graphs, StoredGraphs) else _HubRule(graphs)
