"""A network without most of the paths between its cells.

Cells that allocate alone need the paths within each, and rates need those between links that share
a channel. Random numbers are addressed by path, so these come out as they do in the whole network.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import indices, lookup
from jaxd2d.kernels.channel_sums import sums_over_sharers
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import each_of
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.fading import PathGains, path_gains, true_gains_into
from jaxd2d.radio.network import Links, Network, at_full_power
from jaxd2d.radio.placement import Devices, End, Positions, placed
from jaxd2d.radio.randomness import KeyWords
from jaxd2d.radio.shape import Membership, Shape, Size


class UndrawnPaths(NamedTuple):
    """All that it takes to draw any path of a drop."""

    key: KeyWords
    scenario: Scenario
    tx: End
    rx: End


class CellGains(NamedTuple):
    """The gains within each cell, on a first axis, and the means to draw the others."""

    within: PathGains
    between: UndrawnPaths


@kernel
def _gains_within_cells(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, *, shape: Shape
) -> tuple[PathGains, tuple[End, End]]:
    positions, antennas = placed(key, scenario, size, given, shape.links)
    devices = Devices.at(positions, size, shape.cells, antennas)
    ends, cell_size = apart((devices.tx, devices.rx)), size.of_cell(shape.cells)

    def in_cell(ends: tuple[End, End]) -> PathGains:
        return path_gains(key, scenario, Devices(*apart(ends), cell_size, 1), shape.channel_gains)

    return each_of(in_cell, jax.tree.map(Membership.of(size, shape).split, ends)), ends


def draw_cells(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, shape: Shape
) -> CellGains:
    """Placement, unless the positions are `given`, and the paths within each cell."""
    gains, ends = _gains_within_cells(key, scenario, size, given, shape=shape)
    return CellGains(gains, UndrawnPaths(key, scenario, *ends))


@kernel
def _interference_mw(
    paths: UndrawnPaths, channel: Array, is_enb: Array, sent_mw: Array, *, padded_channels: int
) -> Float[Array, " links"]:
    def heard_mw(receiver: tuple[End, Array, Array], senders: tuple[End, Array]) -> Array:
        (rx, k, is_enb), (tx, tx_mw) = receiver, senders
        return true_gains_into(paths.key, paths.scenario, is_enb, rx, tx, k) * tx_mw

    ends = (paths.rx, channel, is_enb), (paths.tx, sent_mw)
    return sums_over_sharers(heard_mw, *ends, channel, padded_channels)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseNetwork(Links):
    """It can be allocated cell by cell, and scored."""

    mean_signal_mw: Float[Array, " links"]
    channel_signal_mw: Float[Array, "channels links"] | None
    known: Self | None
    within: Network | None = None  # these two are the true network's alone
    between: UndrawnPaths | None = None

    @classmethod
    def at_full_power(
        cls, gains: CellGains, scenario: Scenario, size: Size, shape: Shape
    ) -> "SparseNetwork":
        """As `network.at_full_power` gives a whole one."""
        membership, cell_size = Membership.of(size, shape), size.of_cell(shape.cells)

        def in_cell(gains: PathGains) -> Network:
            return at_full_power(gains, scenario, cell_size, shape.of_cell)

        def diagonals(blocks: Array) -> Array:
            return membership.joined(blocks.reshape(shape.cells, -1)[:, :: shape.of_cell.links + 1])

        def joined(cells: Network) -> SparseNetwork:
            by_channel_mw = cells.channel_power_mw
            return cls(
                shape,
                cells.cellular[0] * shape.cells,
                cells.links[0] * shape.cells,
                cells.channels[0],
                cells.noise_mw[0],
                membership.joined(cells.full_power_mw),
                diagonals(cells.power_mw),
                None if by_channel_mw is None else jax.vmap(diagonals, in_axes=1)(by_channel_mw),
                None if cells.known is None else joined(cells.known),
            )

        within = jax.vmap(in_cell)(gains.within)
        return dataclasses.replace(joined(within), within=within, between=gains.between)

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        return self.mean_signal_mw

    def as_known(self) -> Self:
        return self.known or self

    def cells_alone(self) -> Network:
        assert self.within
        return self.within

    def received_mw(self, channel: Array, power_share: Array | None) -> tuple[Array, Array]:
        assert self.between
        signal_mw, sent_mw, links = self.signal_mw, self.full_power_mw, self.shape.links
        if self.channel_signal_mw is not None:
            entry = jnp.maximum(channel, 0) * links + indices(links)
            signal_mw = lookup(self.channel_signal_mw.reshape(-1), entry)
        if power_share is not None:
            signal_mw, sent_mw = signal_mw * power_share, sent_mw * power_share
        # A user's allocator may name a channel that does not exist, which is refused afterwards.
        senders = jnp.minimum(channel, self.channels - 1), self.is_cellular, sent_mw
        return signal_mw, _interference_mw(
            self.between, *senders, padded_channels=self.shape.channels
        )
