"""Colours vertices in a given order, each with one of the colours still open to it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, set_at
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import unfused
from jaxd2d.radio.network import UNSERVED, Network
from jaxd2d.radio.randomness import KeyWords, Stream, pick, uniforms


class ColouringSize(NamedTuple):
    """How many vertices there are to colour, and with how many colours."""

    links: Any
    colours: Any


class Rule(Protocol):
    """What blocks colours beyond the edges. A rule is a pytree, with a memory of its own."""

    def start(self, padded_colours: int) -> Any:
        """The memory before anything is coloured."""

    def open_to(self, memory: Any, colour: Array, x: Array, available: bitset.Set) -> bitset.Set:
        """The colours that x can take, of those that have not been closed to it."""

    def record(self, memory: Any, chosen: Array, colour: Array, x: Array) -> tuple[Any, Any]:
        """The memory once x has its colour, and any vertices that this closes the colour to."""


class Chooser(Protocol):
    """What picks among the open colours. It too is a pytree with a memory."""

    def start(self, padded_links: int) -> Any:
        """The memory before anything is coloured."""

    def choose(
        self, memory: Any, colour: Array, x: Array, available: bitset.Set
    ) -> tuple[Any, Array]:
        """The memory once x has chosen, and its colour: UNSERVED only if none is available."""


class RandomColour(NamedTuple):
    """The paper's choice: uniform among the open colours."""

    key: KeyWords

    def start(self, padded_links: int) -> Array:
        return uniforms(self.key, Stream.COLOUR, 0, indices(padded_links))[0]

    def choose(
        self, uniform: Array, colour: Array, x: Array, available: bitset.Set
    ) -> tuple[Array, Array]:
        # With nothing available the rank is -1, and so is the colour.
        return uniform, unfused(
            lambda: bitset.nth(available, pick(at(uniform, x), bitset.count(available)))
        )


@kernel
def colour_in_order(
    chooser: Chooser,
    order: Array,
    edge: bitset.Table,
    rule: Rule | None,
    size: ColouringSize,
    *,
    padded_colours: int,
) -> Int[Array, " links"]:
    """Each vertex's colour, or UNSERVED where none was open."""
    every_colour = bitset.pack(indices(padded_colours) < size.colours)

    def colour_next(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, colour, closed, memory, choices = state
        x = at(order, step)
        available = every_colour & ~at(closed, x, axis=1)
        if rule is not None:
            available = rule.open_to(memory, colour, x, available)
        choices, chosen = chooser.choose(choices, colour, x, available)
        colour = set_at(colour, x, chosen)
        shut_out = bitset.neighbours_of(edge, x) != 0
        if rule is not None:
            memory, also = rule.record(memory, chosen, colour, x)
            shut_out = shut_out if also is None else shut_out | also
        closed = bitset.with_member(closed, shut_out, chosen)
        return step + 1, colour, closed, memory, choices

    start = (
        int32(0),
        jnp.full(len(order), UNSERVED, bitset.member_type(padded_colours)),
        jnp.zeros((len(every_colour), len(order)), jnp.uint32),
        None if rule is None else rule.start(padded_colours),
        chooser.start(len(order)),
    )
    return int32(lax.while_loop(lambda state: state[0] < size.links, colour_next, start)[1])


def colour_drop(
    chooser: Chooser, network: Network, order: Array, edge: bitset.Table, rule: Rule | None
) -> Int[Array, " links"]:
    """Colours a drop's links with its channels."""
    size = ColouringSize(network.links, network.channels)
    padded_colours = bitset.whole_words(network.shape.channels)
    return colour_in_order(chooser, order, edge, rule, size, padded_colours=padded_colours)
