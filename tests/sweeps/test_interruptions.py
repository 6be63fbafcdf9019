"""Real processes, stopped in the middle of one long point."""

import contextlib
import errno
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError
from jaxd2d.cli import signals
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps import sweep as sweep_module
from tests.conftest import ROOT

LINE = "sweep -N 3 -M 9 --vary channels=2 --allocator no-d2d --out"
# Out of reach, so that no machine finishes before it is stopped.
ENDLESS = "--drops 4e9"


def start(out, prelude, flags=ENDLESS, line=LINE, **options):
    imports = "import resource, signal, jaxd2d.host.progress; from jaxd2d.cli.main import main"
    code = f"{imports}; jaxd2d.host.progress._LOG_EVERY_S = 1; {prelude}; exit(main())"
    command = [sys.executable, "-c", code, *line.split(), out, *flags.split()]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=ROOT, **options)


def wait_for_progress(job):
    """The drops done, from the first log line, once a save has had time to follow it."""
    for line in job.stderr:
        if match := re.fullmatch(r"([\d,]+) of [\d,]+ (?:drops|episodes), .* left\n", line):
            time.sleep(1.5)
            return int(match[1].replace(",", ""))
    pytest.fail("The job ended without logging progress.")


def undisturbed(drops, **options):
    scenario = jaxd2d.Scenario(cellular=3, pairs=9)
    return jaxd2d.sweep(scenario, None, "no-d2d", vary={"channels": [2]}, drops=drops, **options)


@pytest.mark.parametrize(
    "how",
    [
        *(pytest.param(x, marks=pytest.mark.slow) for x in (signal.SIGINT, signal.SIGKILL)),
        signal.SIGTERM,
    ],
)
def test_going_on_after_a_signal(cli, tmp_path, how):
    out = tmp_path / "r.nc"
    with start(out, "signal.signal(signal.SIGINT, signal.default_int_handler)") as job:
        try:
            done = wait_for_progress(job)
            assert cli(LINE, out).refuses("Another job")
            job.send_signal(how)
            assert job.wait(60) == (-how if how == signal.SIGKILL else 128 + how)
        finally:
            job.kill()
        assert "Traceback" not in job.stderr.read()
    assert cli(LINE, out, "--seed 1").refuses("r.nc.partial", "another configuration")
    resumed = cli(LINE, out, "--drops 1")
    saved = int(re.search(r"from ([\d,]+) drops", resumed.err)[1].replace(",", ""))
    assert saved >= done
    assert cli(LINE, out, f"--drops {saved + 1000}").code == 0
    xr.testing.assert_identical(xr.load_dataset(out), undisturbed(saved + 1000))
    assert os.listdir(tmp_path) == ["r.nc"]


@pytest.mark.slow
def test_episodes_go_on_after_a_kill(cli, tmp_path):
    line = "sweep -N 3 -M 9 --slots 500 --fairness-window 9 --vary reallocate_every=4"
    line += " --allocator matching --out"
    with start(tmp_path / "r.nc", "pass", line=line) as job:
        try:
            wait_for_progress(job)
            wait_for_progress(job)
        finally:
            job.kill()
    assert "Going on from" in cli(line, tmp_path / "r.nc", "--drops 1").err
    saved = int(xr.load_dataset(tmp_path / "r.nc").drops.item())
    for name in "r.nc", "whole.nc":
        assert cli(line, tmp_path / name, f"--drops {saved + 5}").code == 0
    xr.testing.assert_identical(*(xr.load_dataset(tmp_path / x) for x in ("r.nc", "whole.nc")))


@pytest.mark.slow
def test_the_example_study_goes_on_after_a_kill_and_plots(cli, tmp_path):
    line = f"sweep {ROOT / 'examples/street_grid.toml'} --vary d2d_power_dbm=0,10 --out"
    with start(tmp_path / "r.nc", "pass", line=line) as job:
        try:
            wait_for_progress(job)
        finally:
            job.kill()
    assert "Going on from" in cli(line, tmp_path / "r.nc", "--drops 1").err
    resumed = xr.load_dataset(tmp_path / "r.nc")
    assert cli(line, tmp_path / "whole.nc", f"--drops {resumed.drops[0].item()}").code == 0
    xr.testing.assert_identical(resumed, xr.load_dataset(tmp_path / "whole.nc"))
    assert resumed.energy_efficiency.sel(allocator="quietest").min() > 0
    assert cli("plot --metric energy_efficiency", tmp_path / "r.nc").code == 0
    assert (tmp_path / "r_energy_efficiency.png").stat().st_size > 10_000


@pytest.mark.parametrize("room_bytes", [20_000, 120_000])
def test_going_on_after_a_full_disk(cli, tmp_path, room_bytes):
    """A file size limit stops the checkpoint or, with more room, the result."""
    out, flags = tmp_path / "r.nc", "--drops 500 --per-drop"
    limit = f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room_bytes}, {room_bytes}))"
    no_cache = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with start(out, limit, flags, env=no_cache) as job:
        assert "free space" in job.stderr.read()
    assert job.returncode == 2
    assert not out.exists()
    resumed = cli(LINE, out, flags)
    assert ("from 500 drops" in resumed.err) == (room_bytes > 100_000)
    xr.testing.assert_identical(xr.load_dataset(out), undisturbed(500, per_drop=True))


