"""Runs a span of drops on one device. Local threads and cluster workers both call this."""

import contextlib
import re
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.optimal.bounded import bounded_optimum
from jaxd2d.backend.devices import CPU_BATCH, Device, find_devices, fitting_batch, switched_to
from jaxd2d.backend.target import is_portable, program
from jaxd2d.errors import InputError
from jaxd2d.simulation import pipeline
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.tally import EMPTY, Tally, whole
from jaxd2d.version import __version__

_KEPT_PROGRAMS = 64


class Span(NamedTuple):
    """The outcome of consecutive drops."""

    tally: Tally
    values: list[np.ndarray]  # per-drop values, on request
    drops_per_second: float
    least_drops: int  # fewer would take as long
    environment: str  # what computed it


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Turns the failures of a running program that a user can mend into input errors."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _is_out_of_memory(error):
            raise InputError(
                "A drop of this size does not fit in the device's memory. Use fewer links, fewer "
                "--threads or another device."
            ) from None
        if from_callback := re.search(r"^InputError: (.*)", str(error), re.MULTILINE):
            raise InputError(from_callback[1]) from None
        raise


def _batch_size(job: Job, device: Device) -> int:
    """Drops a call: on an accelerator as many as fit, or as the job has."""
    if device.platform == "cpu":
        # One program whatever the batch size, so that even its rounding is the same.
        return job.batch_size if job.batch_size and is_portable() else CPU_BATCH
    planned = 0 if job.needs_host else job.planned_drops
    needed = 1 << (max(planned, CPU_BATCH) - 1).bit_length()
    return job.batch_size or min(fitting_batch(device, pipeline.bytes_per_drop(job)), needed)


class _Program:
    """A pipeline compiled for one device, at a batch size that it has room for."""

    def __init__(self, job: Job, device: Device) -> None:
        self._shape, inputs = pipeline.split(job)
        self._inputs, self._needs_host = jax.device_put(inputs, device), job.needs_host
        self.together = device.platform != "cpu" or is_portable()
        size = _batch_size(job, device)
        self.ready = size, self._compile(size)
        if device.platform != "cpu" and not job.batch_size:
            # The guess holds for the built-in allocators; a user's may need more.
            needed_bytes = max(self.ready[1].memory_analysis().temp_size_in_bytes, 1)
            if (fitting := fitting_batch(device, needed_bytes / size)) < size:
                self.ready = fitting, self._compile(fitting)

    def _compile(self, batch_size: int) -> Any:
        static = {"shape": self._shape, "batch_size": batch_size, "together": self.together}
        jitted = program(pipeline.run_batch, not self.together, *static)
        inputs = self._with_solved(self._inputs, [], batch_size)
        return jitted.lower(inputs, np.uint32(0), np.int32(0), **static).compile()

    def _with_solved(self, inputs: pipeline.Inputs, drops: Sequence[int], size: int) -> Any:
        """The inputs of a batch, with what the host finds for these drops if it has a part."""
        if not self._needs_host:
            return inputs
        slots, settings = self._shape.slots, inputs.settings
        channel, bound = np.zeros((size, slots.links), np.int32), np.zeros(size, np.float32)
        pose = program(pipeline.pose, not self.together, "slots")
        for row, index in enumerate(drops):
            problem, start = pose(inputs, np.uint32(index), slots=slots)
            found = bounded_optimum(problem, start, settings.objective, float(settings.effort))
            channel[row], bound[row] = found
        return inputs._replace(solved=Allocation(channel, upper_bound=bound))

    def run(self, inputs: pipeline.Inputs, first: int, most: int) -> pipeline.Batch:
        """One batch from drop `first`. An accelerator's is halved while memory runs out."""
        while True:
            size, compiled = self.ready
            count = min(most, size)
            inputs = self._with_solved(
                inputs._replace(solved=None), range(first, first + count), size
            )
            try:
                return jax.device_get(compiled(inputs, np.uint32(first), np.int32(count)))
            except jax.errors.JaxRuntimeError as error:
                # A CPU holds one drop at a time, whatever the batch.
                if not (self.together and size > 1 and _is_out_of_memory(error)):
                    raise
                self.ready = size // 2, self._compile(size // 2)


_programs: dict[Any, _Program] = {}
_compiling = threading.Lock()


def _program_for(job: Job, device: Device) -> tuple[_Program, pipeline.Inputs]:
    shape, inputs = pipeline.split(job)
    key = (
        shape,
        jax.tree.structure(inputs),
        job.batch_size,
        job.needs_host,
        device.platform == "cpu" or (job.planned_drops - 1).bit_length(),
        device,
        job.switches,
        tuple(map(jax.typeof, jax.tree.leaves(inputs))),
    )
    with _compiling:
        found = _programs.pop(key, None) or _Program(job, device)
        _programs[key] = found  # back in as the newest
        if len(_programs) > _KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
    return found, jax.device_put(inputs, device)


def check_faults(job: Job, unlawful: Any, not_finite: Any) -> None:
    """Stops at results that would be wrong to count. `unlawful` has an entry per allocator."""
    for label, drops in zip(job.allocators, unlawful, strict=True):
        if drops:
            raise InputError(
                f"Allocator {label!r} broke the constraints: channels run from -1 to "
                f"{job.scenario.channels - 1}, with at most one cellular UE on each, and power "
                "shares from 0 to 1."
            )
    if not_finite:
        raise InputError(
            "Some rates are not finite. Check the powers, the noise and the path-loss function."
        )


def run_span(job: Job, start: int, stop: int, device: Device | None = None) -> Span:
    """Simulates drops `start` to `stop` - 1."""
    with switched_to(job.switches), explaining_failures():
        return _run_span(job, start, stop, device or find_devices(job.device)[0])


def _run_span(job: Job, start: int, stop: int, device: Device) -> Span:
    compiled, inputs = _program_for(job, device)
    tally, values, began_s = EMPTY, [], time.perf_counter()
    while (first := start + int(tally.drops)) < stop:
        batch = compiled.run(inputs, first, min(stop - first, job.batch_size or stop))
        check_faults(job, batch.unlawful, batch.not_finite)
        tally = tally.plus(whole(batch.tally))
        if batch.values is not None:
            values.append(np.array(batch.values[: batch.tally.drops]))
    speed = (stop - start) / (time.perf_counter() - began_s)
    versions = ", ".join(f"{lib.__name__} {lib.__version__}" for lib in (jax, jaxlib, np))
    least_drops = compiled.ready[0] if compiled.together and not job.needs_host else 1
    return Span(
        tally,
        values,
        speed,
        least_drops,
        f"jaxd2d {__version__}, {versions} on {device.device_kind}",
    )
