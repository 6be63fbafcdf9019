"""Files as each release wrote them, which every later one must open. Never regenerate them."""

import dataclasses
import json
import shutil
import sys
from unittest import mock

import jax
import numpy as np
import pytest
import scipy
import xarray as xr

import jaxd2d
from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.sweeps import result_file
from tests import stored_functions
from tests.conftest import ROOT

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize(
    "name", [f"sweep_v{v}.nc{end}" for v in (1, 2, 3) for end in ("", ".partial")]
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
        patch.setattr("jaxd2d.sweeps.sweep.advance", mock.Mock(side_effect=KeyboardInterrupt))
        jaxd2d.sweep(**study, out=tmp_path / "r.nc")
    assert_alike(jaxd2d.sweep(**study, out=tmp_path / "r.nc"), jaxd2d.sweep(**study))


def test_an_allocator_s_older_revision_is_kept_but_not_added_to(tmp_path, capsys):
    shutil.copy(STORED / "sweep_v2_optimal.nc", out := tmp_path / "r.nc")
    kept = jaxd2d.sweep(**jaxd2d.read_study(out), out=out)
    assert_alike(kept, xr.load_dataset(STORED / "sweep_v2_optimal.nc"))
    assert "optimal has changed from revision 2 to 4" in capsys.readouterr().err


@pytest.fixture
def revision_2(monkeypatch):
    """As if the allocators were unchanged, so that their old totals are built on."""
    for name in "search", "optimal":
        monkeypatch.setitem(BUILT_IN, name, dataclasses.replace(BUILT_IN[name], revision=2))


def test_version_2_s_bounds_and_powers_come_out_of_their_units(tmp_path, capsys, revision_2):
    shutil.copy(STORED / "sweep_v2_optimal.nc", tmp_path / "r.nc")
    study = jaxd2d.read_study(tmp_path / "r.nc") | {"drops": 30}
    assert_alike(jaxd2d.sweep(**study, out=tmp_path / "r.nc"), jaxd2d.sweep(**study))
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


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_sweep_with_functions_opens_and_extends(tmp_path, capsys, version):
    shutil.copy(STORED / f"sweep_v{version}_functions.nc", out := tmp_path / "r.nc")
    stored = result_file.load_result(out)
    assert len(jaxd2d.plot_sweep(stored).axes[0].lines) == 3
    study = stored_functions.STUDIES[version] | {"drops": 30}
    edited = [stored_functions.halved, *study["allocators"][1:]]
    edited = dict(zip(stored.allocator.values, edited, strict=True))
    with pytest.raises(jaxd2d.InputError, match="another configuration"):
        jaxd2d.sweep(**study | {"allocators": edited}, out=out)
    # A digest covers the libraries under a function too, so under others the work is redone.
    libraries = f"jax {jax.__version__}, jaxlib {jax.__version__}, numpy {np.__version__}"
    is_same = libraries in stored.versions and sys.version_info[:2] == (3, 11)
    assert_alike(jaxd2d.sweep(**study, out=out, force=not is_same), jaxd2d.sweep(**study))
    assert "from 40 drops" in capsys.readouterr().err or not is_same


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

    with monkeypatch.context() as patch:  # as the releases wrote it
        patch.setattr("jaxd2d.sweeps.study.texts_reached", lambda _: set())
        said(2)
    assert "kept as it is" in said(2)
    assert "from drop 0, as it does not record the revision of matching" in said(3)
    assert "from 3 drops" in said(4)
    monkeypatch.setitem(BUILT_IN, "matching", dataclasses.replace(BUILT_IN["matching"], revision=9))
    assert "from drop 0, as matching has changed" in said(5)


def test_a_stored_tuning_opens():
    scenario, settings = jaxd2d.read_tuned(STORED / "tuned_v1.json")
    assert scenario == jaxd2d.Scenario(cellular=2, pairs=8, channels=2)
    assert settings.delta_d_db > 20
    assert (settings.snr_slope_c, settings.snr_slope_d, settings.colour_choice) == (0, 0, "random")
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


def test_version_1_is_redone_if_it_used_a_function(tmp_path, capsys):
    """Its digests missed some edits, so they cannot vouch for its totals."""
    old = xr.load_dataset(STORED / "sweep_v1.nc")
    record = json.loads(old.configuration)
    first = next(iter(record["allocators"]))
    record["allocators"][first] = "function <lambda> 0123456789ab"
    old.assign_attrs(configuration=json.dumps(record)).to_netcdf(tmp_path / "r.nc")
    study = jaxd2d.read_study(STORED / "sweep_v1.nc")
    study["allocators"][first] = lambda key, drop, _: np.full(drop.links, -1)
    redone = jaxd2d.sweep(**study, out=tmp_path / "r.nc")
    assert "from drop 0" in capsys.readouterr().err
    assert (redone.capacity.sel(allocator=first) == 0).all()
