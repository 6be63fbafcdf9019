"""The fades of an episode, from one slot to the next."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxd2d.kernels.arrays import at, indices
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.devices import Devices
from jaxd2d.radio.doppler import fade_steps
from jaxd2d.radio.drop import PaddedSize
from jaxd2d.radio.fading import drawn_fades, fade_draws, renewed, sine_of_half_turn
from jaxd2d.radio.randomness import KeyWords, Stream

# A row for each receiver and channel, where an eNB comes once. The parts are the real and imaginary
# ones of the amplitude and of its trend, which `doppler.py` describes; or, under a given
# `fade_correlation`, the power alone.
Fades = Float[Array, "rows parts tx"]


def _gaussians(level: Array, angle: Array) -> Float[Array, "2 tx"]:
    """Complex, with a mean power of 1, by Box and Muller's method."""
    level, angle = apart((level, angle))
    turns = angle[None] + np.array([[0], [0.25]], np.float32)
    cosines = sine_of_half_turn(jnp.abs(2 * (turns - jnp.floor(turns)) - 1))
    return apart(apart(jnp.sqrt(-jnp.log(level)))[None] * cosines)


def first_fades(key: KeyWords, scenario: Scenario, devices: Devices, padded: PaddedSize) -> Fades:
    """Those of the drop that has this key."""
    powers = drawn_fades(key, scenario, devices, padded.channel_gains)
    channels, links, _ = powers.shape

    def into(link: Array, channel: Array, _blank: Array) -> Array:
        power = at(powers.reshape(-1, links), channel * links + link)[None]
        if scenario.fade_correlation is not None:
            return power
        ends = at(devices.rx.number, link), devices.tx.number
        trend = _gaussians(*fade_draws(key, Stream.TREND, channel, *ends))
        return jnp.concatenate([jnp.sqrt(power), 0 * power, trend])  # its phase cannot matter

    parts = 4 if scenario.fade_correlation is None else 1
    blank = jnp.zeros(((padded.receivers or links) * channels, parts, links), powers.dtype)
    return devices.changed_by_receiver(into, blank, channels)


def next_fades(
    key: KeyWords,
    scenario: Scenario,
    devices: Devices,
    fades: Fades,
    padded_channels: int,
    is_tx_still: Bool[Array, " links"] | None,
    is_rx_still: Bool[Array, " links"],
) -> Fades:
    """The fades of the slot that has this key, from those of the slot before."""
    correlation, links = scenario.fade_correlation, fades.shape[-1]
    steps = apart(fade_steps(scenario))

    def into(link: Array, channel: Array, parts: Array) -> Array:
        ends = at(devices.rx.number, link), devices.tx.number[:links]
        draws = fade_draws(key, Stream.AGEING, channel, *ends)
        if correlation is not None:
            share = jnp.asarray((1 - correlation) * (1 + correlation), float)
            return renewed(parts[0] - share * parts[0], share, *draws)[None]
        step = apart(at(steps, ~at(is_rx_still, link)))[..., None]
        if is_tx_still is not None:
            step = apart(jnp.where(is_tx_still[None, None, :links], steps[0, ..., None], step))
        terms = parts[:2], parts[2:], _gaussians(*draws)
        # Added to the state, since 1 - step would round a slow change away.
        change = sum(step[:, None, i] * term[None] for i, term in enumerate(terms))
        return (parts.reshape(2, 2, links) + change).reshape(parts.shape)

    return devices.changed_by_receiver(into, fades, max(padded_channels, 1))


def with_fades(
    mean: Float[Array, "rx tx"], fades: Fades, devices: Devices, padded_channels: int
) -> Array:
    """Gains `[rx, tx]` from their means, or `[channel, rx, tx]` if channels have their own."""
    channels, (_, parts, links) = max(padded_channels, 1), fades.shape

    def into(link: Array, _receiver: Array) -> Array:
        own = at(fades.reshape(-1, channels, parts, links), devices.enb_rows.rank_of(link))
        power = own[:, 0] if parts == 1 else own[:, 0] ** 2 + own[:, 1] ** 2
        power = jnp.pad(power, [(0, 0), (0, len(mean) - links)])
        is_channel = indices(channels)[:, None] < devices.size.channels
        return jnp.where(is_channel, at(mean, link)[None, :] * power, 0)

    gains = devices.by_receiver(into, jnp.zeros((channels, *mean.shape), mean.dtype))
    return gains if padded_channels else gains[0]
