"""Gains that follow from the scenario's radio, at given positions."""

import functools

import jax
import numpy as np

from jaxd2d.kernels.devices import explaining_failures, off_the_card
from jaxd2d.options.limits import LAYOUTS
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.faults import check_drawn
from jaxd2d.radio.hexagons import sites
from jaxd2d.radio.path_loss import out_of_range
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import drop_key
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.radio.source import PaddedSource, Radio
from jaxd2d.readers.gains import Drawing, Gains
from jaxd2d.readers.interpret.positions import Layouts, checked_coordinates_m, enbs_of, lengths_of
from jaxd2d.readers.request import AS_KEYWORDS, Reading
from jaxd2d.sim.plugin_kinds import with_traced_stages
from jaxd2d.sim.step import first_slot

_ON_SITE = 0.005  # of the radius, which allows for rounded coordinates


@jax.jit
def _drawn_at(source: PaddedSource, seed: jax.Array, drop: jax.Array, where_m: jax.Array) -> Radio:
    return first_slot(source, drop_key(seed, drop), Positions(where_m[:, :2], where_m[:, 2:])).radio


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
    radio = scenario.replace(placement=Scenario.placement, open_loop_p0_dbm=None)
    with off_the_card():
        with_traced_stages(
            radio
        )  # for the warning of a gain, which a small cell has too few paths for
        radio = with_traced_stages(radio, scenario.links)
    shape = Shape.exact(Size.of(scenario), scenario.is_selective, scenario.cells)

    def draw(source: PaddedSource, drop: np.uint32) -> PathGains:
        drawn = _drawn_at(source, np.uint32(seed), drop, coordinates_m[drop // fades])
        check_drawn(drawn.fault, scenario, f"drop {drop}")
        gains: PathGains = drawn.gains
        return gains

    @explaining_failures()
    def read(part: str, index: np.ndarray) -> np.ndarray:
        # An open loop's gains do not depend on P0, and the others not on the loop.
        looped = radio.unchecked(open_loop_p0_dbm=0.0) if part == "uplink" else radio
        source = PaddedSource.of(looped, shape)
        return np.array([getattr(draw(source, np.uint32(drop)), part) for drop in index])

    true, known, uplink = (functools.partial(read, part) for part in PathGains._fields)
    drops, is_known_apart = len(coordinates_m) * fades, scenario.csi != "perfect"
    gains = Gains(true, drops, scenario, labels, known if is_known_apart else None, uplink)
    by_kind_m = np.split(lengths_of(coordinates_m), [scenario.all_cellular])
    warnings = list(out_of_range(scenario, *(lengths_m.max(initial=0) for lengths_m in by_kind_m)))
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
