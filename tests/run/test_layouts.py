"""Positions with several drops of each layout, and positions under a changed radio."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxd2d
from jaxd2d import InputError, Scenario
from jaxd2d.run.simulate import as_dataset, make_point
from jaxd2d.run.worker import run_task
from jaxd2d.tuning.trials import Split, splits_of
from tests.conftest import ROOT
from tests.episodes import exported
from tests.networks import NETWORK

CASES = ROOT / "tests/readers/cases"
TEN, CELL = CASES / "ten_layouts.csv", Scenario(cellular=4, channels=4)


def first_layouts(count, fades):
    return jaxd2d.read_gains(pd.read_csv(TEN).query(f"drop < {count}"), CELL, fades=fades)


def error_over(values):
    return values.mean(axis=-1).std(axis=-1, ddof=1) / values.shape[-2] ** 0.5


@pytest.mark.parametrize("drops", [None, 70])
def test_errors_are_over_the_layouts(drops):
    gains = first_layouts(10, 30)
    found = jaxd2d.simulate(gains, None, ["no-d2d", "hypergraph"], drops=drops, per_drop=True)
    each = found.capacity_per_drop.values.astype(float).reshape(2, 10, -1)
    np.testing.assert_allclose(found.capacity_se, error_over(each))
    np.testing.assert_allclose(found.capacity_diff_se[1, 0], error_over(each[1] - each[0]))
    whole = jaxd2d.allocate_gains(gains, allocator="no-d2d").capacity.values.reshape(10, 30)
    np.testing.assert_allclose(each[0], whole[:, : each.shape[-1]], rtol=1e-5)
    batched = jaxd2d.simulate(gains, None, ["no-d2d", "hypergraph"], drops=drops, batch_size=7)
    np.testing.assert_array_equal(batched.capacity_se, found.capacity_se)
    assert found.layouts == 10


def test_the_command_says_what_its_errors_are_over(cli, tmp_path):
    line = "run -N 4 -K 4 --allocator hypergraph"
    document = cli(line, TEN, "--fades 1000 --json").json
    found = document["results"]["hypergraph"]
    assert (found["capacity"], found["capacity_se"]) == pytest.approx((131.71, 2.45), abs=0.02)
    assert (document["drops"], document["layouts"]) == (10_000, 10)
    assert (
        "20 drops from 10 layouts; errors are over the layouts" in cli(line, TEN, "--fades 2").out
    )
    assert cli(line, TEN, "--fades 9 --drops 25").refuses("10 layouts", "such as 30")
    pd.read_csv(TEN).query("drop == 0").to_csv(tmp_path / "one.csv", index=False)
    assert "errors are over its fades" in cli(line, tmp_path / "one.csv", "--fades 9").out


def test_one_layout_has_the_error_of_its_fades():
    found = jaxd2d.simulate(first_layouts(1, 50), None, "hypergraph", per_drop=True)
    np.testing.assert_allclose(
        found.capacity_se, error_over(found.capacity_per_drop.values[..., None]), 1e-5
    )


def test_a_run_that_stops_within_a_layout_weighs_that_one_less():
    point = make_point(first_layouts(10, 4), None, "no-d2d", None, 0, per_drop=True)
    point.add(run_task(point.rest().first(10)))
    found = as_dataset(point)
    each = found.capacity_per_drop.values[0].astype(float)
    apart = [(part - each.mean()).sum() for part in np.split(each, [4, 8])]
    assert found.capacity_se.item() == pytest.approx(np.sqrt(1.5 * np.square(apart).sum()) / 10)
    assert found.layouts == 3


def test_tuning_holds_out_whole_layouts():
    splits = splits_of(first_layouts(10, 5), 0)
    drops = [splits.drops(each, np.arange(100)) for each in Split]
    assert sorted(np.concatenate([np.unique(each) for each in drops])) == list(range(50))
    assert sorted(np.concatenate([np.unique(each // 5) for each in drops])) == list(range(10))
    assert splits.distinct(Split.SCORING, 100) == 3


@pytest.mark.slow
def test_tuning_says_what_its_score_is_for(cli, tmp_path):
    line = "tune -N 4 -K 4 --fades 8 --steps 2 --drops 16 --allocator graph"
    outcome = cli(line, TEN, "--out", tmp_path / "t.json")
    assert "On 3 unseen layouts" in outcome.out
    # The algorithm's own error over those three layouts, from as many colourings.
    gains = first_layouts(10, 8)
    scored = splits_of(gains, 0).members[Split.SCORING]
    repeated = np.asarray(gains).reshape(10, 8, 12, 12)[scored].repeat(100, axis=1)
    each = jaxd2d.allocate_gains(repeated.reshape(-1, 12, 12), gains.scenario, None, "graph")
    score = json.loads((tmp_path / "t.json").read_text())["scores"]["capacity"]
    assert score["before_se"] == pytest.approx(error_over(each.capacity.values.reshape(3, -1)), 0.1)
    pd.read_csv(TEN).query("drop < 4").to_csv(tmp_path / "four.csv", index=False)
    outcome = cli(line, tmp_path / "four.csv")
    assert "On 8 other fades of these 4 layouts" in outcome.out
    assert "for these layouts only" in outcome.err


@pytest.mark.parametrize(
    "change",
    [
        {"carrier_ghz": 5},
        {"path_loss": "tr38901", "shadowing": "log-normal"},
        {"fading": "selective", "csi": "stale", "channels": 2},
        {"path_loss": lambda path: 40 + 30 * jnp.log10(path.distance_m)},
    ],
)
def test_positions_are_drawn_again_under_another_radio(change):
    gains = jaxd2d.read_gains(TEN, CELL, fades=2)
    found = jaxd2d.allocate_gains(gains, gains.scenario.replace(**change), allocator="matching")
    anew = jaxd2d.read_gains(TEN, CELL.replace(**change), fades=2)
    np.testing.assert_array_equal(
        found.rate, jaxd2d.allocate_gains(anew, allocator="matching").rate
    )


def test_the_check_value_at_28_ghz(capsys):
    gains = jaxd2d.read_gains(TEN, CELL, fades=100)
    found = jaxd2d.allocate_gains(gains, gains.scenario.replace(carrier_ghz=28))
    assert found.capacity.mean() == pytest.approx(87.53, abs=0.02)
    assert "m2135 is used for 28 GHz" in capsys.readouterr().err


def test_a_run_on_positions_sees_an_edit_to_the_path_loss():
    extra_db = np.zeros(1)
    cell = CELL.replace(path_loss=lambda path: 40 + 30 * jnp.log10(path.distance_m) + extra_db[0])
    gains = jaxd2d.read_gains(TEN, cell)
    before = jaxd2d.simulate(gains, None, "no-d2d").capacity
    first = gains[0]
    extra_db[0] = 10
    np.testing.assert_allclose(gains[0], first / 10, rtol=1e-4)
    after = jaxd2d.simulate(gains, None, "no-d2d").capacity
    assert before > after == jaxd2d.simulate(jaxd2d.read_gains(TEN, cell), None, "no-d2d").capacity


def test_what_cannot_change_the_gains_says_so(capsys):
    positions = jaxd2d.read_gains(TEN, CELL)
    jaxd2d.allocate_gains(positions, positions.scenario.replace(pair_distance_m=5))
    assert "pair_distance_m cannot change positions" in capsys.readouterr().err
    gains = jaxd2d.read_gains(np.asarray(positions), CELL.replace(los="never"))
    assert "los cannot change gains" in capsys.readouterr().err
    jaxd2d.allocate_gains(gains, gains.scenario.replace(carrier_ghz=5))
    assert capsys.readouterr().err == "Warning: carrier_ghz cannot change gains that are given.\n"


def test_positions_keep_the_layout_that_they_wrap_around():
    data = exported(NETWORK, drops=1)
    points = np.hstack([data["tx_m"][0], data["rx_m"][0]])
    gains = jaxd2d.read_gains(points, NETWORK, columns="tx_x,tx_y,rx_x,rx_y")

    def capacity(scenario):
        return jaxd2d.allocate_gains(gains, scenario, allocator="random").capacity.item()

    assert capacity(NETWORK.replace(wrap_around="off")) > capacity(None)
    assert capacity(Scenario(cells=7, cellular=2, pairs=3, channels=2)) == capacity(None)
    with pytest.raises(InputError, match="cell_radius_m = 60"):
        capacity(NETWORK.replace(cell_radius_m=70))


def test_a_base_station_s_row_and_unequal_cells_are_named(cli, tmp_path):
    line = "allocate -K 2 --allocator random"
    assert "link 3 (from 0) has both its ends" in cli(line, CASES / "bs_row.csv", "-N 0").err
    assert cli(line, CASES / "pos_3_1.csv", "--cells 2").refuses("3 and 1 UEs")
    table = pd.read_csv(TEN).query("drop == 0")[4:]
    for cells, words in (
        ([0, 0, 0, 0, 0, 1, 1, 1], "5 and 3 pairs"),
        ([0, 1] * 4, "out of order"),
        ([0, 1, 2, 3] * 2, "names 4, but cells is 2"),
    ):
        table.assign(cell=cells).to_csv(tmp_path / "p.csv", index=False)
        assert cli(line, tmp_path / "p.csv", "-N 0 --cells 2").refuses(words)
    table.assign(cell=[*"aaaabbbb"]).to_csv(tmp_path / "p.csv", index=False)
    assert "Warning" not in cli(line, tmp_path / "p.csv", "-N 0 --cells 2").err
