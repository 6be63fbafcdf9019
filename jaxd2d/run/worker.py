"""Runs a task's drops on one device. Local threads and cluster workers both call this."""

import collections
import contextlib
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from operator import itemgetter
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.stages import Compiled

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.policies import solved_on_host
from jaxd2d.host.process import with_room_for_frames
from jaxd2d.kernels.batching import cpu_batch_size, fitting_size, halved, working_bytes
from jaxd2d.kernels.devices import (
    Device,
    explaining_failures,
    find_devices,
    is_out_of_memory,
    using_jax_config,
)
from jaxd2d.kernels.pulse import Pulse
from jaxd2d.kernels.target import program, works_in_step
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.run import batch as batches
from jaxd2d.run.batch import Batch, Collector, Counts, Inputs, Rows, Sums
from jaxd2d.run.job import Job
from jaxd2d.run.memory import room_for
from jaxd2d.run.tally import Tally

_KEPT_PROGRAMS = 64
_SMALL_GAIN_BYTES = 2**17
# A card runs one batch at a time, while its other thread prepares the next or takes in the last.
_turns: dict[Device, threading.Lock] = collections.defaultdict(threading.Lock)


class Task(NamedTuple):
    """Drops `start` to `stop` - 1 of a job with traced functions, and what to keep of them."""

    job: Job
    collector: Collector
    start: int
    stop: int
    arguments: tuple[object, ...] = ()  # for the collector
    batch_size: int | None = None  # on a card
    pulse: Pulse | None = None  # for long episodes, in this process
    keeps_values: bool = False  # whether its rows are the tallied `[drop, allocator, metric]`

    @property
    def drops(self) -> int:
        """How many it has."""
        return self.stop - self.start

    def first(self, drops: int) -> Self:
        """The task for no more than so many of its drops."""
        return self._replace(stop=min(self.start + drops, self.stop))


class Chunk(NamedTuple):
    """What came of a task."""

    drops: int
    rows: Rows
    tally: Tally | None
    link_counts: np.ndarray  # as in `LinkCounts`
    seconds: float  # apart from compiling, and from waiting for a card
    environment: str  # what computed it


class _Compiled(NamedTuple):
    """The two programs of a batch. What passes between them stays on the device."""

    run_batch: Compiled
    add_up: Compiled

    def __call__(self, inputs: Inputs, batch: Batch) -> tuple[Rows, Counts, Sums]:
        rows, counts = self.run_batch(inputs, batch)
        return rows, counts, self.add_up(counts, batch.drops)


