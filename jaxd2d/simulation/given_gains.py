"""Allocates channels on gains that the user brings."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxd2d.allocators.table import Choice, allocate_with_bound, check_fit, resized
from jaxd2d.backend.arrays import int32
from jaxd2d.backend.devices import CPU_BATCH, Device, lanes, switched_to
from jaxd2d.backend.loops import one_by_one
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.backend.target import is_for_cpu, program
from jaxd2d.hypergraph.conflicts import in_whole_words
from jaxd2d.radio.draw import drop_from_gains, without_own_path_losses
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.radio.randomness import drop_key
from jaxd2d.radio.rates import rates
from jaxd2d.readers.gains import Gains, paths_of
from jaxd2d.readers.reading import as_gains
from jaxd2d.simulation.job import Job, make_job
from jaxd2d.simulation.metrics import RATE_UNIT, bound_gap, breaks_constraints
from jaxd2d.simulation.notices import warn_of_slow, warn_of_unused
from jaxd2d.simulation.pipeline import bytes_per_thread, drop_keys
from jaxd2d.simulation.worker import check_faults, explaining_failures
from jaxd2d.system.progress import progress_of

_BATCH_BYTES = 2**26


class Allocated(NamedTuple):
    """What a batch of drops was given; each array starts with the drop axis."""

    channel: Any
    rate: Any
    power_share: Any
    order: Any
    monodegree_bound: Any
    upper_bound: Any
    bound_gap: Any


Outcome = tuple[Allocated, Any]  # and whether each drop's allocation is unlawful


def _allocate_one(
    key: Array, gains: PathGains, scenario: Scenario, settings: Settings, allocator: Choice
) -> Outcome:
    drop = drop_from_gains(gains.true, scenario, gains.known)
    found = allocate_with_bound(key, drop, settings, allocator)
    padded = in_whole_words(drop)  # which a CPU sums several times faster
    used, bound = resized(found, padded.link_slots), found.upper_bound
    rate = rates(padded, used.channel, used.power_share)[: drop.link_slots]
    gap = None if bound is None else bound_gap(drop, settings, rate, bound)
    result = Allocated(found.channel, rate, found.power_share, *found[1:], bound, gap)
    return result, jnp.bool(False) if isinstance(allocator, str) else breaks_constraints(
        drop, found
    )


def _allocate_batch(
    gains: PathGains, seed: Array, first: Array, model: tuple[Any, ...], own: Any, name: str | None
) -> Outcome:
    def one(drop: tuple[Array, PathGains]) -> Outcome:
        return _allocate_one(*drop, model[0], model[1], name or own)

    size = len(gains.true)
    drops = drop_keys(seed, first, size), gains
    return one_by_one(one, drops, size, int32(size)) if is_for_cpu() else jax.vmap(one)(drops)


def _compiled(job: Job, size: int, batch: PathGains, first: int, device: Device) -> Outcome:
    (allocator,) = job.allocators.values()
    own, name = (allocator, None) if callable(allocator) else (None, allocator)
    jitted = program(_allocate_batch, device.platform == "cpu", "name")
    # The last batch is filled up, so that there is one shape to compile.
    full = jax.device_put(
        jax.tree.map(lambda x: x if len(x) == size else np.resize(x, (size, *x.shape[1:])), batch),
        device,
    )
    where, model = (np.uint32(job.seed), np.uint32(first)), (job.scenario, job.settings)
    outcome = jax.device_get(jitted(full, *where, model, own, name))
    return jax.tree.map(itemgetter(slice(len(batch.true))), outcome)


def _hosted(job: Job, size: int, batch: PathGains, first: int, device: Device) -> Outcome:
    key, gains = (
        drop_key(jnp.uint32(job.seed), jnp.uint32(first)),
        jax.tree.map(itemgetter(0), batch),
    )
    found = _allocate_one(key, gains, job.scenario, job.settings, "optimal")
    return jax.tree.map(lambda each: np.asarray(each)[None], found)


def _batch_size(job: Job, drops: int) -> int:
    links, gains = max(job.scenario.links, 32), math.prod(shapes_of(job.scenario).true)
    fitting = min(max(_BATCH_BYTES // (links**3 // 8 + 32 * max(gains, links**2)), 1), CPU_BATCH)
    return 1 if job.needs_host else min(job.batch_size or fitting, drops)


def _in_order(
    run: Callable[[int, Device], Outcome], firsts: range, devices: list[Device]
) -> Iterator[Outcome]:
    """From a thread for each lane, a few batches ahead."""
    pool, ahead = ThreadPoolExecutor(len(devices), "jaxd2d"), collections.deque[Future[Outcome]]()
    try:
        for first, device in zip(firsts, itertools.cycle(devices)):
            ahead.append(pool.submit(run, first, device))
            if len(ahead) > 4 * len(devices):
                yield ahead.popleft().result()
        yield from (each.result() for each in ahead)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def allocate_batches(gains: Gains, job: Job, progress: bool = False) -> Iterator[Allocated]:
    """Allocates the drops a batch at a time, in fixed memory."""
    check_fit(job.allocators.values(), job.scenario.links, job.settings)
    warn_of_unused([job])
    job = dataclasses.replace(job, scenario=without_own_path_losses(job.scenario)).pinned()
    devices = lanes(
        "cpu" if job.needs_host else job.device, job.threads, bytes_per_thread(job.scenario)
    )
    warn_of_slow([(job, len(gains))], len(devices))
    size, method = _batch_size(job, len(gains)), _hosted if job.needs_host else _compiled

    def run(first: int, device: Device) -> Outcome:
        with switched_to(job.switches), explaining_failures():
            return method(job, size, paths_of(gains, slice(first, first + size)), first, device)

    with progress_of("drops", progress) as report:
        report(done := 0, len(gains))
        for result, unlawful in _in_order(run, range(0, len(gains), size), devices):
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

    An array is `[rx, tx]`, `[drop, rx, tx]` or `[drop, channel, rx, tx]`, and needs a scenario for
    sizes, powers and noise.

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
    if found.power_share is not None:
        variables["power_share"] = ("drop", "link"), found.power_share
    if found.order is not None:
        variables["order"] = ("drop", "step"), found.order
    for name in "monodegree_bound", "upper_bound", "bound_gap":
        if (bound := getattr(found, name)) is not None:
            variables[name] = "drop", bound
    return xr.Dataset(variables, {"label": ("link", gains.labels)})
