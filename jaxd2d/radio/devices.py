"""The ends of the paths that are to be drawn, and arrays over those paths."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.kernels.arrays import at, indices, int32, lookup
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.rows import Repeats, changed_rows, first_equal, row_by_row
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.drop import Size
from jaxd2d.radio.placement import Positions, link_ids, place
from jaxd2d.radio.randomness import KeyWords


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
        return cls(*(first_equal(*apart((each[:, 0], each[:, 1])), links) for each in positions))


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
            ids = apart([lookup(*each) for each in zip(ids, antennas, strict=True)])
        tx, rx = (
            End(each[:, 0], each[:, 1], own) for each, own in zip(positions, ids, strict=True)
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
