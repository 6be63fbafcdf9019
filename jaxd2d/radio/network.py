"""One drop as the built-in stages see it: padded, with sizes that may be traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.kernels.arrays import Count, indices, int32, is_under, lookup, off_diagonal, row_sums
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.drop import STATIC, Drop
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.rate import link_rate
from jaxd2d.radio.shape import Membership, Shape, Size, cell_of
from jaxd2d.radio.units import fast_from_db, from_db

UNSERVED = -1
THERMAL_NOISE_DBM_PER_HZ = -174.0
_MOST_UNROLLED = 32
_LEAST_GAIN = 1e-37


@dataclasses.dataclass(frozen=True)
class Links:
    """What it takes to score an allocation, whether or not every path has been drawn."""

    shape: Shape = dataclasses.field(metadata=STATIC)
    cellular: Count
    links: Count
    channels: Count
    noise_mw: Array
    full_power_mw: Float[Array, " links"]

    @property
    def size(self) -> Size:
        """The UEs and the pairs of all the cells, and K."""
        return Size(self.cellular, self.links - self.cellular, self.channels)

    @property
    def cells(self) -> int:
        """How many there are."""
        return self.shape.cells

    @property
    def is_active(self) -> Bool[Array, " links"]:
        """Which links take part. The others get no channel, and count in no metric."""
        return is_under(self.shape.links, self.links)

    @property
    def is_cellular(self) -> Bool[Array, " links"]:
        """Which links are cellular UEs."""
        return is_under(self.shape.links, self.cellular)

    @property
    def cell(self) -> Int[Array, " links"]:
        """Each link's cell."""
        return cell_of(indices(self.shape.links), self.size, self.cells)

    @property
    def ues_by_cell(self) -> Bool[Array, "cells links"]:
        """Which links are each cell's UEs. No two in one row may share a channel."""
        if self.cells == 1:
            return self.is_cellular[None, :]
        return self.is_cellular[None, :] & (self.cell[None, :] == indices(self.cells)[:, None])

    @property
    def membership(self) -> Membership:
        """Which links each cell has."""
        return Membership.of(self.size, self.shape)

    def by_kind(self, cellular: ArrayLike, d2d: ArrayLike) -> Array:
        """One value for each link, picked by its kind."""
        return jnp.where(self.is_cellular, cellular, d2d).astype(self.signal_mw.dtype)

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        """What each receiver gets from its transmitter, as the mean over the channels."""
        raise NotImplementedError

    def as_known(self) -> Self:
        """The links as allocators know them."""
        raise NotImplementedError

    def received_mw(self, channel: Array, power_share: Array | None) -> tuple[Array, Array]:
        """Each link's signal and interference under an allocation, if it is served."""
        raise NotImplementedError

    def cells_alone(self) -> "Network":
        """The network that each cell would be alone. Every leaf starts with an axis of cells."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Network(Links):
    """Links with all the paths between them. `Drop` describes the fields."""

    power_mw: Float[Array, "rx tx"]
    channel_power_mw: Float[Array, "channels rx tx"] | None = None
    known: Self | None = None

    @classmethod
    def of(cls, drop: Drop) -> Self:
        """A user's drop, still without padding."""
        shape = Shape.exact(drop.size, drop.channel_power_mw is not None, drop.cells)
        full_mw = jnp.ones(drop.links) if drop.full_power_mw is None else drop.full_power_mw
        sizes, known = (
            (drop.cellular, drop.links, drop.channels),
            None if drop.known is None else cls.of(drop.known),
        )
        return cls(
            shape, *sizes, drop.noise_mw, full_mw, drop.power_mw, drop.channel_power_mw, known
        )

    def as_drop(self, size: Size) -> Drop:
        """What a user is given. `size` is the network's, in plain ints."""
        cut = Shape.exact(size, is_selective=True).fitted
        by_channel_mw, known = self.channel_power_mw, self.known
        return Drop(
            power_mw=cut(self.power_mw),
            noise_mw=self.noise_mw,
            cellular=size.cellular,
            links=size.links,
            channels=size.channels,
            channel_power_mw=None if by_channel_mw is None else cut(by_channel_mw),
            known=None if known is None else known.as_drop(size),
            full_power_mw=cut(self.full_power_mw),
            cells=self.cells,
        )

    def _mapped(self, change: Callable[[Array], Array], **fields: Any) -> Self:
        """With `change` applied to both arrays over the paths."""
        by_channel_mw = self.channel_power_mw
        return dataclasses.replace(
            self,
            power_mw=change(self.power_mw),
            channel_power_mw=None if by_channel_mw is None else change(by_channel_mw),
            **fields,
        )

    def padded(self, shape: Shape | None = None) -> Self:
        """In arrays of that shape, or else of whole words, and with sizes that kernels can take."""
        shape = shape or self.shape._replace(links=whole_words(self.shape.links))
        return self._mapped(
            shape.fitted,
            shape=shape,
            cellular=int32(self.cellular),
            links=int32(self.links),
            channels=int32(self.channels),
            full_power_mw=shape.fitted(self.full_power_mw),
            known=self.known and self.known.padded(shape),
        )

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        return self.power_mw.reshape(-1)[:: self.shape.links + 1]

    def as_known(self) -> Self:
        return self.known or self

    def averaged(self) -> Self:
        """With the mean powers on every channel."""
        shape = self.shape._replace(channel_gains=0)
        return dataclasses.replace(self, shape=shape, channel_power_mw=None, known=None)

    def in_use(self, channel: Array, power_share: Array | None = None) -> Self:
        """One matrix for an allocation: what each receiver gets on the channel that it has."""
        power_mw, links = self.power_mw, self.shape.links
        if self.channel_power_mw is not None and links:
            rows = jnp.reshape(jnp.asarray(self.channel_power_mw), (-1, links))
            power_mw = lookup(rows, jnp.maximum(int32(channel), 0) * links + indices(links))
        if power_share is not None:
            power_mw = power_mw * power_share[None, :]
        return dataclasses.replace(self.averaged(), power_mw=power_mw)

    def received_mw(self, channel: Array, power_share: Array | None) -> tuple[Array, Array]:
        used = self.in_use(channel, power_share)
        # Masked rather than subtracted from the row sum, which would cancel in float32.
        interferes = (channel[:, None] == channel[None, :]) & off_diagonal(self.shape.links)
        return used.signal_mw, row_sums(jnp.where(interferes, used.power_mw, 0))

    def cells_alone(self) -> Self:
        membership, size = self.membership, self.size.of_cell(self.cells)

        def for_each_cell(value: ArrayLike) -> Array:
            return jnp.broadcast_to(value, (self.cells,))

        return self._mapped(
            membership.blocks,
            shape=self.shape.of_cell,
            cellular=for_each_cell(int32(size.cellular)),
            links=for_each_cell(int32(size.links)),
            channels=for_each_cell(int32(size.channels)),
            noise_mw=for_each_cell(self.noise_mw),
            full_power_mw=membership.split(self.full_power_mw),
            known=self.known and self.known.cells_alone(),
        )


