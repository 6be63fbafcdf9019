"""Results say "a cell" and "episodes" where those apply, and nowhere else."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d.report.tuning_report import tuning_tables
from jaxd2d.sweeps.result_file import save_result
from tests.conftest import ROOT

LINE = "-N 2 -M 3 -K 2 --allocator random --drops 4"
FOR_A_CELL = {"capacity", "cellular_outage", "d2d_outage", "upper_bound"}


@pytest.fixture
def user_metric(tmp_path):
    (tmp_path / "m.py").write_text("def total(drop, found):\n    return found.rate.sum()\n")
    return f"--metric {tmp_path / 'm.py'}:total"


def test_a_run_says_a_cell_row_by_row(cli, user_metric):
    lines = cli("run --cells 7 --slots 2", LINE, user_metric).out.splitlines()
    assert lines[0] == "7 cells of N = 2, M = 3, K = 2, per-cell; 4 episodes of 2 slots"
    assert [line.split(" a cell")[0] for line in lines if " a cell" in line] == [
        "Capacity",
        "Unserved cellular UEs",
        "Unserved D2D pairs",
    ]
    assert any(line.startswith("total ") for line in lines)


def test_a_sweep_is_worded_by_all_its_points_whatever_its_file_says(cli, user_metric, tmp_path):
    out = tmp_path / "r.nc"
    line = f"sweep {LINE} {user_metric} --vary cells=1,7 --vary slots=1,2 --out {out}"
    printed = cli(line).out
    assert "Capacity a cell (bit/s/Hz) ±" in printed
    assert (printed.count("a cell"), printed.count("episodes"), printed.count("drops")) == (1, 2, 0)
    result = xr.load_dataset(out)
    assert result.drops.long_name == "Episodes simulated"
    assert {name for name, array in result.items() if "a cell" in array.long_name} == {
        name + suffix for name in FOR_A_CELL for suffix in ("", "_se", "_diff", "_diff_se")
    }
    for array in result.values():  # as an older version wrote them
        array.attrs["long_name"] = array.long_name.replace(" a cell", "").replace(
            "Episodes", "Drops"
        )
    save_result(result, out)
    assert cli(line).out == printed
    assert jaxd2d.plot_sweep(result).axes[0].get_ylabel() == "Capacity a cell (bit/s/Hz)"
    assert result.capacity.long_name == "Capacity"
    result.capacity.attrs["long_name"] = "Sum rate"
    assert jaxd2d.plot_sweep(result).axes[0].get_ylabel() == "Sum rate (bit/s/Hz)"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_sweeps_of_one_cell_keep_their_words(version):
    (panel,) = jaxd2d.plot_sweep(xr.load_dataset(ROOT / f"tests/stored/sweep_v{version}.nc")).axes
    assert panel.get_ylabel() == "Capacity (bit/s/Hz)"
    assert "a cell" not in panel.get_xlabel()


def test_a_tuning():
    tuned = jaxd2d.tune(jaxd2d.Scenario(cellular=4, pairs=8, channels=4), None, "graph", steps=2)
    assert tuning_tables(tuned)[1].header[0].endswith("unseen drops")
    tuned = dataclasses.replace(tuned, scenario=tuned.scenario.replace(cells=7, slots=2))
    scores = tuning_tables(tuned)[1]
    assert scores.header[0].endswith("unseen episodes")
    assert ["a cell" in row[0] for row in scores.rows] == [True, False, True]
    *_, capacity, rate = jaxd2d.plot_tuning(tuned).axes
    assert ("a cell" in capacity.get_ylabel(), "a cell" in rate.get_ylabel()) == (True, False)
    assert rate.lines[0].get_label() == "training episodes"


def test_an_allocation_gives_its_bound_for_a_cell(cli, tmp_path):
    gains = 10 ** np.random.default_rng(0).uniform(-12, -9, (4, 4))
    np.save(tmp_path / "g.npy", gains)
    out = cli("allocate --cells 2 -N 1 -K 2 --allocator optimal", tmp_path / "g.npy").out
    assert out.splitlines()[0].count(" a cell") == 2
