"""The weak rule for a drop, straight from its powers.

A colour class holds a hyperedge exactly when some member's Q strongest interferers, two at the
least, put its SIR under eta. So colouring needs no list of hyperedges, whatever Q is.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.arrays import at, indices, update
from jaxd2d.hypergraph.conflicts import Victims
from jaxd2d.radio.drop import UNSERVED


class _Memory(NamedTuple):
    # The strongest powers that each link gets from each colour's holders, in falling order, and
    # -inf where there are too few. With no cap on Q: their sum, and 0 once there are two.
    strongest_mw: Float[Array, "colours ranks links"]
    # For each coloured link, what a newcomer's power would be added to; -inf while it is alone.
    borne_mw: Float[Array, " links"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeakRule:
    """Blocks a colour that would complete a hyperedge of up to `q` interferers."""

    victims: Victims
    q: int | str = dataclasses.field(metadata={"static": True})

    def _power_from(self, x: Array) -> Array:
        return at(self.victims.power_mw, x, axis=1)

    def start(self, colour_slots: int) -> _Memory:
        nothing = jnp.full_like(self.victims.signal_mw, -jnp.inf)
        ranks = self.q if isinstance(self.q, int) else 2
        # One spare colour takes what is recorded for unserved links.
        return _Memory(jnp.broadcast_to(nothing, (colour_slots + 1, ranks, len(nothing))), nothing)

    def blockers(self, memory: _Memory, colour: Array, x: Array) -> Array:
        return self.victims.are_broken_by(memory.borne_mw + self._power_from(x))

    def _with(self, strongest_mw: Array, new_mw: Array) -> Array:
        if self.q == "all":
            total_mw, _ = strongest_mw
            is_second = (total_mw >= 0) & (new_mw >= 0)
            total_mw = jnp.where(total_mw < 0, new_mw, total_mw + jnp.maximum(new_mw, 0))
            return jnp.stack([total_mw, jnp.where(is_second, 0, strongest_mw[1])])
        merged_mw = []
        for held_mw in strongest_mw:
            merged_mw.append(jnp.maximum(held_mw, new_mw))
            new_mw = jnp.minimum(held_mw, new_mw)
        return jnp.stack(merged_mw)

    def record(self, memory: _Memory, colour: Array, x: Array) -> tuple[_Memory, Array]:
        chosen = at(colour, x)
        row = chosen - UNSERVED
        new_mw = jnp.where(indices(len(colour)) == x, -jnp.inf, self._power_from(x))
        table_mw = update(memory.strongest_mw, (row, None, None), lambda s: self._with(s, new_mw))
        strongest_mw = list(at(table_mw, row))
        shares = (colour == chosen) & (chosen != UNSERVED)
        borne_mw = jnp.where(shares, _total(strongest_mw[:-1], 1), memory.borne_mw)
        return _Memory(table_mw, borne_mw), self.victims.are_broken_by(_total(strongest_mw, 2))


def _total(strongest_mw: list[Array], least: int) -> Array:
    """Their sum, or -inf where there are fewer than `least`."""
    optional_mw = [jnp.maximum(power_mw, 0) for power_mw in strongest_mw[least:]]
    return sum(strongest_mw[1:least] + optional_mw, strongest_mw[0])