def link_rates(
    network: Links,
    channel: Array,
    power_share: Array | None = None,
    measure: Callable[[Array, Array], Array] = link_rate,
) -> Float[Array, " links"]:
    """Each link's rate under an allocation, or another `measure(signal, all that disturbs it)`."""
    signal_mw, others_mw = network.received_mw(channel, power_share)
    return measure(jnp.where(channel == UNSERVED, 0, signal_mw), network.noise_mw + others_mw)


def noise_mw(scenario: Scenario, channels: ArrayLike) -> Array:
    """Noise power at a receiver."""
    if scenario.noise_dbm is not None:
        return from_db(scenario.noise_dbm)
    band_hz = scenario.bandwidth_mhz * 1e6 / (channels if scenario.noise_band == "channel" else 1)
    return from_db(THERMAL_NOISE_DBM_PER_HZ + scenario.noise_figure_db) * band_hz


def _mean_over_channels(gain: Array, channels: ArrayLike) -> Array:
    # One after another, so that padding changes no rounding.
    if len(gain) <= _MOST_UNROLLED:
        total = functools.reduce(jnp.add, gain)
    else:
        total, _ = lax.scan(lambda a, b: (a + b, None), jnp.zeros_like(gain[0]), gain)
    return total * (1 / jnp.asarray(channels, total.dtype))


def _full_power_mw(gains: PathGains, scenario: Scenario, size: Size) -> Float[Array, " links"]:
    ue_mw = from_db(scenario.cellular_power_dbm)
    if scenario.open_loop_p0_dbm is not None:
        loss_db = -10 * jnp.log10(jnp.maximum(gains.uplink, _LEAST_GAIN))
        wanted_dbm = scenario.open_loop_p0_dbm + scenario.open_loop_alpha * loss_db
        is_lower = wanted_dbm < scenario.cellular_power_dbm
        ue_mw = jnp.where(is_lower, fast_from_db(jnp.where(is_lower, wanted_dbm, 0)), ue_mw)
    is_cellular = indices(gains.true.shape[-1]) < size.cellular
    return jnp.where(is_cellular, ue_mw, from_db(scenario.d2d_power_dbm)).astype(gains.true.dtype)


@functools.partial(jax.jit, static_argnames="shape")
def at_full_power(gains: PathGains, scenario: Scenario, size: Size, shape: Shape) -> Network:
    """The network when each transmitter sends at its kind's power, or at its open loop's."""
    (gain, known, uplink), tx_mw = gains, _full_power_mw(gains, scenario, size)
    is_flat, known_network = gain.ndim == 2, None
    if known is not None:
        known_network = at_full_power(PathGains(known, None, uplink), scenario, size, shape)
    return Network(
        shape,
        cellular=int32(size.cellular),
        links=int32(size.links),
        channels=int32(size.channels),
        noise_mw=noise_mw(scenario, size.channels).astype(gain.dtype),
        full_power_mw=tx_mw,
        power_mw=(gain if is_flat else _mean_over_channels(gain, size.channels)) * tx_mw[None, :],
        channel_power_mw=None if is_flat else gain * tx_mw[None, None, :],
        known=known_network,
    )
