"""Whole runs through the accelerators' program, with the CPU in the card's place."""

import collections
import threading
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxd2d
from benchmarks.gpu.batches import recorded_batches, totals
from jaxd2d import Scenario, Settings
from jaxd2d.radio.randomness import run_words
from jaxd2d.run import batch, worker

CELL = Scenario(cellular=3, pairs=7, channels=3)
pytestmark = pytest.mark.usefixtures("card")


@pytest.fixture
def batches():
    with recorded_batches() as found:
        yield found


def check_frugal(batches, drops):
    computed, counted = totals(batches)
    assert counted == drops
    assert computed <= 1.25 * drops + 1024
    batches.clear()


@pytest.mark.parametrize("batch_size", [None, 16_384])
def test_a_run(batches, batch_size):
    jaxd2d.simulate(CELL, None, "random", batch_size=batch_size)
    check_frugal(batches, 10_000)


def test_many_small_points(batches):
    jaxd2d.sweep(CELL, None, "random", vary={"d2d_power_dbm": "0:19.9:0.1"}, drops=100)
    assert {each.computed for each in batches} == {112}
    check_frugal(batches, 20_000)


def test_a_target_stops_where_it_does_on_a_cpu(batches, monkeypatch):
    study = {"vary": {"d2d_power_dbm": [0, 10]}, "target_se": 0.3}
    found = jaxd2d.sweep(CELL, None, "random", **study)
    assert (found.drops > 1000).all()
    check_frugal(batches, found.drops.sum())
    monkeypatch.delenv("JAXD2D_PORTABLE")
    xr.testing.assert_equal(jaxd2d.sweep(CELL, None, "random", **study).drops, found.drops)


def test_an_extended_sweep(batches, tmp_path):
    study = {"vary": {"d2d_power_dbm": [0, 10]}, "per_drop": True}
    jaxd2d.sweep(CELL, None, "random", **study, drops=9900, out=tmp_path / "r.nc")
    check_frugal(batches, 19_800)
    found = jaxd2d.sweep(CELL, None, "random", **study, drops=10_000, out=tmp_path / "r.nc")
    check_frugal(batches, 200)
    xr.testing.assert_identical(found, jaxd2d.sweep(CELL, None, "random", **study))


def test_long_episodes_go_in_small_batches(batches):
    jaxd2d.simulate(CELL.replace(slots=1000), None, "random", drops=8)
    assert max(each.computed for each in batches) <= 4
    check_frugal(batches, 8)


@pytest.mark.slow
def test_tuning(batches):
    jaxd2d.tune(CELL, None, "graph", steps=2, drops_per_step=100)
    # Two descents of two steps, each run twice; then eight candidates, and two scorings.
    check_frugal(batches, 2 * 2 * 2 * 100 + 8 * 2048 + 2 * 8192)


def test_tuning_s_sets_of_drops_have_jax_s_keys():
    key = jax.random.key(2**32 - 1)
    for branch, expected in (None, key), *((n, jax.random.fold_in(key, n)) for n in (0, 2)):
        assert run_words(2**32 - 1, branch).tolist() == jax.random.key_data(expected).tolist()


@pytest.mark.slow
def test_on_a_cluster(batches):
    study = {"vary": {"d2d_power_dbm": [0, 10]}, "drops": 100}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **options) as local, Client(local) as client:
        found = jaxd2d.sweep(CELL, None, "random", **study, scheduler=client)
    assert batches == [(112, 100)] * 2
    xr.testing.assert_identical(found, jaxd2d.sweep(CELL, None, "random", **study))


def test_a_numpy_stage_starts_in_the_smallest_batches(batches):
    own = jaxd2d.from_numpy(lambda *_: [-1] * 10)
    jaxd2d.simulate(CELL, None, own, drops=20)
    assert batches[0] == (2, 2)


