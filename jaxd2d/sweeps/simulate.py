"""Many drops at one operating point."""

import contextlib
from typing import TYPE_CHECKING

from jaxd2d.allocators.table import Choices
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.spec import check_count
from jaxd2d.simulation.job import (
    DEFAULT_ALLOCATORS,
    DEFAULT_DROPS,
    Job,
    make_job,
)
from jaxd2d.simulation.notices import warn_of_slow, warn_of_unused
from jaxd2d.simulation.point import Point
from jaxd2d.simulation.statistics import coordinates, point_variables
from jaxd2d.sweeps.pools import LocalPool
from jaxd2d.sweeps.schedule import advance
from jaxd2d.system.progress import progress_of

if TYPE_CHECKING:
    import xarray as xr


def run_point(job: Job, drops: int | str, progress: bool) -> Point:
    """A job's totals over so many drops, on the local devices."""
    point = Point(job.pinned(), check_count("drops", drops, 1, MAX_DROPS))
    warn_of_unused([point.job])
    with (
        contextlib.closing(LocalPool([job])) as pool,
        progress_of("drops", progress) as report,
    ):
        if progress:
            warn_of_slow([(job, point.drops)], pool.width())
        report(0, point.drops)
        for _ in advance([point], pool):
            report(point.done, point.drops)
    return point


def as_dataset(point: Point) -> "xr.Dataset":
    """A point's statistics."""
    import xarray as xr  # only now: it would add seconds to every `jaxd2d run`

    return xr.Dataset(point_variables(point), coordinates(list(point.job.allocators)))


def simulate(
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocators: Choices = DEFAULT_ALLOCATORS,
    *,
    drops: int = DEFAULT_DROPS,
    seed: int = 0,
    per_drop: bool = False,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Runs the allocators on the same random drops, on every local core or accelerator.

    Memory does not grow with `drops` unless `per_drop` keeps each drop's values. `threads`
    caps the cores or accelerators used.

    >>> result = simulate(Scenario(channels=40), allocators=["no-d2d"], drops=100)
    >>> result.d2d_outage.sel(allocator="no-d2d").item()
    30.0
    """
    job = make_job(scenario, settings, allocators, seed, per_drop, device, batch_size, threads)
    return as_dataset(run_point(job, drops, progress))
