"""A link's rate, which is Shannon's. Whatever scores or maximises a rate gets it from here.

`link_rate` is for scores and gradients. JAX differentiates S / D through 1 / D^2, which leaves
float32 once D is under 1e-19 mW, so its rules never square a power.

The others are for optimisers, and take the logarithm to use. `jnp.log1p` would slow their inner
loops by 20 to 65%. The quicker ones keep their relative accuracy however low the SINR is, but are
not for gradients.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Log2 = Callable[[Array], Array]  # log2(1 + x), or an approximation of it
_Pair = tuple[Array, Array]
_ROOT_HALF_BITS = 0x3F3504F3
# log2(1 + x) / x, interpolated at Chebyshev's points for 1 + x from the root of 1/2 to that of 2.
_FITTED = (
    1.44269499, -0.72135293, 0.48091671, -0.36022518,
    0.28728888, -0.24927182, 0.23265258, -0.14275973,
)  # fmt: skip


def log2_1p(value: Array) -> Array:
    """log2(1 + x), without the sum that would round a small x away."""
    return jnp.log1p(value) / math.log(2)


def quick_log2_1p(value: Array) -> Array:
    """log2(1 + x) to float32's precision, by the Taylor series where 1 + x would round x off."""
    series = jnp.zeros_like(value)
    for power in range(10, 0, -1):
        series = value * (1 / power - series)
    return jnp.where(value < 1 / 4, series, jnp.log(1 + value)) / math.log(2)


def close_log2_1p(value: Array) -> Array:
    """log2(1 + x) to within a millionth of itself, in fewer steps, for x from 0 to 1e38."""
    single = value.astype(jnp.float32)
    bits = lax.bitcast_convert_type(1 + single, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    mantissa = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    rest, series = jnp.where(exponent == 0, single, mantissa - 1), jnp.zeros_like(single)
    for coefficient in reversed(_FITTED):
        series = rest * (coefficient + series)
    return (exponent.astype(jnp.float32) + series).astype(value.dtype)


def rough_log2_1p(value: Array) -> Array:
    """log2(1 + x) to within 0.001, and 2% of itself: enough for a forecast, and much quicker."""
    value = value.astype(jnp.float32)
    bits = lax.bitcast_convert_type(1 + value, jnp.int32)
    rest = jnp.where(value < 0.5, value, (bits & (2**23 - 1)).astype(jnp.float32) * 2.0**-23)
    return (bits >> 23) - 127 + rest * (1.42286 + rest * (-0.58208 + rest * 0.15922))


@jax.custom_jvp
def power_ratio(signal: Array, noise: Array) -> Array:
    """One power over another."""
    return signal / noise


@power_ratio.defjvp
def _power_ratio_jvp(powers: _Pair, changes: _Pair) -> _Pair:
    ratio = power_ratio(*powers)
    return ratio, (changes[0] - ratio * changes[1]) * _reciprocal(powers[1])


def _reciprocal(power: Array) -> Array:
    return power_ratio(jnp.ones_like(power), power)


@jax.custom_jvp
def link_rate(signal: Array, noise: Array) -> Array:
    """log2(1 + signal / noise) in bit/s/Hz, where `noise` includes any interference."""
    ratio = signal / noise
    if_overflowed = (jnp.log(signal) - jnp.log(noise)) / math.log(2)
    return jnp.where(ratio < jnp.inf, log2_1p(ratio), if_overflowed)


@link_rate.defjvp
def _link_rate_jvp(powers: _Pair, changes: _Pair) -> _Pair:
    signal, noise = powers
    by_signal = _reciprocal(signal + noise)
    by_noise = -power_ratio(signal, signal + noise) * _reciprocal(noise)
    slope = (by_signal * changes[0] + by_noise * changes[1]) / math.log(2)
    return link_rate(signal, noise), slope


def rate_at(sinr: Array, log2_1p: Log2 = log2_1p) -> Array:
    """The rate at a linear SINR."""
    return log2_1p(sinr)


def rate_lost(snr: Array, disturbance: Array | float, more: Array, log2_1p: Log2) -> Array:
    """What `more` interference takes from a rate, all in units of the noise.

    It is not found as a difference, which would round a slight loss away and so make false ties.
    """
    return log2_1p(snr / (snr + (disturbance + more)) * (more / disturbance))


def rate_on_host(sinr: np.ndarray) -> np.ndarray:
    """`rate_at` in NumPy."""
    return np.asarray(np.log1p(sinr) / np.log(2))