@pytest.mark.parametrize(("cells", "slots"), [(1, 1), pytest.param(7, 2, marks=pytest.mark.slow)])
def test_numpy_stages_are_called_as_often_as_on_a_cpu(batches, monkeypatch, cells, slots):
    calls = []

    def noted(name, function):
        return jaxd2d.from_numpy(lambda *given: (calls.append(name), function(*given))[1])

    scenario = CELL.replace(
        cells=cells,
        slots=slots,
        speed_kmh=0,
        placement=noted("placement", lambda rng, cell: rng.uniform(-99, 99, (2, cell.links, 2))),
        path_loss=noted("path loss", lambda path: 40 + 30 * np.log10(path.distance_m)),
        fading=noted("fading", lambda rng, path: rng.exponential(size=len(path.distance_m))),
    )
    allocators = {"own": noted("allocator", lambda rng, *_: [0, 1, 2, *rng.integers(3, size=7)])}
    metrics = {"best": noted("metric", lambda _, allocation: allocation.rate.max())}

    def run():
        calls.clear()
        found = jaxd2d.simulate(scenario, None, allocators, metrics=metrics, drops=9, batch_size=8)
        return found[["capacity", "best"]], collections.Counter(calls)

    on_card, card_calls = run()
    assert totals(batches) == (10, 9)
    monkeypatch.delenv("JAXD2D_PORTABLE")
    on_cpu, cpu_calls = run()
    xr.testing.assert_allclose(on_card, on_cpu, rtol=1e-4)
    expected = {"placement": 9 * cells, "allocator": 9 * cells * slots, "metric": 9 * slots}
    assert expected.items() <= card_calls.items()
    assert card_calls["fading"] == cpu_calls["fading"]
    # It gets the paths into one receiver a call, padding included, and is tried once beforehand.
    assert card_calls["path loss"] % 9 <= 1


@pytest.mark.parametrize(
    ("scenario", "settings", "allocators"),
    [
        (Scenario(), None, ["graph", "hypergraph"]),
        (CELL.replace(cells=7, open_loop_p0_dbm=-60), None, "graph"),
        (CELL.replace(slots=3), Settings(fairness_window=9), "matching"),
    ],
)
@pytest.mark.slow
def test_the_smallest_batch_gives_a_large_one_s_values(scenario, settings, allocators):
    first, second = (
        jaxd2d.simulate(scenario, settings, allocators, drops=128, per_drop=True, batch_size=size)
        for size in (1, 128)
    )
    xr.testing.assert_identical(first, second)


def test_the_next_batch_runs_while_the_host_takes_in_the_last(monkeypatch):
    """Each batch's check waits for the other's, which can come only if both have run."""
    both, check = threading.Barrier(2, timeout=200), batch.check
    monkeypatch.setattr(batch, "check", lambda *given: (both.wait(), check(*given)))
    assert jaxd2d.simulate(CELL, None, "random", drops=224, batch_size=112).drops == 224


def test_a_card_runs_one_batch_at_a_time(monkeypatch):
    compile_for, running = worker._Program._compile, threading.Lock()

    def alone(program, size):
        def call(*given):
            assert running.acquire(blocking=False)
            found = jax.block_until_ready(compiled(*given))
            running.release()
            return found

        compiled = compile_for(program, size)
        return call

    monkeypatch.setattr(worker._Program, "_compile", alone)
    monkeypatch.setattr(worker, "_programs", {})
    assert jaxd2d.simulate(CELL, None, "random", drops=2240, batch_size=112).drops == 2240


@pytest.mark.parametrize(("portable", "sizes"), [("1", [448, 224, 112]), ("0", [4096])])
def test_only_a_card_s_batch_halves_when_memory_runs_out(monkeypatch, portable, sizes):
    expected = jaxd2d.simulate(CELL, None, "random", drops=440, batch_size=112)
    compile_for, tried = worker._Program._compile, []

    def exhausting(program, size):
        tried.append(size)
        error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        too_large = mock.Mock(side_effect=error, run_batch=mock.Mock(memory_analysis=lambda: None))
        return too_large if size > 200 else compile_for(program, size)

    monkeypatch.setattr(worker._Program, "_compile", exhausting)
    monkeypatch.setattr(worker, "_programs", {})
    monkeypatch.setenv("JAXD2D_PORTABLE", portable)
    if portable == "1":
        xr.testing.assert_identical(jaxd2d.simulate(CELL, None, "random", drops=440), expected)
    else:
        with pytest.raises(jaxd2d.InputError, match="does not fit"):
            jaxd2d.simulate(CELL, None, "random")
    assert tried == sizes
