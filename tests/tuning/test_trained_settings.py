"""A `Settings` on its way through a user's own optimiser, and back into jaxd2d."""

import copy
import dataclasses
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import yaml

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.options.groups import as_dict
from jaxd2d.options.settings import OFFSETS, SLOPES
from tests.conftest import ROOT
from tests.drops import drawn, key_of

CELL = Scenario(cellular=3, pairs=7, channels=3, cell_radius_m=150)
GIVEN = Settings(snr_slope_d=0.5, threshold_offsets_db=range(10))


@jax.jit
def gradient(settings):
    return jax.grad(lambda s: jaxd2d.soft_capacity(key_of(0), CELL, s, "graph", temperature_db=4))(
        settings
    )


def stepped(settings):
    optimiser = optax.adam(1.0)
    updates, _ = optimiser.update(gradient(settings), optimiser.init(settings))
    return optax.apply_updates(settings, updates)


def test_an_optimiser_moves_only_the_slopes_that_were_given():
    assert (gradient(Settings()).snr_slope_c, gradient(Settings()).snr_slope_d) == (None, None)
    moved = stepped(Settings()).replace()
    assert abs(moved.delta_d_db - 20) == pytest.approx(1, abs=1e-3)
    assert (moved.snr_slope_c, moved.snr_slope_d) == (None, None)
    also = stepped(Settings(snr_slope_d=0)).replace()
    assert (also.snr_slope_c, abs(also.snr_slope_d)) == (None, pytest.approx(1, abs=1e-3))
    assert also.delta_d_db == moved.delta_d_db


def test_slopes_stay_unset_through_copies_tunings_and_files(tmp_path):
    tuned = jaxd2d.tune(CELL, None, "graph", steps=1)
    tuned.save(tmp_path / "t.json")
    jaxd2d.sweep(CELL, None, "graph", drops=1, out=tmp_path / "r.nc")
    for settings in (
        Settings().replace(eta_d_db=10),
        pickle.loads(pickle.dumps(Settings())),
        copy.deepcopy(Settings()),
        Settings(**json.loads(json.dumps(dataclasses.asdict(Settings())))),
        Settings(**yaml.safe_load(yaml.safe_dump(dataclasses.asdict(Settings())))),
        jax.jit(lambda same: same)(Settings()).replace(),
        tuned.settings,
        jaxd2d.read_tuned(tmp_path / "t.json")[1],
        jaxd2d.read_study(tmp_path / "r.nc")["settings"],
    ):
        assert jax.tree.structure(settings) == jax.tree.structure(Settings())
        assert settings.snr_slope_d is None


def test_slopes_that_were_given_stay_so_through_copies():
    given = GIVEN.replace(snr_slope_c=0)
    saved = yaml.safe_dump(dataclasses.asdict(given))
    for settings in copy.deepcopy(given), Settings(**yaml.safe_load(saved)):
        assert (settings, jax.tree.structure(settings)) == (given, jax.tree.structure(given))


def test_an_unset_slope_is_recorded_as_a_plain_0():
    recorded = yaml.safe_dump(copy.deepcopy(as_dict(CELL, Settings())))
    assert [yaml.safe_load(recorded)[name] for name in SLOPES] == [0, 0]


@pytest.mark.parametrize("as_array", [jnp.asarray, np.asarray])
def test_settings_that_hold_arrays_serve_as_plain_ones_do(as_array):
    trained = jax.tree.map(as_array, GIVEN).unchecked(**{OFFSETS: as_array(np.arange(10.0))})
    assert (trained, hash(trained)) == (GIVEN, hash(GIVEN))
    assert trained != GIVEN.replace(snr_slope_c=0.1)
    found, expected = (
        jaxd2d.sweep(CELL, each, "graph", vary={"delta_d_db": [-10, 0]}, drops=8)
        for each in (trained, GIVEN)
    )
    assert found.identical(expected)


@pytest.mark.parametrize("name", ["delta_d_db", "snr_slope_d", OFFSETS])
def test_what_a_diverged_optimiser_leaves_is_refused(name):
    ((key, drop, _),) = drawn(CELL, 1)
    diverged = GIVEN.unchecked(**{name: jnp.asarray(getattr(GIVEN, name)) * jnp.nan})
    for use in (
        lambda: jaxd2d.simulate(CELL, diverged, drops=1),
        lambda: jaxd2d.allocate(key, drop, diverged),
        lambda: jaxd2d.build_hypergraph(drop, diverged),
        lambda: jaxd2d.soft_capacity(key, CELL, diverged),
    ):
        with pytest.raises(jaxd2d.InputError, match=name):
            use()


def test_settings_that_were_pickled_without_the_newer_options():
    old = Settings()
    for name in *SLOPES, OFFSETS, "colour_choice":
        del vars(old)[name]
    assert as_dict(CELL, pickle.loads(pickle.dumps(old))) == as_dict(CELL, Settings())


def test_a_study_says_which_settings_of_a_tuning_it_leaves_behind(cli, tmp_path):
    tuning = json.loads((ROOT / "tests/stored/tuned_v1.json").read_text())
    tuning["options"]["colour_choice"] = "best"
    (tmp_path / "t.json").write_text(json.dumps(tuning))
    (tmp_path / "s.toml").write_text("drops = 1")
    line = "--allocator no-d2d --force --out", tmp_path / "r.nc", "--tuned", tmp_path / "t.json"
    assert "tuning had colour_choice = best" in cli("sweep", tmp_path / "s.toml", *line).err
    assert "tuning had" not in cli("sweep", tmp_path / "s.toml", *line, "--colour-choice best").err
