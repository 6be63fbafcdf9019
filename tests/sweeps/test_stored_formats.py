"""Files as each release wrote them, which every later one must open. Never regenerate them."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import jaxd2d
from tests.conftest import ROOT

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize(
    "name", [f"sweep_v{v}.nc{end}" for v in (1, 2) for end in ("", ".partial")]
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


def test_a_stored_tuning_opens():
    scenario, settings = jaxd2d.read_tuned(STORED / "tuned_v1.json")
    assert scenario == jaxd2d.Scenario(cellular=2, pairs=8, channels=2)
    assert settings.delta_d_db > 20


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
