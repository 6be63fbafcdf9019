"""How the fades of an episode change from one slot to the next, with the speed of the links.

A fade's complex amplitude h is a damped oscillator that noise drives, whose frequency and damping
were fitted to Jakes's correlation at all lags. Over a slot its state (h, dh/dt / omega) is
multiplied by A = expm(omega T [[0, 1], [-1, -2 zeta]]), and two Gaussians are added.

Only h is ever seen. So the state keeps, in place of the derivative, the part of it that h's past
reveals, scaled to a mean power of 1: the *trend*. That is the oscillator's innovations form. It
gives h the same distribution with one Gaussian a slot, which halves the cost. Its 2 x 3 matrix has
orthonormal rows, so every slot is exactly Rayleigh, even if the speed changes.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxd2d.kernels.arrays import at, indices
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.fading import drawn_fades, fade_draws, renewed, sine_of_half_turn
from jaxd2d.radio.motion import stride_m
from jaxd2d.radio.placement import Devices
from jaxd2d.radio.randomness import KeyWords, Stream
from jaxd2d.radio.shape import Shape

_LIGHT_M_PER_S = 299_792_458
# For a path with one end that moves, whose amplitude has the correlation J0, and with two: J0^2.
_OMEGA_OVER_DOPPLER, _ZETA = np.array([[0.80, 1.12], [0.26, 0.51]], np.float32)
_RINGING = np.sqrt(1 - _ZETA**2)
# Of omega T. Under the first, float32 cannot hold the terms; past the second, all is forgotten.
_LEAST_TURN, _MOST_TURN = 1e-10, 100.0
# sinh(zeta x) - zeta sin(ringing x) / ringing, as x^3 times a polynomial in x^2.
_SERIES = [
    _ZETA * (_ZETA ** (2 * n) - (-(_RINGING**2)) ** n) / math.factorial(2 * n + 1)
    for n in range(1, 6)
]


def fade_steps(scenario: Scenario) -> Float[Array, "moving_ends 2 3"]:
    """What a slot adds to (h, trend), as a matrix on (h, trend, a new unit Gaussian).

    Each entry is built from terms of one sign, so that a short slot keeps its digits in float32.
    """
    wavelengths = stride_m(scenario) * scenario.carrier_ghz * (1e9 / _LIGHT_M_PER_S)
    turn = jnp.asarray(wavelengths, jnp.float32) * (2 * math.pi * _OMEGA_OVER_DOPPLER)
    x, zeta, ringing = jnp.clip(turn, _LEAST_TURN, _MOST_TURN), _ZETA, _RINGING
    decay, lost = jnp.exp(-zeta * x), -jnp.expm1(-zeta * x)
    a12 = decay * jnp.sin(ringing * x) / ringing
    # det(I - A A^T) is the product of these two.
    upper = lost * (1 + decay) + 2 * zeta * a12
    series = x**3 * sum(term * x ** (2 * n) for n, term in enumerate(_SERIES))
    lower = jnp.where(x < 1, 2 * decay * series, upper - 4 * zeta * a12)
    h_loss = (lost**2 + lower) / 2 + 2 * decay * jnp.sin(ringing * x / 2) ** 2  # 1 - A11
    root = jnp.sqrt(lower) * jnp.sqrt(upper)
    pull = (root + jnp.sqrt(root**2 + 4 * a12**2)) / 2  # solves the Kalman filter's steady state
    push = a12**2 / pull
    h_noise = jnp.sqrt(lower + 2 * zeta * a12 * h_loss + push * root)
    trend_noise = ((1 - h_loss) * root + 2 * zeta * a12 * push) / h_noise
    entries = [-h_loss, push, h_noise, -pull, -h_loss - 2 * zeta * a12, trend_noise]
    return jnp.where(turn[:, None] > 0, jnp.stack(entries, axis=1), 0).reshape(2, 2, 3)


# A row for each receiver and channel, where an eNB comes once. The parts are the real and imaginary
# ones of the amplitude and of its trend; or, under a given `fade_correlation`, the power alone.
Fades = Float[Array, "rows parts tx"]


def _gaussians(level: Array, angle: Array) -> Float[Array, "2 tx"]:
    """Complex, with a mean power of 1, by Box and Muller's method."""
    level, angle = apart((level, angle))
    turns = angle[None] + np.array([[0], [0.25]], np.float32)
    cosines = sine_of_half_turn(jnp.abs(2 * (turns - jnp.floor(turns)) - 1))
    return apart(apart(jnp.sqrt(-jnp.log(level)))[None] * cosines)


def first_fades(key: KeyWords, scenario: Scenario, devices: Devices, shape: Shape) -> Fades:
    """Those of the drop that has this key."""
    powers = drawn_fades(key, scenario, devices, shape.channel_gains)
    channels, links, _ = powers.shape

    def into(link: Array, channel: Array, _blank: Array) -> Array:
        power = at(powers.reshape(-1, links), channel * links + link)[None]
        if scenario.fade_correlation is not None:
            return power
        ends = at(devices.rx.number, link), devices.tx.number
        trend = _gaussians(*fade_draws(key, Stream.TREND, channel, *ends))
        return jnp.concatenate([jnp.sqrt(power), 0 * power, trend])  # its phase cannot matter

    parts = 4 if scenario.fade_correlation is None else 1
    blank = jnp.zeros(((shape.receivers or links) * channels, parts, links), powers.dtype)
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
        state = at(fades.reshape(-1, channels, parts, links), devices.enb_rows.rank_of(link))
        power = state[:, 0] if parts == 1 else state[:, 0] ** 2 + state[:, 1] ** 2
        power = jnp.pad(power, [(0, 0), (0, len(mean) - links)])
        is_channel = indices(channels)[:, None] < devices.size.channels
        return jnp.where(is_channel, at(mean, link)[None, :] * power, 0)

    gains = devices.by_receiver(into, jnp.zeros((channels, *mean.shape), mean.dtype))
    return gains if padded_channels else gains[0]
