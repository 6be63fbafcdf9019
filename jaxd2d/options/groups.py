"""Scenario and allocator options as one flat set of names, as flags and files give them."""

from collections.abc import Mapping
from typing import Any

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.scenario import MOVING, PLACING, PROPAGATING, Scenario, preset_options
from jaxd2d.options.settings import OFFSETS, SLOPES, THRESHOLDS, Settings, values_in_force
from jaxd2d.options.spec import Spec, plain_values

SPECS = Scenario.specs() | Settings.specs()
# How --help and the manual arrange them.
TOPICS = {
    "The paper's model": ["cellular", "pairs", "channels", *THRESHOLDS, "q"],
    "Readings of its algorithms": ["rule", "monodegree"],
    "Extensions of its algorithms": [*SLOPES, OFFSETS, "colour_choice"],
    "Several cells": ["cells", "wrap_around", "coordination"],
    "Time": ["slots", *MOVING, "reallocate_every", "fairness_window"],
    "Objectives, floors and effort": """objective cellular_weight link_weights protect_sinr_db
        protect_d2d_sinr_db effort fplinq_rounds""".split(),
    "Power and noise": """power_control cellular_power_dbm d2d_power_dbm open_loop_p0_dbm
        open_loop_alpha bandwidth_mhz noise_figure_db noise_band noise_dbm""".split(),
    "Placement": [*PLACING],
    "Propagation, and what is known of it": [*PROPAGATING, "csi", "csi_correlation"],
}


def spec_of(name: str) -> Spec:
    """The declaration of an option."""
    if name == "preset":
        raise InputError("A preset cannot be varied. Run one sweep with each.")
    if name not in SPECS:
        raise unknown_name("option", name, SPECS)
    return SPECS[name]


def changed(
    changes: Mapping[str, Any], scenario: Scenario | None = None, settings: Settings | None = None
) -> tuple[Scenario, Settings]:
    """Both groups with `changes` applied, each to the group that has the name.

    Among them may be a "preset", which the others win over.
    """
    changes = dict(changes)
    changes = preset_options(changes.pop("preset", None)) | changes
    for name in changes:
        spec_of(name)
    of_scenario = {name: value for name, value in changes.items() if name in Scenario.specs()}
    of_settings = {name: value for name, value in changes.items() if name not in of_scenario}
    return (scenario or Scenario()).replace(**of_scenario), (settings or Settings()).replace(
        **of_settings
    )


def as_given(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A file's options without its slopes of 0, which it cannot tell from those left unset."""
    return {k: v for k, v in stored.items() if not (k in SLOPES and type(v) is float and v == 0)}


def as_dict(scenario: Scenario, settings: Settings) -> dict[str, Any]:
    """Every option's value by name, with a plain 0 for a slope that was not given."""
    return plain_values(scenario) | values_in_force(settings)
