"""Runs a span of drops on one device. Local threads and cluster workers both call this."""

import threading
import time
import weakref
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.decision import built_in
from jaxd2d.allocators.table import Allocator
from jaxd2d.backend.devices import Device, find_devices, using_jax_config
from jaxd2d.backend.failures import explaining_failures, is_out_of_memory
from jaxd2d.backend.target import program, works_in_step
from jaxd2d.pipeline import batch
from jaxd2d.pipeline.batch import Drops, Inputs, Keep
from jaxd2d.pipeline.job import Job
from jaxd2d.pipeline.memory import batching_of
from jaxd2d.pipeline.units_check import LinkCounts
from jaxd2d.radio.drop import PaddedSize
from jaxd2d.radio.fading import PathGains, shapes_of

_KEPT_PROGRAMS = 64


class Task(NamedTuple):
    """Drops `start` to `stop` - 1 of a job with traced functions, and what to keep of them."""

    job: Job
    keep: Keep
    start: int
    stop: int
    arguments: tuple[Any, ...] = ()  # for `Keep.of_drop`


class Span(NamedTuple):
    """What came of a task."""

    kept: Any
    drops_per_second: float
    least_drops: int  # fewer would take as long
    environment: str  # what computed it
    link_counts: np.ndarray  # `LinkCounts`


class _Program:
    """The pipeline compiled for one device, at a batch size that it has room for."""

    def __init__(
        self, job: Job, keep: Keep, padded: PaddedSize, inputs: Inputs, device: Device
    ) -> None:
        self._keep, self._padded, self._inputs = keep, padded, inputs
        self._gain_shapes = job.read_gains and shapes_of(job.scenario)
        self._is_hosted = [each.needs_host(job.links_a_run) for each in inputs.allocators]
        self._last: tuple[Callable[[], Job | None], Inputs] = weakref.ref(job), inputs
        self.in_step = works_in_step(device)
        batching = batching_of(job, keep, device)
        size = batching.first_size()
        self.ready = size, self._compile(size)
        # The guess holds for the built-in stages; a user's may need more.
        if (fitting := batching.fitting_size(*self.ready)) < size:
            self.ready = fitting, self._compile(fitting)

    def _compile(self, size: int) -> Any:
        def gains_like(shape: Any) -> Any:
            return shape and jax.ShapeDtypeStruct((size, *shape), np.float32)

        gains = self._gain_shapes and PathGains(*map(gains_like, self._gain_shapes))
        drops = self._with_solved(self._inputs, Drops(np.uint32(0), np.int32(0), gains), size)
        static = {"padded": self._padded, "keep": self._keep, "batch_size": size}
        jitted = program(batch.run_batch, not self.in_step, *static)
        return jitted.lower(self._inputs, drops, **static).compile()

    def _with_solved(self, inputs: Inputs, drops: Drops, size: int) -> Drops:
        """The drops, with what the host finds for them if it has a part."""
        if not any(self._is_hosted):
            return drops
        host_problem = program(batch.host_problem, not self.in_step, "padded", "import_path")
        cells, links = self._padded.cells, self._padded.of_cell.links

        def solved(allocator: Allocator) -> Allocation:
            assert allocator.on_host is not None
            channel: Any = np.zeros((size, cells, links), np.int32)
            bound: Any = np.zeros((size, cells), np.float32)
            for row in range(drops.count):
                own = drops.first + np.uint32(row), jax.tree.map(itemgetter(row), drops.gains)
                problems = host_problem(
                    inputs, *own, padded=self._padded, import_path=allocator.on_host.host_problem
                )
                for cell, problem in enumerate(problems):
                    found = built_in(allocator.on_host.solve)(problem, inputs.settings)
                    channel[row, cell], bound[row, cell] = found.channel, found.upper_bound
            channel, bound = (each if cells > 1 else each[:, 0] for each in (channel, bound))
            return Allocation(channel, upper_bound=bound)

        pairs = zip(inputs.allocators, self._is_hosted, strict=True)
        return drops._replace(solved=[solved(each) if hosted else None for each, hosted in pairs])

    def on_device(self, job: Job, inputs: Inputs, device: Device) -> Inputs:
        """Moving a job's many numbers takes milliseconds, so those of the last one stay."""
        last_job, moved = self._last
        if last_job() is not job:
            moved = jax.device_put(inputs._replace(arguments=()), device)
            self._last = weakref.ref(job), moved
        return moved._replace(arguments=jax.device_put(inputs.arguments, device))

    def run(self, job: Job, inputs: Inputs, first: int, most: int) -> tuple[Any, int, Any]:
        """What is kept of one checked batch, its count of drops, and its `LinkCounts`.

        An accelerator's batch is halved while memory runs out.
        """
        while True:
            size, compiled = self.ready
            count = min(most, size)
            drops = self._with_solved(inputs, batch.drops_of(job, first, count, size), size)
            try:
                kept, checks = jax.device_get(compiled(inputs, drops))
            except jax.errors.JaxRuntimeError as error:
                # A CPU holds one drop at a time, whatever the batch.
                if not (self.in_step and size > 1 and is_out_of_memory(error)):
                    raise
                self.ready = size // 2, self._compile(size // 2)
                continue
            batch.check(checks, job)
            return kept, count, checks.link_counts


_programs: dict[Any, _Program] = {}
_compiling = threading.Lock()


def _program_for(task: Task, device: Device) -> tuple[_Program, Inputs]:
    job = task.job
    padded, inputs = batch.program_inputs(job, task.keep, task.arguments)
    key = (
        padded,
        task.keep,
        jax.tree.structure(inputs),
        tuple(map(jax.typeof, jax.tree.leaves(inputs))),
        job.read_gains and shapes_of(job.scenario),
        job.needs_host,
        batching_of(job, task.keep, device).key,
        job.jax_config,
    )
    with _compiling:
        if (found := _programs.pop(key, None)) is None:
            found = _Program(job, task.keep, padded, jax.device_put(inputs, device), device)
        _programs[key] = found  # back in as the newest
        if len(_programs) > _KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
    return found, found.on_device(job, inputs, device)


def run_task(task: Task, device: Device | None = None) -> Span:
    """Takes a task's drops through the pipeline, a batch at a time."""
    with using_jax_config(task.job.jax_config), explaining_failures():
        return _run_task(task, device or find_devices(task.job.device)[0])


def _run_task(task: Task, device: Device) -> Span:
    job, (compiled, inputs) = task.job, _program_for(task, device)

    link_counts = np.zeros(len(LinkCounts._fields), np.int64)

    def batches() -> Iterator[tuple[Any, int]]:
        first = task.start
        while (left := task.stop - first) > 0:
            kept, count, links = compiled.run(job, inputs, first, min(left, job.batch_size or left))
            link_counts[:] += links
            yield kept, count
            first += count

    began_s = time.perf_counter()
    kept = task.keep.joined(batches(), job)
    speed = (task.stop - task.start) / (time.perf_counter() - began_s)
    least_drops = compiled.ready[0] if compiled.in_step and not job.needs_host else 1
    environment = f"{job.versions()} on {device.device_kind}"
    return Span(kept, speed, least_drops, environment, link_counts)
