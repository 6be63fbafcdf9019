"""Files as each release wrote them, which every later one must open. Never remake those."""

import contextlib
import dataclasses
import json
import re
import shutil
import sqlite3
import sys
from unittest import mock

import jax
import numpy as np
import pytest
import scipy
import xarray as xr

import jaxd2d
from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.sim.built_in_metrics import BUILT_IN as METRICS
from jaxd2d.sweeps import migrations, result_file
from jaxd2d.sweeps.corrections import corrected
from jaxd2d.sweeps.record import checksum
from tests import remake_stored, stored_functions
from tests.conftest import ROOT
from tests.episodes import exported

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize(
    "name", [f"sweep_v{v}.nc{end}" for v in (1, 2, 3, 4) for end in ("", ".partial")]
)
def test_a_stored_sweep_opens_and_extends(tmp_path, capsys, name):
    shutil.copy(STORED / name, tmp_path)
    study = jaxd2d.read_study(STORED / name.removesuffix(".partial")) | {"drops": 30}
    extended = jaxd2d.sweep(**study, out=tmp_path / name.removesuffix(".partial"))
    assert "from 40 drops" in capsys.readouterr().err
    fresh = jaxd2d.sweep(**study)
    for metric in "capacity", "cellular_tx_power", "d2d_tx_power":
        for variable in (metric + end for end in ("", "_se", "_diff_se", "_per_drop")):
            np.testing.assert_allclose(extended[variable], fresh[variable], rtol=1e-4, atol=1e-4)


def assert_alike(found, expected):
    for name in (name for name in expected.data_vars if not name.startswith("total_")):
        np.testing.assert_allclose(found[name], expected[name], 1e-4, 1e-4, err_msg=name)


def test_an_old_checkpoint_survives_another_interruption(tmp_path, monkeypatch):
    shutil.copy(STORED / "sweep_v1.nc.partial", tmp_path / "r.nc.partial")
    study = jaxd2d.read_study(STORED / "sweep_v1.nc") | {"drops": 30}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxd2d.sweeps.sweep.run", mock.Mock(side_effect=KeyboardInterrupt))
        jaxd2d.sweep(**study, out=tmp_path / "r.nc")
    assert_alike(jaxd2d.sweep(**study, out=tmp_path / "r.nc"), jaxd2d.sweep(**study))


def test_an_allocator_s_older_revision_is_kept_but_not_added_to(tmp_path, capsys):
    shutil.copy(STORED / "sweep_v2_optimal.nc", out := tmp_path / "r.nc")
    kept = jaxd2d.sweep(**jaxd2d.read_study(out), out=out)
    assert_alike(kept, xr.load_dataset(STORED / "sweep_v2_optimal.nc"))
    assert "optimal has changed from revision 2 to 4" in capsys.readouterr().err


@pytest.fixture
def revision_2(monkeypatch):
    """As if the allocators and the model were unchanged, so that old totals are built on."""
    monkeypatch.setattr("jaxd2d.sweeps.resume.corrected", lambda _: ())
    for name in "search", "optimal":
        monkeypatch.setitem(BUILT_IN, name, dataclasses.replace(BUILT_IN[name], revision=2))


def test_version_2_s_bounds_and_powers_come_out_of_their_units(tmp_path, capsys, revision_2):
    shutil.copy(STORED / "sweep_v2_optimal.nc", tmp_path / "r.nc")
    study = jaxd2d.read_study(tmp_path / "r.nc") | {"drops": 30}
    fresh = jaxd2d.sweep(**study)
    unchanged = [name for name in fresh.data_vars if not name.startswith("share_under_floor")]
    assert_alike(jaxd2d.sweep(**study, out=tmp_path / "r.nc"), fresh[unchanged])
    assert "from 80 drops" in capsys.readouterr().err
    assert f"scipy {scipy.__version__}" in xr.load_dataset(tmp_path / "r.nc").versions


@pytest.mark.slow
def test_a_clipped_bound_is_never_built_on(tmp_path, capsys, revision_2):
    shutil.copy(STORED / "sweep_v2_clipped.nc", tmp_path / "r.nc")
    study = jaxd2d.read_study(tmp_path / "r.nc") | {"out": tmp_path / "r.nc"}
    assert jaxd2d.sweep(**study).upper_bound < 8192
    assert "may have clipped" in capsys.readouterr().err
    redone = jaxd2d.sweep(**study | {"drops": 3})
    assert redone.upper_bound >= redone.capacity > 9000


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_every_stored_sweep_opens_whole_in_the_current_format(tmp_path, path):
    stored, result = xr.load_dataset(path), result_file.load_result(path)
    for name in (name for name in stored.data_vars if not name.startswith("total_")):
        np.testing.assert_array_equal(result[name], stored[name], err_msg=name)
    assert result.format_version == migrations.SWEEP_VERSION
    assert METRICS.keys() <= result.data_vars.keys()
    assert result_file.record_of(result).items() >= json.loads(stored.configuration).items()
    result.to_netcdf(tmp_path / "r.nc")
    xr.testing.assert_identical(result_file.load_result(tmp_path / "r.nc"), result)
    work = result_file.work_in(result, path).work
    assert [point.tally.drops for point in work.values()] == stored.drops.values.ravel().tolist()


