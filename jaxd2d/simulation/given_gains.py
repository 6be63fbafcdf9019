"""Allocates channels on gains that the user brings."""

import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxd2d.allocators.table import Choice, allocate_with_bound, check_fit
from jaxd2d.backend.devices import CPU_BATCH, find_devices, lanes, switched_to
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.backend.target import program
from jaxd2d.radio.draw import drop_from_gains
from jaxd2d.radio.rates import rates
from jaxd2d.simulation.gains import Gains, as_gains
from jaxd2d.simulation.job import Job, make_job, warn_of_slow, warn_of_unused
from jaxd2d.simulation.metrics import RATE_UNIT, bound_gap, breaks_constraints
from jaxd2d.simulation.pipeline import drop_keys
from jaxd2d.simulation.worker import check_faults, explaining_failures
from jaxd2d.system.progress import progress_of

_BATCH_BYTES = 2**26


class Allocated(NamedTuple):
    """What a batch of drops was given; each array starts with the drop axis."""

    channel: Any
    rate: Any
    order: Any
    monodegree_bound: Any
    upper_bound: Any
    bound_gap: Any


def _allocate_one(
    key: Array, gain: Array, scenario: Scenario, settings: Settings, allocator: Choice
) -> tuple[Allocated, Array]:
    drop = drop_from_gains(gain, scenario)
    found = allocate_with_bound(key, drop, settings, allocator)
    rate, bound = rates(drop, found.channel), found.upper_bound
    gap = None if bound is None else bound_gap(drop, settings, rate, bound)
    result = Allocated(found.channel, rate, found.order, found.monodegree_bound, bound, gap)
    return result, breaks_constraints(drop, found.channel)


def _allocate_batch(
    gains: Array, seed: Array, first: Array, model: tuple[Any, ...], own: Any, name: str | None
) -> tuple[Allocated, Array]:
    each = jax.vmap(lambda key, gain: _allocate_one(key, gain, model[0], model[1], name or own))
    return each(drop_keys(seed, first, len(gains)), gains)


def _compiled_batches(gains: Gains, job: Job) -> Iterator[tuple[Allocated, np.ndarray]]:
    (allocator,) = job.allocators.values()
    own, name = (allocator, None) if callable(allocator) else (None, allocator)
    device = find_devices(job.device)[0]
    jitted = program(_allocate_batch, device.platform == "cpu", "name")
    links = max(job.scenario.links, 32)
    fitting = min(max(_BATCH_BYTES // (links**3 // 8 + 32 * links**2), 1), CPU_BATCH)
    size = min(job.batch_size or fitting, len(gains))
    for first in range(0, len(gains), size):
        batch = gains[first : first + size].astype(np.float32)
        # The last batch is filled up, so that there is one shape to compile.
        full = jax.device_put(np.resize(batch, (size, *batch.shape[1:])), device)
        where, model = (np.uint32(job.seed), np.uint32(first)), (job.scenario, job.settings)
        with explaining_failures():
            outcome = jax.device_get(jitted(full, *where, model, own, name))
        yield jax.tree.map(itemgetter(slice(len(batch))), outcome)


def _hosted_batches(gains: Gains, job: Job) -> Iterator[tuple[Allocated, np.ndarray]]:
    """One drop at a time, from a thread for each core."""
    threads = len(lanes("cpu", job.threads))
    warn_of_slow([(job, len(gains))], threads)

    def one(index: int, gain: np.ndarray) -> tuple[Allocated, np.ndarray]:
        with switched_to(job.switches):
            key = drop_keys(jnp.uint32(job.seed), jnp.uint32(index), 1)[0]
            found = _allocate_one(key, jnp.float32(gain), job.scenario, job.settings, "optimal")
            return jax.tree.map(lambda each: np.asarray(each)[None], found)

    with ThreadPoolExecutor(threads, "jaxd2d") as pool:
        for first in range(0, len(gains), size := 16 * threads):
            yield from pool.map(one, range(first, first + size), gains[first : first + size])


def allocate_batches(gains: Gains, job: Job, progress: bool = False) -> Iterator[Allocated]:
    """Allocates the drops a batch at a time, in fixed memory."""
    warn_of_unused([job])
    # The gains are made already, so a path loss has no part here.
    job = dataclasses.replace(job, scenario=job.scenario.replace(path_loss="m2135")).pinned()
    check_fit(job.allocators.values(), job.scenario.links, job.settings)
    with progress_of("drops", progress) as report:
        report(done := 0, len(gains))
        for result, unlawful in (_hosted_batches if job.needs_host else _compiled_batches)(
            gains, job
        ):
            check_faults(job, [unlawful.any()], not np.isfinite(result.rate).all())
            yield result
            report(done := done + len(unlawful), len(gains))


def allocate_gains(
    gains: Any,
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
    *,
    seed: int = 0,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Channels and rates for what `read_gains` returned, or for an array of linear power gains.

    An array is `[rx, tx]` or `[drop, rx, tx]`, and needs a scenario for sizes, powers and noise.

    >>> apart = np.eye(2) * 1e-8
    >>> allocate_gains(apart, Scenario(cellular=1, pairs=1, channels=1)).channel.values.tolist()
    [[0, 0]]
    """
    gains = as_gains(gains, scenario)
    job = make_job(gains.scenario, settings, [allocator], seed, False, device, batch_size, threads)
    batches = allocate_batches(gains, job)
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    variables: dict[str, Any] = {
        "channel": (("drop", "link"), found.channel),
        "rate": (("drop", "link"), found.rate, {"units": RATE_UNIT}),
        "capacity": ("drop", found.rate.sum(axis=1, dtype=np.float64), {"units": RATE_UNIT}),
    }
    if found.order is not None:
        variables["order"] = ("drop", "step"), found.order
    for name in "monodegree_bound", "upper_bound", "bound_gap":
        if (bound := getattr(found, name)) is not None:
            variables[name] = "drop", bound
    return xr.Dataset(variables, {"label": ("link", gains.labels)})
