"""Which options can be tuned, and within what bounds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxd2d.allocators.table import Allocator, built_in_with
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.axes import plain_name
from jaxd2d.options.groups import as_dict, spec_of
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import OFFSETS, SLOPES, THRESHOLDS, Settings, runs_of

Bounds = dict[str, tuple[float, float]]
Parameters = dict[str, Any]  # a number for each name, but an array for the offsets; maybe traced
Value = float | tuple[float, ...]  # of a parameter, as an option holds it
POWERS = "cellular_power_dbm", "d2d_power_dbm"
P0 = "open_loop_p0_dbm"
DEFAULT_BOUNDS: Bounds = {
    **dict.fromkeys(THRESHOLDS, (-60.0, 90.0)),
    **dict.fromkeys(POWERS, (-20.0, 23.0)),  # the usual limit of a device is 23 dBm
    P0: (-130.0, 0.0),
    **dict.fromkeys(SLOPES, (-1.0, 2.0)),
    OFFSETS: (-60.0, 60.0),
}


def values_of(scenario: Scenario, settings: Settings) -> Parameters:
    """Every parameter's value. Offsets that are unset are 0."""
    options = as_dict(scenario, settings)
    offsets = np.zeros(scenario.links) if options[OFFSETS] is None else np.array(options[OFFSETS])
    return {name: options[name] for name in DEFAULT_BOUNDS} | {OFFSETS: offsets}


def as_options(parameters: Parameters) -> dict[str, Value]:
    """The parameters in the types that options have: floats, and a tuple of them."""
    return {
        name: tuple(value.tolist()) if np.ndim(value) else float(value)
        for name, value in parameters.items()
    }


def _given_bounds(name: str, given: object) -> tuple[float, float]:
    ends = given.split(":") if isinstance(given, str) else given
    if isinstance(ends, Iterable) and len(ends := list(ends)) == 2:
        parse = spec_of(name).parse
        if name == OFFSETS:
            low, high = parse(f"the bounds of {name}", ends)
        else:
            low, high = (parse(f"A bound of {name}", end) for end in ends)
        if low < high:
            return low, high
    raise InputError(f"The bounds of {name} must be LOW:HIGH with LOW under HIGH, not {given!r}.")


def parse_bounds(
    parameters: Iterable[str] | Mapping[str, object] | None, allocator: Allocator, start: Parameters
) -> Bounds:
    """Bounds by name, from names or a mapping of names to (low, high) or None.

    Default bounds stretch to take in the start.
    """
    if not allocator.thresholds:
        tunable = " and ".join(reversed(built_in_with("thresholds")))
        raise InputError(f"Only {tunable} have thresholds to tune, not {allocator.name!r}.")
    if parameters is None:
        parameters = allocator.thresholds
    if not isinstance(parameters, Mapping):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    bounds = {}
    for name, given in ((plain_name(name), given) for name, given in parameters.items()):
        if name not in DEFAULT_BOUNDS:
            raise unknown_name("parameter to tune", name, DEFAULT_BOUNDS)
        if name in THRESHOLDS and name not in allocator.thresholds:
            raise InputError(f"{allocator.name} does not use {name}, so it cannot be tuned.")
        if start[name] is None:
            raise InputError(f"{name} is unset. Give it a value for tuning to start from.")
        low, high = DEFAULT_BOUNDS[name]
        stretched = (
            float(np.min(start[name], initial=low)),
            float(np.max(start[name], initial=high)),
        )
        bounds[name] = stretched if given is None else _given_bounds(name, given)
    if not bounds:
        raise InputError(f"Name at least one parameter to tune: {', '.join(DEFAULT_BOUNDS)}.")
    return bounds


def idle_parameters(names: Iterable[str], scenario: Scenario, settings: Settings) -> list[str]:
    """The parameters that apply to no link. Two UEs of a cell have an edge at any threshold."""
    sees_other_cells = runs_of(scenario.cells, settings) < scenario.cells

    def is_idle(name: str) -> bool:
        is_ue_power = name in ("cellular_power_dbm", P0)
        is_cellular = is_ue_power or name.endswith(("_c_db", "_c"))
        needs_pairs = not (is_ue_power or (sees_other_cells and (is_cellular or name == OFFSETS)))
        return (is_cellular and not scenario.cellular) or (needs_pairs and not scenario.pairs)

    return list(filter(is_idle, names))
