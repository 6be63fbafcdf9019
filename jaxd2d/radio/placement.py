"""Where devices stand. The first eNB is at the origin."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import indices, int32
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.rows import entry_by_entry
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.cells import places_in_cells
from jaxd2d.radio.drop import Size, cell_of
from jaxd2d.radio.hexagons import in_hexagon, sites_m
from jaxd2d.radio.path_loss import has_own_path_loss
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms


class Positions(NamedTuple):
    """(x, y) of each link's transmitter and receiver, in metres."""

    tx_m: Float[Array, "*batch links 2"]
    rx_m: Float[Array, "*batch links 2"]


def padded_positions(positions: Positions, padded_links: int) -> Positions:
    """The same, with the padding at the origin."""
    return Positions(*(jnp.pad(x, [(0, padded_links - len(x)), (0, 0)]) for x in positions))


def link_ids(size: Size, cells: int, padded_links: int) -> tuple[Array, Array]:
    """Numbers for each link's transmitter and receiver, which stay as they are if N or M grows.

    Draws are addressed by them, so the points of a sweep over N or M share their devices. The UEs
    of a cell have one receiver, and those come first.
    """
    (cell, index), cellular = places_in_cells(size, cells, padded_links), size.cellular // cells
    tx = jnp.where(index < cellular, 2 * index, 2 * (index - cellular) + 1)
    return tx * cells + cell, jnp.maximum(index - cellular + 1, 0) * cells + cell


def in_ring(
    uniform: tuple[Array, Array], inner_m: float, outer_m: float, uniform_in: str, *wanted: Array
) -> Array:
    """Places for the links from `wanted[0]` to before `wanted[1]`."""
    share, turn = uniform
    if uniform_in == "area":
        radius_m = jnp.sqrt(inner_m**2 + share * (outer_m**2 - inner_m**2))
    elif uniform_in == "edge":
        radius_m = outer_m + 0 * share
    else:
        radius_m = inner_m + share * (outer_m - inner_m)
    cos, sin = entry_by_entry((jnp.cos, jnp.sin), 2 * math.pi * turn, *wanted)
    return jnp.stack([radius_m * cos, radius_m * sin], axis=-1)


def place(key: KeyWords, scenario: Scenario, size: Size, padded_links: int) -> Positions:
    """Transmitters in their cells, and each pair's receiver around its transmitter."""
    cellular, links = size.cellular, size.cellular + size.pairs
    if has_own_path_loss(scenario):  # which sees the padding's paths too
        links = padded_links
    ids, _ = link_ids(size, scenario.cells, padded_links)
    uniform, enb_m = uniforms(key, Stream.TRANSMITTER, 0, ids), jnp.zeros(())
    if scenario.cells == 1:
        radii_m = scenario.inner_radius_m, scenario.cell_radius_m
        tx_m = in_ring(uniform, *radii_m, str(scenario.placement), int32(0), links)
    else:
        enb_m = sites_m(scenario, cell_of(indices(padded_links), size, scenario.cells))
        tx_m = apart(enb_m + in_hexagon(uniform, scenario))
    offset_m = in_ring(
        uniforms(key, Stream.RECEIVER, 0, ids),
        0.0,
        scenario.pair_distance_m,
        scenario.pair_placement,
        cellular,
        links,
    )
    is_cellular = indices(padded_links) < cellular
    return Positions(tx_m, jnp.where(is_cellular[:, None], enb_m, tx_m + offset_m))
