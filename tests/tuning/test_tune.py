import json
from unittest import mock

import numpy as np
import optax
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.options.settings import SLOPES, THRESHOLDS
from jaxd2d.tuning.coordinates import Coordinates
from tests.drops import many

CELL = Scenario(cellular=4, pairs=20, channels=4)
FLAGS = "-N 4 -M 20 -K 4 --steps 40 --drops 64"
QUICK = {"steps": 40, "drops_per_step": 64}


@pytest.mark.slow
def test_default_tuning_reaches_its_target():
    cell = Scenario(cellular=10, pairs=50, channels=10)
    tuned = jaxd2d.tune(cell)
    before, after = (
        jaxd2d.simulate(cell, settings).capacity[1].item()
        for settings in (Settings(), tuned.settings)
    )
    assert after >= 1.195 * before
    assert tuned.scores["capacity"]["after"] == pytest.approx(after, abs=1.5)


@pytest.mark.parametrize(("colour", "least"), [("random", 1.24), ("best", 0.95 * 879 / 674)])
@pytest.mark.slow
def test_tuning_with_slopes_reaches_its_target(colour, least):
    cell = Scenario(cellular=10, pairs=50, channels=10)
    tuned = jaxd2d.tune(cell, Settings(colour_choice=colour), parameters=[*THRESHOLDS, *SLOPES])
    before, after = (
        jaxd2d.simulate(cell, settings, "hypergraph").capacity.item()
        for settings in (Settings(), tuned.settings)
    )
    assert after >= least * before
    assert 0.85 < tuned.settings.snr_slope_d < 1.1


def test_a_step_past_a_bound_goes_to_the_nearest_point_within():
    bounds = {"delta_d_db": (-20, 90), "snr_slope_d": (-1, 2), "eta_c_db": (0, 9)}
    coordinates = Coordinates.about([0, 50], bounds)
    inside = {"delta_d_db": -5, "snr_slope_d": 0.12345, "eta_c_db": 3}
    assert coordinates.nearest_within(coordinates.point(inside), bounds) == pytest.approx(inside)
    # The bound is the line y = 5 x - 20, and (10, 4) lies 26 under it.
    found = coordinates.nearest_within({"delta_d_db": 4, "snr_slope_d": 10, "eta_c_db": 11}, bounds)
    assert found == pytest.approx({"delta_d_db": -20, "snr_slope_d": 0.5, "eta_c_db": 9}, abs=1e-3)


def test_offsets_are_tuned_on_links_that_keep_their_identity(cli, tmp_path):
    """The first two pairs should share their channel, and the last two should not."""
    level_db = np.full((4, 4), -200.0)
    level_db[:2, :2], level_db[2:, 2:] = [[-50, -67], [-67, -50]], [[-10, -33], [-33, -10]]
    fades_db = np.random.default_rng(0).normal(0, 1, (64, 4, 4))
    np.save(file := tmp_path / "g.npy", 10 ** ((level_db + fades_db) / 10))
    flags = "-N 0 -K 1 --noise-dbm -60 --allocator graph --steps 20 --drops 32 --parameter"
    saved, picture = tmp_path / "t.json", tmp_path / "t.png"
    printed = cli(
        "tune", file, flags, "threshold_offsets_db=-15:15 --out", saved, "--plot", picture
    )
    assert printed.code == 0, printed.err
    assert "nothing to learn" not in printed.err
    offsets_db = jaxd2d.read_tuned(saved)[1].threshold_offsets_db
    assert -15 <= max(offsets_db[:2]) < -5 < 5 < max(offsets_db[2:]) <= 15
    assert f"{min(offsets_db):g} to {max(offsets_db):g}" in printed.out
    assert picture.stat().st_size > 10_000
    assert cli("run -M 5 --tuned", saved).refuses("threshold_offsets_db has 4 offsets")
    cleared = cli("run -M 5 --drops 9 --json --threshold-offsets-db none --tuned", saved)
    assert cleared.json["options"]["threshold_offsets_db"] is None


def test_offsets_on_links_that_are_all_alike_get_a_warning(capsys, monkeypatch):
    monkeypatch.setattr("jaxd2d.tuning.tune.Trials", mock.Mock(side_effect=EOFError))
    with pytest.raises(EOFError):
        jaxd2d.tune(CELL, parameters="threshold_offsets_db")
    assert "nothing to learn" in capsys.readouterr().err


def test_a_saved_result_loads_in_run_and_sweep(cli, tmp_path):
    saved, picture = tmp_path / "t.json", tmp_path / "t.png"
    line = (
        "tune",
        FLAGS,
        "--parameter delta_d_db=10:31.3 --parameter d2d-power-dbm --json --out",
        saved,
    )
    printed = cli(*line, "--plot", picture).json
    assert printed == json.loads(saved.read_text())
    assert printed["improved"]
    assert printed["thresholds"]["eta_d_db"] == 20
    assert printed["thresholds"]["delta_d_db"] > 25
    assert max(printed["trajectory"]["delta_d_db"]) <= 31.3
    assert picture.stat().st_size > 10_000
    assert cli(*line).refuses("exists", "--force")

    options = cli("run --drops 9 --json -K 5 --tuned", saved).json["options"]
    assert options == printed["options"] | {"channels": 5}
    assert cli("sweep --drops 9 --vary K=5 --tuned", saved, "--out", tmp_path / "r.nc").code == 0
    scenario, settings = jaxd2d.read_tuned(saved, channels=5)
    expected = jaxd2d.simulate(scenario, settings, drops=9).capacity
    assert np.array_equal(xr.load_dataset(tmp_path / "r.nc").capacity[:, 0], expected)

    saved.write_text(json.dumps(printed | {"format_version": 2}))
    assert cli("run --tuned", saved).refuses("newer")
    assert cli("run --tuned", picture).refuses("t.png")


