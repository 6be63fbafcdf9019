import json
import pickle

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


def test_a_data_set_keeps_its_options_in_python(cli, tmp_path, capsys):
    cell = Scenario(cellular=2, pairs=4, channels=2, d2d_power_dbm=0, noise_dbm=-80)
    jaxd2d.export_drops(path := tmp_path / "d.npz", cell, allocator="sisa", drops=50)
    labels = np.load(path)["rate"]
    assert labels.sum(1).mean() == pytest.approx(19.69, abs=0.005)
    command = cli("allocate --json --allocator sisa", path).json["drops"]
    np.testing.assert_allclose([drop["rate"] for drop in command], labels, 1e-4, 1e-6)

    asked = Scenario(cellular=2)
    gains = jaxd2d.read_gains(path, asked)
    assert gains.scenario == jaxd2d.read_gains(path).scenario == cell
    for scenario in None, asked:
        found = jaxd2d.allocate_gains(gains, scenario, allocator="sisa")
        np.testing.assert_allclose(found.rate, labels, 1e-4, 1e-6)
    told = capsys.readouterr().err
    assert "K = 2; with its d2d_power_dbm = 0.0, noise_dbm = -80.0" in told
    assert "Warning" not in told

    assert jaxd2d.read_gains(path, Scenario(noise_dbm=-90)).scenario == cell.replace(noise_dbm=-90)
    assert "your noise_dbm = -90.0 in place of its -80.0" in capsys.readouterr().err
    louder = jaxd2d.allocate_gains(gains, cell.replace(d2d_power_dbm=13), allocator="sisa")
    assert louder.capacity.mean() > 1.1 * labels.sum(1).mean()
    unset = jaxd2d.allocate_gains(gains, Scenario(cellular=2, pairs=4), allocator="sisa")
    np.testing.assert_allclose(unset.rate, labels, 1e-4, 1e-6)

    named = Scenario(d2d_power_dbm=13)  # its default
    for scenario in named, Scenario().replace(d2d_power_dbm=13), pickle.loads(pickle.dumps(named)):
        assert jaxd2d.read_gains(path, scenario).scenario == cell.replace(d2d_power_dbm=13)
        assert "your d2d_power_dbm = 13.0 in place of its 0.0" in capsys.readouterr().err
    with pytest.raises(jaxd2d.InputError, match="2 cellular UEs, not 30"):
        jaxd2d.read_gains(path, Scenario(cellular=30))


def test_the_reading_line_has_the_tuned_open_loop(cli, tmp_path):
    cell = Scenario(cellular=2, pairs=8, channels=2, open_loop_p0_dbm=-70)
    jaxd2d.export_drops(tmp_path / "d.npz", cell, None, "random", drops=3)
    tuning = json.loads((ROOT / "tests/stored/tuned_v1.json").read_text())
    for part, value in ("options", -61.5), ("parameters", -61.5), ("start", -70):
        tuning[part]["open_loop_p0_dbm"] = value
    (tmp_path / "t.json").write_text(json.dumps(tuning))
    told = cli("run --allocator random", tmp_path / "d.npz", "--tuned", tmp_path / "t.json").err
    assert "your open_loop_p0_dbm = -61.5 in place of its -70.0" in told


def test_csi_is_not_idle_in_an_export(cli, tmp_path):
    line = f"export {RADIO} --allocator random --drops 2 --out"
    assert cli(line, tmp_path / "d.npz").err == ""


def test_a_file_that_is_written_over_is_not_read_on(tmp_path):
    np.save(path := tmp_path / "g.npy", np.full((2, 2, 2), 1e-9))
    gains = jaxd2d.read_gains(path, Scenario(cellular=1))
    np.save(tmp_path / "other.npy", np.full((2, 2, 2), 2e-9))
    (tmp_path / "other.npy").replace(path)
    assert gains[1].max() == 1e-9
    gains = jaxd2d.read_gains(path, Scenario(cellular=1))
    np.save(path, np.full((1, 2, 2), 3e-9))
    with pytest.raises(jaxd2d.InputError, match="npy has changed"):
        jaxd2d.simulate(gains, None, "random")


def test_known_gains_are_taken_and_checked(tmp_path):
    stored = dict(np.load(ROOT / "tests/stored/drops_set_v1.npz"))
    configuration = json.loads(str(stored["configuration"]))
    configuration["options"]["csi"] = "large-scale"
    stored["configuration"] = json.dumps(configuration)

    def read(known):
        np.savez(path := tmp_path / f"{len([*tmp_path.iterdir()])}.npz", **stored | known)
        return jaxd2d.read_gains(path)

    gains = stored["gains"]
    assert read({"known_gains": gains}).scenario.csi == "large-scale"
    for known, words in (-gains, "negative"), (gains * np.nan, "NaN"), (gains[1:], "known_gains"):
        with pytest.raises(jaxd2d.InputError, match=words):
            read({"known_gains": known})


def test_an_export_is_known_as_numpy_loads_it_and_its_options_get_no_warning(tmp_path, capsys):
    cell = Scenario(cellular=0, pairs=4, channels=2, cellular_power_dbm=5, noise_dbm=-80)
    jaxd2d.export_drops(tmp_path / "d.npz", cell, None, "random", drops=3)
    assert "cellular_power_dbm has no effect" in capsys.readouterr().err
    for source in np.load(tmp_path / "d.npz"), dict(np.load(tmp_path / "d.npz")):
        gains = jaxd2d.read_gains(source)
        assert gains.scenario == cell
    jaxd2d.allocate_gains(gains, allocator="random")
    assert "Warning" not in capsys.readouterr().err
