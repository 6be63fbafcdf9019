"""Several cells through every entry point."""

import csv
import runpy

import jax
import numpy as np
import pytest
from matplotlib.collections import PolyCollection

import jaxd2d
from jaxd2d import Scenario, Settings
from tests import networks
from tests.conftest import ROOT
from tests.drops import key_of
from tests.networks import CENTRAL, NETWORK

FLAGS = "--cells 7 -N 2 -M 3 -K 2 --cell-radius-m 60"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fading": "selective", "csi": "large-scale", "open_loop_p0_dbm": -60, "cell_radius_m": 12},
    ],
    ids=["plain", "hard"],
)
def test_an_export_holds_the_whole_drop_and_gives_its_labels_again(tmp_path, changes):
    """The labels come from the cells' own paths, drawn apart from the gains that are stored."""
    scenario, path = NETWORK.replace(**changes), tmp_path / "d.npz"
    jaxd2d.export_drops(path, scenario, None, "graph", drops=30)
    data, gains = np.load(path), jaxd2d.read_gains(path)
    assert data["format_version"] == 3
    assert (gains.scenario.cells, gains.scenario.cellular, gains.scenario.pairs) == (7, 2, 3)
    again = jaxd2d.allocate_gains(gains, allocator="graph")
    np.testing.assert_array_equal(again.channel, data["channel"])
    np.testing.assert_allclose(again.rate, data["rate"], rtol=1e-5, atol=1e-7)
    np.testing.assert_array_equal(again.cell, networks.cell_of_links(scenario))
    full_mw = np.broadcast_to(data["full_power_mw"], (30, 35))
    for gain, sent_mw, channel, capacity in zip(
        data["gains"], full_mw, data["channel"], again.capacity, strict=True
    ):
        sinr = networks.sinrs(gain * sent_mw, data["noise_mw"], channel)
        assert capacity == pytest.approx(np.log2(1 + sinr).sum() / 7, rel=1e-5)


def test_the_stored_data_set_of_several_cells_opens():
    path = ROOT / "tests/stored/drops_set_v2.npz"
    gains, data = jaxd2d.read_gains(path), np.load(path)
    assert (gains.scenario.cells, gains.scenario.open_loop_p0_dbm) == (7, -60)
    again = jaxd2d.allocate_gains(gains, allocator="graph")
    np.testing.assert_array_equal(again.channel, data["channel"])
    np.testing.assert_allclose(again.rate, data["rate"], rtol=1e-4)


def test_the_releases_files_open_as_one_cell():
    stored = ROOT / "tests/stored"
    scenarios = [jaxd2d.read_study(stored / f"sweep_v{n}.nc")["scenario"] for n in (1, 2)]
    scenarios += [jaxd2d.read_tuned(stored / "tuned_v1.json")[0]]
    scenarios += [jaxd2d.read_gains(stored / "drops_set_v1.npz").scenario]
    assert [(each.cells, each.open_loop_p0_dbm) for each in scenarios] == [(1, None)] * 4
    with pytest.raises(jaxd2d.InputError, match=r"has 1 cell\(s\), not 2"):
        jaxd2d.read_gains(stored / "drops_set_v1.npz", Scenario(cells=2))


def test_a_user_s_metric_gets_the_whole_network():
    def from_other_cells(drop, allocation):
        is_apart = drop.cell[:, None] != drop.cell[None, :]
        shares = allocation.channel[:, None] == allocation.channel[None, :]
        return (drop.power_mw * (is_apart & shares))[drop.cellular :].sum()

    result = jaxd2d.simulate(NETWORK, None, "random", metrics=from_other_cells, drops=1)
    drop, cell = jaxd2d.draw_drop(key_of(0), NETWORK), networks.cell_of_links(NETWORK)
    channel = np.asarray(jaxd2d.allocate(key_of(0), drop, None, "random").channel)
    counted = (cell[:, None] != cell) & (channel[:, None] == channel)
    assert result.from_other_cells == pytest.approx(
        (np.asarray(drop.power_mw) * counted)[14:].sum(), rel=1e-5
    )


