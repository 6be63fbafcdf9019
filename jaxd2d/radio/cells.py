"""Goes between a network's links and each cell's own.

A network has all its UEs first, cell by cell, and then its pairs, cell by cell. A cell alone has
its UEs and then its pairs.
"""

import dataclasses
import functools
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxd2d.kernels.arrays import at, indices, int32, lookup
from jaxd2d.kernels.native import apart
from jaxd2d.options.settings import PER_LINK, Settings, runs_of
from jaxd2d.radio.drop import Drop, PaddedSize, Size, cell_of, size_in


def is_per_cell(drop: Drop, settings: Settings) -> bool:
    """Whether the drop has several cells, each of which allocates alone."""
    return runs_of(drop.cells, settings) > 1


def places_in_cells(size: Size, cells: int, padded_links: int) -> tuple[Array, Array]:
    """Each link's cell, and its index among that cell's links."""
    link, own = indices(padded_links), size.of_cell(cells)
    cell = cell_of(link, size, cells)
    before = jnp.where(
        link < size.cellular, cell * own.cellular, size.cellular + cell * own.pairs - own.cellular
    )
    return cell, link if cells == 1 else link - before


class Membership(NamedTuple):
    """Which of a network's links each cell has. Both kinds of array are padded."""

    members: Int[Array, "cells cell_links"]  # -1 for padding
    position: Int[Array, " links"]  # in `members`, flattened; -1 for padding

    @classmethod
    def of(cls, size: Size, padded: PaddedSize) -> Self:
        """For a network of this size."""
        own, width = size.of_cell(padded.cells), padded.of_cell.links
        cell, link = indices(padded.cells)[:, None], indices(width)[None, :]
        pair = size.cellular + cell * own.pairs + link - own.cellular
        members = jnp.where(link < own.cellular, cell * own.cellular + link, pair)
        cell, index = places_in_cells(size, padded.cells, padded.links)
        is_present = indices(padded.links) < size.cellular + size.pairs
        members = jnp.where(link < own.cellular + own.pairs, members, -1)
        return cls(*apart((int32(members), int32(jnp.where(is_present, cell * width + index, -1)))))

    @classmethod
    def in_drop(cls, drop: Drop) -> Self:
        """For a drop's network."""
        return cls.of(size_in(drop), _padding_of(drop))

    def split(self, values: Any) -> Array:
        """`[cells, cell links]` from a value for each link, with zeros for padding."""
        found = lookup(jnp.pad(jnp.asarray(values), (0, 1)), self.members)
        return jnp.where(self.members >= 0, found, 0)

    def joined(self, values: Array, fill: int = 0) -> Array:
        """A value for each link, from `[cells, cell links]`."""
        return jnp.where(self.position >= 0, lookup(values.reshape(-1), self.position), fill)

    def blocks(self, matrices: Array) -> Array:
        """Each cell's own part of `[..., rx, tx]`, with the cells on a new first axis."""
        links, flat = matrices.shape[-1], lax.collapse(matrices, matrices.ndim - 2)
        flat = flat if links else jnp.zeros((*flat.shape[:-1], 1), flat.dtype)
        rx, tx = self.members[:, :, None], self.members[:, None, :]
        found = jnp.take(flat, rx * links + tx, axis=-1, mode="clip")
        is_path = jnp.broadcast_to((rx >= 0) & (tx >= 0), found.shape)
        return jnp.moveaxis(jnp.where(is_path, found, 0), -3, 0)


def _padding_of(drop: Drop) -> PaddedSize:
    return PaddedSize(drop.padded_links, drop.padded_channels, drop.most_links, cells=drop.cells)


@functools.singledispatch
def cell_drops(drop: Drop) -> Drop:
    """The padded drop that each cell would be alone. Every leaf starts with an axis of cells."""
    membership, own = Membership.in_drop(drop), size_in(drop).of_cell(drop.cells)
    by_channel, full_mw = drop.channel_power_mw, drop.full_power_mw

    def for_each(value: Any) -> Array:
        return jnp.broadcast_to(value, (drop.cells,))

    return dataclasses.replace(
        drop,
        power_mw=membership.blocks(drop.power_mw),
        noise_mw=for_each(drop.noise_mw),
        cellular=for_each(int32(own.cellular)),
        links=for_each(int32(own.cellular + own.pairs)),
        channels=for_each(int32(own.channels)),
        most_links=drop.most_links // drop.cells,
        channel_power_mw=None if by_channel is None else membership.blocks(by_channel),
        known=drop.known and cell_drops(drop.known),
        full_power_mw=None if full_mw is None else membership.split(full_mw),
        cells=1,
    )


def cell_settings(settings: Settings, cell: Array | int, membership: Membership) -> Settings:
    """The settings with one cell's part of each list over the links."""

    def part(values: Any) -> Any:
        is_tuple, links = isinstance(values, tuple), len(values) // len(membership.members)
        own = at(membership.split(values), cell)[:links]
        return tuple(own) if is_tuple else own

    given = {name: getattr(settings, name) for name in PER_LINK}
    return settings.unchecked(**{k: part(v) for k, v in given.items() if v is not None})


def each_cell(drop: Drop, settings: Settings) -> Iterator[tuple[Drop, Settings]]:
    """For a drop without padding, each cell's own drop and settings, in the same form."""
    drops, membership = cell_drops(drop), Membership.in_drop(drop)
    size = Size(*map(int, size_in(drop))).of_cell(drop.cells)
    for cell in range(drop.cells):
        own = jax.tree.map(itemgetter(cell), drops)
        yield own.trimmed(size), cell_settings(settings, cell, membership)


def ues_by_cell(drop: Drop) -> Bool[Array, "cells links"]:
    """Which links are each cell's UEs. No two in one row may share a channel."""
    if drop.cells == 1:
        return drop.is_cellular[None, :]
    return drop.is_cellular[None, :] & (drop.cell[None, :] == indices(drop.cells)[:, None])
