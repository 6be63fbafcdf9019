"""Files as the first release wrote them, which every later one must open. Never regenerate them."""

import shutil

import numpy as np
import pytest

import jaxd2d
from tests.conftest import ROOT

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize("name", ["sweep_v1.nc", "sweep_v1.nc.partial"])
def test_a_stored_sweep_opens_and_extends(tmp_path, capsys, name):
    shutil.copy(STORED / name, tmp_path)
    study = jaxd2d.read_study(STORED / "sweep_v1.nc") | {"drops": 30}
    extended = jaxd2d.sweep(**study, out=tmp_path / "sweep_v1.nc")
    assert "from 40 drops" in capsys.readouterr().err
    fresh = jaxd2d.sweep(**study)
    for variable in "capacity", "capacity_se", "capacity_per_drop":
        np.testing.assert_allclose(extended[variable], fresh[variable], rtol=1e-4)


def test_a_stored_tuning_opens():
    scenario, settings = jaxd2d.read_tuned(STORED / "tuned_v1.json")
    assert scenario == jaxd2d.Scenario(cellular=2, pairs=8, channels=2)
    assert settings.delta_d_db > 20