def test_version_1_gets_its_mean_powers_from_its_outages():
    result = result_file.load_result(STORED / "sweep_v1.nc")
    current = result_file.load_result(STORED / "sweep_v4.nc")
    assert_alike(result, current)
    assert {k: (v.dims, v.attrs) for k, v in result.items() if "power" in k or "total" in k} == {
        k: (v.dims, v.attrs) for k, v in current.items() if "power" in k or "total" in k
    }


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_result_that_was_cut_down_opens_and_is_not_added_to(tmp_path, version):
    stored, out = xr.load_dataset(STORED / f"sweep_v{version}.nc"), tmp_path / "r.nc"
    edited = [stored.assign(drops=stored.drops - 1)] if version > 1 else []
    for result in stored.isel(channels=[1]), *edited:
        result.to_netcdf(out)
        np.testing.assert_array_equal(result_file.load_result(out).capacity, result.capacity)
        with pytest.raises(jaxd2d.InputError, match="edited"):
            jaxd2d.sweep(**jaxd2d.read_study(out), out=out)


def test_version_2_s_functions_on_an_axis_go_by_their_names(tmp_path):
    stored = xr.load_dataset(STORED / "sweep_v2.nc").rename(channels="path_loss")
    values = ["m2135", "function mine 0123456789abcdef"]
    record = json.loads(stored.configuration) | {"vary": {"path_loss": values}}
    text = json.dumps(record)
    stored = stored.assign_attrs(configuration=text, configuration_checksum=checksum(text))
    stored.assign_coords(path_loss=values).to_netcdf(tmp_path / "r.nc")
    assert result_file.load_result(tmp_path / "r.nc").path_loss.values.tolist() == ["m2135", "mine"]


@pytest.mark.parametrize("version", [2, 3])
def test_functions_under_an_older_digest_open_and_ask_for_force(tmp_path, capsys, version):
    shutil.copy(STORED / f"sweep_v{version}_functions.nc", out := tmp_path / "r.nc")
    stored, before = result_file.load_result(out), out.read_bytes()
    assert len(jaxd2d.plot_sweep(stored).axes[0].lines) == 3
    study = stored_functions.STUDIES[version] | {"drops": 10}
    words = "digest of .*log_distance, .*lucky.* cannot compare.*another output, or --force"
    with pytest.raises(jaxd2d.InputError, match=words):
        jaxd2d.sweep(**study, out=out)
    assert out.read_bytes() == before
    redone = jaxd2d.sweep(**study, out=out, force=True)
    assert "from drop 0" in capsys.readouterr().err
    xr.testing.assert_identical(redone, jaxd2d.sweep(**study | {"drops": 20}))
    assert_alike(redone, stored)


def test_a_checkpoint_under_another_digest_is_kept_when_forced(tmp_path, monkeypatch):
    out = tmp_path / "r.nc"
    study = {"scenario": stored_functions.CELL, "allocators": stored_functions.in_turn, "drops": 3}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxd2d.sweeps.study.DIGEST_SCHEME", 1)
        patch.setattr(result_file, "save_result", mock.Mock(side_effect=KeyboardInterrupt))
        jaxd2d.sweep(**study, out=out)
    with pytest.raises(jaxd2d.InputError, match=r"partial cannot be run again.*in_turn.*--force"):
        jaxd2d.sweep(**study, out=out)
    xr.testing.assert_identical(jaxd2d.sweep(**study, out=out, force=True), jaxd2d.sweep(**study))
    with contextlib.closing(sqlite3.connect(tmp_path / "r.nc.partial.old")) as old:
        assert old.execute("SELECT count(*) FROM totals").fetchone() == (1,)


def test_functions_in_jax_are_known_again_under_any_libraries(tmp_path, capsys):
    """If this fails, a digest has moved. See tests/remake_stored.py."""
    shutil.copy(STORED / "sweep_v4_functions.nc", out := tmp_path / "r.nc")
    study = remake_stored.IN_JAX | {"drops": 30}
    edited = {"in_turn": stored_functions.halved, "halved": stored_functions.halved}
    with pytest.raises(jaxd2d.InputError, match=r"another configuration.*halved has changed"):
        jaxd2d.sweep(**study | {"allocators": edited}, out=out)
    assert_alike(jaxd2d.sweep(**study, out=out), jaxd2d.sweep(**study))
    assert "from 40 drops" in capsys.readouterr().err


