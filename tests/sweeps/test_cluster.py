"""A real Dask scheduler and worker processes, on loopback."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxd2d
from jaxd2d.sweeps import cluster
from tests.conftest import ROOT
from tests.own_stages import KINDS, held

pytestmark = pytest.mark.slow
CELL = jaxd2d.Scenario(cellular=3, pairs=9)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as connected:
        yield connected


def test_scheduler_flag(client, cli, tmp_path):
    line = "sweep -N 3 -M 9 --vary channels=2,4 --target-se 0.5 --scheduler"
    assert cli(line, client.scheduler.address, "--out", tmp_path / "r.nc").code == 0
    local = jaxd2d.sweep(CELL, vary={"channels": [2, 4]}, target_se=0.5)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "r.nc"), local)


def test_own_functions_travel_and_compile_once(client):
    def programs():
        from jaxd2d.run import worker

        return len(worker._programs)

    arguments = (
        CELL.replace(path_loss=lambda path: 40 + 30 * jnp.log10(path.distance_m)),
        None,
        {"mine": lambda key, drop, _: jnp.where(drop.is_cellular, -1, 0)},
    )
    options = {"vary": {"d2d_power_dbm": [0, 5, 10]}, "drops": 300}
    before = client.run(programs)
    result = jaxd2d.sweep(*arguments, **options, scheduler=client)
    assert all(count <= before[name] + 1 for name, count in client.run(programs).items())
    xr.testing.assert_identical(result, jaxd2d.sweep(*arguments, **options))


@pytest.mark.parametrize("fault", ["noise", "source", "old"])
def test_a_worker_with_another_jaxd2d_is_refused(client, fault):
    def alter(undo=False):
        import sys

        from jaxd2d.radio import network
        from jaxd2d.run import build

        if fault == "noise":
            network.THERMAL_NOISE_DBM_PER_HZ += -10 if undo else 10
        elif fault == "source":
            build._SOURCE = build._SOURCE[::-1]
        elif undo:
            sys.modules["jaxd2d.sweeps"] = build.hidden
        else:
            build.hidden = __import__("jaxd2d.sweeps").sweeps
            sys.modules["jaxd2d.sweeps"] = None

    client.run(alter)
    try:
        with pytest.raises(jaxd2d.InputError, match=r"Worker tcp.* has another jaxd2d"):
            jaxd2d.sweep(CELL, drops=10, scheduler=client)
    finally:
        client.run(alter, True)


def test_what_a_client_has_imported_does_not_set_it_apart_from_its_workers():
    code = """
import importlib, pkgutil, jaxd2d
from jaxd2d.run.build import build
before = build()
for each in pkgutil.walk_packages(jaxd2d.__path__, "jaxd2d."):
    each.name.endswith("__main__") or importlib.import_module(each.name)
print(before, build(), sep="\\n")
"""
    before, after = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).splitlines()
    assert before == after


def test_a_numpy_allocator_travels(client):
    table = np.arange(12) % 3
    mine = jaxd2d.from_numpy(lambda rng, drop, _: np.where(rng.random(12) < 0.5, table, -1))
    remote = jaxd2d.sweep(CELL, None, mine, drops=50, scheduler=client)
    xr.testing.assert_identical(remote, jaxd2d.sweep(CELL, None, mine, drops=50))


def test_named_files_travel_whole(client, cli, tmp_path, monkeypatch):
    """The workers cannot see the folder, and must not go on with the code from before an edit."""
    source = """
