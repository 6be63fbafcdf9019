"""Many drops at one operating point."""

from typing import TYPE_CHECKING, Any

from jaxd2d.allocators.table import Choices
from jaxd2d.errors import InputError
from jaxd2d.metrics.own import Metrics
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.pipeline.job import DEFAULT_ALLOCATORS, DEFAULT_DROPS, make_job
from jaxd2d.readers.gains import Gains
from jaxd2d.results.point import Point
from jaxd2d.results.statistics import coordinates, point_variables
from jaxd2d.results.tally import Totals
from jaxd2d.runs.local import ready, run_locally

if TYPE_CHECKING:
    import xarray as xr


def run_point(
    source: Scenario | Gains | None,
    settings: Settings | None,
    allocators: Choices,
    drops: int | str | None,
    seed: int | str,
    progress: bool,
    **choices: Any,
) -> Point:
    """The totals of `simulate`. `choices` go to `make_job`."""
    scenario = source.scenario if isinstance(source, Gains) else source
    job, usual = make_job(scenario, settings, allocators, seed, **choices), DEFAULT_DROPS
    if isinstance(source, Gains):
        job, usual = job.on_gains(source), len(source)
    drops = check_count("drops", usual if drops is None else drops, 1, MAX_DROPS)
    if job.read_gains and drops > usual:
        raise InputError(f"drops is {drops:,}, but the gains have only {usual:,}. Leave it out.")
    point = Point(ready(job), drops)
    for kept in run_locally(point.job, Totals(job.per_drop), drops, progress):
        point.add(*kept)
    return point


def as_dataset(point: Point) -> "xr.Dataset":
    """A point's statistics."""
    import xarray as xr  # only now: it would add seconds to every `jaxd2d run`

    return xr.Dataset(point_variables(point), coordinates(list(point.job.allocators)))


def simulate(
    scenario: Scenario | Gains | None = None,
    settings: Settings | None = None,
    allocators: Choices = DEFAULT_ALLOCATORS,
    *,
    metrics: Metrics = None,
    drops: int | None = None,
    seed: int = 0,
    per_drop: bool = False,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Runs the allocators on the same drops, on every local core or accelerator.

    The drops are a scenario's random ones, 10,000 by default. Given what `read_gains` returned in
    its place, they are those, all by default. `metrics` adds your own to the built-in ones: one
    function `(drop, allocation)` or `Metric`, a list, or a mapping from names to them.

    Memory does not grow with `drops` unless `per_drop` keeps each drop's values. `threads`
    caps the cores or accelerators used.

    >>> result = simulate(Scenario(channels=40), allocators=["no-d2d"], drops=100)
    >>> result.d2d_outage.sel(allocator="no-d2d").item()
    30.0
    """
    machine = {"device": device, "batch_size": batch_size, "threads": threads}
    choices = {"metrics": metrics, "per_drop": per_drop, **machine}
    return as_dataset(run_point(scenario, settings, allocators, drops, seed, progress, **choices))