def test_functions_in_numpy_are_known_again_under_the_same_libraries_only(tmp_path, capsys):
    shutil.copy(STORED / "sweep_v4_numpy.nc", out := tmp_path / "r.nc")
    study = remake_stored.IN_NUMPY | {"drops": 30}
    has_its_numpy = f"numpy {np.__version__} " in xr.load_dataset(out).versions
    if has_its_numpy and sys.version_info[:2] == remake_stored.PYTHON:
        assert_alike(jaxd2d.sweep(**study, out=out), jaxd2d.sweep(**study))
        assert "from 20 drops" in capsys.readouterr().err
    else:
        with pytest.raises(jaxd2d.InputError, match="has changed, or a library under it"):
            jaxd2d.sweep(**study, out=out)


def test_corrected_episodes_are_never_added_to(tmp_path, capsys):
    shutil.copy(STORED / "sweep_v3_episodes.nc", out := tmp_path / "r.nc")
    study, released = stored_functions.CORRECTED["episodes"], xr.load_dataset(out)
    assert_alike(jaxd2d.sweep(**study, drops=4, out=out), released)
    assert re.search("kept as it is, though .*did not follow Jakes", capsys.readouterr().err)
    redone = jaxd2d.sweep(**study, drops=6, out=out)
    assert re.search("from drop 0, as .*did not follow Jakes", capsys.readouterr().err)
    xr.testing.assert_identical(redone, jaxd2d.sweep(**study, drops=6))
    jaxd2d.sweep(**study, drops=7, out=out)
    assert "Going on from 6" in capsys.readouterr().err


def test_a_corrected_placement_is_never_added_to(tmp_path, capsys):
    shutil.copy(STORED / "sweep_v3_downlink.nc", out := tmp_path / "r.nc")
    study = stored_functions.CORRECTED["downlink"]
    with pytest.raises(jaxd2d.InputError, match=r"cannot compare.*at one place.*--force"):
        jaxd2d.sweep(**study, drops=4, out=out)
    redone = jaxd2d.sweep(**study, drops=6, out=out, force=True)
    assert re.search("from drop 0, as .*at one place", capsys.readouterr().err)
    xr.testing.assert_identical(redone, jaxd2d.sweep(**study, drops=6))
    jaxd2d.sweep(**study, drops=7, out=out)
    assert "Going on from 6" in capsys.readouterr().err


def test_episodes_that_no_correction_bears_on_are_extended(tmp_path, capsys, monkeypatch):
    shutil.copy(STORED / "sweep_v3_correlated.nc", out := tmp_path / "r.nc")
    study = stored_functions.CORRECTED["correlated"] | {"drops": 6}
    # As if its function could be compared, and were the same.
    monkeypatch.setattr("jaxd2d.sweeps.resume.can_compare_functions", lambda *_: True)
    assert_alike(jaxd2d.sweep(**study, out=out), jaxd2d.sweep(**study))
    assert "Going on from 4 episodes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"vary": {"slots": [1, 2]}}, "Jakes"),
        ({"slots": 2, "speed_kmh": 0}, None),
        ({"slots": 2, "fading": "none"}, None),
        ({"slots": 2, "speed_kmh": 0, "fairness_window": 5}, "fair scheduler"),
        ({"fairness_window": 5, "allocators": {"x": "random"}, "cellular": 40}, None),
        ({"slots": 2, "speed_kmh": 0, "allocators": {"x": "sisa"}, "cellular": 5}, "same UEs"),
        ({"slots": 2, "speed_kmh": 0, "allocators": {"x": "sisa"}, "cellular": 2}, None),
        ({"protect_sinr_db": 0}, "share_under_floor"),
        ({"protect_sinr_db": 0, "pairs": 0}, None),
        ({"vary": {"protect_sinr_db+protect_d2d_sinr_db": [None, 3]}}, None),
        ({"cells": 7, "allocators": {"x": "optimal"}, "metrics": {"m": "f"}}, "upper_bound"),
        ({"cells": 7, "allocators": {"x": "optimal"}}, None),
        ({"placement": "function mine 0123456789abcdef"}, "at one place"),
    ],
)
def test_which_released_sweeps_the_corrections_bear_on(changes, why):
    record = result_file.record_of(xr.load_dataset(STORED / "sweep_v3.nc"))
    for name, value in changes.items():
        (record if name in record else record["options"])[name] = value
    record["options"]["channels"] = 4
    assert [why in fault for fault in corrected(record)] == [True] * bool(why)
    assert not [*corrected(record | {"model_revision": 2})]


