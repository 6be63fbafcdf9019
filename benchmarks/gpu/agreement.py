"""The checks of `make gpu-bench`: the device against the CPU, and against itself."""

import contextlib
import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import xarray as xr

import jaxd2d
from benchmarks.gpu.batches import recorded_batches, totals
from benchmarks.gpu.runner import Figures, Measure
from jaxd2d.run.job import make_job
from jaxd2d.run.link_rows import Allocated, rows_of
from jaxd2d.run.remarks import ready
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps import sweep as sweep_module
from jaxd2d.sweeps.checkpoint import Checkpoint

# Rounding differs, so a few drops fall the other way at a threshold. These allocators follow it
# down another path on many drops. Neither may move the mean.
_CHAOTIC = "search", "fplinq"
_LEAST_SHARE_ALIKE, _RATE_TOLERANCE, _MEAN_TOLERANCE = 0.95, 1e-3, 1e-4
_BATCHES_A_POINT, _SAVES_BEFORE_THE_KILL = 8, 3


def _allocated(scenario: jaxd2d.Scenario, allocator: str, drops: int, device: str) -> Allocated:
    job = ready(make_job(scenario, None, allocator, 0, device=device))
    rows = rows_of(job, drops, progress=False)
    return jax.tree.map(lambda *parts: np.concatenate(parts).reshape(drops, -1), *rows)


def compared(found: Allocated, expected: Allocated, is_chaotic: bool = False) -> Figures:
    """How far two sets of rows `[drop, link]` agree. Rates are compared where the channels do."""
    is_alike = {
        name: (getattr(found, name) == getattr(expected, name)).all(axis=1)
        for name in ("order", "channel")
        if getattr(expected, name) is not None
    }
    is_close = np.isclose(found.rate, expected.rate, _RATE_TOLERANCE, 1e-6).all(axis=1)
    shares = {f"{name}s_alike": float(each.mean()) for name, each in is_alike.items()}
    same = is_alike["channel"]
    rates_alike = float(is_close[same].mean()) if same.any() else None
    capacity = expected.rate.sum(axis=1, dtype=float)
    gap = found.rate.sum(axis=1, dtype=float) - capacity
    allowed = 4 * gap.std() / len(gap) ** 0.5 + _MEAN_TOLERANCE * capacity.mean()
    is_unbiased = abs(gap.mean()) <= allowed
    held = [1 if rates_alike is None else rates_alike, *([] if is_chaotic else shares.values())]
    return shares | {
        "rates_alike": rates_alike,
        "mean_rate_gap": float(np.nan_to_num(gap.mean() / capacity.mean(), nan=1)),
        "agrees": bool(is_unbiased and min(held) >= _LEAST_SHARE_ALIKE),
    }


def against_the_cpu(allocator: str, scenario: jaxd2d.Scenario, drops: int) -> Measure:
    """The orders, channels and rates of the same drops, from the CPU's own program."""
    found = _allocated(scenario, allocator, drops, "auto")
    with mock.patch.dict(os.environ, JAXD2D_PORTABLE="0"):
        expected = _allocated(scenario, allocator, drops, "cpu")
    return lambda: {"drops": drops} | compared(found, expected, allocator in _CHAOTIC)


@contextlib.contextmanager
def _with_a_checkpoint_alone() -> Iterator[None]:
    """The final file needs h5netcdf, which a stock image lacks, and owes nothing to the device."""
    with mock.patch.multiple(result_file, check_libraries=mock.DEFAULT, save_result=mock.DEFAULT):
        yield


def _sweep(scenario: jaxd2d.Scenario, drops: int, **choices: Any) -> xr.Dataset:
    vary = {"delta_d_db": [20, 30]}
    with _with_a_checkpoint_alone():
        return jaxd2d.sweep(
            scenario, None, "hypergraph", vary=vary, drops=drops, progress=False, **choices
        )


def _killed_sweep(scenario: jaxd2d.Scenario, drops: int, **choices: Any) -> None:
    """Dies as by `kill -9`, with batches under way."""
    save, saves = Checkpoint.save, []

    def saving(*arguments: Any) -> None:
        saves.append(save(*arguments))
        if len(saves) == _SAVES_BEFORE_THE_KILL:
            os.kill(os.getpid(), signal.SIGKILL)

    with (
        mock.patch.object(Checkpoint, "save", saving),
        mock.patch.object(sweep_module, "_SAVE_EVERY_S", 0),
    ):
        _sweep(scenario, drops, **choices)


def resumed_sweep(scenario: jaxd2d.Scenario, drops: int) -> Measure:
    """A sweep that was killed and resumed, against unbroken ones in the same and larger batches."""
    with tempfile.TemporaryDirectory() as folder:
        choices = {"out": Path(folder, "sweep.nc"), "batch_size": drops // _BATCHES_A_POINT}
        killed = multiprocessing.get_context("spawn").Process(
            target=_killed_sweep, args=(scenario, drops), kwargs=choices
        )
        killed.start()
        unbroken = _sweep(scenario, drops, batch_size=choices["batch_size"])
        in_larger = _sweep(scenario, drops)
        killed.join()
        if killed.exitcode != -signal.SIGKILL:
            raise RuntimeError(f"The sweep to be killed ended with exit code {killed.exitcode}.")
        with recorded_batches() as batches:
            resumed = _sweep(scenario, drops, **choices)
    computed, counted = totals(batches)
    saved = int(unbroken.drops.sum()) - counted
    gap = float(abs(resumed.capacity / in_larger.capacity - 1).max())
    figures = {
        "drops_saved": saved,
        "then_computed": computed,
        "then_counted": counted,
        "identical": resumed.identical(unbroken),
        "identical_in_larger_batches": resumed.identical(in_larger),  # which is not promised
        "capacity_gap": gap,
    }
    figures["agrees"] = saved > 0 and figures["identical"] and gap <= _MEAN_TOLERANCE
    return lambda: figures
