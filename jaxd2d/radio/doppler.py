"""How fast fades change, from the speed of the links."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.options.scenario import Scenario

_LIGHT_M_PER_S = 299_792_458
_SINES = np.sin((np.arange(8) + 0.5) * math.pi / 16).astype(np.float32)
_ASYMPTOTIC_FROM = 16  # either form of J0 is good to float32 here


class Renewal(NamedTuple):
    """1 - rho^2: the share of a fade's mean power that is new in each slot."""

    into_enb: Float[Array, ""]
    into_device: Float[Array, ""]


def stride_m(scenario: Scenario) -> float:
    """How far a link moves in a slot."""
    return scenario.speed_kmh * scenario.slot_ms / 3600


def one_less_j0(x: Float[Array, ""]) -> Float[Array, ""]:
    """1 - J0(x) for x >= 0, with all its digits where x is small."""
    near = 2 * (jnp.sin(x * _SINES / 2) ** 2).mean()  # Bessel's integral, by the midpoint rule
    x = jnp.maximum(x, _ASYMPTOTIC_FROM)
    size, phase = 1 - 1 / (16 * x**2), x - math.pi / 4 - 1 / (8 * x) + 25 / (384 * x**3)
    far = 1 - jnp.sqrt(2 / (math.pi * x)) * size * jnp.cos(phase)
    return jnp.where(x > _ASYMPTOTIC_FROM, far, near)


def renewal_of(scenario: Scenario) -> Renewal:
    """Into an eNB, rho is J0(2 pi f_D T). Between devices both ends move, which squares it."""
    if (given := scenario.fade_correlation) is not None:
        return Renewal(*[jnp.asarray((1 - given) * (1 + given), float)] * 2)
    wavelengths = stride_m(scenario) * scenario.carrier_ghz * (1e9 / _LIGHT_M_PER_S)
    short = one_less_j0(jnp.asarray(2 * math.pi * wavelengths, float))
    into_enb = short * (2 - short)
    return Renewal(*(jnp.minimum(each, 1) for each in (into_enb, into_enb * (2 - into_enb))))
