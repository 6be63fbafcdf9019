"""Runs that are stopped, that take long, that lose their disk, or that need much memory."""

import errno
import os
import re
import signal
import subprocess
import sys
import threading
from unittest import mock

import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario
from jaxd2d.kernels import pulse
from jaxd2d.run import memory, pacing
from jaxd2d.run.point import Point
from jaxd2d.tuning.trials import Trials
from tests.conftest import ROOT
from tests.episodes import MOVING

RUN = "run -N 4 -M 8 -K 4 --allocator hypergraph"
TUNE = "tune -N 4 -M 8 -K 4 --allocator graph --steps 3"


def signalled_after(monkeypatch, owner, name, calls):
    real, made = getattr(owner, name), []

    def counted(*arguments):
        made.append(real(*arguments))
        if len(made) % calls == 0:
            signal.raise_signal(signal.SIGTERM)
        return made[-1]

    monkeypatch.setattr(owner, name, counted)


def test_a_run_that_is_stopped_prints_what_it_has(cli, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        signalled_after(patch, Point, "add", 2)
        table, document = cli(RUN, "--out", tmp_path / "r.csv"), cli(RUN, "--json")
    assert table.code == document.code == 128 + signal.SIGTERM
    assert re.match(r"Partial result.* of 10,000 drops", table.out)
    assert not os.listdir(tmp_path)
    document.code = 0
    partial = document.json
    assert partial.pop("partial") is True
    assert partial == cli(RUN, f"--json --drops {partial['drops']}").json


def test_a_tuning_that_is_stopped_prints_where_it_got(cli, monkeypatch):
    signalled_after(monkeypatch, Trials, "hard", 3)
    outcome = cli(TUNE)
    assert outcome.code == 128 + signal.SIGTERM
    assert re.match(r"Partial result.* 2 of 6 steps.*\ndelta_c_db = ", outcome.out)


@pytest.mark.parametrize(("line", "name"), [(RUN, "r.csv"), (RUN, "r.json"), (TUNE, "t.json")])
def test_a_result_is_printed_though_the_disk_is_full(cli, monkeypatch, tmp_path, line, name):
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=OSError(errno.ENOSPC, "No space")))
    outcome = cli(line, "--out", tmp_path / name)
    assert (outcome.code, "No space" in outcome.err, "Capacity" in outcome.out) == (2, True, True)


def test_episodes_that_report_their_progress_give_the_same_numbers(monkeypatch):
    plain, beats = jaxd2d.simulate(MOVING, None, "random", drops=5), []
    real = pulse.Pulse.beat
    monkeypatch.setattr(pacing, "_LONG_WORK", 0)
    monkeypatch.setattr(pulse, "_MOST_GROWTH", 1)  # every slot reports
    monkeypatch.setattr(pulse.Pulse, "beat", lambda own, x: beats.append(own) or real(own, x))
    xr.testing.assert_allclose(jaxd2d.simulate(MOVING, None, "random", drops=5), plain)
    assert len(beats) == 5 * MOVING.slots
    assert sum(each.episodes + 1 / MOVING.slots for each in {*beats}) == pytest.approx(5)


@pytest.mark.slow
def test_a_long_episode_gives_its_time_and_ends_on_ctrl_c():
    """Each episode would take an hour, and Python waits for the threads on its way out."""
    code = """
import signal, jaxd2d, jaxd2d.host.progress
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxd2d.host.progress._LOG_EVERY_S = 1
cell, settings = jaxd2d.Scenario(slots=1_000_000), jaxd2d.Settings(effort=10)
jaxd2d.simulate(cell, settings, "search", drops=4)
"""
    pipes = {"stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as job:
        try:
            assert any(re.match(r"0 of 4 episodes, .* left", line) for line in job.stderr)
            job.send_signal(signal.SIGINT)
            assert job.wait(280) == -signal.SIGINT  # the limit is only against a hang
        finally:
            job.kill()


def test_large_programs_wait_for_memory_or_are_refused(monkeypatch, capsys):
    monkeypatch.setattr(memory, "free_memory_bytes", lambda: 5e9)
    told, entered = threading.Event(), []
    monkeypatch.setattr(memory.log, "info", lambda message: told.set())

    def third():
        with memory.room_for(1_600_000_000):
            entered.append("third")

    with memory.room_for(1_600_000_000), memory.room_for(1_600_000_000):
        (waiting := threading.Thread(target=third)).start()
        assert told.wait(280)
        entered.append("first two")
    waiting.join()
    assert entered == ["first two", "third"]
    monkeypatch.setattr(memory, "free_memory_bytes", lambda: 2e7)
    cell = Scenario(cellular=0, pairs=128, channels=96, fading="selective", slots=2)
    with pytest.raises(InputError, match=r"One drop of this size takes .* GB of memory"):
        jaxd2d.simulate(cell, None, "no-d2d", drops=1)
