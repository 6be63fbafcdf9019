"""Where devices stand, and the ends of the paths between them. The first eNB is at the origin."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.kernels.arrays import at, indices, int32, lookup
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.rows import Repeats, changed_rows, entry_by_entry, first_equal, row_by_row
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.hexagons import in_hexagon, sites_m
from jaxd2d.radio.path_loss import has_user_path_loss
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms
from jaxd2d.radio.shape import Size, cell_of, places_in_cells


class Positions(NamedTuple):
    """(x, y) of each link's transmitter and receiver, in metres."""

    tx_m: Float[Array, "*batch links 2"]
    rx_m: Float[Array, "*batch links 2"]


def padded_positions(positions: Positions, padded_links: int) -> Positions:
    """The same, with the padding at the origin."""
    return Positions(*(jnp.pad(x, [(0, padded_links - len(x)), (0, 0)]) for x in positions))


def link_ids(size: Size, cells: int, padded_links: int) -> tuple[Array, Array]:
    """Numbers for each link's transmitter and receiver, which stay as they are if N or M grows.

    Draws are addressed by them, so the points of a sweep over N or M share their devices. The UEs
    of a cell have one receiver, and those come first.
    """
    (cell, index), cellular = places_in_cells(size, cells, padded_links), size.cellular // cells
    tx = jnp.where(index < cellular, 2 * index, 2 * (index - cellular) + 1)
    return tx * cells + cell, jnp.maximum(index - cellular + 1, 0) * cells + cell


def in_ring(
    uniform: tuple[Array, Array], inner_m: float, outer_m: float, uniform_in: str, *wanted: Array
) -> Array:
    """Places for the links from `wanted[0]` to before `wanted[1]`."""
    share, turn = uniform
    if uniform_in == "area":
        radius_m = jnp.sqrt(inner_m**2 + share * (outer_m**2 - inner_m**2))
    elif uniform_in == "edge":
        radius_m = outer_m + 0 * share
    else:
        radius_m = inner_m + share * (outer_m - inner_m)
    cos, sin = entry_by_entry((jnp.cos, jnp.sin), 2 * math.pi * turn, *wanted)
    return jnp.stack([radius_m * cos, radius_m * sin], axis=-1)


def place(key: KeyWords, scenario: Scenario, size: Size, padded_links: int) -> Positions:
    """Transmitters in their cells, and each pair's receiver around its transmitter."""
    cellular, links = size.cellular, size.cellular + size.pairs
    if has_user_path_loss(scenario):  # which sees the padding's paths too
        links = padded_links
    ids, _ = link_ids(size, scenario.cells, padded_links)
    uniform, enb_m = uniforms(key, Stream.TRANSMITTER, 0, ids), jnp.zeros(())
    if scenario.cells == 1:
        radii_m = scenario.inner_radius_m, scenario.cell_radius_m
        tx_m = in_ring(uniform, *radii_m, str(scenario.placement), int32(0), links)
    else:
        enb_m = sites_m(scenario, cell_of(indices(padded_links), size, scenario.cells))
        tx_m = apart(enb_m + in_hexagon(uniform, scenario))
    offset_m = in_ring(
        uniforms(key, Stream.RECEIVER, 0, ids),
        0.0,
        scenario.pair_distance_m,
        scenario.pair_placement,
        cellular,
        links,
    )
    is_cellular = indices(padded_links) < cellular
    return Positions(tx_m, jnp.where(is_cellular[:, None], enb_m, tx_m + offset_m))


class End(NamedTuple):
    """One end of one link or of many."""

    x_m: Array
    y_m: Array
    number: Array  # which the random numbers of its paths are addressed by


class Antennas(NamedTuple):
    """Ends at one place are one antenna. For each link, the first link with the same such end."""

    tx: Int[Array, " links"]
    rx: Int[Array, " links"]

    @classmethod
    def at(cls, positions: Positions, size: Size) -> Self:
        """For places that the user gave. The built-in placement never takes one twice."""
        links = int32(size.cellular + size.pairs)
        return cls(*(first_equal(*apart((end_m[:, 0], end_m[:, 1])), links) for end_m in positions))


def placed(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, padded_links: int
) -> tuple[Positions, Antennas | None]:
    """The places `given` with their antennas, or else those of the built-in placement."""
    if given is None:
        return place(key, scenario, size, padded_links), None
    return given, Antennas.at(given, size)


class Devices(NamedTuple):
    """The links of some cells: a whole network, or one cell of it."""

    tx: End
    rx: End
    size: Size
    cells: int

    @classmethod
    def at(cls, positions: Positions, size: Size, cells: int, antennas: Antennas | None) -> Self:
        """A whole network. The ends of one antenna have one number, and so share their paths."""
        ids = list(apart(link_ids(size, cells, len(positions.tx_m))))
        if antennas:
            ids = apart([lookup(*pair) for pair in zip(ids, antennas, strict=True)])
        tx, rx = (
            End(end_m[:, 0], end_m[:, 1], number)
            for end_m, number in zip(positions, ids, strict=True)
        )
        return cls(tx, rx, size, cells)

    @property
    def links(self) -> Array:
        """How many are not padding."""
        return int32(self.size.cellular + self.size.pairs)

    @property
    def enb_rows(self) -> Repeats:
        """A cell's UEs share its eNB, so one of their rows stands for all."""
        return Repeats(int32(self.size.cellular), self.cells)

    def by_receiver(
        self, into: Callable[[Array, Array], Float[Array, "*channels tx"]], like: Array
    ) -> Float[Array, "*channels rx tx"]:
        """`into(row, receiver's number)` for every row, `like` this; zero past the last link."""
        link, links = indices(like.shape[-1]), self.links

        def row_of(row: Array) -> Array:
            is_path = jnp.broadcast_to((link < links) & (row < links), like[..., 0, :].shape)
            return jnp.where(is_path, into(row, at(self.rx.number, row)), 0).astype(like.dtype)

        return row_by_row(row_of, links, like, self.enb_rows)

    def changed_by_receiver(
        self, change: Callable[[Array, Array, Array], Array], array: Array, channels: int
    ) -> Array:
        """`change(a link, channel, row)` for each receiver and channel, where an eNB comes once.

        A CPU takes those one at a time, so that each stays in its fastest cache.
        """
        rows = self.enb_rows

        def changed(index: Array, part: Array) -> Array:
            rank, channel = lax.div(index, int32(channels)), lax.rem(index, int32(channels))
            return change(rows.row_at(rows.first_turn + rank), channel, part).astype(array.dtype)

        return changed_rows(changed, (self.links - rows.first_turn) * channels, array)