def test_repeated_interruptions_while_extending_per_drop_values(tmp_path, monkeypatch):
    out, real = tmp_path / "r.nc", sweep_module.run

    def three_spans(*arguments):
        for count, point in enumerate(real(*arguments)):
            if count == 3:
                raise KeyboardInterrupt
            yield point

    undisturbed(30, per_drop=True, out=out)
    with monkeypatch.context() as patch:
        patch.setattr(sweep_module, "run", three_spans)
        patch.setattr(sweep_module, "_SAVE_EVERY_S", 0)
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                undisturbed(5000, per_drop=True, out=out)
    assert xr.load_dataset(out).drops == 30
    resumed = undisturbed(5000, per_drop=True, out=out)
    xr.testing.assert_identical(resumed, undisturbed(5000, per_drop=True))


@pytest.mark.parametrize(
    ("code", "said"), [(errno.ENOLCK, "SQLITE_BUSY"), (errno.ENOSYS, "SQLITE_IOERR_LOCK")]
)
def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch, code, said):
    error = sqlite3.OperationalError()
    error.sqlite_errorname = said
    monkeypatch.setattr("sqlite3.connect", mock.Mock(side_effect=error))
    monkeypatch.setattr("fcntl.lockf", mock.Mock(side_effect=OSError(code, os.strerror(code))))
    with pytest.raises(InputError, match=rf"has no file locks \({os.strerror(code)}\)"):
        undisturbed(10, out=tmp_path / "r.nc", force=True)


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "r.nc.partial").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="partial is damaged"):
        undisturbed(10, out=tmp_path / "r.nc")
    assert undisturbed(10, out=tmp_path / "r.nc", force=True).drops == 10


def test_no_damage_to_a_checkpoint_is_taken_for_work(tmp_path, monkeypatch):
    out, partial = tmp_path / "r.nc", tmp_path / "r.nc.partial"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(result_file, "save_result", mock.Mock(side_effect=KeyboardInterrupt))
        undisturbed(10, out=out)
    whole, expected = partial.read_bytes(), undisturbed(20)
    zeroed = [whole[:i] + bytes(4096) + whole[i + 4096 :] for i in range(0, len(whole), 4096)]
    refused = 0
    for damaged in *zeroed, whole.replace(b'"drops": 10', b'"drops": 11'), whole[:6000]:
        out.unlink(missing_ok=True)
        partial.write_bytes(damaged)
        try:
            found = undisturbed(20, out=out)
        except InputError as error:
            refused += "partial is damaged" in str(error) and "--force" in str(error)
            found = undisturbed(20, out=out, force=True)
        xr.testing.assert_identical(found, expected)
    assert refused >= 7


@pytest.mark.parametrize("line", ["run", "allocate -N 30 g.npy --out a.csv"])
@pytest.mark.slow
def test_a_signal_does_not_wait_for_compiled_code(tmp_path, line):
    """The work would take hours: in other threads for `run`, and in the main one for `allocate`."""
    np.save(tmp_path / "g.npy", np.broadcast_to(np.eye(60) * 1e-8, (1000, 60, 60)))
    flags = "--allocator search --effort 10000".split()
    code = (
        "import jax, sys; from jaxd2d.cli.main import launch; get = jax.device_get\n"
        "def told(x): print(file=sys.stderr, flush=True); return get(x)\n"
        "jax.device_get = told; sys.exit(launch())"
    )
    command = [sys.executable, "-c", code, *line.split(), *flags]
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    with subprocess.Popen(command, stderr=subprocess.PIPE, **options) as job:
        try:
            assert "\n" in iter(job.stderr.readline, "")
            job.terminate()
            assert job.wait(60) == 143
        finally:
            job.kill()
        assert job.stderr.read().strip() == "Stopped by SIGTERM."
    assert os.listdir(tmp_path) == ["g.npy"]


def test_a_swallowed_signal_comes_again(monkeypatch):
    monkeypatch.setattr(signals, "_REPEAT_AFTER_S", 0.2)
    with signals.stopping_on_signals() as codes:
        with contextlib.suppress(SystemExit):
            signal.raise_signal(signal.SIGTERM)
        time.sleep(30)
    assert codes == [143, 143]


def test_a_new_stopping_rule_replaces_a_results_own(cli, tmp_path):
    out = tmp_path / "r.nc"
    assert cli(LINE, out, "--drops 300").code == 0
    error = xr.load_dataset(out).capacity_se.item()
    counts = []
    for rule in f"--target-se {2 * error}", f"--target-se {error / 2}", "--drops 5000":
        assert cli("sweep", out, rule).code == 0
        counts.append(xr.load_dataset(out).drops.item())
    assert (counts[0], counts[2]) == (300, 5000)
    assert 900 < counts[1] < 2000
