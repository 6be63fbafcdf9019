"""Calls a user's placement and fading.

They run outside the draw's kernel, so that whatever they hold, the rest of the draw stays fast.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxd2d.kernels.arrays import indices, lookup
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.hexagons import sites_m
from jaxd2d.radio.placement import Antennas, Positions, link_ids
from jaxd2d.radio.propagation import path_of
from jaxd2d.radio.randomness import KeyWords, Stream, stream_key
from jaxd2d.radio.shape import Size


def one_cell(scenario: Scenario) -> Scenario:
    """The scenario that a user's placement is given."""
    return scenario.without_functions().unchecked(cells=1)


def user_positions(key: KeyWords, scenario: Scenario) -> tuple[Positions, Bool[Array, ""]]:
    """Where a user's placement puts the devices, and whether any place was not finite.

    It fills one cell at a time, about an eNB at the origin.
    """
    placement = scenario.functions["placement"]
    plain, cellular = lax.stop_gradient(one_cell(scenario)), scenario.cellular

    def in_cell(cell: Array | int) -> Array:
        given = stream_key(key, Stream.USER_PLACEMENT, cell), plain
        tx_m, rx_m = (end_m.astype(float) for end_m in placement(*given))
        return jnp.stack([tx_m, jnp.where(indices(plain.links)[:, None] < cellular, 0, rx_m)])

    if scenario.cells == 1:
        tx_m, rx_m = in_cell(0)
    else:
        cell = indices(scenario.cells)
        enb_m = lax.stop_gradient(sites_m(scenario, cell))
        places_m = jax.vmap(in_cell, out_axes=1)(cell) + enb_m[None, :, None, :]
        kinds = jnp.split(places_m, [cellular], axis=2)
        tx_m, rx_m = jnp.concatenate([lax.collapse(end_m, 1, 3) for end_m in kinds], axis=1)
    is_faulty = ~(jnp.isfinite(tx_m).all() & jnp.isfinite(rx_m).all())
    # Later stages need not end on numbers that are not finite.
    return Positions(*(jnp.where(is_faulty, 0, end_m) for end_m in (tx_m, rx_m))), is_faulty


def user_fades(
    key: KeyWords,
    scenario: Scenario,
    signed_distance_m: Float[Array, "rx tx"],
    antennas: Antennas | None,
) -> tuple[Float[Array, "rx tx"], Bool[Array, ""]]:
    """A user's fading on every path, and whether any fade was negative or not finite."""
    fading = scenario.functions["fading"]
    cells, cellular, links = scenario.cells, scenario.all_cellular, scenario.links
    # A cell's UEs share its eNB, so one row stands for all.
    enb_rows = range(0, cellular, max(scenario.cellular, 1))
    rows = np.array([*enb_rows, *range(cellular, links)], np.int32)
    plain = lax.stop_gradient(scenario.without_functions())

    def into(receiver: Array, signed_m: Array) -> Array:
        path = path_of(plain, receiver < cells, jnp.abs(signed_m), signed_m > 0)
        return jnp.asarray(fading(stream_key(key, Stream.USER_FADE, receiver), path), float)

    _, receivers = link_ids(Size(cellular, links - cellular, None), cells, links)
    fade = jax.vmap(into)(receivers[rows], signed_distance_m[rows, :links])
    is_faulty = ~((fade >= 0) & jnp.isfinite(fade)).all(axis=1).all()
    into_enbs, into_pairs = jnp.split(fade, [len(enb_rows)])
    fade = jnp.concatenate([jnp.repeat(into_enbs, scenario.cellular, axis=0), into_pairs])
    if antennas:
        fade = lookup(lookup(fade, antennas.rx[:links]).T, antennas.tx[:links]).T
    return jnp.where(is_faulty, 1, fade), is_faulty
