"""A network's drop without most of the paths between its cells.

Cells that allocate alone need their own paths, and rates need the paths between links that share a
channel. Random numbers are addressed by path, so these come out as they do in the whole drop.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import indices, lookup
from jaxd2d.kernels.groups import sums_over_sharers
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import each_of
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.cells import Membership, cell_drops
from jaxd2d.radio.devices import Devices, End, placed
from jaxd2d.radio.drop import Drop, PaddedSize, Size, register_drop
from jaxd2d.radio.fading import PathGains, path_gains, true_gains_into
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.powers import drop_at_full_power
from jaxd2d.radio.randomness import KeyWords
from jaxd2d.radio.rates import received_mw


class Radio(NamedTuple):
    """All that it takes to draw any path of a drop."""

    key: KeyWords
    scenario: Scenario
    tx: End
    rx: End


class CellGains(NamedTuple):
    """Each cell's own gains, on a first axis, and the means to draw the others."""

    gains: PathGains
    radio: Radio


@kernel
def _cell_gains(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, *, padded: PaddedSize
) -> tuple[PathGains, tuple[End, End]]:
    positions, antennas = placed(key, scenario, size, given, padded.links)
    devices = Devices.at(positions, size, padded.cells, antennas)
    ends, own_size = apart((devices.tx, devices.rx)), size.of_cell(padded.cells)

    def in_cell(own: tuple[End, End]) -> PathGains:
        return path_gains(key, scenario, Devices(*apart(own), own_size, 1), padded.channel_gains)

    return each_of(in_cell, jax.tree.map(Membership.of(size, padded).split, ends)), ends


def draw_cells(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, padded: PaddedSize
) -> CellGains:
    """Placement, unless the positions are `given`, and the paths within each cell."""
    gains, ends = _cell_gains(key, scenario, size, given, padded=padded)
    return CellGains(gains, Radio(key, scenario, *ends))


@dataclasses.dataclass(frozen=True)
class SparseDrop(Drop):
    """It can be allocated cell by cell, and scored. Its matrices have one row: their diagonal."""

    own_cells: Any = None  # what `cell_drops` gives
    radio: Any = None

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        return self.power_mw[0]


register_drop(SparseDrop)


def sparse_drop(drawn: CellGains, scenario: Scenario, size: Size, padded: PaddedSize) -> SparseDrop:
    """`drop_at_full_power`, from each cell's own gains."""
    membership, width = Membership.of(size, padded), padded.of_cell.links
    own_size = size.of_cell(padded.cells)

    def in_cell(gains: PathGains) -> Drop:
        return drop_at_full_power(gains, scenario, own_size, padded.of_cell)

    def diagonals(blocks: Array) -> Array:
        if blocks.ndim > 3:
            return jax.vmap(diagonals, in_axes=1)(blocks)
        return membership.joined(blocks.reshape(padded.cells, -1)[:, :: width + 1])[None, :]

    def joined(cells: Any, **more: Any) -> SparseDrop:
        by_channel = cells.channel_power_mw
        return SparseDrop(
            power_mw=diagonals(cells.power_mw),
            noise_mw=cells.noise_mw[0],
            cellular=cells.cellular[0] * padded.cells,
            links=cells.links[0] * padded.cells,
            channels=cells.channels[0],
            padded_channels=padded.channels,
            most_links=padded.most_links,
            channel_power_mw=None if by_channel is None else diagonals(by_channel),
            known=cells.known and joined(cells.known),
            full_power_mw=membership.joined(cells.full_power_mw),
            cells=padded.cells,
            **more,
        )

    own_cells = jax.vmap(in_cell)(drawn.gains)
    return joined(own_cells, own_cells=own_cells, radio=drawn.radio)


@cell_drops.register
def _own_cells(drop: SparseDrop) -> Any:
    return drop.own_cells


@kernel
def _interference_mw(
    radio: Radio, channel: Array, is_enb: Array, sent_mw: Array, *, padded_channels: int
) -> Float[Array, " links"]:
    def heard_mw(own: tuple[End, Array, Array], others: tuple[End, Array]) -> Array:
        (rx, k, is_enb), (tx, tx_mw) = own, others
        return true_gains_into(radio.key, radio.scenario, is_enb, rx, tx, k) * tx_mw

    ends = (radio.rx, channel, is_enb), (radio.tx, sent_mw)
    return sums_over_sharers(heard_mw, *ends, channel, padded_channels)


@received_mw.register
def _received_mw(drop: SparseDrop, channel: Array, share: Array | None) -> tuple[Array, Array]:
    assert drop.full_power_mw is not None
    signal_mw, sent_mw, links = drop.signal_mw, drop.full_power_mw, drop.padded_links
    if drop.channel_power_mw is not None:
        own = jnp.maximum(channel, 0) * links + indices(links)
        signal_mw = lookup(drop.channel_power_mw.reshape(-1), own)
    if share is not None:
        signal_mw, sent_mw = signal_mw * share, sent_mw * share
    # A user's allocator may name a channel that does not exist, which is refused afterwards.
    channel, padded = jnp.minimum(channel, drop.channels - 1), drop.padded_channels
    given = drop.radio, channel, drop.is_cellular, sent_mw
    return signal_mw, _interference_mw(*given, padded_channels=padded)
