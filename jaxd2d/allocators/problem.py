"""What allocators maximise, the floors that they keep, and a drop as such a problem."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxd2d.kernels.arrays import at, indices, int32, lookup, off_diagonal, pad_to, row_sums
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.kernels.native import materialised, unfused
from jaxd2d.options.settings import Settings
from jaxd2d.radio.faults import MOST_SNR_DB
from jaxd2d.radio.network import Links, Network
from jaxd2d.radio.rate import Log2, log2_1p, quick_log2_1p, rate_at
from jaxd2d.radio.units import from_db

# Proportional fairness sums log(rate + this), since an unserved link's log(0) would rank nothing.
FAIR_FLOOR_RATE = 0.01
# The most by which float32 misjudges a utility, as a share of it. Bounds allow for it.
ROUNDING = 4e-6


def utility(rate: Array, objective: str, log2_1p: Log2 = log2_1p) -> Array:
    """A link's term in the objective, before its weight; 0 for an unserved link."""
    return rate if objective == "capacity" else math.log(2) * log2_1p(rate * (1 / FAIR_FLOOR_RATE))


def link_weights(links: Links, settings: Settings) -> Float[Array, " links"]:
    """Each link's weight; 0 for padding."""
    weight = links.by_kind(settings.cellular_weight, 1.0) * links.is_active
    if settings.link_weights is None:
        return weight
    return weight * pad_to(jnp.asarray(settings.link_weights, weight.dtype), links.shape.links)


def objective_of(links: Links, settings: Settings, rate: Float[Array, " links"]) -> Array:
    """The weighted sum of the utilities of these rates."""
    return row_sums(link_weights(links, settings) * utility(rate, settings.objective))


def sinr_floors(links: Links, settings: Settings) -> Float[Array, " links"]:
    """Each link's linear floor; 0 where it has none."""
    levels_db = settings.protect_sinr_db, settings.protect_d2d_sinr_db
    return links.by_kind(*(0.0 if db is None else from_db(db) for db in levels_db))


# Keeps rounding from leaving a link a hair under its floor.
MARGIN = 1.00001


class LinkTerms(NamedTuple):
    """What a link's term in the objective depends on, apart from its interference."""

    snr: Array
    weight: Array
    headroom: Array  # the most interference allowed; negative for a link that may not be served

    def utility(
        self, interference: Array | float, objective: str, log2_1p: Log2 = quick_log2_1p
    ) -> Array:
        """The weighted utility when served under this interference."""
        rate = rate_at(self.snr / (1 + interference), log2_1p)
        return self.weight * utility(rate, objective, log2_1p)

    def feasible_utility(
        self, interference: Array | float, objective: str, log2_1p: Log2 = quick_log2_1p
    ) -> Array:
        """The weighted utility, or -inf where this interference would break the link's floor."""
        value = self.utility(interference, objective, log2_1p)
        return jnp.where(interference <= self.headroom, value, -jnp.inf)

    def of(self, link: Array) -> Self:
        """The terms of one link."""
        return type(self)(*(at(term, link, term.ndim - 1) for term in self))

    def at_share(self, share: Array | None) -> Self:
        """The terms when each link sends at this share of its full power, which is not 0."""
        if share is None:
            return self
        return type(self)(self.snr * share, self.weight, (self.headroom + 1) * share - 1)


