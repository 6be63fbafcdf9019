"""A fork after JAX has started, and a writer that is killed."""

import signal
import subprocess
import sys

import pytest

from jaxd2d.host.storage import replacing
from tests.conftest import ROOT, python

FORKED = """
import multiprocessing, jax, numpy as np, jaxd2d
from jaxd2d import *

cell, key, gains = Scenario(cellular=1, pairs=1), jax.random.key(0), np.eye(2) * 1e-8
drop = drop_from_gains(gains, cell)
positions = {"tx_x": [90, 50], "tx_y": [0, 70], "rx_x": [0, 55], "rx_y": [0, 75]}
CALLS = [
    lambda: simulate(cell),
    lambda: sweep(cell),
    lambda: tune(cell),
    lambda: allocate_gains(gains, cell),
    lambda: export_drops("never.npz", cell),
    lambda: read_gains(__import__("pandas").DataFrame(positions), cell)[0],
    lambda: draw_drop(key, cell),
    lambda: draw_positions(key, cell),
    lambda: drop_from_gains(gains, cell),
    lambda: allocate(key, drop),
    lambda: rates(drop, [0, 0]),
    lambda: sinr(drop, [0, 0]),
    lambda: build_hypergraph(drop),
    lambda: Hypergraph(2, [(0, 1)]).order(),
    lambda: Hypergraph(2, [(0, 1)]).colour(key, 2, [0, 1]),
    lambda: soft_capacity(key, cell),
    lambda: perturbed_capacity(key, cell, gains=gains),
    lambda: plot_drop(key, cell),
]

def call(index):
    CALLS[index]()

with multiprocessing.get_context("fork").Pool(1) as pool:
    for index in range(len(CALLS)):
        try:
            pool.apply_async(call, [index]).get(30)
        except InputError as error:
            print("spawn" in str(error))
"""


def test_every_entry_point_refuses_a_fork():
    assert python(FORKED).split() == ["True"] * 18


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's threads")
@pytest.mark.parametrize(("before", "outcome"), [("jax.numpy.ones(3)", "refused"), ("", "ran")])
def test_a_fork_before_the_import(before, outcome):
    code = f"""
import multiprocessing, jax
{before}
def work():
    import jaxd2d
    try:
        return jaxd2d.drop_from_gains([[1e-8]], jaxd2d.Scenario(cellular=0, pairs=1)) and "ran"
    except jaxd2d.InputError:
        return "refused"
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(60))
"""
    assert python(code).strip() == outcome


def test_the_next_writer_removes_the_draft_of_a_killed_one_only(tmp_path):
    code = (
        "import sys; from jaxd2d.host.storage import replacing\n"
        "with replacing(sys.argv[1], 'wb'): print(flush=True); input()"
    )
    out, pipes = tmp_path / "set.npz", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    def files_after_a_write():
        with replacing(out, "wb") as file:
            file.write(b"whole")
        return sorted(path.name for path in tmp_path.iterdir())

    with subprocess.Popen([sys.executable, "-c", code, out], cwd=ROOT, **pipes) as writer:
        writer.stdout.readline()
        assert files_after_a_write() == [f".set.npz.{writer.pid}.draft", "set.npz"]
        writer.send_signal(signal.SIGKILL)
    assert files_after_a_write() == ["set.npz"]
