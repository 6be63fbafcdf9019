"""What is to be simulated: everything that a worker needs, checked."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxd2d.allocators.table import Choice, Choices, allocate, by_label, needs_host
from jaxd2d.backend.devices import Switches, check_platforms, current_switches, switched_to
from jaxd2d.backend.functions import pin
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import MAX_BATCH, MAX_SEED
from jaxd2d.options.spec import check_count
from jaxd2d.radio.draw import drop_from_gains, size_of, slots_for
from jaxd2d.radio.path_loss import pinned
from jaxd2d.system.progress import notify

DEFAULT_ALLOCATORS = ("graph", "hypergraph")
DEFAULT_DROPS = 10_000
_OPTIMAL_S = 0.1, 15.0  # a drop, on one core
_LONG_S = 1200
_DEVICES = ("auto", "cpu", "gpu", "tpu")


@dataclasses.dataclass(frozen=True)
class Job:
    """One operating point. The fields from `device` on say how it runs, not what comes out."""

    scenario: Scenario
    settings: Settings
    allocators: dict[str, Choice]
    seed: int
    per_drop: bool = False
    device: str = "auto"
    batch_size: int | None = None
    planned_drops: int = DEFAULT_DROPS  # an accelerator pays for a whole batch, however few count
    threads: int | None = None
    switches: Switches = dataclasses.field(default_factory=current_switches)

    @property
    def needs_host(self) -> bool:
        """Whether it has `optimal` at a size that is solved on the host, in seconds a drop."""
        return needs_host(self.allocators.values(), self.scenario.links)

    @property
    def functions(self) -> list[Any]:
        """The user's own, among the path loss and the allocators."""
        return list(filter(callable, (self.scenario.path_loss, *self.allocators.values())))

    def with_functions(self, change: Callable[[Any], Any]) -> "Job":
        """The job with `change` applied to each of the user's functions."""

        def changed(choice: Any) -> Any:
            return change(choice) if callable(choice) else choice

        return dataclasses.replace(
            self,
            scenario=self.scenario.replace(path_loss=changed(self.scenario.path_loss)),
            allocators={label: changed(each) for label, each in self.allocators.items()},
        )

    def pinned(self, known: dict[Any, Any] | None = None) -> "Job":
        """The job with the user's functions as they compute now. `known` spares tracing twice."""
        if not self.functions:
            return self
        size, settings, pins = size_of(self.scenario), self.settings, {} if known is None else known

        def pinned_allocator(allocator: Any) -> Any:
            def example() -> Any:
                links = self.scenario.links
                return jax.random.key(0, impl="threefry2x32"), drop_from_gains(
                    jnp.eye(links), self.scenario.replace(path_loss="m2135")
                )

            use = functools.partial(allocate, allocator=allocator)
            return pin(allocator, use, *jax.eval_shape(example), settings, free_numbers=True)

        def as_it_is(function: Any) -> Any:
            is_loss, links = function is self.scenario.path_loss, slots_for(size).links
            key = id(function), links if is_loss else (size, jax.tree.structure(settings))
            if key not in pins:
                pins[key] = pinned(function, links) if is_loss else pinned_allocator(function)
            return pins[key]

        with switched_to(self.switches):
            return self.with_functions(as_it_is)


def warn_of_unused(jobs: Sequence[Job]) -> None:
    """Says when an option that promises something is set, and nothing will heed it."""
    is_heeded = any(callable(a) or a in ("search", "optimal") for a in jobs[0].allocators.values())
    if not is_heeded and any(job.settings.protect_sinr_db is not None for job in jobs):
        notify("Warning: protect_sinr_db has no effect; only search and optimal protect UEs.")
    has_fplinq = any(callable(a) or a == "fplinq" for a in jobs[0].allocators.values())
    if not has_fplinq and any(job.settings.fplinq_rounds != Settings.fplinq_rounds for job in jobs):
        notify("Warning: fplinq_rounds has no effect without the allocator fplinq.")
    if all(job.scenario.noise_dbm is not None for job in jobs):
        for name in "bandwidth_mhz", "noise_figure_db", "noise_band":
            if any(getattr(job.scenario, name) != getattr(Scenario, name) for job in jobs):
                notify(f"Warning: {name} has no effect while noise_dbm is set, as a preset may do.")
    has_sigma = any(job.scenario.shadowing_sigma_db is not None for job in jobs)
    if has_sigma and all(job.scenario.shadowing == "none" for job in jobs):
        notify("Warning: shadowing_sigma_db has no effect unless shadowing is log-normal.")


def warn_of_slow(work: Iterable[tuple[Job, int]], threads: int) -> None:
    """Says beforehand how long `optimal` will take on so many drops of each job, if long."""
    efforts = [(drops, job.settings.effort) for job, drops in work if job.needs_host]
    count = sum(drops for drops, _ in efforts)
    least_s = count * _OPTIMAL_S[0] / threads
    most_s = sum(drops * max(effort, 1) for drops, effort in efforts) * _OPTIMAL_S[1] / threads
    if most_s > _LONG_S:
        least, most = (datetime.timedelta(seconds=round(each)) for each in (least_s, most_s))
        notify(
            f"optimal will take between {least} and {most} for {count:,} drops "
            f"on {threads} thread(s), the longer for many pairs to a channel. Its differences from "
            "other allocators are paired, so a few dozen drops often do."
        )


def _group(name: str, value: Any, group: type) -> Any:
    if value is not None and not isinstance(value, group):
        raise InputError(f"{name} must be a jaxd2d.{group.__name__}, not {type(value).__name__}.")
    return group() if value is None else value


def make_job(
    scenario: Scenario | None,
    settings: Settings | None,
    allocators: Choices,
    seed: int | str,
    per_drop: bool = False,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
) -> Job:
    """A job from a user's arguments."""
    check_platforms()
    if device not in _DEVICES:
        raise unknown_name("device", device, _DEVICES)
    return Job(
        _group("scenario", scenario, Scenario),
        _group("settings", settings, Settings),
        by_label(allocators),
        check_count("seed", seed, 0, MAX_SEED),
        bool(per_drop),
        device,
        None if batch_size is None else check_count("batch_size", batch_size, 1, MAX_BATCH),
        threads=None if threads is None else check_count("threads", threads, 1, 2**16),
    )