class Problem(NamedTuple):
    """Powers are in units of the noise. Only per-channel gains give arrays a channel axis."""

    coupling: Float[Array, "*channel tx rx"]  # zero on the diagonal
    received: Float[Array, "*channel rx tx"]  # the same: reading a column costs many times a row
    snr: Float[Array, "*channel links"]
    headroom: Float[Array, "*channel links"]
    weight: Array
    is_cellular: Array
    is_protected: Array  # as many of these UEs must be served as can be
    links: Array
    channels: Array
    ues_by_cell: Bool[Array, "cells links"]

    @property
    def is_selective(self) -> bool:
        """Whether each channel has gains of its own."""
        return self.coupling.ndim == 3

    @property
    def useful_channels(self) -> Array:
        """How many channels an allocation can need: one for each link, if they are alike."""
        return self.channels if self.is_selective else jnp.minimum(self.channels, self.links)

    @property
    def terms(self) -> LinkTerms:
        """The terms of every link, on every channel."""
        return LinkTerms(self.snr, self.weight, self.headroom)

    @property
    def cells(self) -> int:
        """How many cells are allocated at once."""
        return len(self.ues_by_cell)

    def cell_if_ue(self, x: Array) -> Bool[Array, " cells"]:
        """True at x's cell if x is a UE, and false throughout if it is a pair."""
        return at(self.ues_by_cell, x, axis=1)

    def rivals_of(self, x: Array) -> Bool[Array, " links"]:
        """The UEs of x's cell if x is a UE, and no link if it is a pair."""
        rows = [self.is_cellular] if self.cells == 1 else self.ues_by_cell  # slicing is not free
        return functools.reduce(jnp.logical_or, (ues & at(ues, x) for ues in rows))

    def on(self, k: Array) -> "Problem":
        """The problem if every channel were like channel k."""
        if not self.is_selective:
            return self
        by_channel = "coupling", "received", "snr", "headroom"
        return self._replace(**{name: at(getattr(self, name), k) for name in by_channel})

    def _row(self, matrix: Array, k: Array, x: Array) -> Array:
        if not self.is_selective:
            return at(matrix, x)
        return at(matrix.reshape(-1, len(self.weight)), jnp.maximum(k, 0) * len(self.weight) + x)

    def from_link(self, x: Array, k: Array) -> Float[Array, " links"]:
        """What every link would get from x on channel k."""
        return self._row(self.coupling, k, x)

    def into_link(self, x: Array, k: Array) -> Float[Array, " links"]:
        """What x would get from every link on channel k."""
        return self._row(self.received, k, x)

    def _entries(self, array: Array, channel: Array, row: Array | int) -> Array:
        """For each link, its entry in this row of its own channel's part of the array."""
        padded_links = len(self.weight)
        first = jnp.maximum(channel, 0) * (array.size // len(array))
        return unfused(
            lookup,
            array.reshape(-1),
            materialised(first + row * padded_links + indices(padded_links)),
        )

    def from_each(self, x: Array, channel: Array) -> Float[Array, " links"]:
        """What each link would get from x on its own channel."""
        if not self.is_selective:
            return at(self.coupling, x)
        return self._entries(self.coupling, channel, x)

    def into_from_each(self, x: Array, channel: Array) -> Float[Array, " links"]:
        """What x would get from each link, on that link's channel."""
        if not self.is_selective:
            return at(self.received, x)
        return self._entries(self.received, channel, x)

    def terms_on(self, channel: Array) -> LinkTerms:
        """The terms of every link on one channel, or of each link on a channel of its own."""
        if not (self.is_selective and channel.ndim):
            return self.on(channel).terms
        snr, headroom = (self._entries(array, channel, 0) for array in (self.snr, self.headroom))
        return LinkTerms(snr, self.weight, headroom)


def least_noise_mw(network: Network) -> Array:
    """The noise under which some receiver would be over MOST_SNR_DB."""
    # The mean over the channels, times their number, is no less than any one of them.
    copies = 1 if network.channel_power_mw is None else network.channels
    return row_sums(network.power_mw).max(initial=0) * copies * 10 ** (-MOST_SNR_DB / 10)


def with_noise_in_range(network: Network) -> Network:
    """Raises a noise that is too low to divide by. Beside the strong links it is still nothing."""
    return dataclasses.replace(
        network, noise_mw=jnp.maximum(network.noise_mw, least_noise_mw(network))
    )


def problem_of(network: Network, settings: Settings, keeps_floors: bool = True) -> Problem:
    """The problem that the settings make of a drop."""
    network = with_noise_in_range(network)
    power_mw, padded_links = network.power_mw, network.shape.links
    snr, is_other = network.signal_mw / network.noise_mw, off_diagonal(padded_links)
    if network.channel_power_mw is not None:
        power_mw, is_other = network.channel_power_mw, is_other[None]
        snr = power_mw.reshape(len(power_mw), -1)[:, :: padded_links + 1] / network.noise_mw
        snr = jnp.pad(snr, [(0, whole_words(network.shape.channels) - len(snr)), (0, 0)])
    has_floor = keeps_floors and settings.has_floor
    floor = sinr_floors(network, settings) if has_floor else network.by_kind(0.0, 0.0)

    def headroom_at(snr: Array) -> Array:
        room = jnp.where(floor > 0, jnp.maximum(snr / (floor * MARGIN) - 1, 0), jnp.inf)
        return jnp.where(network.is_active & (snr >= floor), room, -1).astype(snr.dtype)

    headroom = headroom_at(snr) if snr.ndim == 1 else jax.vmap(headroom_at)(snr)
    may_serve = (headroom.reshape(-1, padded_links) >= 0).any(axis=0)
    if not has_floor:  # the same for every drop, so an accelerator keeps one copy
        room = jnp.where(network.is_active, jnp.inf, -1).astype(snr.dtype)
        headroom = jnp.broadcast_to(room, snr.shape)
    received = jnp.where(is_other, power_mw / network.noise_mw, 0)
    return Problem(
        coupling=received.mT,
        received=received,
        snr=snr,
        headroom=headroom,
        weight=link_weights(network, settings),
        is_cellular=network.is_cellular,
        is_protected=network.is_cellular & (floor > 0) & may_serve,
        links=int32(network.links),
        channels=int32(network.channels),
        ues_by_cell=network.ues_by_cell,
    )
