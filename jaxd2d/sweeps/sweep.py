"""Many operating points, resumable, here or on a cluster."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxd2d.allocators.table import Choices
from jaxd2d.errors import InputError
from jaxd2d.host.notices import log, warn
from jaxd2d.host.storage import check_writable, remove_drafts
from jaxd2d.kernels.devices import keeping_to_device
from jaxd2d.options.axes import Axes, parse_axes
from jaxd2d.options.limits import MAX_DROPS, MAX_PER_DROP_VALUES
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.run.driver import run
from jaxd2d.run.job import (
    DEFAULT_ALLOCATORS,
    DEFAULT_DROPS,
    Job,
    make_job,
)
from jaxd2d.run.point import Point, Targets, targets_of
from jaxd2d.run.remarks import warn_of_options
from jaxd2d.sim.metric import Metrics, drops_noun
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps.checkpoint import Checkpoint
from jaxd2d.sweeps.resume import is_finished, resume
from jaxd2d.sweeps.study import Study

_SAVE_EVERY_S = 1.0
_MOST_DROPS_FOR_A_TARGET = 10_000_000


def _usual_drops(job: Job, axes: Axes, targets: Targets) -> int:
    if not targets:
        return DEFAULT_DROPS
    room = MAX_PER_DROP_VALUES // (math.prod(map(len, axes.values())) * len(job.allocators))
    return min(room, _MOST_DROPS_FOR_A_TARGET) if job.per_drop else _MOST_DROPS_FOR_A_TARGET


def _noun(points: list[Point]) -> str:
    return drops_noun(max(point.job.scenario.slots for point in points))


def _run(
    points: list[Point], scheduler: Any, save: Callable[[dict[int, Point]], None], progress: bool
) -> None:
    """Brings every point to its goal, and saves those that have grown about once a second."""
    unsaved: dict[int, Point] = {}
    with contextlib.ExitStack() as stack:
        pool, saved_s = None, time.monotonic()
        if scheduler is not None:
            from jaxd2d.sweeps.cluster import ClusterPool  # Dask is an extra

            stack.callback((pool := ClusterPool(scheduler, points[0].job.device)).close)
        chunks = stack.enter_context(contextlib.closing(run(points, progress, pool)))
        try:
            for index, _ in chunks:
                unsaved[index] = points[index]
                if time.monotonic() - saved_s >= _SAVE_EVERY_S:
                    save(unsaved)
                    unsaved, saved_s = {}, time.monotonic()
        finally:
            if unsaved:
                save(unsaved)


@keeping_to_device
def sweep(
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocators: Choices = DEFAULT_ALLOCATORS,
    *,
    metrics: Metrics = None,
    vary: Mapping[str, Any] | None = None,
    drops: int | None = None,
    target_se: float | Mapping[str, float] | None = None,
    seed: int = 0,
    per_drop: bool = False,
    out: str | Path | None = None,
    force: bool = False,
    scheduler: Any = None,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Runs `simulate` at every combination of some options' values.

    Each combination is called a point. All points use the same seed, so neighbouring points share
    their devices and the curves come out smooth. With `out`, the work is saved every second. The
    same call then goes on from where it was stopped, and a call with more drops extends the result.

    Args:
        scenario: The cell, apart from what is varied. By default, `Scenario()`.
        settings: The allocators' options, apart from what is varied. By default, `Settings()`.
        allocators: One allocator, a list, or a mapping from labels to them, as for `simulate`.
        metrics: Your own metrics, as for `simulate`.
        vary: Maps the name of an option of `Scenario` or `Settings` to its values. These are a
            sequence, or text such as "4,8,12" or "10:50:5", where a range includes its end. Names
            joined by "+", as in "eta_c_db+eta_d_db", take each value together.
        drops: Drops at each point; by default, 10,000. With `target_se` it is the most that a
            point may take; by default, 10,000,000.
        target_se: Stops a point once every allocator's mean capacity has this standard error, in
            bit/s/Hz. For other metrics, pass a mapping from their names to standard errors.
        seed: Fixes all the random numbers.
        per_drop: Whether to keep every drop's values too.
        out: A netCDF file for the result. Unfinished work lies beside it, in a ".partial" file.
        force: Whether to replace stored work that has another configuration.
        scheduler: A Dask scheduler's address, or a `Client`, to run on a cluster.
        device: "auto", "cpu", "gpu" or "tpu", as for `simulate`.
        batch_size: The most drops in one call of the compiled program, as for `simulate`.
        threads: The most cores or accelerators to use. It does not go with `scheduler`.
        progress: Whether to show progress on standard error.

    Returns:
        An xarray Dataset with the variables of `simulate`, and a further dimension for each entry
        of `vary`. docs/results.md describes it.

    Raises:
        InputError: If any point is invalid, which is checked before the work begins. Also if `out`
            holds another configuration's work and `force` is not set, or another job is writing it.

    Example:
        A channel takes one cellular UE at most, so two channels leave at least two of four out.

        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> result = jaxd2d.sweep(cell, None, "hypergraph", vary={"channels": [2, 4]}, drops=20)
        >>> dict(result.capacity.sizes)
        {'allocator': 1, 'channels': 2}
        >>> result.cellular_outage.sel(channels=2).item() >= 2
        True
    """
    machine: dict[str, Any] = {"device": device, "batch_size": batch_size, "threads": threads}
    job = make_job(
        scenario, settings, allocators, seed, metrics=metrics, per_drop=per_drop, **machine
    )
    if threads is not None and scheduler is not None:
        raise InputError("threads does not go with a scheduler. Set the threads of its workers.")
    axes, targets = parse_axes({} if vary is None else vary), targets_of(target_se, job)
    drops = _usual_drops(job, axes, targets) if drops is None else drops
    study = Study(job, axes, check_count("drops", drops, 1, MAX_DROPS), targets)
    points = study.points()
    record, noun = study.record(points), _noun(points)
    warn_of_options([point.job for point in points])
    with contextlib.ExitStack() as stack:
        result, checkpoint = None, None
        if out is not None:
            result_file.check_libraries()
            out = check_writable(out)
            checkpoint = stack.enter_context(contextlib.closing(Checkpoint(out, force)))
            remove_drafts(out)
            result = resume(out, checkpoint, record, points, force)
        if progress and (so_far := sum(point.done for point in points)):
            log.info(f"Going on from {so_far:,} {noun} already done.")

        if target_se is None and (most := max(point.done for point in points)) > record["drops"]:
            # Done work is never thrown away, and one count for all keeps the result redoable.
            log.info(f"{most:,} {noun} are already done at a point, so every point gets that many.")
            record["drops"] = most
            for point in points:
                point.drops = most

        def save(changed: dict[int, Point]) -> None:
            if checkpoint:
                checkpoint.save(record, changed.items())

        is_stored = result is not None and result.drops.sum() == sum(p.done for p in points)
        if not (is_stored and is_finished(points)) and any(p.goal() > p.done for p in points):
            _run(points, scheduler, save, progress)
        if result is None or result.drops.sum() < sum(point.done for point in points):
            result = None  # the old one's memory is needed
            result = result_file.sweep_dataset(record, points)
            if out is not None:
                result_file.save_result(result, Path(out))
        if checkpoint:
            checkpoint.discard()
    if targets and (short := sum(point.error_over_target() > 1 for point in points)):
        warn(f"{short} point(s) ran out of {noun} before the target error; --drops is the cap.")
    for name in (name for name in targets if result[name].isnull().all()):
        warn(f"the target for {name} has no effect, as that metric does not apply here.")
    return result
