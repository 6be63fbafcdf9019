"""How links are counted, numbered and padded.

A network has all its UEs first, cell by cell, and then its pairs, cell by cell. A cell alone has
its UEs and then its pairs. Cells are of one size, so a link's cell follows from its number.
"""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxd2d.kernels.arrays import AnyArray, Count, at, indices, int32, lookup
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import PER_LINK, Settings


class Size(NamedTuple):
    """The UEs and the pairs of all the cells, and K. They may be traced."""

    cellular: Count
    pairs: Count
    channels: Count

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """A scenario's, as plain ints."""
        return cls(scenario.all_cellular, scenario.cells * scenario.pairs, scenario.channels)

    @property
    def links(self) -> Count:
        """V."""
        return self.cellular + self.pairs

    def of_cell(self, cells: int) -> "Size":
        """N, M and K."""
        return Size(self.cellular // cells, self.pairs // cells, self.channels)


def _rounded(count: int) -> int:
    """32, 64, 96, 128, 192, 256, 320 and so on, four to a doubling."""
    step = 32 if count <= 128 else max(64, 1 << (count - 1).bit_length() - 3)
    return max(-(-count // step), 1) * step


class Shape(NamedTuple):
    """The lengths of a program's arrays. Many sizes are padded to one, and so share a program."""

    links: int
    channels: int
    most_links: int  # a bound on V, tighter where the work grows exponentially with it
    channel_gains: int = 0  # where each channel has its own; these are too large to pad as far
    cells: int = 1
    receivers: int = 0  # with each eNB once, where the size is fixed; or else as many as `links`

    @classmethod
    def padded(cls, size: Size, is_selective: bool = False, cells: int = 1) -> Self:
        """The one that serves this size, among others."""
        channels = _rounded(size.channels)
        step = 2 if size.channels <= 4 else 8 if size.channels <= 32 else channels
        gains = -(-size.channels // step) * step if is_selective else 0
        most_links = cells * _rounded(size.links // cells)
        return cls(_rounded(size.links), channels, most_links, gains, cells)

    @classmethod
    def exact(cls, size: Size, is_selective: bool = False, cells: int = 1) -> Self:
        """The one without padding."""
        return cls(size.links, size.channels, size.links, size.channels * is_selective, cells)

    @property
    def of_cell(self) -> "Shape":
        """The lengths for one of the cells, which has its share of `most_links`."""
        most_links = self.most_links // self.cells
        return self._replace(links=whole_words(most_links), most_links=most_links, cells=1)

    def fitted(self, array: Array) -> Array:
        """`[tx]`, `[rx, tx]` or `[channel, rx, tx]`, padded with zeros or cut to these lengths."""
        lengths = (self.channel_gains or len(array), self.links, self.links)[-array.ndim :]
        if any(length < held for length, held in zip(lengths, array.shape, strict=True)):
            array = array[tuple(map(slice, lengths))]
        if lengths != array.shape:
            array = jnp.pad(array, [(0, x - y) for x, y in zip(lengths, array.shape, strict=True)])
        return array


def cell_of(link: AnyArray, size: Size, cells: int, arrays: ModuleType = jnp) -> AnyArray:
    """The cell of each of these links, in NumPy or in JAX. Padding is in the last."""
    cell: AnyArray = arrays.zeros_like(link)
    if cells > 1:
        is_cellular = link < size.cellular
        among = arrays.where(is_cellular, link, link - size.cellular)
        count = arrays.maximum(arrays.where(is_cellular, size.cellular, size.pairs), 1)
        # In floats, since a CPU divides integers one at a time. The half keeps rounding harmless.
        place = (among.astype("float32") + 0.5) * cells / count.astype("float32")
        cell = arrays.minimum(place.astype(link.dtype), cells - 1)
    return cell


def link_cells(scenario: Scenario) -> np.ndarray:
    """Each link's cell, on the host."""
    cell = np.arange(scenario.cells, dtype=np.int32)
    return np.concatenate([cell.repeat(scenario.cellular), cell.repeat(scenario.pairs)])


def places_in_cells(size: Size, cells: int, padded_links: int) -> tuple[Array, Array]:
    """Each link's cell, and its index among that cell's links."""
    link, in_cell = indices(padded_links), size.of_cell(cells)
    cell = cell_of(link, size, cells)
    before = jnp.where(
        link < size.cellular,
        cell * in_cell.cellular,
        size.cellular + cell * in_cell.pairs - in_cell.cellular,
    )
    return cell, link if cells == 1 else link - before


class Membership(NamedTuple):
    """Which of a network's links each cell has. Both kinds of array are padded."""

    members: Int[Array, "cells cell_links"]  # -1 for padding
    position: Int[Array, " links"]  # in `members`, flattened; -1 for padding

    @classmethod
    def of(cls, size: Size, shape: Shape) -> Self:
        """For a network of this size."""
        in_cell, width = size.of_cell(shape.cells), shape.of_cell.links
        cell, link = indices(shape.cells)[:, None], indices(width)[None, :]
        pair = size.cellular + cell * in_cell.pairs + link - in_cell.cellular
        members = jnp.where(link < in_cell.cellular, cell * in_cell.cellular + link, pair)
        members = jnp.where(link < in_cell.links, members, -1)
        cell, index = places_in_cells(size, shape.cells, shape.links)
        position = jnp.where(indices(shape.links) < size.links, cell * width + index, -1)
        return cls(*apart((int32(members), int32(position))))

    def split(self, values: ArrayLike) -> Array:
        """`[cells, cell links]` from a value for each link, with zeros for padding."""
        by_cell = lookup(jnp.pad(jnp.asarray(values), (0, 1)), self.members)
        return jnp.where(self.members >= 0, by_cell, 0)

    def joined(self, values: Array, fill: int = 0) -> Array:
        """A value for each link, from `[cells, cell links]`."""
        return jnp.where(self.position >= 0, lookup(values.reshape(-1), self.position), fill)

    def blocks(self, matrices: Array) -> Array:
        """Each cell's part of `[..., rx, tx]`, with the cells on a new first axis."""
        links, flat = matrices.shape[-1], lax.collapse(matrices, matrices.ndim - 2)
        flat = flat if links else jnp.zeros((*flat.shape[:-1], 1), flat.dtype)
        rx, tx = self.members[:, :, None], self.members[:, None, :]
        paths = jnp.take(flat, rx * links + tx, axis=-1, mode="clip")
        is_path = jnp.broadcast_to((rx >= 0) & (tx >= 0), paths.shape)
        return jnp.moveaxis(jnp.where(is_path, paths, 0), -3, 0)

    def settings_in(self, cell: Count, settings: Settings) -> Settings:
        """The settings with one cell's part of each list over the links."""
        parts: dict[str, object] = {}
        for name in PER_LINK:
            if (values := vars(settings).get(name)) is not None:
                part = at(self.split(values), cell)[: len(values) // len(self.members)]
                parts[name] = tuple(part) if isinstance(values, tuple) else part
        return settings.unchecked(**parts)
