"""Turns gains into received powers."""

import functools

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import indices, int32
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.drop import Drop, PaddedSize, Size
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.units import fast_from_db, from_db

THERMAL_NOISE_DBM_PER_HZ = -174.0
_MOST_UNROLLED = 32
_LEAST_GAIN = 1e-37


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


def drop_at_full_power(
    gains: PathGains, scenario: Scenario, size: Size, padded: PaddedSize
) -> Drop:
    """The drop that results when each transmitter sends at its kind's power, or its open loop's."""
    (gain, known, uplink), tx_mw = gains, _full_power_mw(gains, scenario, size)
    is_flat = gain.ndim == 2
    known_drop = None
    if known is not None:
        known_drop = drop_at_full_power(PathGains(known, None, uplink), scenario, size, padded)
    return Drop(
        power_mw=(gain if is_flat else _mean_over_channels(gain, size.channels)) * tx_mw[None, :],
        noise_mw=noise_mw(scenario, size.channels).astype(gain.dtype),
        cellular=int32(size.cellular),
        links=int32(size.cellular + size.pairs),
        channels=int32(size.channels),
        padded_channels=padded.channels,
        most_links=padded.most_links,
        channel_power_mw=None if is_flat else gain * tx_mw[None, None, :],
        known=known_drop,
        full_power_mw=tx_mw,
        cells=padded.cells,
    )
