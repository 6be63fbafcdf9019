import contextlib
import csv
import dataclasses
import json
import re
import sqlite3
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.allocators import table
from jaxd2d.options.axes import parse_axes
from jaxd2d.run import worker
from jaxd2d.sweeps import result_file
from tests.conftest import ROOT

CELL = Scenario(cellular=3, pairs=9, channels=3)
FLAGS = "-N 3 -M 9"
VARY = {"channels": [2, 4]}


def sweep(**changes):
    return jaxd2d.sweep(**{"scenario": CELL, "vary": VARY, "drops": 100} | changes)


def revise_graph(monkeypatch):
    revised = dataclasses.replace(table.BUILT_IN["graph"], revision=2)
    monkeypatch.setitem(table.BUILT_IN, "graph", revised)


@pytest.fixture
def spans(monkeypatch):
    """The drops that get simulated, as (first, count)."""
    seen, run = [], worker._Program.run

    def counting(self, job, inputs, first, most):
        found = run(self, job, inputs, first, most)
        seen.append((first, found[2]))
        return found

    monkeypatch.setattr(worker._Program, "run", counting)
    return seen


def test_each_point_is_what_simulate_gives():
    result = sweep(vary={"pairs": "5:9:4", "delta_d_db+eta_d_db": [10, 30]})
    assert result.capacity.dims == ("allocator", "pairs", "delta_d_db+eta_d_db")
    alone = jaxd2d.simulate(CELL.replace(pairs=5), Settings(delta_d_db=30, eta_d_db=30), drops=100)
    point = result.isel({"pairs": 0, "delta_d_db+eta_d_db": 1}, drop=True)
    xr.testing.assert_equal(point[list(alone)], alone)


@pytest.mark.parametrize(
    ("vary", "expected"),
    [
        ({"K": "4, 8,12"}, {"channels": [4, 8, 12]}),
        ({"--eta-d-db": "0:0.3:0.1,7"}, {"eta_d_db": [0, 0.1, 0.2, 0.3, 7]}),
        ({"pairs": "9:2:-3"}, {"pairs": [9, 6, 3]}),
        ({"q": "1:2,all"}, {"q": [1, 2, "all"]}),
        ({"cellular": np.arange(2)}, {"cellular": [0, 1]}),
    ],
)
def test_axes(vary, expected):
    assert parse_axes(vary) == expected


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--vary chanels=4,8", ["'channels'?"]),
        ("--vary channels", ["channels=4,8,12"]),
        ("--vary channels=4,4", ["twice"]),
        ("--vary channels=4,0", ["from 1"]),
        ("--vary channels=10:5:50", ["step last"]),
        ("--vary channels=1:9:0", ["range"]),
        ("--vary eta_d_db=0:1:1e-12", ["limit"]),
        ("--vary cellular=1:200 --vary pairs=1:200", ["40,000 points"]),
        ("--vary channels=4,8 -K 3", ["both"]),
        ("--vary q=2,all --rule strong", ["strong"]),
        ("--per-drop --drops 1e9", ["limited"]),
        ("--target-se 0", ["target_se"]),
        ("--csv /nowhere/x.csv", ["Cannot write"]),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, tmp_path, spans, flags, words):
    assert cli("sweep", flags, "--out", tmp_path / "r.nc").refuses(*words)
    assert not spans
    assert not list(tmp_path.iterdir())


def test_an_unwritable_path_fails_before_the_work(tmp_path, spans):
    for out in tmp_path, tmp_path / "missing" / "r.nc":
        with pytest.raises(InputError, match="Cannot write"):
            sweep(out=out)
    assert not spans


def test_compilations(compilations):
    options = {"allocators": ["graph", "random", "no-d2d"], "drops": 2}
    sweep(vary={"delta_d_db": "0:40:10", "d2d_power_dbm": [0, 10], "K": "1:5"}, **options)
    assert len(compilations) == 1
    sweep(vary={"cellular": "0:30:5", "pairs": "0:30:5"}, **options)
    assert len(compilations) == 2


