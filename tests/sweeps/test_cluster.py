"""A real Dask scheduler and worker processes, on loopback."""

import os
import signal

import jax.numpy as jnp
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxd2d
from jaxd2d.sweeps import cluster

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
        from jaxd2d.simulation import worker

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


def test_a_malformed_address(cli, tmp_path):
    assert cli("sweep --scheduler nonsense://127.0.0.1 --out", tmp_path / "r.nc").refuses(
        "scheduler"
    )
