"""Decibels."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def from_db(level_db: ArrayLike) -> Array:
    """10^(dB / 10), exact at whole powers of ten, so that a ratio on a threshold is not under."""
    return jnp.power(10.0, jnp.round(jnp.asarray(level_db) / 10)) * fast_from_db(
        level_db - 10 * jnp.round(jnp.asarray(level_db) / 10)
    )


def fast_from_db(level_db: ArrayLike) -> Array:
    """10^(dB / 10) to about six digits, by a route that vectorises."""
    return jnp.exp(jnp.asarray(level_db) * (math.log(10) / 10))
