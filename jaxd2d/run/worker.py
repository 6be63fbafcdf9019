"""Runs a span of drops on one device. Local threads and cluster workers both call this."""

import collections
import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.decision import built_in
from jaxd2d.allocators.table import Allocator
from jaxd2d.kernels.batching import cpu_batch_size, fitting_size, halved, working_bytes
from jaxd2d.kernels.devices import Device, find_devices, using_jax_config
from jaxd2d.kernels.failures import explaining_failures, is_out_of_memory
from jaxd2d.kernels.target import program, works_in_step
from jaxd2d.radio.drop import PaddedSize
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.run import batch
from jaxd2d.run.batch import Drops, Inputs, Keep
from jaxd2d.run.job import Job
from jaxd2d.run.memory import room_for
from jaxd2d.run.pulse import Pulse
from jaxd2d.run.units_check import LinkCounts

_KEPT_PROGRAMS = 64
_SMALL_GAIN_BYTES = 2**17
# A card runs one batch at a time, while its other thread prepares the next or takes in the last.
_turns: dict[Device, threading.Lock] = collections.defaultdict(threading.Lock)


class Task(NamedTuple):
    """Drops `start` to `stop` - 1 of a job with traced functions, and what to keep of them."""

    job: Job
    keep: Keep
    start: int
    stop: int
    arguments: tuple[Any, ...] = ()  # for `Keep.of_drop`
    batch_size: int | None = None  # on a card
    pulse: Pulse | None = None  # for long episodes, in this process

    @property
    def drops(self) -> int:
        """How many it has."""
        return self.stop - self.start

    def first(self, drops: int) -> Self:
        """The task for no more than so many of its drops."""
        return self._replace(stop=min(self.start + drops, self.stop))


class Span(NamedTuple):
    """What came of a task."""

    kept: Any
    seconds: float  # apart from compiling, and from waiting for a card
    environment: str  # what computed it
    link_counts: np.ndarray  # `LinkCounts`


class _Batch(NamedTuple):
    """What came of one call of a program, once it is checked."""

    kept: Any
    drops: int
    link_counts: np.ndarray
    waited_s: float  # for the card's turn, for memory, or for a smaller program


class _Program:
    """The pipeline compiled for one device, at a batch size that it has room for."""

    def __init__(
        self, task: Task, padded: PaddedSize, inputs: Inputs, device: Device, size: int
    ) -> None:
        job = task.job
        self._keep, self._padded, self._inputs, self._device = task.keep, padded, inputs, device
        self._gain_shapes = job.read_gains and shapes_of(job.scenario)
        self._is_hosted = [each.needs_host(job.links_a_run) for each in inputs.allocators]
        self._last: tuple[Callable[[], Job | None], Inputs] = weakref.ref(job), inputs
        self.in_step = works_in_step(device)
        self._token = task.pulse and task.pulse.token
        self.ready = size, self._compile(size)
        # The size rests on a guess at the built-in allocators' memory. Other stages may need more.
        is_guessed = self.in_step and not job.batch_size
        if is_guessed and (fitting := fitting_size(*self.ready, device)) < size:
            self.ready = fitting, self._compile(fitting)
        # Asking takes 15 MB itself, so a program that is surely small is not asked.
        may_be_large = job.functions or batch.gain_bytes(job.scenario) > _SMALL_GAIN_BYTES
        self._bytes = working_bytes(self.ready[1]) if may_be_large and not self.in_step else 0

    def _turn(self) -> contextlib.AbstractContextManager[object]:
        return _turns[self._device] if self.in_step else room_for(self._bytes)

    def _compile(self, size: int) -> Any:
        def gains_like(shape: Any) -> Any:
            return shape and jax.ShapeDtypeStruct((size, *shape), np.float32)

        gains = self._gain_shapes and PathGains(*map(gains_like, self._gain_shapes))
        drops = Drops(np.uint32(0), np.int32(0), gains, pulse=self._token)
        drops = self._with_solved(self._inputs, drops, size)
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

    def on_device(self, job: Job, inputs: Inputs) -> Inputs:
        """Moving a job's many numbers takes milliseconds, so those of the last one stay."""
        last_job, moved = self._last
        if last_job() is not job:
            moved = jax.device_put(inputs._replace(arguments=()), self._device)
            self._last = weakref.ref(job), moved
        return moved._replace(arguments=jax.device_put(inputs.arguments, self._device))

    def run(self, task: Task, inputs: Inputs, first: int, most: int) -> _Batch:
        """One batch of up to `most` drops. A card's batch is halved while memory runs out."""
        job, waited_s = task.job, 0.0
        while True:
            size, compiled = self.ready
            count = min(most, size)
            drops = self._with_solved(inputs, batch.drops_of(job, first, count, size), size)
            drops = drops._replace(pulse=task.pulse and task.pulse.token)
            asked_s = time.perf_counter()
            try:
                if self.in_step:  # while the batch before it runs
                    drops = jax.device_put(drops, self._device)
                with self._turn():
                    waited_s += time.perf_counter() - asked_s
                    found = jax.block_until_ready(compiled(inputs, drops))
                kept, checks = jax.device_get(found)
            except jax.errors.JaxRuntimeError as error:
                # A CPU holds one drop at a time, whatever the batch.
                if not (self.in_step and size > 1 and is_out_of_memory(error)):
                    raise
                with _compiling:
                    if self.ready[0] == size:  # or the card's other thread has done it
                        self.ready = halved(size), self._compile(halved(size))
                waited_s += time.perf_counter() - asked_s
                continue
            batch.check(checks, job)
            return _Batch(kept, count, checks.link_counts, waited_s)


_programs: dict[Hashable, _Program] = {}
_compiling = threading.Lock()


def _program_for(task: Task, device: Device) -> tuple[_Program, Inputs]:
    job, in_step = task.job, works_in_step(device)
    padded, inputs = batch.program_inputs(job, task.keep, task.arguments)
    asked = task.batch_size if in_step else None
    key = batch.program_key(job, task.keep, padded, inputs), device, in_step, asked, not task.pulse
    with _compiling:
        if (found := _programs.pop(key, None)) is None:
            passing_bytes = task.keep.host_bytes(job)
            size = asked or cpu_batch_size(job.scenario.links, len(job.allocators), passing_bytes)
            found = _Program(task, padded, jax.device_put(inputs, device), device, size)
        _programs[key] = found  # back in as the newest
        if len(_programs) > _KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
    return found, found.on_device(job, inputs)


def run_task(task: Task, device: Device | None = None) -> Span:
    """Takes a task's drops through the pipeline, a batch at a time."""
    with using_jax_config(task.job.jax_config), explaining_failures():
        return _run_task(task, device or find_devices(task.job.device)[0])


def _run_task(task: Task, device: Device) -> Span:
    job, (compiled, inputs) = task.job, _program_for(task, device)
    link_counts, waited_s = np.zeros(len(LinkCounts._fields), np.int64), 0.0
    most = task.batch_size or job.batch_size or task.drops

    def batches() -> Iterator[tuple[Any, int]]:
        nonlocal waited_s
        first = task.start
        while (left := task.stop - first) > 0:
            found = compiled.run(task, inputs, first, min(left, most))
            link_counts[:] += found.link_counts
            waited_s += found.waited_s
            yield found.kept, found.drops
            first += found.drops

    began_s = time.perf_counter()
    kept = task.keep.joined(batches(), job)
    seconds = time.perf_counter() - began_s - waited_s
    return Span(kept, seconds, f"{job.versions()} on {device.device_kind}", link_counts)
