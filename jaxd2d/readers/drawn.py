"""Gains that follow from the scenario's radio, at given positions."""

import functools
from typing import Any

import jax
import numpy as np

from jaxd2d.backend.devices import off_the_card
from jaxd2d.backend.failures import explaining_failures
from jaxd2d.errors import InputError
from jaxd2d.options.limits import LAYOUTS
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.draw import (
    Drawn,
    draw_padded,
    link_cells,
    size_of,
    unless_faulty,
    with_traced_stages,
)
from jaxd2d.radio.drop import PaddedSize
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.hexagons import sites
from jaxd2d.radio.path_loss import traced_path_loss
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import drop_key
from jaxd2d.readers.gains import Gains
from jaxd2d.readers.positions import IN_DEGREES, Layouts
from jaxd2d.readers.request import Reading

_LONGEST_LIKELY_M, _FARTHEST_M = 2e4, 1e6
_WIDEST_CELL_DEGREES = 0.5
_ON_SITE = 0.005  # of the radius, which allows for rounded coordinates


@functools.partial(jax.jit, static_argnames="padded")
def _drawn_at(
    seed: Any, drop: Any, coordinates_m: jax.Array, scenario: Scenario, padded: PaddedSize
) -> Drawn:
    positions = Positions(coordinates_m[:, :2], coordinates_m[:, 2:])
    return draw_padded(drop_key(seed, drop), scenario, size_of(scenario), padded, positions)


def _check_not_degrees(coordinates: np.ndarray, scenario: Scenario) -> None:
    """Devices that all but touch, far from the origin. An eNB left empty or at 0 has no say."""
    points = coordinates.reshape(len(coordinates), -1, 2)
    points = np.where((points == 0).all(axis=-1, keepdims=True), np.nan, points)
    if np.isnan(points).all(axis=1).any():
        return
    spread = (np.nanmax(points, axis=1) - np.nanmin(points, axis=1)).max()
    is_tiny = 0 < spread < min(_WIDEST_CELL_DEGREES, scenario.min_distance_m)
    if is_tiny and 10 * spread < np.nanmax(np.abs(points)) <= 360:
        raise InputError(
            f"Its devices are within {spread:.2g} of each other, so these look like {IN_DEGREES}"
        )


def _warn_of_lengths(coordinates_m: np.ndarray, scenario: Scenario, reading: Reading) -> None:
    lengths_m = np.hypot(*(coordinates_m[..., :2] - coordinates_m[..., 2:]).T)
    if lengths_m.max() > _LONGEST_LIKELY_M:
        reading.warn(
            f"the longest link is {lengths_m.max():g} m. Positions must be in metres, and an empty "
            "receiver is an eNB at (0, 0)."
        )
    # In km, uplinks may still pass for a few metres, but pairs do not.
    longest_m = lengths_m[scenario.all_cellular if scenario.pairs else 0 :].max()
    if longest_m < scenario.min_distance_m:
        reading.warn(
            f"the longest {'D2D ' * bool(scenario.pairs)}link is {longest_m:g} m, and "
            f"min_distance_m raises every path to {scenario.min_distance_m:g} m. If the positions "
            "are in km, say so in the columns' names, as in tx_x_km."
        )


def _warn_of_fades(scenario: Scenario, reading: Reading) -> None:
    if reading.format.fades == 1:
        return
    reading.summary.append(f"{reading.format.fades:,} drops of each, every one drawn anew")
    if scenario.fading != "none":
        return
    if "drawn" in (scenario.los, scenario.enb_los) or scenario.shadowing != "none":
        reading.warn(
            "without fading the drops can still differ, since line of sight and shadowing are "
            "drawn anew too. To fix those, set los to always or never, and shadowing to none."
        )
    elif not scenario.functions:
        reading.warn("nothing is left to draw, so --fades repeats the same drop.")


