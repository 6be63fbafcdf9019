"""Links that go back and forth along straight lines, each within its cell."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxd2d.backend.arrays import indices, int32
from jaxd2d.backend.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.doppler import stride_m
from jaxd2d.radio.drop import Size, cell_of
from jaxd2d.radio.hexagons import reach_m, sites_m
from jaxd2d.radio.placement import Positions, in_ring, link_ids
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms


class Motion(NamedTuple):
    """A place is kept as a count of strides, since float32 would misjudge a sum of millimetres."""

    start: Positions
    stride_m: Float[Array, "links 2"]
    strides: Int[Array, " links"]  # from the start
    sense: Int[Array, " links"]  # of the next one: 1 or -1

    @classmethod
    def starting(cls, key: KeyWords, scenario: Scenario, size: Size, start: Positions) -> Self:
        """Each link is given a uniform direction."""
        ids, _ = link_ids(size, scenario.cells, len(start.tx_m))
        uniform, links = uniforms(key, Stream.HEADING, 0, ids), size.cellular + size.pairs
        each_m = in_ring(uniform, 0.0, stride_m(scenario), "edge", int32(0), links)
        each_m = jnp.where(indices(len(ids))[:, None] < links, each_m, 0)
        return cls(start, each_m.astype(start.tx_m.dtype), jnp.zeros_like(ids), jnp.ones_like(ids))

    def _gone_m(self, strides: Array) -> Float[Array, "links 2"]:
        return strides[:, None].astype(self.stride_m.dtype) * self.stride_m

    def positions(self, size: Size) -> Positions:
        """A pair's two ends move together, and an eNB stays."""
        (tx_m, rx_m), gone_m = self.start, self._gone_m(self.strides)
        is_cellular = indices(len(tx_m)) < size.cellular
        return apart(Positions(tx_m + gone_m, rx_m + jnp.where(is_cellular[:, None], 0, gone_m)))

    def moved(self, scenario: Scenario, size: Size) -> Self:
        """A slot later. A link whose transmitter would leave its cell stays, and turns round.

        For a link that started outside, the cell is stretched to take that place in.
        """
        start_m, ahead = self.start.tx_m, self.strides + self.sense
        if scenario.cells > 1:
            start_m -= sites_m(scenario, cell_of(indices(len(ahead)), size, scenario.cells))

        def radii_m(place_m: Array) -> tuple[Array, Array]:
            x_m, y_m = place_m[:, 0], place_m[:, 1]
            inner_m = jnp.sqrt(x_m**2 + y_m**2)
            return inner_m, inner_m if scenario.cells == 1 else reach_m(x_m, y_m)

        first_inner_m, first_outer_m = radii_m(start_m)
        inner_m, outer_m = radii_m(start_m + self._gone_m(ahead))
        is_inside = inner_m >= jnp.minimum(scenario.inner_radius_m, first_inner_m)
        is_inside &= outer_m <= jnp.maximum(scenario.cell_radius_m, first_outer_m)
        is_free = apart(is_inside | (ahead == 0))  # whatever the rounding, it can go home
        return self._replace(
            strides=jnp.where(is_free, ahead, self.strides),
            sense=jnp.where(is_free, self.sense, -self.sense),
        )
