import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario
from tests.conftest import ROOT
from tests.drops import key_of

RADIO = "-N 2 -M 5 -K 3 --fading selective --csi stale --d2d-power-dbm 5"
ALLOCATOR = "--allocator sisa --power-control wmmse --seed 4"


def test_a_data_set_holds_a_simulations_drops_and_allocate_gives_its_labels(cli, tmp_path):
    line = f"export {RADIO} {ALLOCATOR} --drops 11 --batch-size 4 --out", tmp_path / "d.npz"
    assert cli(*line).code == 0
    data = np.load(tmp_path / "d.npz")
    cell = Scenario(
        cellular=2, pairs=5, channels=3, fading="selective", csi="stale", d2d_power_dbm=5
    )
    drop = jaxd2d.draw_drop(key_of(10, 4), cell)
    for name, own in ("gains", drop), ("known_gains", drop.known):
        assert data[name].shape == (11, 3, 7, 7)
        np.testing.assert_allclose(
            data[name][10] * data["full_power_mw"], own.channel_power_mw, 1e-5
        )
    np.testing.assert_allclose(
        data["tx_m"][10], jaxd2d.draw_positions(key_of(10, 4), cell).tx_m, 1e-5
    )
    simulated = cli(f"run --json {RADIO} {ALLOCATOR} --drops 11").json["results"]["sisa"]
    assert data["rate"].sum(1).mean() == pytest.approx(simulated["capacity"], rel=1e-5)
    again = cli(f"allocate --json {ALLOCATOR}", tmp_path / "d.npz").json["drops"]
    for name in "channel", "power_share", "rate":
        np.testing.assert_allclose([each[name] for each in again], data[name], 1e-4, 1e-6)
    assert cli(*line).refuses("--force")
    assert cli("allocate -K 4", tmp_path / "d.npz").refuses("3 channels")
    assert cli("allocate -N 1", tmp_path / "d.npz").refuses("2 cellular")
    assert cli("export --drops 4e9 --out", tmp_path / "e.npz").refuses("GB")
    assert [path.name for path in tmp_path.iterdir()] == ["d.npz"]


def test_a_stored_data_set_opens():
    path = ROOT / "tests/stored/drops_set_v1.npz"
    gains = jaxd2d.read_gains(path, Scenario(cellular=1))
    assert np.array_equal(gains, np.load(path)["gains"])
    assert gains.scenario.channels == 2
