"""Allocates channels on gains that the user brings."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxd2d.allocators.table import Choice
from jaxd2d.errors import InputError
from jaxd2d.kernels.devices import keeping_to_device
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.radio.shape import link_cells
from jaxd2d.readers.gains import Gains
from jaxd2d.readers.reading import as_gains
from jaxd2d.run.job import Job, make_job
from jaxd2d.run.link_rows import Allocated, rows_of
from jaxd2d.run.remarks import ready
from jaxd2d.run.worker import joined_rows
from jaxd2d.sim.built_in_metrics import RATE_UNIT


def job_on(
    gains: Gains, settings: Settings | None, allocator: Choice, seed: int | str, **machine: Any
) -> Job:
    """One allocator's job on these gains, ready to run."""
    job = make_job(gains.scenario, settings, [allocator], seed, **machine)
    if job.scenario.slots > 1:
        raise InputError(
            "This makes one allocation for each drop, so it takes no slots but 1. For episodes, "
            "use simulate or `jaxd2d run`."
        )
    return ready(job.on_gains(gains))


@keeping_to_device
def allocate_gains(
    gains: Gains | ArrayLike,
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
    *,
    seed: int = 0,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Runs one allocator on gains of your own, and returns every link's channel and rate.

    For means over the drops, and to compare allocators, pass the gains to `simulate` instead.

    Args:
        gains: What `read_gains` returned, or an array of linear power gains: `[rx, tx]`,
            `[drop, rx, tx]` or `[drop, channel, rx, tx]`. Entry `[i, j]` is the gain from link j's
            transmitter to link i's receiver. The cellular UEs are the first links.
        scenario: Gives the sizes, the transmit powers and the noise. An array needs one. For what
            `read_gains` returned, the default is the scenario that it was read with.
        settings: The allocator's options. By default, `Settings()`.
        allocator: The name of a built-in allocator, or your function `(key, drop, settings)`.
        seed: Fixes the allocator's random choices.
        device: "auto", "cpu", "gpu" or "tpu", as for `simulate`.
        batch_size: The most drops in one call of the compiled program, as for `simulate`.
        threads: The most cores or accelerators to use.

    Returns:
        An xarray Dataset. Its coordinate `label` names the links, and it holds

        - `channel`, `[drop, link]`: from 0 to K - 1, or -1 for a link that gets none;
        - `rate`, `[drop, link]`: log2(1 + SINR), in bit/s/Hz;
        - `capacity`, `[drop]`: the sum of the rates.

        Where the allocator or power control gives them, it also holds `power_share`
        `[drop, link]`, the colouring `order` `[drop, step]`, and `monodegree_bound`, `upper_bound`
        and `bound_gap`, each `[drop]`. docs/results.md defines the last three.

        With several cells, the coordinate `cell` gives each link's. The capacity and the upper
        bound are then for one cell, as the mean over them.

    Raises:
        InputError: If the array does not fit the scenario, or a gain is negative or not finite.

    Example:
        A UE and a pair that cannot hear each other share the only channel.

        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=1, pairs=1, channels=1)
        >>> jaxd2d.allocate_gains([[1e-8, 0], [0, 1e-8]], cell).channel.values.tolist()
        [[0, 0]]
    """
    gains = as_gains(gains, scenario)
    machine = {"device": device, "batch_size": batch_size, "threads": threads}
    job = job_on(gains, settings, allocator, seed, **machine)
    allocated: Allocated = joined_rows(list(rows_of(job, len(gains), progress=False)))
    cells = gains.scenario.cells
    capacity = allocated.rate.sum(axis=1, dtype=np.float64) / cells
    variables: dict[str, Any] = {
        "channel": (("drop", "link"), allocated.channel),
        "rate": (("drop", "link"), allocated.rate, {"units": RATE_UNIT}),
        "capacity": ("drop", capacity, {"units": RATE_UNIT}),
    }
    if allocated.power_share is not None:
        variables["power_share"] = ("drop", "link"), allocated.power_share
    if allocated.order is not None:
        variables["order"] = ("drop", "step"), allocated.order
    for name in "monodegree_bound", "upper_bound", "bound_gap":
        if (bound := getattr(allocated, name)) is not None:
            variables[name] = "drop", bound
    coordinates: dict[str, Any] = {"label": ("link", gains.labels)}
    if cells > 1:
        coordinates["cell"] = "link", link_cells(gains.scenario)
    return xr.Dataset(variables, coordinates)