class _Program:
    """A job's program compiled for one device, at a batch size that it has room for."""

    def __init__(self, task: Task, inputs: Inputs, device: Device, size: int) -> None:
        job = task.job
        self._collector, self._inputs, self._device = task.collector, inputs, device
        self._gain_shapes = job.read_gains and shapes_of(job.scenario)
        self._is_hosted = [x.needs_host(job.links_a_run) for x in inputs.model.allocators]
        self._last: tuple[Callable[[], Job | None], Inputs] = weakref.ref(job), inputs
        self._runs, self._token = job.runs, task.pulse.token if task.pulse else None
        self.in_step = works_in_step(device)
        self.ready = size, self._compile(size)
        # The size rests on a guess at the built-in allocators' memory. Other stages may need more.
        is_guessed = self.in_step and not job.batch_size
        if is_guessed and (fitting := fitting_size(size, self.ready[1].run_batch, device)) < size:
            self.ready = fitting, self._compile(fitting)
        # Asking takes 15 MB itself, so a program that is surely small is not asked.
        is_asked = (job.functions or job.gain_bytes > _SMALL_GAIN_BYTES) and not self.in_step
        self._bytes = working_bytes(self.ready[1].run_batch) if is_asked else 0

    def _turn(self) -> contextlib.AbstractContextManager[object]:
        return _turns[self._device] if self.in_step else room_for(self._bytes)

    @with_room_for_frames
    def _compile(self, size: int) -> _Compiled:
        gains = self._gain_shapes and PathGains._make(
            shape and jax.ShapeDtypeStruct((size, *shape), np.float32)
            for shape in self._gain_shapes
        )
        batch = Batch(np.uint32(0), np.int32(0), gains, pulse=self._token)
        batch = self._with_solved(self._inputs, batch, size)
        static = {"collector": self._collector, "batch_size": size}
        jitted = program(batches.run_batch, not self.in_step, *static)
        run_batch = jitted.lower(self._inputs, batch, **static).compile()
        _, counts = run_batch.out_info
        add_up = program(batches.add_up, not self.in_step).lower(counts, batch.drops)
        return _Compiled(run_batch, add_up.compile())

    def _with_solved(self, inputs: Inputs, batch: Batch, size: int) -> Batch:
        """The batch with the host's allocations, if the host has a part."""
        if not any(self._is_hosted):
            return batch
        model, first_memories = inputs.model, program(batches.first_memories, not self.in_step)
        rows, shape = (size, self._runs) if self._runs > 1 else (size,), model.source.shape
        links = (shape.of_cell if self._runs > 1 else shape).links
        blank = np.zeros((*rows, links), np.int32), None, None, None, np.zeros(rows, np.float32)
        solved = tuple(
            jax.tree.map(np.copy, Allocation._make(blank)) if is_hosted else None
            for is_hosted in self._is_hosted
        )
        for row in range(batch.drops):
            drop, gains = batch.first + np.uint32(row), jax.tree.map(itemgetter(row), batch.gains)
            problems = first_memories(inputs, drop, gains)
            for allocator, problem, answers in zip(model.allocators, problems, solved, strict=True):
                if answers:
                    answer = solved_on_host(allocator, problem, model.settings)
                    answers.channel[row], answers.upper_bound[row] = (
                        answer.channel,
                        answer.upper_bound,
                    )
        return batch._replace(solved=solved)

    def on_device(self, job: Job, inputs: Inputs) -> Inputs:
        """Moving a job's many numbers takes milliseconds, so those of the last one stay."""
        last_job, moved = self._last
        if last_job() is not job:
            moved = jax.device_put(inputs._replace(arguments=()), self._device)
            self._last = weakref.ref(job), moved
        return moved._replace(arguments=jax.device_put(inputs.arguments, self._device))

    def run(
        self, task: Task, inputs: Inputs, first: int, most: int
    ) -> tuple[Rows, Sums, int, float]:
        """One checked batch of up to `most` drops, how many it has, and the seconds it waited.

        A card's batch is halved while memory runs out.
        """
        job, waited_s = task.job, 0.0
        while True:
            size, compiled = self.ready
            drops = min(most, size)
            batch = self._with_solved(inputs, batches.batch_of(job, first, drops, size), size)
            batch = batch._replace(pulse=task.pulse.token if task.pulse else None)
            asked_s = time.perf_counter()
            try:
                if self.in_step:  # while the batch before it runs
                    batch = jax.device_put(batch, self._device)
                with self._turn():
                    waited_s += time.perf_counter() - asked_s
                    rows, counts, sums = jax.block_until_ready(compiled(inputs, batch))
                rows, sums = jax.device_get((counts.values if task.keeps_values else rows, sums))
            except jax.errors.JaxRuntimeError as error:
                # A CPU holds one drop at a time, whatever the batch.
                if not (self.in_step and size > 1 and is_out_of_memory(error)):
                    raise
                with _compiling:
                    if self.ready[0] == size:  # or the card's other thread has done it
                        self.ready = halved(size), self._compile(halved(size))
                waited_s += time.perf_counter() - asked_s
                continue
            batches.check(sums, job, first)
            return rows, sums, drops, waited_s


_programs: dict[Hashable, _Program] = {}
_compiling = threading.Lock()


def _program_for(task: Task, device: Device) -> tuple[_Program, Inputs]:
    job, collector, in_step = task.job, task.collector, works_in_step(device)
    inputs = batches.inputs_of(job, collector, task.arguments)
    asked = task.batch_size if in_step else None
    key = batches.program_key(job, collector, inputs), device, in_step, asked, not task.pulse
    with _compiling:
        if (compiled := _programs.pop(key, None)) is None:
            passing_bytes = batches.passing_bytes(job, collector)
            size = asked or cpu_batch_size(job.scenario.links, len(job.allocators), passing_bytes)
            compiled = _Program(task, jax.device_put(inputs, device), device, size)
        _programs[key] = compiled  # back in as the newest
        if len(_programs) > _KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
    return compiled, compiled.on_device(job, inputs)


def joined_rows(parts: list[Rows]) -> Rows:
    """Those of several batches or chunks, one after another."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def run_task(task: Task, device: Device | None = None) -> Chunk:
    """Takes a task's drops through its program, a batch at a time."""
    job = task.job
    with using_jax_config(job.jax_config), explaining_failures():
        device = device or find_devices(job.device)[0]
        compiled, inputs = _program_for(task, device)
        first, most = task.start, task.batch_size or job.batch_size or task.drops
        began_s, rows, sums = time.perf_counter(), [], None
        while first < task.stop:
            asked = min(task.stop - first, most)
            kept, of_batch, drops, waited_s = compiled.run(task, inputs, first, asked)
            rows.append(jax.tree.map(lambda array, n=drops: np.array(array[:n]), kept))
            more = of_batch.totals, of_batch.link_counts
            sums = jax.tree.map(np.add, sums, more) if sums else jax.tree.map(np.int64, more)
            first, began_s = first + drops, began_s + waited_s
    assert sums
    totals, link_counts = sums
    return Chunk(
        task.drops,
        joined_rows(rows) if rows[1:] else rows[0],
        totals and totals.as_tally(task.drops),
        link_counts,
        time.perf_counter() - began_s,
        f"{job.versions()} on {device.device_kind}",
    )
