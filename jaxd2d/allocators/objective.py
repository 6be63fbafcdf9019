"""What allocators maximise, and the floors that they must keep."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import pad_to, row_sums
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.shannon import log2_1p
from jaxd2d.radio.units import from_db

# Proportional fairness sums log(rate + this), since an unserved link's log(0) would rank nothing.
FAIR_FLOOR_RATE = 0.01
# The most by which float32 misjudges a utility, as a share of it. Bounds allow for it.
ROUNDING = 4e-6


Log2 = Callable[[Array], Array]  # log2(1 + x), or an approximation of it


def utility(rate: Array, objective: str, log2_1p: Log2 = log2_1p) -> Array:
    """A link's term in the objective, before its weight; 0 for an unserved link."""
    return rate if objective == "capacity" else math.log(2) * log2_1p(rate * (1 / FAIR_FLOOR_RATE))


def link_weights(drop: Drop, settings: Settings) -> Float[Array, " links"]:
    """Each link's weight; 0 for padding."""
    weight = drop.by_kind(settings.cellular_weight, 1.0) * drop.is_present
    if settings.link_weights is None:
        return weight
    return weight * pad_to(jnp.asarray(settings.link_weights, weight.dtype), drop.padded_links)


def objective_of(drop: Drop, settings: Settings, rate: Float[Array, " links"]) -> Array:
    """The weighted sum of the utilities of these rates."""
    return row_sums(link_weights(drop, settings) * utility(rate, settings.objective))


def sinr_floors(drop: Drop, settings: Settings) -> Float[Array, " links"]:
    """Each link's linear floor; 0 where it has none."""
    levels_db = settings.protect_sinr_db, settings.protect_d2d_sinr_db
    return drop.by_kind(*(0.0 if each is None else from_db(each) for each in levels_db))
