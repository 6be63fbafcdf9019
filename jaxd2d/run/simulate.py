"""Many drops at one operating point."""

import collections
import contextlib
import dataclasses
import functools
from typing import TYPE_CHECKING, Any

from jaxd2d.allocators.table import Choices
from jaxd2d.errors import InputError
from jaxd2d.kernels.devices import keeping_to_device
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.readers.gains import Gains, fades_of, from_each_layout, with_scenario
from jaxd2d.run.driver import run
from jaxd2d.run.job import DEFAULT_ALLOCATORS, DEFAULT_DROPS, Job, make_job
from jaxd2d.run.point import LayoutSums, Point
from jaxd2d.run.remarks import ready
from jaxd2d.run.statistics import coordinates, point_variables
from jaxd2d.run.tally import metrics_of
from jaxd2d.sim.metric import Metrics

if TYPE_CHECKING:
    import xarray as xr


def _point_on(gains: Gains, job: Job, drops: int) -> Point:
    """So many of the drops. Where they share layouts, they are the same number from each."""
    job, layouts = job.on_gains(gains), len(gains) // fades_of(gains)
    if drops > len(gains):
        raise InputError(
            f"drops is {drops:,}, but the gains have only {len(gains):,}. Leave it out."
        )
    if layouts == len(gains):
        return Point(ready(job), drops)
    if drops % layouts:
        raise InputError(
            f"drops is {drops:,}, which the {layouts:,} layouts cannot share equally. Take a "
            f"multiple of that, such as {-(-drops // layouts) * layouts:,}."
        )
    read_gains = functools.partial(from_each_layout, gains, drops // layouts)
    sums = LayoutSums(layouts, drops // layouts, len(job.allocators), len(metrics_of(job)))
    return Point(ready(dataclasses.replace(job, read_gains=read_gains)), drops, by_layout=sums)


def make_point(
    source: Scenario | Gains | None,
    settings: Settings | None,
    allocators: Choices,
    drops: int | str | None,
    seed: int | str,
    **choices: Any,
) -> Point:
    """The point of `simulate`, with no drops done. `choices` go to `make_job`."""
    gains = with_scenario(source, source.scenario) if isinstance(source, Gains) else None
    scenario = source.scenario if isinstance(source, Gains) else source
    job = make_job(scenario, settings, allocators, seed, **choices)
    usual = DEFAULT_DROPS if gains is None else len(gains)
    drops = check_count("drops", usual if drops is None else drops, 1, MAX_DROPS)
    return Point(ready(job), drops) if gains is None else _point_on(gains, job, drops)


def run_point(point: Point, progress: bool) -> None:
    """Adds all its drops. If that is interrupted, the point keeps those done so far."""
    with contextlib.closing(run([point], progress)) as chunks:
        collections.deque(chunks, maxlen=0)


def as_dataset(point: Point) -> "xr.Dataset":
    """A point's statistics."""
    import xarray as xr  # only now: it would add seconds to every `jaxd2d run`

    return xr.Dataset(point_variables(point), coordinates(list(point.job.allocators)))


@keeping_to_device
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
    """Runs allocators on many drops, and returns the means with their standard errors.

    A drop is one random placement of the devices, with its fades. On each, an allocator gives the
    links their channels, and then

        capacity = Σ over the served links of log2(1 + SINR), in bit/s/Hz

    Every allocator gets the same drops, so the differences between allocators are paired. Drop i
    has the key `jax.random.fold_in(jax.random.key(seed), i)`. The work is spread over all local
    cores or accelerators. Memory does not grow with `drops`, unless `per_drop` is set.

    If the scenario has several `slots`, each drop starts an episode, and counts with its means over
    the slots. So a standard error counts episodes. See docs/time.md.

    Args:
        scenario: The cell to draw drops from; by default, `Scenario()`. To use your own drops,
            pass what `read_gains` returned.
        settings: The allocators' options. By default, `Settings()`.
        allocators: One allocator, a list of them, or a mapping from labels to them. Each is a name
            from docs/allocators.md, or your function `(key, drop, settings)`.
        metrics: What to measure beside the built-in metrics: a function `(drop, allocation)` or a
            `Metric`, a list of them, or a mapping from names to them.
        drops: How many drops to run. By default 10,000 random ones, or all of your own. Where
            several of yours share each layout, every layout gives the same number, and standard
            errors are over the layouts.
        seed: Fixes all the random numbers. It is from 0 to 2³² - 1.
        per_drop: Whether to keep every drop's values too.
        device: "cpu", "gpu" or "tpu". "auto" takes an accelerator if JAX has one.
        batch_size: The most drops in one call of the compiled program. By default it is chosen to
            suit the device. On a CPU it does not change the result; docs/gpu.md covers a GPU.
        threads: The most cores or accelerators to use.
        progress: Whether to show progress on standard error.

    Returns:
        An xarray Dataset. For each metric, such as `capacity`, it holds

        - `capacity` and `capacity_se`, `[allocator]`: the mean and its standard error;
        - `capacity_diff` and `capacity_diff_se`, `[allocator, baseline]`: the same for one
          allocator's value minus another's;
        - `capacity_per_drop`, `[allocator, drop]`, if `per_drop` is set.

        It also holds the distribution of the links' rates. docs/results.md lists every variable.

    Raises:
        InputError: If an argument cannot be used, or a function of yours fails or returns
            something invalid.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> result = jaxd2d.simulate(cell, allocators="hypergraph", drops=20)
        >>> result.capacity.dims, result.capacity.units
        (('allocator',), 'bit/s/Hz')
        >>> 100 < result.capacity.sel(allocator="hypergraph").item() < 150
        True
    """
    machine = {"device": device, "batch_size": batch_size, "threads": threads}
    choices = {"metrics": metrics, "per_drop": per_drop, **machine}
    point = make_point(scenario, settings, allocators, drops, seed, **choices)
    run_point(point, progress)
    return as_dataset(point)
