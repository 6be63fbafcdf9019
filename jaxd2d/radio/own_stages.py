"""A user's placement and fading: what they are given, and what must come back.

They run outside the draw's kernel, so that whatever they hold, the rest of the draw stays fast.
"""

from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxd2d.errors import InputError
from jaxd2d.kernels.arrays import indices, lookup
from jaxd2d.options.scenario import Scenario
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.tracing import TracedFunction, as_array, trace_function
from jaxd2d.radio import path_loss
from jaxd2d.radio.devices import Antennas
from jaxd2d.radio.drop import Size
from jaxd2d.radio.hexagons import sites_m
from jaxd2d.radio.path_loss import Path
from jaxd2d.radio.placement import Positions, link_ids
from jaxd2d.radio.propagation import path_of
from jaxd2d.radio.randomness import KeyWords, Stream, example_key, stream_key


class DrawFault(IntEnum):
    """What is wrong with a drop, as the compiled program reports it."""

    NONE = 0
    PLACE = 1
    FADE = 2


def draw_error(fault: int, scenario: Scenario, drop: str) -> InputError:
    """The error for a fault of the user's placement or fading on a drop, such as "drop 3"."""
    placement: Any = scenario.placement
    fading: Any = scenario.fading
    if fault == DrawFault.PLACE:
        return InputError(
            f"The placement {name_of(placement)} gave a place that is not finite, on {drop}."
        )
    return InputError(
        f"The fading {name_of(fading)} gave a fade that is negative or not finite, on {drop}. "
        "A fade is a linear power gain."
    )


def _one_cell(scenario: Scenario) -> Scenario:
    return scenario.without_functions().unchecked(cells=1)


def _traced_placement(function: Any, scenario: Scenario) -> TracedFunction:
    def use(key: Array, scenario: Scenario) -> Positions:
        return as_positions(function(key, scenario), name_of(function), scenario.links)

    return trace_function(function, use, example_key(), _one_cell(scenario))


def as_positions(found: Any, name: str, links: int, arrays: Any = jnp) -> Positions:
    """What a user's placement returned, unless it lacks the form of one."""
    shape = links, 2
    expected = f"The placement {name} must return (tx_m, rx_m), real and each of shape {shape}"
    is_pair = isinstance(found, tuple | list) or getattr(found, "ndim", 0) == len(shape) + 1
    if not (is_pair and len(found) == 2):
        kind = f"one array of shape {found.shape}" if hasattr(found, "shape") else None
        raise InputError(f"{expected}, not {kind or type(found).__name__}.")
    return Positions(*(as_array(each, expected, [shape], "iuf", arrays) for each in found))


def as_fades(found: Any, name: str, links: int, arrays: Any = jnp) -> Any:
    """What a user's fading returned, unless it lacks the form of one."""
    expected = (
        f"The fading {name} must return a real power fade for each path, of shape ({links},) "
        "like path.distance_m"
    )
    return as_array(found, expected, [(links,)], "biuf", arrays)


def _traced_fading(function: Any, links: int) -> TracedFunction:
    def use(key: Array, path: Path) -> Any:
        return as_fades(function(key, path), name_of(function), links)

    return trace_function(function, use, example_key(), path_loss.example_path(links))


def traced_stage(
    option: str, function: Any, scenario: Scenario, padded_links: int
) -> TracedFunction:
    """The function that an option holds, fit to pass into a compiled program."""
    if isinstance(function, TracedFunction):
        return function
    if option == "placement":
        return _traced_placement(function, scenario)
    if option == "fading":
        return _traced_fading(function, scenario.links)
    return path_loss.traced_path_loss(function, padded_links)


def own_positions(key: KeyWords, scenario: Scenario) -> tuple[Positions, Bool[Array, ""]]:
    """Where a user's placement puts the devices, and whether any place was not finite.

    It fills one cell at a time, about an eNB at the origin.
    """
    placement: Any = scenario.placement
    plain, cellular = lax.stop_gradient(_one_cell(scenario)), scenario.cellular

    def in_cell(cell: Array | int) -> Array:
        given = stream_key(key, Stream.OWN_PLACEMENT, cell), plain
        tx_m, rx_m = (each.astype(float) for each in placement(*given))
        return jnp.stack([tx_m, jnp.where(indices(plain.links)[:, None] < cellular, 0, rx_m)])

    if scenario.cells == 1:
        tx_m, rx_m = in_cell(0)
    else:
        cell = indices(scenario.cells)
        enb_m = lax.stop_gradient(sites_m(scenario, cell))
        places_m = jax.vmap(in_cell, out_axes=1)(cell) + enb_m[None, :, None, :]
        kinds = jnp.split(places_m, [cellular], axis=2)
        tx_m, rx_m = jnp.concatenate([lax.collapse(each, 1, 3) for each in kinds], axis=1)
    is_faulty = ~(jnp.isfinite(tx_m).all() & jnp.isfinite(rx_m).all())
    # Later stages need not end on numbers that are not finite.
    return Positions(*(jnp.where(is_faulty, 0, each) for each in (tx_m, rx_m))), is_faulty


def own_fades(
    key: KeyWords,
    scenario: Scenario,
    signed_distance_m: Float[Array, "rx tx"],
    antennas: Antennas | None,
) -> tuple[Float[Array, "rx tx"], Bool[Array, ""]]:
    """A user's fading on every path, and whether any fade was negative or not finite."""
    fading: Any = scenario.fading
    cells, cellular, links = scenario.cells, scenario.all_cellular, scenario.links
    # A cell's UEs share its eNB, so one row stands for all.
    enb_rows = range(0, cellular, max(scenario.cellular, 1))
    rows = np.array([*enb_rows, *range(cellular, links)], np.int32)
    plain = lax.stop_gradient(scenario.without_functions())

    def into(receiver: Array, signed_m: Array) -> Array:
        path = path_of(plain, receiver < cells, jnp.abs(signed_m), signed_m > 0)
        return jnp.asarray(fading(stream_key(key, Stream.OWN_FADE, receiver), path), float)

    _, receivers = link_ids(Size(cellular, links - cellular, None), cells, links)
    fade = jax.vmap(into)(receivers[rows], signed_distance_m[rows, :links])
    is_faulty = ~((fade >= 0) & jnp.isfinite(fade)).all(axis=1).all()
    into_enbs, into_pairs = jnp.split(fade, [len(enb_rows)])
    fade = jnp.concatenate([jnp.repeat(into_enbs, scenario.cellular, axis=0), into_pairs])
    if antennas:
        fade = lookup(lookup(fade, antennas.rx[:links]).T, antennas.tx[:links]).T
    return jnp.where(is_faulty, 1, fade), is_faulty