def test_a_sweep_over_the_radius_and_the_coordination(cli, tmp_path):
    out, vary = (
        tmp_path / "r.nc",
        "--vary cell_radius_m=40,400 --vary coordination=per-cell,central",
    )
    for drops in 20, 40:
        line = f"sweep --cells 7 -N 2 -M 3 -K 2 --allocator graph --drops {drops} {vary} --out"
        assert cli(line, out).code == 0
    result = jaxd2d.sweep(**jaxd2d.read_study(out), out=out)
    for settings in Settings(), CENTRAL:
        alone = jaxd2d.simulate(NETWORK.replace(cell_radius_m=40), settings, "graph", drops=40)
        point = result.sel(cell_radius_m=40, coordination=settings.coordination)
        assert point.capacity.item() == alone.capacity.item()
    assert (result.capacity.diff("cell_radius_m") > 0).all()
    assert cli("plot", out).code == 0


@pytest.mark.slow
@pytest.mark.parametrize("settings", [Settings(), CENTRAL], ids=["per-cell", "central"])
def test_the_soft_capacity_tends_to_the_hard_one(settings):
    keys = jax.vmap(key_of)(np.arange(200))
    settings = settings.replace(delta_c_db=5, eta_c_db=8)

    def soft(key):
        return jaxd2d.soft_capacity(key, NETWORK, settings, temperature_db=1e-3)

    hard = jaxd2d.simulate(NETWORK, settings, "hypergraph", drops=200, per_drop=True)
    gap = np.asarray(jax.jit(jax.vmap(soft))(keys)) - hard.capacity_per_drop.values[0]
    assert abs(gap.mean()) < 4 * gap.std() / 200**0.5 < 0.05 * hard.capacity.item()


def test_tuning_scores_one_cell_of_the_network():
    tuned = jaxd2d.tune(NETWORK, Settings(delta_d_db=-20), "graph", steps=8)
    assert tuned.improved
    result = jaxd2d.simulate(tuned.scenario, tuned.settings, "graph", drops=2000)
    for name in "capacity", "cellular_rate", "cellular_outage":
        score = tuned.scores[name]
        error = np.hypot(score["after_se"], result[f"{name}_se"].item())
        assert abs(score["after"] - result[name].item()) < 4 * error


@pytest.mark.slow
def test_the_example_study_draws_its_picture():
    example = runpy.run_path(ROOT / "examples/close_sites.py")
    study = jaxd2d.read_study(ROOT / "examples/close_sites.toml")
    study["vary"]["cell_radius_m"] = [60, 200]
    found = example["capacities"](study | {"scenario": NETWORK, "drops": 20}, steps=2)
    expected = jaxd2d.simulate(NETWORK, None, "graph", drops=20).capacity.item()
    assert found["Algorithm I"][0].mean().item() == pytest.approx(expected)
    assert (found["Central search"] - found["Search"]).mean("drop").min() > 0
    assert [len(panel.containers) for panel in example["picture"](found).axes] == [6, 4]


def test_the_map_has_the_hexagons_the_sites_and_the_channels():
    (panel,) = jaxd2d.plot_drop(key_of(0), NETWORK, None, "random").axes
    (hexagons,) = (each for each in panel.collections if type(each) is PolyCollection)
    centres = [networks.as_complex(path.vertices[:6]).mean() for path in hexagons.get_paths()]
    np.testing.assert_allclose(centres, networks.sites(7, 60), atol=1e-6)
    sites = networks.as_complex(panel.collections[0].get_offsets())
    np.testing.assert_allclose(sites, centres, atol=1e-6)
    found = jaxd2d.allocate(key_of(0), jaxd2d.draw_drop(key_of(0), NETWORK), None, "random")
    assert [int(text.get_text()) for text in panel.texts] == found.channel.tolist()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run --cells 3", "no layout of 3 cells"),
        ("run --cells 0", "cells must be"),
        ("sweep --vary cells=1,4 --out {}/r.nc", "no layout of 4 cells"),
        ("export --cells 8 --out {}/d.npz", "no layout of 8 cells"),
        ("tune --cells 2", "no layout of 2 cells"),
        ("plot --drop 0 --cells 2 --out {}/d.png", "no layout of 2 cells"),
        ("run --cells 7 --inner-radius-m 440", "does not fit the hexagon"),
        ("run --cells 19 -N 54 -M 54", "2052; the limit is 2048"),
        ("run --cells 7 -N 1 -M 1 --link-weights 1,2", "2 weights for 14 links"),
        ("run --cells 7 -N 51 -M 50 --allocator optimal", "each cell has 101"),
        ("run --wrap-around yes", "on, off"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, tmp_path, line, words):
    assert cli(line.format(tmp_path)).refuses(words)
    assert not list(tmp_path.iterdir())


