"""Remakes the samples of the current version of a sweep: `python -m tests.remake_stored`.

That is right only while the version is unreleased. Later, a digest that moves is a fault, unless
`DIGEST_SCHEME` is raised and these samples stay as they are, beside new ones.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jaxd2d
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps.migrations import SWEEP_VERSION
from tests import stored_functions as functions

STORED = Path(__file__).parent / "stored"
PYTHON = 3, 11  # whose bytecode is in the digests of functions in NumPy
IN_JAX = functions.STUDIES[3] | {
    "scenario": functions.STUDIES[3]["scenario"].replace(d2d_path_loss=None),
    "allocators": [functions.in_turn, functions.halved],
}
IN_NUMPY = {
    "scenario": functions.CELL.replace(d2d_path_loss=jaxd2d.from_numpy(functions.steeper)),
    "allocators": [jaxd2d.from_numpy(functions.lucky), jaxd2d.from_numpy(functions.reads_the_cell)],
}


def remake(folder: Path) -> None:
    name, plain = f"sweep_v{SWEEP_VERSION}", jaxd2d.read_study(STORED / "sweep_v3.nc")
    for ending, study in ("", plain), ("_functions", IN_JAX), ("_numpy", IN_NUMPY):
        jaxd2d.sweep(**study | {"drops": 20}, out=folder / f"{name}{ending}.nc", progress=False)
    stopping = mock.patch.object(result_file, "save_result", side_effect=KeyboardInterrupt)
    with stopping, contextlib.suppress(KeyboardInterrupt):
        jaxd2d.sweep(**plain, out=folder / "stopped.nc", progress=False)
    (folder / "stopped.nc.partial").rename(folder / f"{name}.nc.partial")
    for path in sorted(folder.iterdir()):
        print(shutil.copyfile(path, STORED / path.name))


if __name__ == "__main__":
    if sys.version_info[:2] != PYTHON:
        sys.exit(f"Run this under Python {PYTHON[0]}.{PYTHON[1]}, or change PYTHON.")
    with tempfile.TemporaryDirectory() as scratch:
        remake(Path(scratch))
