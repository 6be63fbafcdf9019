"""Decibels."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxd2d.kernels.arrays import int32, lookup
from jaxd2d.kernels.native import apart, unfused

_MOST_BELS = 37  # of float32's range
_POWERS_OF_TEN = np.array([float(f"1e{n}") for n in range(-_MOST_BELS, _MOST_BELS + 1)])


def from_db(level_db: ArrayLike) -> Array:
    """10^(dB / 10), exact at whole powers of ten, so that a ratio on a threshold is not under."""
    return jnp.power(10.0, jnp.round(jnp.asarray(level_db) / 10)) * fast_from_db(
        level_db - 10 * jnp.round(jnp.asarray(level_db) / 10)
    )


def each_from_db(level_db: Array) -> Array:
    """`from_db` of a vector, within ±370 dB. A CPU looks powers up faster than it raises them."""
    level_db = apart(jnp.clip(level_db, -10 * _MOST_BELS, 10 * _MOST_BELS))
    bels = apart(jnp.round(level_db / 10))
    tens = unfused(lookup, jnp.asarray(_POWERS_OF_TEN, bels.dtype), int32(bels) + _MOST_BELS)
    return tens * fast_from_db(level_db - 10 * bels)


def fast_from_db(level_db: ArrayLike) -> Array:
    """10^(dB / 10) to about six digits, by a route that vectorises."""
    return jnp.exp(jnp.asarray(level_db) * (math.log(10) / 10))
