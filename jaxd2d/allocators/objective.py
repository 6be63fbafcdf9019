"""What `search` and `optimal` maximise, and the protection that they must give cellular UEs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import at, indices, off_diagonal, pad_to, row_sums
from jaxd2d.backend.pytrees import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.units import from_db

# Proportional fairness sums log(rate + this), since an unserved link's log(0) would rank nothing.
FAIR_FLOOR_RATE = 0.01
# Keeps rounding from leaving a protected UE a hair under its SINR.
_MARGIN = 1.00001
# The most by which float32 misjudges a worth, as a share of it. Bounds allow for it.
ROUNDING = 4e-6


Log2 = Callable[[Array], Array]


def utility(rate: Array, objective: str, log2: Log2 = jnp.log2) -> Array:
    """What a rate is worth; 0 for an unserved link."""
    return rate if objective == "capacity" else math.log(2) * log2(1 + rate * (1 / FAIR_FLOOR_RATE))


def link_weights(drop: Drop, settings: Settings) -> Float[Array, " links"]:
    """Each link's weight; 0 for padding."""
    weight = drop.by_kind(settings.cellular_weight, 1.0) * drop.is_present
    if settings.link_weights is None:
        return weight
    return weight * pad_to(jnp.asarray(settings.link_weights, weight.dtype), drop.link_slots)


def objective_of(drop: Drop, settings: Settings, rate: Float[Array, " links"]) -> Array:
    """What these rates are worth."""
    return row_sums(link_weights(drop, settings) * utility(rate, settings.objective))


class Problem(NamedTuple):
    """One drop as an optimisation problem, with powers in units of the noise."""

    coupling: Float[Array, "tx rx"]  # zero on the diagonal
    received: Float[Array, "rx tx"]  # the same, since reading a column costs many times a row
    snr: Array
    weight: Array
    is_cellular: Array
    may_serve: Array  # under protection, not the cellular UEs that are too weak even alone
    is_protected: Array
    headroom: Array  # the most interference that each link may get when served
    links: Array
    channels: Array

    def worth(
        self, interference: Array, objective: str, link: Array | None = None, log2: Log2 = jnp.log2
    ) -> Array:
        """The weighted utility of each link, or of one, when served under this interference."""
        snr, weight = (x if link is None else at(x, link) for x in (self.snr, self.weight))
        return weight * utility(log2(1 + snr / (1 + interference)), objective, log2)


def problem_of(drop: Drop, settings: Settings) -> Problem:
    """The problem that the settings pose on a drop."""
    link = indices(drop.link_slots)
    snr = drop.signal_mw / drop.noise_mw
    may_serve, is_protected, headroom = drop.is_present, link < 0, jnp.full_like(snr, jnp.inf)
    if settings.protect_sinr_db is not None:
        floor = from_db(settings.protect_sinr_db)
        is_protected = drop.is_cellular & (snr >= floor)
        may_serve &= is_protected | ~drop.is_cellular
        headroom = jnp.where(is_protected, jnp.maximum(snr / (floor * _MARGIN) - 1, 0), headroom)
    received = jnp.where(off_diagonal(drop.link_slots), drop.power_mw / drop.noise_mw, 0)
    return Problem(
        coupling=received.T,
        received=received,
        snr=snr,
        weight=link_weights(drop, settings),
        is_cellular=drop.is_cellular,
        may_serve=may_serve,
        is_protected=is_protected,
        headroom=headroom.astype(snr.dtype),
        links=jnp.asarray(drop.links, jnp.int32),
        channels=jnp.asarray(drop.channels, jnp.int32),
    )
