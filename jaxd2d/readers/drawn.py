"""Gains that follow from the scenario's radio, at given positions."""

import functools
from typing import Any

import jax
import numpy as np

from jaxd2d.kernels.devices import off_the_card
from jaxd2d.kernels.failures import explaining_failures
from jaxd2d.options.limits import LAYOUTS
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.draw import (
    Drawn,
    draw_padded,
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
from jaxd2d.radio.ranges import out_of_range
from jaxd2d.readers.gains import Drawing, Gains
from jaxd2d.readers.interpret.positions import Layouts, checked_coordinates_m, enbs_of, lengths_of
from jaxd2d.readers.request import AS_KEYWORDS, Reading

_ON_SITE = 0.005  # of the radius, which allows for rounded coordinates


@functools.partial(jax.jit, static_argnames="padded")
def _drawn_at(
    seed: Any, drop: Any, coordinates_m: jax.Array, scenario: Scenario, padded: PaddedSize
) -> Drawn:
    positions = Positions(coordinates_m[:, :2], coordinates_m[:, 2:])
    return draw_padded(drop_key(seed, drop), scenario, size_of(scenario), padded, positions)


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
        reading.warn("nothing is left to draw, so --fades repeats the same drop.", AS_KEYWORDS)


def _is_on_layout(coordinates_m: np.ndarray, scenario: Scenario) -> bool:
    """Whether the eNBs of several cells are where the scenario would put them."""
    if not (scenario.cells > 1 and scenario.cells in LAYOUTS and scenario.cellular):
        return False
    enbs_m = enbs_of(coordinates_m, scenario)
    off_m = np.abs(enbs_m - enbs_m[:, :1] - scenario.cell_radius_m * sites(scenario.cells))
    return bool(off_m.max() < _ON_SITE * scenario.cell_radius_m)


def _gains_at(
    coordinates_m: np.ndarray, fades: int, seed: int, labels: list[str] | None, scenario: Scenario
) -> Gains:
    """Drops through the scenario's path loss, shadowing and fading, so many for each layout."""
    is_on_layout = _is_on_layout(coordinates_m, scenario)
    if scenario.cells > 1 and not is_on_layout:
        scenario = scenario.replace(wrap_around="off")
    model = scenario.replace(placement=Scenario.placement, open_loop_p0_dbm=None)
    with off_the_card():
        # Once for the warning of a gain, which needs more paths than a small cell has.
        scenario.with_own_path_losses(functools.partial(traced_path_loss, links=32))
        model = with_traced_stages(model, scenario.links)
    unpadded = PaddedSize(*(scenario.links, scenario.channels) * 2, scenario.cells)

    def draw(drop: np.uint32, model: Scenario) -> Any:
        where_m = coordinates_m[drop // fades]
        gains, _, fault, _ = _drawn_at(np.uint32(seed), drop, where_m, model, unpadded)
        return unless_faulty(gains, fault, scenario, f"drop {drop}")

    @explaining_failures()
    def read(part: str, index: np.ndarray) -> np.ndarray:
        # An open loop's gains do not depend on P0, and the others not on the loop.
        own = model.unchecked(open_loop_p0_dbm=0.0) if part == "uplink" else model
        return np.array([getattr(draw(np.uint32(each), own), part) for each in index])

    true, known, uplink = (functools.partial(read, part) for part in PathGains._fields)
    drops, is_known_apart = len(coordinates_m) * fades, scenario.csi != "perfect"
    gains = Gains(true, drops, scenario, labels, known if is_known_apart else None, uplink)
    by_kind_m = np.split(lengths_of(coordinates_m), [scenario.all_cellular])
    warnings = list(out_of_range(scenario, *(each.max(initial=0) for each in by_kind_m)))
    again = functools.partial(_gains_at, coordinates_m, fades, seed, labels)
    gains._drawing = Drawing(again, fades, is_on_layout, warnings)
    return gains


def gains_of_layouts(layouts: Layouts, reading: Reading) -> Gains:
    """The checked layouts' gains."""
    count, links, _ = layouts.coordinates_m.shape
    scenario = reading.scenario_for(links, layouts.cellular)
    coordinates_m = checked_coordinates_m(layouts, scenario, reading)
    gains = _gains_at(coordinates_m, reading.format.fades, reading.seed, layouts.labels, scenario)
    assert gains._drawing
    reading.warnings += gains._drawing.warnings
    reading.summary.append(
        f"positions in metres, {count:,} layout(s) of {links} links, transmitters at "
        "({}, {}) and receivers at ({}, {})".format(*layouts.columns)
    )
    if scenario.cells > 1:
        needs = ", which needs eNBs on the layout of cell_radius_m"
        why = "" if gains._drawing.is_on_layout else needs
        is_wrapped = gains.scenario.wrap_around == "on"
        reading.summary.append("with wrap-around" if is_wrapped else f"without wrap-around{why}")
    _warn_of_fades(scenario, reading)
    return gains
