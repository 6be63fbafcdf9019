"""SINR and Shannon rates of an allocation."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxd2d.backend.arrays import off_diagonal, row_sums
from jaxd2d.radio.drop import UNSERVED, Drop


def interference_mw(drop: Drop, channel: Int[Array, " links"]) -> Float[Array, " links"]:
    """What each receiver gets from the other links on its channel."""
    # Masked rather than subtracted from the row sum, which would cancel in float32.
    interferes = (channel[:, None] == channel[None, :]) & off_diagonal(drop.link_slots)
    return row_sums(jnp.where(interferes, drop.power_mw, 0))


def shannon_rate(sinr: Array) -> Array:
    """log2(1 + SINR), in bit/s/Hz."""
    return jnp.log1p(sinr) / math.log(2)


def sinr(drop: Drop, channel: Int[Array, " links"]) -> Float[Array, " links"]:
    """Linear SINR of each link, signal / (noise + interference); 0 where it is unserved."""
    ratio = drop.signal_mw / (drop.noise_mw + interference_mw(drop, channel))
    return jnp.where(channel == UNSERVED, 0, ratio)


def rates(drop: Drop, channel: Int[Array, " links"]) -> Float[Array, " links"]:
    """log2(1 + SINR) of each link in bit/s/Hz; their sum is the cell's capacity."""
    return shannon_rate(sinr(drop, channel))
