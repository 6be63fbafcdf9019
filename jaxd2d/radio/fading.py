"""A drop's fades: one for each channel, and those that an allocator knows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxd2d.kernels.arrays import at, indices
from jaxd2d.kernels.native import unfused
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.placement import Devices, End
from jaxd2d.radio.propagation import flat_fades, flat_gains, flat_gains_into
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms

_RECEIVER_BITS = 12  # a draw's row holds the receiver, and above it the channel


class PathGains(NamedTuple):
    """Linear power gains `[rx, tx]` or `[channel, rx, tx]`."""

    true: Any
    known: Any = None  # to allocators, if that is not the true ones
    uplink: Any = None  # `[link]`, for an open loop: each UE's own, without fading; 0 for a pair


def fade_draws(
    key: KeyWords, stream: Stream, channel: Array, receiver: Array, transmitters: Array
) -> tuple[Array, Array]:
    """Two uniform numbers for each path into one receiver, on a channel."""
    return uniforms(key, stream, receiver + (channel << _RECEIVER_BITS), transmitters)


def _on_channels(
    key: KeyWords, stream: Stream, channels: int, receiver: Array, transmitters: Array
) -> tuple[Array, Array]:
    return fade_draws(key, stream, indices(channels)[:, None], receiver, transmitters[None, :])


def _selective(key: KeyWords, mean: Array, devices: Devices, padded_channels: int) -> Array:
    ids, halves = devices.tx.number, -(-padded_channels // 2)

    def into(row: Array, receiver: Array) -> Array:
        def two_at_once() -> Array:  # as one result, so that the cipher runs once
            both = _on_channels(key, Stream.CHANNEL_FADE, halves, receiver, ids)
            return jnp.concatenate(both, axis=1)

        fade = -jnp.log(unfused(two_at_once).reshape(-1, len(ids))[:padded_channels])
        is_channel = indices(padded_channels)[:, None] < devices.size.channels
        return jnp.where(is_channel, at(mean, row)[None, :] * fade, 0)

    return devices.by_receiver(into, jnp.zeros((padded_channels, *mean.shape), mean.dtype))


def sine_of_half_turn(uniform: Array) -> Array:
    """The sine of an angle within ±90°, by a series, since a CPU does not vectorise `jnp.sin`."""
    x = math.pi * (uniform - 0.5)
    terms = [np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1)]
    return x * functools.reduce(lambda total, term: total * x**2 + term, terms, jnp.zeros_like(x))


def renewed(kept: Array, new_mean: Array, level: Array, angle: Array) -> Array:
    """|a + e|^2 from |a|^2, for a Gaussian e that two uniform numbers give. No phase can matter."""
    new = new_mean * -jnp.log(level)
    return jnp.maximum(
        kept + new + 2 * jnp.sqrt(kept) * jnp.sqrt(new) * sine_of_half_turn(angle), 0
    )


def _stale(key: KeyWords, true: Array, mean: Array, devices: Devices, correlation: float) -> Array:
    """Two Gaussians stand so to each other whichever came first."""
    by_channel = true.reshape(-1, *true.shape[-2:])

    def into(row: Array, receiver: Array) -> Array:
        draws = _on_channels(key, Stream.STALENESS, len(by_channel), receiver, devices.tx.number)
        kept = correlation**2 * at(by_channel, row, axis=1)
        known = renewed(kept, (1 - correlation**2) * at(mean, row)[None, :], *draws)
        return jnp.where(indices(len(by_channel))[:, None] < devices.size.channels, known, 0)

    return devices.by_receiver(into, by_channel).reshape(true.shape)


def drawn_fades(key: KeyWords, scenario: Scenario, devices: Devices, padded_channels: int) -> Array:
    """The Rayleigh fades in `path_gains`, as powers `[channel, rx, tx]`."""
    if scenario.is_selective:
        return _selective(key, jnp.ones(2 * devices.tx.x_m.shape), devices, padded_channels)
    return flat_fades(key, scenario, devices)[None]


def path_gains(
    key: KeyWords,
    scenario: Scenario,
    devices: Devices,
    padded_channels: int,
    later: tuple[KeyWords, Callable[[Array], Array]] | None = None,
) -> PathGains:
    """Everything between these devices. The true gains are the same whatever is known.

    For a slot after the first, `later` has its key, and what puts its fades on the mean gains.
    """
    unfaded, uplink = scenario.unchecked(fading="none"), None
    true = mean = flat_gains(key, unfaded if later else scenario, devices)
    if scenario.is_open_loop:
        ues = devices._replace(size=devices.size._replace(pairs=0))
        uplink = flat_gains(key, unfaded, ues).reshape(-1)[:: len(mean) + 1]
    if later:
        key, faded = later
        true = faded(mean)
    elif scenario.is_selective:
        true = _selective(key, mean, devices, padded_channels)
    if scenario.csi == "perfect":
        return PathGains(true, None, uplink)
    if scenario.fading == "rayleigh" and not later:
        mean = flat_gains(key, unfaded, devices)
    if scenario.csi == "large-scale" or scenario.fading == "none":
        return PathGains(true, mean, uplink)
    return PathGains(true, _stale(key, true, mean, devices, scenario.csi_correlation), uplink)


def true_gains_into(
    key: KeyWords, scenario: Scenario, is_enb: Array, rx: End, tx: End, channel: Array
) -> Array:
    """Those of `path_gains` that lead from some transmitters into one receiver, on one channel."""
    gain = flat_gains_into(key, scenario, is_enb, rx, tx)
    if not scenario.is_selective:
        return gain
    even, odd = fade_draws(key, Stream.CHANNEL_FADE, channel >> 1, rx.number, tx.number)
    return gain * -jnp.log(unfused(jnp.where, channel & 1 == 0, even, odd))


def shapes_of(scenario: Scenario) -> PathGains:
    """The shapes of one drop's gains."""
    flat = scenario.links, scenario.links
    true = (scenario.channels, *flat) if scenario.is_selective else flat
    known = {"perfect": None, "large-scale": flat, "stale": true}[scenario.csi]
    return PathGains(true, known, flat[:1] if scenario.is_open_loop else None)