def test_the_table_shows_what_the_cellular_users_paid(cli):
    out = cli("tune --allocator graph --objective proportional-fair", FLAGS).out
    assert all(
        words in out for words in ("cellular rate", "paired", "proportional-fair", "delta_d_db")
    )
    assert "eta_c_db" not in out


@pytest.mark.slow
def test_tuning_does_not_end_on_the_flat_without_edges():
    cell = Scenario(cellular=0, pairs=40, channels=5)
    scores = jaxd2d.tune(cell, drops_per_step=128).scores["capacity"]
    assert scores["after"] > 1.05 * scores["before"]


@pytest.mark.slow
def test_a_floor_is_kept_or_said_to_be_missed(capsys):
    free = jaxd2d.tune(CELL, **QUICK).scores["cellular_rate"]
    floor = 0.95 * free["before"]
    assert free["after"] < floor
    kept = jaxd2d.tune(CELL, min_cellular_rate=floor, **QUICK)
    assert kept.floor_met
    assert kept.improved
    assert kept.scores["cellular_rate"]["after"] >= floor
    assert jaxd2d.tune(CELL, min_cellular_rate=30, **QUICK).floor_met is False
    assert "floor was not met" in capsys.readouterr().err


@pytest.mark.slow
def test_a_floor_costs_little_more_than_it_must():
    cell = Scenario(cellular=10, pairs=50, channels=10)
    known = jaxd2d.simulate(cell, Settings(delta_c_db=28, delta_d_db=32), "hypergraph")
    assert known.cellular_rate.item() > 1.8
    tuned = jaxd2d.tune(cell, min_cellular_rate=1.8)
    assert tuned.floor_met
    assert tuned.scores["capacity"]["after"] > 0.995 * known.capacity.item()


@pytest.mark.slow
def test_tuning_that_does_not_help_returns_the_start(capsys):
    tuned = jaxd2d.tune(CELL, optimiser=optax.chain(optax.adam(1.0), optax.scale(-1)), **QUICK)
    assert not tuned.improved
    assert (tuned.settings, tuned.scores["capacity"]["diff"]) == (Settings(), 0)
    assert "did not help" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [{"gradient": "soft"}, {"optimiser": optax.lbfgs(), "steps": 4}],
    ids=["soft", "lbfgs"],
)
@pytest.mark.slow
def test_other_gradients_and_optimisers(options):
    assert (
        jaxd2d.tune(CELL, parameters="delta_d_db", **QUICK | options).parameters["delta_d_db"] > 20
    )


def test_tuning_on_given_gains_holds_some_out(capsys):
    gains = many(CELL, 200, lambda _, drop: drop.power_mw / drop.full_power_mw[None])
    tuned = jaxd2d.tune(CELL, gains=gains, **QUICK)
    assert (tuned.improved, tuned.held_out, tuned.scoring_drops) == (True, True, 50)
    assert not jaxd2d.tune(CELL, gains=gains[0], **QUICK).held_out
    assert "too few drops" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--parameter delta_db", "Did you mean"),
        ("--parameter eta_c_db=9:3", "LOW:HIGH"),
        ("--allocator graph --parameter eta_c_db", "does not use"),
        ("--allocator search", "thresholds"),
        ("--gradient soft --q 3", "perturbed"),
        ("--gradient soft --colour-choice best", "colour_choice"),
        ("--parameter threshold_offsets_db=0:inf", "Each of the bounds of threshold_offsets_db"),
        ("--min-cellular-rate -1", "min_cellular_rate"),
        ("--out /nowhere/t.json", "Cannot write"),
    ],
)
def test_bad_input(cli, flags, words):
    assert cli("tune", flags).refuses(words)


def test_the_help_gives_the_defaults_that_are_used(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr("jaxd2d.tuning.tune.Trials", stopped := mock.Mock(side_effect=EOFError))
    for gradient in "perturbed", "soft":
        with pytest.raises(EOFError):
            jaxd2d.tune(CELL, gradient=gradient)
    said = "{}, or {} if soft".format(*(call.args[2] for call in stopped.call_args_list))
    assert said in " ".join(cli("tune --help").out.replace("│", " ").split())


def test_gains_in_place_of_the_scenario_are_shown_their_place():
    gains = jaxd2d.read_gains([[1e-7, 1e-10], [1e-11, 1e-6]], jaxd2d.Scenario(cellular=1))
    with pytest.raises(jaxd2d.InputError, match=r"not Gains.*tune\(gains="):
        jaxd2d.tune(gains)


def test_thresholds_that_apply_to_no_link_stay_and_are_not_shown(cli, tmp_path):
    printed = cli("tune -N 0 -M 12 -K 2 --steps 6 --drops 32 --out", tmp_path / "t.json")
    _, settings = jaxd2d.read_tuned(tmp_path / "t.json")
    assert (settings.delta_c_db, settings.eta_c_db) == (20, 20)
    assert settings.delta_d_db != 20
    assert "delta_d_db" in printed.out
    assert "delta_c_db" not in printed.out