def _enbs_m(coordinates_m: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Each cell's eNB as a complex number, `[layout, cell]`; none without UEs."""
    cells, cellular = scenario.cells, scenario.cellular
    places_m = coordinates_m[:, : scenario.all_cellular, 2:] @ np.array([1, 1j])
    enbs_m = places_m[:, :: max(cellular, 1)]
    if (places_m != enbs_m.repeat(cellular, axis=1)).any():
        if cells > 1:
            raise InputError(
                f"The first {scenario.all_cellular} links must be the UEs, {cellular} of each cell "
                "in turn, with that cell's eNB as their receiver."
            )
        raise InputError(
            f"The first {cellular} links are cellular, so their receivers must be one eNB. If they "
            "are in several cells, set cells."
        )
    if (np.diff(np.sort(enbs_m), axis=1) == 0).any():
        raise InputError(f"Two of its {cells} cells have one eNB. Give each UE its eNB's position.")
    return enbs_m


def _warn_of_strays(
    coordinates_m: np.ndarray, enbs_m: np.ndarray, scenario: Scenario, reading: Reading
) -> None:
    """A pair's cell follows from its row alone, so rows in another order would pass unnoticed."""
    first = scenario.all_cellular
    if not (enbs_m.size and scenario.pairs):
        return
    apart_m = np.abs((coordinates_m[0, first:, :2] @ np.array([1, 1j]))[:, None] - enbs_m[0])
    cell = link_cells(scenario)[first:]
    if (is_stray := apart_m[range(len(cell)), cell] > 2 * apart_m.min(axis=1)).any():
        pair = int(is_stray.argmax())
        reading.warn(
            f"link {first + pair} (from 0) is in cell {cell[pair]} by its row, but is far nearer "
            f"the eNB of cell {apart_m[pair].argmin()}. The pairs must come cell by cell."
        )


def _wrapping(enbs_m: np.ndarray, scenario: Scenario, reading: Reading) -> str:
    """Positions wrap around only if they have the scenario's own layout."""
    if scenario.cells == 1:
        return scenario.wrap_around
    if scenario.cells in LAYOUTS and enbs_m.size:
        off_m = np.abs(enbs_m - enbs_m[:, :1] - scenario.cell_radius_m * sites(scenario.cells))
        reading.is_on_layout = bool(off_m.max() < _ON_SITE * scenario.cell_radius_m)
    is_wrapped = reading.is_on_layout and scenario.wrap_around == "on"
    why = "" if reading.is_on_layout else ", which needs eNBs on the layout of cell_radius_m"
    reading.summary.append("with wrap-around" if is_wrapped else f"without wrap-around{why}")
    return "on" if is_wrapped else "off"


def gains_of_layouts(layouts: Layouts, reading: Reading) -> Gains:
    """Drops through the scenario's path loss, shadowing and fading, some for each layout."""
    fades, count = reading.format.fades, len(layouts.coordinates_m)
    scenario = reading.scenario_for(layouts.coordinates_m.shape[1], layouts.cellular)
    _check_not_degrees(layouts.coordinates_m, scenario)
    coordinates_m = np.nan_to_num(layouts.coordinates_m)
    enbs_m = _enbs_m(coordinates_m, scenario)
    _warn_of_strays(coordinates_m, enbs_m, scenario, reading)
    # Measured from the first receiver, since float32 would round map coordinates to half a metre.
    coordinates_m = coordinates_m - np.tile(coordinates_m[:, :1, 2:], 2)
    if not np.abs(coordinates_m).max() <= _FARTHEST_M:
        raise InputError(
            f"Devices are over {_FARTHEST_M / 1000:g} km apart. Give metres, and the eNB as "
            "each cellular UE's receiver unless it is (0, 0)."
        )
    _warn_of_lengths(coordinates_m, scenario, reading)
    reading.summary.append(
        f"positions in metres, {count:,} layout(s) of {scenario.links} links, transmitters at "
        "({}, {}) and receivers at ({}, {})".format(*layouts.columns)
    )
    scenario = scenario.replace(wrap_around=_wrapping(enbs_m, scenario, reading))
    model = scenario.replace(placement=Scenario.placement, open_loop_p0_dbm=None)
    with off_the_card():
        # Once for the warning of a gain, which needs more paths than a small cell has.
        scenario.with_own_path_losses(functools.partial(traced_path_loss, links=32))
        model = with_traced_stages(model, scenario.links)
    unpadded = PaddedSize(*(scenario.links, scenario.channels) * 2, scenario.cells)

    def draw(drop: np.uint32, model: Scenario) -> Any:
        where_m = coordinates_m[drop // fades]
        gains, _, fault, _ = _drawn_at(np.uint32(reading.seed), drop, where_m, model, unpadded)
        return unless_faulty(gains, fault, scenario, f"drop {drop}")

    @explaining_failures()
    def read(part: str, index: np.ndarray) -> np.ndarray:
        # An open loop may be set after the reading, and its gains do not depend on P0.
        own = model.unchecked(open_loop_p0_dbm=0.0) if part == "uplink" else model
        return np.array([getattr(draw(np.uint32(each), own), part) for each in index])

    _warn_of_fades(scenario, reading)
    true, known, uplink = (functools.partial(read, part) for part in PathGains._fields)
    is_known_apart = scenario.csi != "perfect"
    return Gains(
        true, count * fades, scenario, layouts.labels, known if is_known_apart else None, uplink
    )
