"""The ends of the paths that are to be drawn, and arrays over those paths."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import at, indices, int32
from jaxd2d.backend.native import apart
from jaxd2d.backend.rows import Repeats, row_by_row
from jaxd2d.radio.drop import Size
from jaxd2d.radio.placement import Positions, link_ids


class End(NamedTuple):
    """One end of one link or of many."""

    x_m: Array
    y_m: Array
    number: Array  # which the random numbers of its paths are addressed by


class Devices(NamedTuple):
    """The links of some cells: a whole network, or one cell of it."""

    tx: End
    rx: End
    size: Size
    cells: int

    @classmethod
    def at(cls, positions: Positions, size: Size, cells: int) -> Self:
        """A whole network."""
        ids = apart(link_ids(size, cells, len(positions.tx_m)))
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
