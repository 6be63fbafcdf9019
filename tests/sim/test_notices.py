"""Options without effect, and likely mistakes of unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.options.groups import SPECS, as_dict, changed
from jaxd2d.run.job import make_job
from jaxd2d.run.remarks import ready
from jaxd2d.sim.plugin_kinds import with_traced_stages

CELL = Scenario(cellular=6, pairs=20, channels=3, cell_radius_m=150)
BY_DISTANCE = {"path_loss": "log-distance", "path_loss_at_1m_db": 30}


def told(capsys, allocators="hypergraph", **options):
    ready(make_job(*changed(options), allocators, 0))
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("allocators", "options", "users"),
    [
        (
            "hypergraph",
            {"objective": "proportional-fair"},
            "search, optimal, matching, wmmse, colour_choice best use",
        ),
        (
            "hypergraph",
            {"cellular_weight": 2},
            "search, optimal, fplinq, matching, wmmse, colour_choice best use",
        ),
        ("sisa", {"link_weights": [2] * 60}, "fplinq"),
        ("fplinq", {"objective": "proportional-fair"}, "search"),
        ("graph", {"q": 3}, "hypergraph, search, optimal past 16 links use"),
        ("matching", {"effort": 3}, "only search, optimal past 16 links use"),
        ("search", {"fplinq_rounds": 3}, "only fplinq uses"),
        ("sisa", {"colour_choice": "best"}, "graph, hypergraph, search"),
        ("matching", {"threshold_offsets_db": [2] * 60}, "graph, hypergraph, search"),
        ("graph", {"snr_slope_c": 1, "cellular": 0}, "without cellular UEs"),
        ("hypergraph", {"fairness_window": 9, "slots": 2}, "only search, optimal, fplinq"),
        ("search", {"fairness_window": 9}, "unless slots is over 1"),
        ("search", {"fairness_window": 9, "slots": 5, "reallocate_every": 5}, "whole episode"),
        ("graph", {"reallocate_every": 2}, "unless slots is over 1"),
        ("graph", {"fade_correlation": 0, "slots": 2, "fading": "none"}, "without fading"),
        ("graph", {"slot_ms": 2, "slots": 2, "speed_kmh": 0}, "while speed_kmh is 0"),
        ("random", {"csi": "stale"}, "never look at the gains"),
        ("hypergraph", {"rule": "strong", "q": 1}, "at q = 1"),
        ("optimal", {"effort": 3, "cellular": 2, "pairs": 4}, "search"),
    ],
)
def test_a_setting_that_no_allocator_reads(allocators, options, users, capsys):
    (line,) = told(capsys, allocators, **options).splitlines()
    assert line.startswith(f"Warning: {next(iter(options))} has no effect")
    assert users in line


@pytest.mark.parametrize(
    ("allocators", "options"),
    [
        (["graph", "hypergraph"], {}),
        (["graph", "hypergraph"], {"preset": "fitted"}),
        ("random", {"preset": "fitted", "cellular": 0}),
        (["graph", "search"], {"objective": "proportional-fair", "q": 3, "effort": 2}),
        ("hypergraph", {"cellular_weight": 2, "power_control": "wmmse"}),
        ("graph", {"cellular_weight": 2, "colour_choice": "best", "snr_slope_d": 1}),
        ("optimal", {"effort": 3, "delta_c_db": 3}),
        ("fplinq", {"slots": 9, "speed_kmh": 9, "reallocate_every": 3, "fairness_window": 9}),
        (lambda key, drop, settings: jnp.full(drop.links, -1), {"effort": 2}),
        ("hypergraph", {"cellular": 0, "cell_radius_m": 10, "pair_distance_m": 3}),
    ],
)
def test_ordinary_options_get_no_word(allocators, options, capsys):
    assert told(capsys, allocators, **options) == ""


@pytest.mark.parametrize(
    "start",
    [{}, {"cellular": 0}, {"pairs": 0}, BY_DISTANCE, BY_DISTANCE | {"slots": 2}],
)
def test_every_number_changes_the_result_or_is_named(start, capsys):
    options = as_dict(*changed(start, CELL, Settings(eta_c_db=25, eta_d_db=25)))

    def capacity(**changes):
        return jaxd2d.simulate(*changed(options | changes), drops=30).capacity[1].item()

    usual = capacity()
    for name in (name for name, spec in SPECS.items() if not spec.static and options[name]):
        step = 0.5 if name in ("csi_correlation", "open_loop_alpha") else 2.5
        found = capacity(**{name: options[name] * step})
        assert (found == usual) == (f"{name} has no effect" in capsys.readouterr().err), name


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pair_distance_m": 0.5}, "pair_distance_m = 0.5 keeps the D2D links under"),
        ({"cell_radius_m": 0.5, "inner_radius_m": 0.01}, "keeps the paths into the eNB under"),
        ({"cell_radius_m": 5, "inner_radius_m": 0.035}, "longer than the cell is wide"),
        ({"cell_radius_m": 0.5, "inner_radius_m": 0, "slots": 2, "slot_ms": 1e3}, "m in a slot"),
    ],
)
def test_distances_in_km(options, words, capsys):
    assert words in told(capsys, **options)


def in_km(path):
    return 128.1 + 37.6 * jnp.log10(path.distance_m)


def test_a_path_loss_that_wants_km(capsys):
    jaxd2d.simulate(CELL.replace(path_loss=in_km), None, "no-d2d", drops=50)
    assert "hardly a link is above the noise. The path loss in_km" in capsys.readouterr().err
    jaxd2d.simulate(CELL.replace(path_loss=in_km, d2d_path_loss="m2135"), None, "no-d2d", drops=50)
    assert "hardly a cellular UE is above the noise" in capsys.readouterr().err


def test_a_noise_that_is_not_in_dbm(capsys):
    jaxd2d.sweep(CELL, None, "hypergraph", vary={"noise_dbm": [1e-13, 1e-12]}, drops=20)
    assert capsys.readouterr().err.count("hardly a link is above the noise") == 1
    jaxd2d.sweep(CELL, None, "hypergraph", vary={"noise_dbm": [0, -50, -100]}, drops=20)
    assert "Warning" not in capsys.readouterr().err


def test_a_placement_in_km(capsys):
    def grid(key, scenario):
        tx_km = np.linspace(0.1, 0.4, 2 * scenario.links).reshape(-1, 2)
        return tx_km, tx_km + 0.01

    jaxd2d.simulate(Scenario(cellular=2, pairs=4, placement=grid), None, "no-d2d", drops=5)
    assert "It must return metres, not km" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("loss", "kind"),
    [
        (lambda d: jnp.where(d > 300, jnp.inf, 40 + 30 * jnp.log10(d)), None),
        (lambda d: jnp.where(d > 100, 9999, 40 + 30 * jnp.log10(d)), None),
        (lambda d: 40 + 30 * jnp.log10(d) + 2000 * (d > 50), None),
        (lambda d: jnp.where(d > 4, jnp.inf, 40), None),
        (lambda d: jnp.where(d > 300, jnp.inf, 1e4 * d**3), "a linear loss"),
        (lambda d: d**2, "a linear loss"),
        (lambda d: jnp.where(d > 300, -jnp.inf, -40 - 30 * jnp.log10(d)), "a gain"),
        (lambda d: jnp.where(d > 300, 0, d**-3), "a gain"),
    ],
)
def test_what_a_path_loss_looks_like(loss, kind, capsys):
    with_traced_stages(Scenario(path_loss=lambda path: loss(path.distance_m)), 32)
    said = capsys.readouterr().err
    assert f"looks like {kind}." in said if kind else not said


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"carrier_ghz": 28},
            "m2135 is used for 28 GHz. Its range is 2 to 10 GHz, links up to 2 km",
        ),
        ({"cell_radius_m": 3000}, "m2135 is used for links over 2 km"),
        ({"device_height_m": 100}, "m2135 is used for devices 100 m high"),
        ({"path_loss": "tr38901", "cell_radius_m": 6000}, "tr38901 is used for links over 5 km"),
        ({"d2d_path_loss": "p1411", "carrier_ghz": 5}, "p1411 is used for 5 GHz"),
        ({"placement": "radius", "slots": 1000, "speed_kmh": 360}, "Links move 99.9 m"),
    ],
)
def test_what_is_out_of_a_model_s_range(options, words, capsys):
    (line,) = told(capsys, **options).splitlines()
    assert words in line


@pytest.mark.parametrize(
    "options",
    [
        {"path_loss": "tr38901", "carrier_ghz": 28, "cell_radius_m": 3000},
        {"path_loss": "log-distance", "carrier_ghz": 300},
        {"cellular": 0, "cell_radius_m": 3000},
        {"cells": 19},
        {"placement": "radius", "slots": 1000},
        {"slots": 1000, "speed_kmh": 360},
    ],
)
def test_what_is_in_range_gets_no_warning(options, capsys):
    assert told(capsys, **options) == ""


def test_a_user_s_places_and_each_point_of_a_sweep_are_judged(capsys):
    def far_apart(key, scenario):
        tx_m = np.arange(scenario.links * 2.0).reshape(-1, 2) + 10
        return tx_m, tx_m + 1500

    vary = {"carrier_ghz": [3, 20, 30], "device_height_m": [1.5, 9]}
    jaxd2d.sweep(CELL, None, "random", vary=vary, drops=1)
    told = capsys.readouterr().err
    assert (told.count("for 20 GHz."), told.count("for devices 9 m"), "30 GHz" in told) == (
        1,
        1,
        False,
    )
    jaxd2d.simulate(Scenario(cellular=6, pairs=20, placement=far_apart), None, "random", drops=1)
    assert "m2135 is used for links over 2 km" in capsys.readouterr().err


def by_distance(path):
    return 38 + 30 * jnp.log10(path.distance_m)


def by_all(path):
    heights_m = path.rx_height_m + path.tx_height_m
    return by_distance(path) + path.carrier_ghz - heights_m - path.is_los


@pytest.mark.parametrize(
    "option", [{"carrier_ghz": 5}, {"enb_height_m": 25}, {"device_height_m": 2}, {"los": "never"}]
)
def test_what_a_user_s_path_loss_never_reads(option, capsys):
    for unread in by_distance, jax.jit(by_distance):
        (line,) = told(capsys, path_loss=unread, **option).splitlines()
        assert f"{next(iter(option))} has no effect under by_distance" in line
    assert told(capsys, path_loss=by_all, **option) == ""
    assert told(capsys, path_loss=by_distance, fading=lambda _, x: by_all(x), **option) == ""
    assert told(capsys, path_loss=by_distance, carrier_ghz=5, slots=2) == ""