def test_cells_without_links():
    empty = NETWORK.replace(cellular=0, pairs=0)
    drop = jaxd2d.draw_drop(key_of(0), empty)
    assert jaxd2d.allocate(key_of(0), drop, None, "random").channel.shape == (0,)
    assert jaxd2d.build_hypergraph(drop).edges == []


def test_an_export_allows_an_open_loop_only_if_it_knows_the_losses(tmp_path):
    cell, asked = NETWORK.replace(cells=1), Scenario(open_loop_p0_dbm=-70)
    jaxd2d.export_drops(tmp_path / "faded.npz", cell, None, "random", drops=1)
    with pytest.raises(jaxd2d.InputError, match="which this export lacks"):
        jaxd2d.read_gains(tmp_path / "faded.npz", asked.replace(fading="none"))
    jaxd2d.export_drops(
        tmp_path / "d.npz", cell := cell.replace(fading="none"), None, "random", drops=1
    )
    assert np.load(tmp_path / "d.npz")["format_version"] == 3
    found = jaxd2d.allocate_gains(jaxd2d.read_gains(tmp_path / "d.npz", asked), allocator="random")
    drop = jaxd2d.draw_drop(key_of(0), cell.replace(open_loop_p0_dbm=-70))
    np.testing.assert_allclose(
        found.rate[0], jaxd2d.rates(drop, found.channel.values[0]), rtol=1e-5
    )


@pytest.mark.slow
def test_an_open_loop_has_a_gradient_and_can_be_tuned():
    scenario = NETWORK.replace(cell_radius_m=100, open_loop_p0_dbm=-70)

    def slope_at(key):
        return jax.grad(lambda x: jaxd2d.perturbed_capacity(key, x, None, "graph", sigma_db=1))(
            scenario
        )

    slopes = jax.jit(jax.vmap(slope_at))(jax.vmap(key_of)(np.arange(6000)))
    for name, step in ("open_loop_p0_dbm", 1.5), ("open_loop_alpha", 0.015):
        vary = {name: getattr(scenario, name) + np.array([-step, step])}
        low, high = (
            jaxd2d.sweep(scenario, None, "graph", vary=vary, drops=30_000).capacity[0].values
        )
        found = np.asarray(getattr(slopes, name), float)
        assert found.mean() == pytest.approx(
            (high - low) / (2 * step), abs=4 * found.std() / 6000**0.5
        )
        assert found.mean() > 6 * found.std() / 6000**0.5
    assert jaxd2d.tune(scenario, None, "graph", parameters="open_loop_p0_dbm", steps=10).improved
    with pytest.raises(jaxd2d.InputError, match="open_loop_p0_dbm is unset"):
        jaxd2d.tune(NETWORK, parameters="open_loop_p0_dbm")


def test_one_drop_needs_a_layout_too():
    for draw in jaxd2d.draw_drop, jaxd2d.draw_positions:
        with pytest.raises(jaxd2d.InputError, match="no layout"):
            draw(key_of(0), Scenario(cells=3))
    assert Scenario(wrap_around=False) == Scenario(wrap_around="off") != Scenario(wrap_around=True)


def test_options_of_several_cells_are_not_ignored_in_silence(cli):
    line = "run -N 2 -M 3 --allocator random --drops 1 --wrap-around off --coordination central"
    said = cli(line, "--open-loop-alpha 1").err
    assert all(
        f"{x} has no effect" in said for x in ("wrap_around", "coordination", "open_loop_alpha")
    )
    line = f"run {FLAGS} -M 0 --allocator graph --drops 1 --delta-c-db 3"
    assert "delta_c_db has no effect" in cli(line).err


