"""Fades: one for each channel, those of the next slot, and those that an allocator knows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxd2d.backend.arrays import at, indices
from jaxd2d.backend.native import unfused
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.devices import Devices, End
from jaxd2d.radio.doppler import Renewal
from jaxd2d.radio.propagation import flat_fades, flat_gains, flat_gains_into
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms

_RECEIVER_BITS = 12  # a draw's row holds the receiver, and above it the channel


class PathGains(NamedTuple):
    """Linear power gains `[rx, tx]` or `[channel, rx, tx]`."""

    true: Any
    known: Any = None  # to allocators, if that is not the true ones
    uplink: Any = None  # `[link]`, for an open loop: each UE's own, without fading; 0 for a pair


def _draws(
    key: KeyWords, stream: Stream, receiver: Array, transmitters: Array, rows: int
) -> tuple[Array, Array]:
    row = receiver + (indices(rows) << _RECEIVER_BITS)
    return uniforms(key, stream, row[:, None], transmitters[None, :])


def _selective(key: KeyWords, mean: Array, devices: Devices, padded_channels: int) -> Array:
    ids, halves = devices.tx.number, -(-padded_channels // 2)

    def into(row: Array, receiver: Array) -> Array:
        def two_at_once() -> Array:  # as one result, so that the cipher runs once
            both = _draws(key, Stream.CHANNEL_FADE, receiver, ids, halves)
            return jnp.concatenate(both, axis=1)

        fade = -jnp.log(unfused(two_at_once).reshape(-1, len(ids))[:padded_channels])
        is_channel = indices(padded_channels)[:, None] < devices.size.channels
        return jnp.where(is_channel, at(mean, row)[None, :] * fade, 0)

    return devices.by_receiver(into, jnp.zeros((padded_channels, *mean.shape), mean.dtype))


def _cosine_of_any_angle(uniform: Array) -> Array:
    """The cosine of a uniform angle, by a series, since a CPU does not vectorise `jnp.cos`."""
    x = math.pi * (uniform - 0.5)
    terms = [np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1)]
    return x * functools.reduce(lambda total, term: total * x**2 + term, terms, jnp.zeros_like(x))


def _aged(
    key: KeyWords, stream: Stream, powers: Array, devices: Devices, split: Callable[..., Any]
) -> Array:
    """|rho h + sqrt(1 - rho^2) e|^2 from |h|^2. The phase of h cannot matter, as e has any.

    `split(powers, row, receiver)` gives the first term's power, and the mean of the second's.
    """
    ids, by_channel = devices.tx.number, powers.reshape(-1, *powers.shape[-2:])

    def into(row: Array, receiver: Array) -> Array:
        level, angle = _draws(key, stream, receiver, ids, len(by_channel))
        kept, mean = split(at(by_channel, row, axis=1), row, receiver)
        lost = mean * -jnp.log(level)
        crossed = 2 * jnp.sqrt(kept) * jnp.sqrt(lost) * _cosine_of_any_angle(angle)
        is_channel = indices(len(by_channel))[:, None] < devices.size.channels
        return jnp.where(is_channel, jnp.maximum(kept + lost + crossed, 0), 0)

    return devices.by_receiver(into, by_channel).reshape(powers.shape)


def _stale(key: KeyWords, true: Array, mean: Array, devices: Devices, correlation: float) -> Array:
    """Two Gaussians stand so to each other whichever came first."""

    def split(gains: Array, row: Array, _receiver: Array) -> tuple[Array, Array]:
        return correlation**2 * gains, (1 - correlation**2) * at(mean, row)[None, :]

    return _aged(key, Stream.STALENESS, true, devices, split)


def first_fades(key: KeyWords, scenario: Scenario, devices: Devices, padded_channels: int) -> Any:
    """The power fades in `path_gains`, if there are any."""
    if scenario.is_selective:
        return _selective(key, jnp.ones(2 * devices.tx.x_m.shape), devices, padded_channels)
    return flat_fades(key, scenario, devices) if scenario.fading == "rayleigh" else None


def next_fades(key: KeyWords, fades: Array, devices: Devices, renewal: Renewal) -> Array:
    """The fades of the slot that has this key, from those of the slot before."""

    def split(fades: Array, _row: Array, receiver: Array) -> tuple[Array, Array]:
        share = jnp.where(receiver < devices.cells, *renewal)
        return fades - share * fades, share  # 1 - share would round a slow change away

    return _aged(key, Stream.AGEING, fades, devices, split)


def path_gains(
    key: KeyWords,
    scenario: Scenario,
    devices: Devices,
    padded_channels: int,
    later: tuple[KeyWords, Array] | None = None,
) -> PathGains:
    """Everything between these devices. The true gains are the same whatever is known.

    `later` has the key and the fades of a slot after the first.
    """
    unfaded, uplink = scenario.unchecked(fading="none"), None
    true = mean = flat_gains(key, unfaded if later else scenario, devices)
    if scenario.is_open_loop:
        ues = devices._replace(size=devices.size._replace(pairs=0))
        uplink = flat_gains(key, unfaded, ues).reshape(-1)[:: len(mean) + 1]
    if later:
        key, fades = later
        true = jnp.broadcast_to(mean, fades.shape) * fades
    elif scenario.is_selective:
        true = _selective(key, mean, devices, padded_channels)
    if scenario.csi == "perfect":
        return PathGains(true, None, uplink)
    if scenario.fading == "rayleigh" and not later:
        mean = flat_gains(key, unfaded, devices)
    if scenario.csi == "large-scale" or scenario.fading == "none":
        return PathGains(true, mean, uplink)
    return PathGains(true, _stale(key, true, mean, devices, scenario.csi_correlation), uplink)


def true_gains_into(key: KeyWords, scenario: Scenario, rx: End, tx: End, channel: Array) -> Array:
    """Those of `path_gains` that lead from some transmitters into one receiver, on one channel."""
    gain = flat_gains_into(key, scenario, rx, tx)
    if not scenario.is_selective:
        return gain
    row = rx.number + (channel >> 1 << _RECEIVER_BITS)
    even, odd = uniforms(key, Stream.CHANNEL_FADE, row, tx.number)
    return gain * -jnp.log(unfused(jnp.where, channel & 1 == 0, even, odd))


def shapes_of(scenario: Scenario) -> PathGains:
    """The shapes of one drop's gains."""
    flat = scenario.links, scenario.links
    true = (scenario.channels, *flat) if scenario.is_selective else flat
    known = {"perfect": None, "large-scale": flat, "stale": true}[scenario.csi]
    return PathGains(true, known, flat[:1] if scenario.is_open_loop else None)
