"""Links that go back and forth along straight lines, each within its cell."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.kernels.arrays import at, indices, int32
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.rows import sum_of_rows
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.hexagons import reach_m, sites_m
from jaxd2d.radio.placement import Antennas, Devices, Positions, in_ring, link_ids
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms
from jaxd2d.radio.shape import Size, cell_of


def stride_m(scenario: Scenario) -> float:
    """How far a link moves in a slot."""
    return scenario.speed_kmh * scenario.slot_ms / 3600


def _is_shared(first: Int[Array, " links"]) -> Bool[Array, " links"]:
    """Whether another link has the same end, from one side of `Antennas`."""
    link = indices(len(first))

    def of_others(other: Array) -> Array:
        return int32((first == at(first, other)) & (link != other))

    return sum_of_rows(of_others, int32(0), int32(len(first)), first) > 0


class Motion(NamedTuple):
    """A place is kept as a count of strides, since float32 would misjudge a sum of millimetres.

    A pair's two ends move together. An eNB stays, and so does an antenna that pairs share, which
    is a base station too.
    """

    start: Positions
    heading: Float[Array, "links 2"]  # of length 1
    is_tx_still: Bool[Array, " links"] | None  # None if none can be
    is_rx_still: Bool[Array, " links"]
    earlier_m: Float[Array, " links"]  # along the heading, when the speed last changed
    stride_m: Float[Array, ""]
    strides: Int[Array, " links"]  # since then
    sense: Int[Array, " links"]  # of the next one: 1 or -1

    @classmethod
    def starting(
        cls, key: KeyWords, devices: Devices, start: Positions, antennas: Antennas | None
    ) -> Self:
        """Each link is given a uniform direction."""
        ids, link, ues = devices.tx.number, indices(len(start.tx_m)), devices.size.cellular
        is_tx_still, is_rx_still = None, link < ues
        if antennas:
            is_tx_still = _is_shared(antennas.tx) & (antennas.tx >= ues)
            is_rx_still |= _is_shared(antennas.rx)
            ids = jnp.where(is_tx_still, link_ids(devices.size, devices.cells, len(link))[0], ids)
        uniform, zeros = uniforms(key, Stream.HEADING, 0, ids), jnp.zeros_like(start.tx_m[:, 0])
        heading = in_ring(uniform, 0.0, 1.0, "edge", int32(0), devices.links)
        heading = jnp.where(link[:, None] < devices.links, heading, 0).astype(zeros.dtype)
        at_rest = zeros, jnp.zeros((), zeros.dtype), jnp.zeros_like(ids), jnp.ones_like(ids)
        return cls(start, heading, is_tx_still, is_rx_still, *at_rest)

    @property
    def are_still(self) -> tuple[Array | None, Array]:
        """Which transmitters stay where they are, and which receivers."""
        return self.is_tx_still, self.is_rx_still

    def _gone_m(self, strides: Array) -> Float[Array, "links 2"]:
        since_m = strides[:, None].astype(self.heading.dtype) * (self.stride_m * self.heading)
        return since_m + self.earlier_m[:, None] * self.heading

    def positions(self) -> Positions:
        """Where the links are now."""
        gone_m = self._gone_m(self.strides)
        ways_m = (gone_m if x is None else jnp.where(x[:, None], 0, gone_m) for x in self.are_still)
        return apart(Positions(*map(jnp.add, self.start, ways_m)))

    def _at_stride(self, stride_m: Array) -> Self:
        is_new = stride_m != self.stride_m
        counted_m = self.strides.astype(stride_m.dtype) * self.stride_m
        earlier_m = jnp.where(is_new, self.earlier_m + counted_m, self.earlier_m)
        strides = jnp.where(is_new, 0, self.strides)
        return self._replace(stride_m=stride_m, earlier_m=earlier_m, strides=strides)

    def moved(self, scenario: Scenario, size: Size) -> Self:
        """A slot later. A link whose transmitter would leave its cell stays, and turns round.

        If the transmitter is still, that goes for the receiver. For a link that started outside,
        the cell is stretched to take that place in.
        """
        now = self._at_stride(jnp.asarray(stride_m(scenario), self.stride_m.dtype))
        start_m, ahead = now.start.tx_m, now.strides + now.sense
        if now.is_tx_still is not None:
            start_m = jnp.where(now.is_tx_still[:, None], now.start.rx_m, start_m)
        if scenario.cells > 1:
            start_m -= sites_m(scenario, cell_of(indices(len(ahead)), size, scenario.cells))

        def radii_m(place_m: Array) -> tuple[Array, Array]:
            x_m, y_m = place_m[:, 0], place_m[:, 1]
            inner_m = jnp.sqrt(x_m**2 + y_m**2)
            return inner_m, inner_m if scenario.cells == 1 else reach_m(x_m, y_m)

        first_inner_m, first_outer_m = radii_m(start_m)
        inner_m, outer_m = radii_m(start_m + now._gone_m(ahead))
        is_inside = inner_m >= jnp.minimum(scenario.inner_radius_m, first_inner_m)
        is_inside &= outer_m <= jnp.maximum(scenario.cell_radius_m, first_outer_m)
        is_free = apart(is_inside | (ahead == 0))  # whatever the rounding, it can go home
        return now._replace(
            strides=jnp.where(is_free, ahead, now.strides),
            sense=jnp.where(is_free, now.sense, -now.sense),
        )