class TestOwnFiles:
    scenario = Scenario(cells=3, cellular=2, pairs=1, channels=2)

    @pytest.fixture
    def gains(self):
        gains = 10 ** np.random.default_rng(0).uniform(-12, -9, (9, 9))
        gains[1:6:2] = gains[0:6:2]
        return gains

    def test_gains_may_have_any_count_of_cells(self, cli, tmp_path, gains):
        np.savetxt(path := tmp_path / "g.csv", gains, delimiter=",")
        line = "allocate --cells 3 -N 2 -K 2 --allocator random"
        found = cli(line, path, "--json").json
        assert (found["cellular"], found["cell"]) == (6, [0, 0, 1, 1, 2, 2, 0, 1, 2])
        (drop,) = found["drops"]
        power_mw = gains * 10 ** np.repeat([2.3, 1.3], [6, 3])
        sinr = networks.sinrs(power_mw, 10**-16.9 * 1e7, np.array(drop["channel"]))
        assert drop["capacity"] == pytest.approx(np.log2(1 + sinr).sum() / 3, rel=1e-5)
        assert "a cell" in cli(line, path).out
        out = tmp_path / "a.csv"
        assert cli(line, path, "--out", out).code == 0
        rows = list(csv.DictReader(out.read_text(encoding="utf-8-sig").splitlines()))
        assert [(row["kind"], row["cell"]) for row in rows[5:7]] == [
            ("cellular", "2"),
            ("d2d", "0"),
        ]

    def test_rows_that_do_not_match_the_cells_are_refused(self, gains):
        interleaved = gains[np.ix_(*[[0, 2, 4, 1, 3, 5, 6, 7, 8]] * 2)]
        one_enb = gains[[0, 0, 0, 0, 0, 0, 6, 7, 8]]
        for wrong, words in (
            (interleaved, "cell 0 do not share an eNB"),
            (gains.T, "transposed"),
            (one_enb, "cells 0 and 1 have the same rows"),
        ):
            for use in jaxd2d.read_gains, jaxd2d.drop_from_gains, jaxd2d.allocate_gains:
                with pytest.raises(jaxd2d.InputError, match=words):
                    use(wrong, self.scenario)
        with pytest.raises(jaxd2d.InputError, match="9 links, which 2 cells cannot share"):
            jaxd2d.read_gains(gains, self.scenario.replace(cells=2))
        with pytest.raises(jaxd2d.InputError, match="Blocks have one eNB"):
            jaxd2d.read_gains({"pair_to_pair": gains}, self.scenario)
        with pytest.raises(jaxd2d.InputError, match="read with 3"):
            jaxd2d.allocate_gains(
                jaxd2d.read_gains(gains, self.scenario), self.scenario.replace(cells=1)
            )

    def test_an_open_loop_needs_gains_without_fading(self, gains):
        scenario = self.scenario.replace(open_loop_p0_dbm=-70)
        for use in jaxd2d.read_gains, jaxd2d.drop_from_gains, jaxd2d.allocate_gains:
            with pytest.raises(jaxd2d.InputError, match="open_loop_p0_dbm needs"):
                use(gains, scenario)
        drop = jaxd2d.drop_from_gains(gains, scenario := scenario.replace(fading="none"))
        with pytest.raises(jaxd2d.InputError, match="Received powers do not go"):
            jaxd2d.read_gains(gains, scenario, unit="mw")
        expected_mw = np.minimum(1e-7 * gains.diagonal()[:6] ** -0.8, 10**2.3)
        np.testing.assert_allclose(drop.full_power_mw[:6], expected_mw, rtol=1e-5)
        found = jaxd2d.allocate_gains(gains, scenario, None, "random")
        rate = jaxd2d.rates(drop, found.channel.values[0])
        np.testing.assert_allclose(found.rate[0], rate, rtol=1e-5)

    def test_positions_wrap_around_only_on_the_layout(self, capsys):
        scenario = NETWORK.replace(open_loop_p0_dbm=-60)
        table = np.hstack(jaxd2d.draw_positions(key_of(0), scenario))
        columns = {"columns": "tx_x,tx_y,rx_x,rx_y"}
        for radius_m, wrap_around in (60, "on"), (500, "off"):
            gains = jaxd2d.read_gains(table, scenario.replace(cell_radius_m=radius_m), **columns)
            assert ("with wrap" in capsys.readouterr().err) == (wrap_around == "on")
            drop = jaxd2d.draw_drop(key_of(0), scenario.replace(wrap_around=wrap_around))
            np.testing.assert_allclose(
                gains[0], drop.power_mw / drop.full_power_mw[None], rtol=1e-4
            )
        found = jaxd2d.allocate_gains(gains, allocator="random")
        rate = jaxd2d.rates(drop, found.channel.values[0])
        np.testing.assert_allclose(found.rate[0], rate, rtol=1e-3)
        assert gains.scenario.wrap_around == "off"
        assert "far nearer" not in capsys.readouterr().err
        jaxd2d.read_gains(np.r_[table[:14], table[:13:-1]], scenario, **columns)
        assert "link 14 (from 0) is in cell 0 by its row" in capsys.readouterr().err
        for wrong, words in (
            (np.roll(table, 1, 0), "each cell in turn"),
            (table * [1, 1, 0, 0], "one eNB"),
        ):
            with pytest.raises(jaxd2d.InputError, match=words):
                jaxd2d.read_gains(wrong, scenario, **columns)
