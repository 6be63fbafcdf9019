"""The geometry of several cells. Constant places are complex numbers, in units of the radius."""

import cmath
import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import int32, lookup
from jaxd2d.kernels.native import apart
from jaxd2d.options.scenario import Scenario

_TURN = cmath.exp(1j * math.pi / 3)
_SITE_DISTANCE = math.sqrt(3)
_REPEATS_AT = {7: 2 + _TURN, 19: 3 + 2 * _TURN}  # in distances between sites
CORNERS = 1j * _TURN ** np.arange(6)
_WIDEST = math.tan(math.pi / 6)  # the slope from a side's middle to its corner
_NEWTON_STEPS, _SERIES_TERMS = 5, 13


def sites(cells: int) -> np.ndarray:
    """The eNBs: one at the origin, and the others by distance and then by angle."""

    def rank(site: complex) -> tuple[float, float]:
        return round(abs(site), 6), round(math.degrees(cmath.phase(site))) % 360

    lattice = (a + b * _TURN for a, b in itertools.product(range(-2, 3), repeat=2))
    return _SITE_DISTANCE * np.array(sorted(lattice, key=rank)[:cells]).round(12)


def _as_points(places: np.ndarray, index: Array) -> Float[Array, "links 2"]:
    parts = (lookup(jnp.asarray(part, float), index) for part in (places.real, places.imag))
    return jnp.stack(apart(list(parts)), axis=-1)


def sites_m(scenario: Scenario, cell: Array) -> Float[Array, "links 2"]:
    """(x, y) of the eNB of each of these cells."""
    return scenario.cell_radius_m * _as_points(sites(scenario.cells), cell)


def squared_distances_m2(scenario: Scenario, x_m: Array, y_m: Array) -> Array:
    """The squared lengths of these steps; under wrap-around, to the nearest copy of their ends."""
    squares = [x_m**2 + y_m**2]
    if scenario.cells > 1 and scenario.wrap_around == "on":
        radius_m = scenario.cell_radius_m
        for shift in (_SITE_DISTANCE * _REPEATS_AT[scenario.cells] * _TURN**k for k in range(6)):
            squares.append((x_m - shift.real * radius_m) ** 2 + (y_m - shift.imag * radius_m) ** 2)
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), squares)


def reach_m(x_m: Array, y_m: Array) -> Array:
    """The radius of the cell on whose edge these places, measured from its eNB, would lie."""
    across_m = jnp.abs(x_m) / _SITE_DISTANCE
    return jnp.maximum(2 * across_m, across_m + jnp.abs(y_m))


def _area_to(slope: Any, hole: Any) -> Any:
    """Of a hexagon with a round hole, between a side's middle and the ray at this slope to it.

    It is slope - hole * atan(slope), in halves of the squared distance to a side, in which `hole`
    is the hole's squared radius. The series spares the difference its cancellation.
    """
    terms = ((-1) ** n / (2 * n + 3) for n in reversed(range(_SERIES_TERMS)))
    beyond_circle = slope**3 * functools.reduce(lambda total, x: total * slope**2 + x, terms)
    return (1 - hole) * slope + hole * beyond_circle


def _slope_by_area(share: Array, hole: Array) -> Array:
    """The slope that has this share of a twelfth's area under it, by Newton's method from above."""
    area = share * _area_to(_WIDEST, hole) + 1e-20
    slope = jnp.minimum(area / (1 - hole), jnp.exp(jnp.log(3.6 * area / hole) / 3))
    for _ in range(_NEWTON_STEPS):
        slope = apart(jnp.minimum(slope, _WIDEST))
        slope -= (_area_to(slope, hole) - area) * (1 + slope**2) / (1 - hole + slope**2)
    return apart(slope)


def in_hexagon(uniform: tuple[Array, Array], scenario: Scenario) -> Float[Array, "links 2"]:
    """Places in a cell, measured from its eNB.

    They are not drawn by rejection, which needs a loop of unknown length, and would give a
    device an unrelated place at each point of a sweep over the radius.
    """
    (share, turn), inner_m = apart(uniform), scenario.inner_radius_m
    side_m = scenario.cell_radius_m * (_SITE_DISTANCE / 2)
    side = apart(jnp.minimum(int32(6 * turn), 5))
    along = apart(2 * (6 * turn - side) - 1)  # from one of that side's corners to the other
    if scenario.placement == "area":
        hole = jnp.minimum((inner_m / jnp.asarray(side_m)) ** 2, 1)
        slope = jnp.sign(along) * _slope_by_area(jnp.abs(along), hole)
        radius_m = jnp.sqrt(inner_m**2 + share * (side_m**2 * (1 + slope**2) - inner_m**2))
    else:
        slope = apart(jnp.sin(along * (math.pi / 6)) / jnp.cos(along * (math.pi / 6)))
        radius_m = inner_m + share * (side_m * jnp.sqrt(1 + slope**2) - inner_m)
    out_m = apart(radius_m / jnp.sqrt(1 + slope**2))
    cos, sin = _as_points(_TURN ** np.arange(6), side).T
    return jnp.stack([out_m * (cos - slope * sin), out_m * (sin + slope * cos)], axis=-1)
