"""What an agent sees, unless the user says otherwise."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.radio.drop import Drop

UNIT_DB, MOST_UNITS = 40, 3


def scaled_db(drop: Drop) -> Float[Array, "*channels rx tx"]:
    """Each received power over the noise, in units of 40 dB, and clipped at ±120 dB."""
    power_mw = drop.power_mw if drop.channel_power_mw is None else drop.channel_power_mw
    level = jnp.log(power_mw * (1 / drop.noise_mw)) * (10 / UNIT_DB / math.log(10))
    return jnp.clip(level, -MOST_UNITS, MOST_UNITS).astype(jnp.float32)


def of_each_link(drop: Drop) -> Float[Array, "links 2 *channels links"]:
    """For each link, `scaled_db` of what its receiver gets, and of what its transmitter causes."""
    level = scaled_db(drop)
    return jnp.stack([jnp.moveaxis(level, -2, 0), jnp.moveaxis(level, -1, 0)], axis=1)
