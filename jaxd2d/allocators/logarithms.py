"""log2(1 + x) for the allocators' inner loops, which `jnp.log1p` would slow by 20 to 65%.

These too keep their relative accuracy however small x is, so that low SNRs can be compared. They
are not for gradients.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

_ROOT_HALF_BITS = 0x3F3504F3
# log2(1 + x) / x, interpolated at Chebyshev's points for 1 + x from the root of 1/2 to that of 2.
_FITTED = (
    1.44269499, -0.72135293, 0.48091671, -0.36022518,
    0.28728888, -0.24927182, 0.23265258, -0.14275973,
)  # fmt: skip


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
