"""The parts of `make gpu-bench` that its short form cannot show to be right."""

import collections
import os
import signal
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.gpu import kernels
from benchmarks.gpu.runner import Case, run_cases

Event = collections.namedtuple("Event", "name start_ns duration_ns")


def behaving(how, when):
    def act():
        if how == "raises":
            raise ValueError("no good")
        if how == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if how == "hangs":
            time.sleep(600)
        return {"figure": 1, "agrees": how != "differs"}

    return act if when == "measured" else act().copy


def case(how, when="measured"):
    return Case(f"{how} when {when}", partial(behaving, how, when))


@pytest.mark.slow
def test_it_goes_on_past_any_failure():
    hows = "raises", "dies", "differs", "works"
    cases = [case(how, when) for when in ("prepared", "measured") for how in hows]
    found = {each.pop("case"): each for each in run_cases(cases, 4, 200, 1000)}
    statuses = [found[each.name]["status"] for each in cases]
    assert statuses == ["failed", "failed", "differs", "ok"] * 2
    assert "ValueError: no good" in found["raises when prepared"]["error"]
    assert "exit code -9" in found["dies when measured"]["error"]
    assert found["works when measured"] == {"status": "ok", "figure": 1}


@pytest.mark.parametrize(("case_s", "total_s", "status"), [(1, 500, "failed"), (500, 1, "skipped")])
def test_a_case_that_hangs_is_ended(case_s, total_s, status):
    cases = [case("hangs", "prepared"), case("hangs")]
    assert [each["status"] for each in run_cases(cases, 1, case_s, total_s)] == [status] * 2


def test_the_check_notices_each_kind_of_difference():
    from benchmarks.gpu.agreement import compared  # JAX would slow the cases' processes

    rng = np.random.default_rng(0)
    rows = {"order": np.tile([0, 1], (100, 1)), "channel": rng.integers(2, size=(100, 2))}
    rows["rate"] = rng.uniform(1, 9, (100, 2))

    def agrees(is_chaotic=False, **changes):
        found, expected = SimpleNamespace(**rows | changes), SimpleNamespace(**rows)
        return compared(found, expected, is_chaotic)["agrees"]

    assert agrees(rate=rows["rate"] * (1 + 1e-6))
    assert not agrees(order=rows["order"][:, ::-1])
    assert not agrees(channel=1 - rows["channel"])
    assert not agrees(rate=rows["rate"][:, ::-1])
    assert not agrees(rate=rows["rate"] * np.nan)
    assert agrees(True, channel=1 - rows["channel"], rate=rows["rate"][::-1])
    assert not agrees(True, channel=1 - rows["channel"], rate=rows["rate"] * 0.99)


def test_a_card_s_profile():
    def line(name, *events):
        made = [Event(n, began_s * 1e9, seconds * 1e9) for n, began_s, seconds in events]
        return SimpleNamespace(name=name, events=made)

    work = line("Stream #13(Compute)", ("add_1", 0, 2), ("sum", 3, 1), ("add_1", 6, 2))
    lines = [work, line("Stream #14", ("MemcpyD2H", 1, 1.5)), line("XLA Ops", ("add.1", 0, 9))]
    host = SimpleNamespace(name="/host:CPU", lines=[line("Stream of the host", ("wait", 0, 9))])
    launches = [*kernels.launches_in([host, SimpleNamespace(name="/device:GPU:0", lines=lines)])]
    assert kernels.busy_s(launches) == 2.5 + 1 + 2
    text = '  ROOT %add.1 = f32[] add(%a, %b), metadata={op_name="jit(f)/add" stack_frame_id=1}'
    first, *rest = kernels.slowest(launches, text)
    assert first == {"kernel": "add_1", "share": 4 / 6.5, "launches": 2, "source": "jit(f)/add"}
    assert [each["kernel"] for each in rest] == ["MemcpyD2H", "sum"]