def test_a_plot_of_corrected_numbers_says_so(capsys):
    jaxd2d.plot_cdf(xr.load_dataset(STORED / "sweep_v3_episodes.nc"))
    assert "from an older jaxd2d, and its fades" in capsys.readouterr().err
    jaxd2d.plot_cdf(xr.load_dataset(STORED / "sweep_v3_downlink.nc"))
    assert "any ends that its placement puts at one place" in capsys.readouterr().err


def test_a_data_set_s_bound_is_for_one_cell_from_version_3():
    path = STORED / "drops_set_v3.npz"
    found = jaxd2d.allocate_gains(jaxd2d.read_gains(path), allocator="optimal")
    np.testing.assert_allclose(found.upper_bound, np.load(path)["upper_bound"], rtol=1e-5)
    data = exported(jaxd2d.Scenario(cells=7, cellular=1, pairs=1, channels=2), None, "optimal", 2)
    np.testing.assert_allclose(data["upper_bound"], found.upper_bound, rtol=1e-5)
    assert data["format_version"] == 3


def test_a_numpy_function_follows_the_revision_of_an_allocator_that_it_calls(
    tmp_path, capsys, monkeypatch
):
    @jaxd2d.from_numpy
    def wrapped(rng, drop, settings):
        return jaxd2d.allocate(jax.random.key(0), drop, settings, "matching").channel

    def said(drops):
        cell = jaxd2d.Scenario(cellular=2, pairs=4, channels=2)
        jaxd2d.sweep(
            cell, None, wrapped, vary={"channels": [2]}, drops=drops, out=tmp_path / "r.nc"
        )
        return capsys.readouterr().err

    with monkeypatch.context() as patch:  # a record without its revision counts it as 1
        patch.setattr("jaxd2d.sweeps.study.texts_reached", lambda _: set())
        said(2)
    assert "kept as it is" in said(2)
    assert "from drop 0, as matching has changed from revision 1" in said(3)
    assert "from 3 drops" in said(4)
    monkeypatch.setitem(BUILT_IN, "matching", dataclasses.replace(BUILT_IN["matching"], revision=9))
    assert "from drop 0, as matching has changed" in said(5)


def test_a_stored_tuning_opens():
    scenario, settings = jaxd2d.read_tuned(STORED / "tuned_v1.json")
    assert scenario == jaxd2d.Scenario(cellular=2, pairs=8, channels=2)
    assert settings.delta_d_db > 20
    assert (settings.snr_slope_c, settings.snr_slope_d) == (None, None)
    assert settings.colour_choice == "random"
    _, settings = jaxd2d.read_tuned(STORED / "tuned_v1_offsets.json")
    assert (len(settings.threshold_offsets_db), settings.colour_choice) == (10, "best")
    assert settings.snr_slope_d != 0


@pytest.mark.parametrize("name", ["sweep_v1.nc", "sweep_v2.nc", "sweep_v3.nc"])
@pytest.mark.parametrize("change", [{"snr_slope_d": 0.5}, {"colour_choice": "best"}])
def test_a_sweep_that_lacks_an_option_had_its_default(tmp_path, name, change):
    shutil.copy(STORED / name, out := tmp_path / name)
    study = jaxd2d.read_study(out)
    with pytest.raises(jaxd2d.InputError, match=f"{next(iter(change))} is "):
        jaxd2d.sweep(**study | {"settings": study["settings"].replace(**change)}, out=out)


def test_version_1_asks_for_force_if_it_used_a_function(tmp_path, capsys):
    """Its digests missed some edits, so they cannot vouch for its totals."""
    old = xr.load_dataset(STORED / "sweep_v1.nc")
    record = json.loads(old.configuration)
    first = next(iter(record["allocators"]))
    record["allocators"][first] = "function <lambda> 0123456789ab"
    old.assign_attrs(configuration=json.dumps(record)).to_netcdf(tmp_path / "r.nc")
    study = jaxd2d.read_study(STORED / "sweep_v1.nc")
    study["allocators"][first] = lambda key, drop, _: np.full(drop.links, -1)
    with pytest.raises(jaxd2d.InputError, match=r"digest of <lambda>.*--force"):
        jaxd2d.sweep(**study, out=tmp_path / "r.nc")
    redone = jaxd2d.sweep(**study, out=tmp_path / "r.nc", force=True)
    assert "from drop 0" in capsys.readouterr().err
    assert (redone.capacity.sel(allocator=first) == 0).all()