import functools, jax, jaxd2d, numpy as np, beside_it
factor = functools.cache(lambda: beside_it.FACTOR)
largest = jax.jit(lambda rates: rates.max())
rate = "a global that shares its name with an attribute"
scaled = jaxd2d.from_numpy(lambda drop, found: {} * factor() * float(largest(found.rate)))
"""
    (tmp_path / "beside_it.py").write_text("FACTOR = 1e-17")
    monkeypatch.setattr(sys, "path", list(sys.path))
    grid = ROOT / "examples/street_grid"
    line = f"sweep {grid}.toml --drops 40 --vary d2d_power_dbm=0 --json --force --metric"
    for factor in 1, -1:
        (tmp_path / "mine.py").write_text(source.format(factor))
        words = line, f"{tmp_path / 'mine.py'}:scaled", "--out"
        remote = cli(*words, tmp_path / "a.nc", "--scheduler", client.scheduler.address).json
        assert remote["rows"] == cli(*words, tmp_path / "b.nc").json["rows"]
        assert np.sign(remote["rows"][0]["scaled"]) == factor


def test_a_module_that_the_workers_lack_is_named(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def first(drop, found): return found.rate[0]")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(jaxd2d.InputError, match=r"worker cannot load.*only_here"):
        jaxd2d.sweep(CELL, metrics=__import__("only_here").first, drops=5, scheduler=client)


def test_losing_the_last_worker_and_then_the_scheduler(tmp_path):
    def started(*words, **options):
        process = stack.enter_context(subprocess.Popen([sys.executable, *words], **options))
        stack.callback(process.kill)
        return process

    quiet, file = {"stderr": subprocess.DEVNULL}, tmp_path / "scheduler.json"
    local = "--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", file
    local += "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:
        scheduler = started("-m", "dask", "scheduler", "--port", "0", *local, **quiet)
        worker = started("-m", "dask", "worker", "--no-nanny", *local, **quiet)
        with Client(scheduler_file=file) as waiting:
            waiting.wait_for_workers(1)
        line = "sweep -N 3 -M 9 --allocator no-d2d --drops 4e9 --scheduler".split()
        address = json.loads(file.read_text())["address"]
        words = ROOT / "cli.py", *line, address, "--out", tmp_path / "r.nc"
        job = started(*words, stderr=subprocess.PIPE, text=True)
        assert job.stderr.readline().endswith("left\n")
        worker.kill()
        lines = (line for line in job.stderr if not line.endswith("left\n"))
        assert next(lines) == "The scheduler has no workers. Waiting for some.\n"
        scheduler.kill()
        assert list(lines) == [
            "Error: The connection to the scheduler was lost. Run again to go on.\n"
        ]
        assert job.wait() == 2


def test_a_worker_killed_midway(client, monkeypatch):
    victim, real, results = (
        next(iter(client.run(os.getpid).values())),
        cluster.ClusterPool.result,
        [],
    )

    def result(pool, future):
        results.append(future)
        if len(results) == 8:
            os.kill(victim, signal.SIGKILL)
        return real(pool, future)

    monkeypatch.setattr(cluster.ClusterPool, "result", result)
    options = {"vary": {"channels": [2, 3, 4]}, "drops": 8000}
    remote = jaxd2d.sweep(CELL, **options, scheduler=client)
    assert len(results) > 10
    xr.testing.assert_identical(remote, jaxd2d.sweep(CELL, **options))


def test_an_adaptive_cluster_grows_and_is_left_without_tasks(monkeypatch):
    real = cluster.ClusterPool.width

    def width(pool):
        if (found := real(pool)) > 1:
            raise KeyboardInterrupt
        return found

    monkeypatch.setattr(cluster.ClusterPool, "width", width)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, **options) as local, Client(local) as connected:
        local.adapt(minimum=0, maximum=2)
        with pytest.raises(KeyboardInterrupt):
            jaxd2d.sweep(CELL, None, "no-d2d", drops=4e9, scheduler=connected)
        while local.scheduler.unrunnable:
            time.sleep(0.1)


def test_functions_that_are_containers_travel(client):
    options = {"drops": 20, "vary": {"fading": held(KINDS[0], "fading")}}
    arguments = CELL, None, {kind.__name__: held(kind, "allocator") for kind in KINDS}
    remote = jaxd2d.sweep(*arguments, **options, scheduler=client)
    xr.testing.assert_identical(remote, jaxd2d.sweep(*arguments, **options))


def test_a_malformed_address(cli, tmp_path):
    assert cli("sweep --scheduler nonsense://127.0.0.1 --out", tmp_path / "r.nc").refuses(
        "scheduler"
    )