def test_the_file_is_whole_and_enough_to_redo_the_run(cli, tmp_path):
    first, again = tmp_path / "a.nc", tmp_path / "b.nc"
    line = f"sweep {FLAGS} --vary channels=2,4 --drops 50 --seed 5 --eta-c-db 12 --json --out"
    assert len(cli(line, first, "--csv", tmp_path / "a.csv").json["rows"]) == 4
    assert cli("sweep", first, "--out", again).code == 0
    stored = xr.load_dataset(first)
    xr.testing.assert_identical(stored, xr.load_dataset(again))
    xr.testing.assert_identical(stored, sweep(settings=Settings(eta_c_db=12), drops=50, seed=5))
    assert all("units" in variable.attrs for variable in stored.values())
    assert stored.format_version == 4
    assert "jaxlib" in stored.versions
    with (tmp_path / "a.csv").open() as file:
        row = list(csv.DictReader(file))[-1]
    assert (row["channels"], row["allocator"], row["drops"]) == ("4", "hypergraph", "50")
    assert float(row["capacity"]) == stored.capacity[1, 1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.nc", "b.nc"]


@pytest.mark.parametrize("per_drop", [False, True])
def test_more_drops_extend_a_result(tmp_path, spans, per_drop):
    options = {"out": tmp_path / "r.nc", "per_drop": per_drop}
    sweep(drops=37, **options)
    spans.clear()
    extended = sweep(**options)
    assert min(spans)[0] == 37
    assert sum(count for _, count in spans) == 2 * 63
    spans.clear()
    xr.testing.assert_identical(sweep(drops=10, **options), extended)
    assert not spans
    xr.testing.assert_identical(extended, sweep(per_drop=per_drop))


def test_a_target_error_stops_each_point_at_the_same_place_however_it_got_there(tmp_path):
    options = {"vary": {"pairs": [2, 9]}, "per_drop": True, "drops": 20_000}
    result = sweep(target_se=0.4, **options)
    assert 0.3 < result.capacity_se.max() <= 0.4
    assert result.drops[0] < result.drops[1] < 20_000
    assert (result.capacity_per_drop.count("drop") == result.drops).all()
    sweep(target_se=0.4, out=tmp_path / "r.nc", **options | {"drops": 300})
    sweep(target_se=0.6, out=tmp_path / "r.nc", **options)
    xr.testing.assert_identical(sweep(target_se=0.4, out=tmp_path / "r.nc", **options), result)


def test_a_missed_target_is_said(capsys):
    sweep(target_se=1e-3, drops=300)
    assert "2 point(s) ran out of drops" in capsys.readouterr().err


@pytest.mark.parametrize(
    "other",
    [
        {"seed": 1},
        {"settings": Settings(eta_c_db=19)},
        {"vary": {"channels": [4, 2]}},
        {"allocators": ["hypergraph", "graph"]},
    ],
)
def test_another_configuration_needs_force(tmp_path, other):
    out = tmp_path / "r.nc"
    sweep(out=out)
    before = out.read_bytes()
    with pytest.raises(InputError, match=r"another configuration.*--force"):
        sweep(out=out, **other)
    assert out.read_bytes() == before
    xr.testing.assert_identical(sweep(out=out, force=True, **other), sweep(**other))


def test_foreign_damaged_and_newer_files_are_left_alone(tmp_path):
    out = tmp_path / "r.nc"
    sweep(out=out).assign_attrs(format_version=5).to_netcdf(tmp_path / "newer.nc")
    whole, newer = out.read_bytes(), (tmp_path / "newer.nc").read_bytes()
    for content, words in (b"thesis", "not a"), (whole[:9000], "not a"), (newer, "Upgrade"):
        out.write_bytes(content)
        with pytest.raises(InputError, match=words):
            sweep(out=out)
        assert out.read_bytes() == content


def test_an_edited_function_is_another_configuration(tmp_path):
    def pairs_on(channel):
        return {"mine": lambda key, drop, _: jnp.where(drop.is_cellular, -1, channel)}

    sweep(allocators=pairs_on(0), out=tmp_path / "r.nc", drops=5)
    assert sweep(allocators=pairs_on(0), out=tmp_path / "r.nc").drops[0] == 100
    with pytest.raises(InputError, match="another configuration"):
        sweep(allocators=pairs_on(1), out=tmp_path / "r.nc")
    with pytest.raises(InputError, match="Python function"):
        jaxd2d.read_study(tmp_path / "r.nc")


def test_labels_stay_text_in_csv(tmp_path):
    jaxd2d.tidy_csv(sweep(allocators={"=1+1": "graph", "b": "hypergraph"}), tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_text().splitlines()[1].startswith("2,'=1+1,")


@pytest.mark.parametrize("study", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
@pytest.mark.slow
def test_example_studies_run_and_flags_win(cli, tmp_path, study):
    assert cli("sweep", study, "--drops 4 -K 7 --out", tmp_path / "r.nc").code == 0
    record = json.loads(xr.load_dataset(tmp_path / "r.nc").configuration)
    assert (record["drops"], record["options"]["channels"]) == (4, 7)
    asked = jaxd2d.read_study(study)["allocators"]
    assert list(record["allocators"]) == [getattr(each, "__name__", each) for each in asked]


def test_an_edit_to_what_a_function_reads_takes_effect(tmp_path):
    state = {"channel": np.full(12, -1), "loss_db": 300}

    def mine(key, drop, settings):
        return jax.jit(lambda zero: zero + state["channel"])(0)

    cell = CELL.replace(path_loss=lambda path: state["loss_db"] + 0 * path.distance_m)
    options = {"scenario": cell, "allocators": mine, "drops": 5}
    assert sweep(**options, out=tmp_path / "r.nc").d2d_outage.min() == 9
    assert jaxd2d.simulate(**options).d2d_outage == 9
    state["channel"] = np.array([-1] * 11 + [0])
    with pytest.raises(InputError, match="another configuration"):
        sweep(**options, out=tmp_path / "r.nc")
    assert sweep(**options, out=tmp_path / "r.nc", force=True).d2d_outage.max() == 8
    assert jaxd2d.simulate(**options).capacity < 0.01
    state["loss_db"] = 50
    assert jaxd2d.simulate(**options).capacity > 10


def test_options_that_nothing_heeds_are_pointed_out(capsys):
    sweep(settings=Settings(protect_sinr_db=3), vary={"shadowing_sigma_db": [4]}, drops=1)
    assert capsys.readouterr().err.count("has no effect") == 2


def test_per_drop_values_go_with_a_target_error():
    assert sweep(vary={"K": "1:3"}, per_drop=True, target_se=50, drops=None).sizes["drop"] == 256


@pytest.mark.parametrize("stopped", [False, True])
def test_a_changed_allocator_is_redone_and_never_blended(
    tmp_path, monkeypatch, capsys, spans, stopped
):
    out = tmp_path / "r.nc"
    old = sweep(out=out, drops=60)
    before = out.read_bytes()
    revise_graph(monkeypatch)
    xr.testing.assert_identical(sweep(out=out, drops=60), old)
    assert "kept as it is" in capsys.readouterr().err
    if stopped:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(result_file, "save_result", mock.Mock(side_effect=KeyboardInterrupt))
            sweep(out=out, drops=80)
        assert out.read_bytes() == before
    spans.clear()
    extended = sweep(out=out)
    assert "graph has changed from revision 1 to 2" in capsys.readouterr().err
    assert min(spans)[0] == (80 if stopped else 0)
    xr.testing.assert_identical(extended, sweep())


def test_no_flipped_bit_goes_unnoticed(tmp_path):
    out = tmp_path / "r.nc"
    good = sweep(out=out, drops=77, vary={"los": ["never"], "eta_d_db": [17.0, 23.0]})
    whole, study = out.read_bytes(), jaxd2d.read_study(out) | {"drops": 78, "out": out}
    marks = b'"delta_c_db": 2', rb"never(?!\.)", b"hypergraph", b'"seed": 0'
    places = [match.end() - 1 for mark in marks for match in re.finditer(mark, whole)]
    assert len(places) >= 6
    for place in places:
        out.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(InputError, match=r"damaged|not a whole"):
            jaxd2d.read_study(out)
    for edited in good.assign(drops=good.drops - 1), good.isel(eta_d_db=[0]):
        edited.to_netcdf(out)
        assert jaxd2d.read_study(out)["seed"] == 0
        with pytest.raises(InputError, match="edited"):
            jaxd2d.sweep(**study)


def test_a_result_too_large_to_hold_is_refused_before_the_work(monkeypatch, spans):
    monkeypatch.setattr("jaxd2d.sweeps.study.free_memory_bytes", lambda: 1e9)
    with pytest.raises(InputError, match=r"1\.4 GB to hold"):
        sweep(vary={"delta_c_db": "0:99", "delta_d_db": "0:99.5:0.5"})
    assert not spans


def test_a_checkpoint_of_a_changed_allocator_is_not_built_on(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(result_file, "save_result", mock.Mock(side_effect=KeyboardInterrupt))
        sweep(out=tmp_path / "r.nc", drops=150)
    revise_graph(monkeypatch)
    xr.testing.assert_identical(sweep(out=tmp_path / "r.nc"), sweep())
    assert "partial is redone from drop 0" in capsys.readouterr().err
    with contextlib.closing(sqlite3.connect(tmp_path / "r.nc.partial.old")) as old:
        assert old.execute("SELECT count(*) FROM totals").fetchone()[0] > 0
