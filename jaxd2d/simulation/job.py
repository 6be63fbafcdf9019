"""What is to be simulated: everything that a worker needs, checked."""

import dataclasses
import functools
from collections.abc import Callable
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
from jaxd2d.radio.fading import shapes_of
from jaxd2d.radio.path_loss import pinned

DEFAULT_ALLOCATORS = ("graph", "hypergraph")
DEFAULT_DROPS = 10_000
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
    def has_bound(self) -> bool:
        """Whether the bound of `optimal` holds: it is for full power and known gains."""
        return self.settings.power_control == "none" and self.scenario.csi == "perfect"

    @property
    def functions(self) -> list[Any]:
        """The user's own, among the path losses and the allocators."""
        return list(
            filter(callable, (*self.scenario.path_losses.values(), *self.allocators.values()))
        )

    def with_functions(self, change: Callable[[Any], Any]) -> "Job":
        """The job with `change` applied to each of the user's functions."""
        return dataclasses.replace(
            self,
            scenario=self.scenario.with_own_path_losses(change),
            allocators={k: change(v) if callable(v) else v for k, v in self.allocators.items()},
        )

    def pinned(self, known: dict[Any, Any] | None = None) -> "Job":
        """The job with the user's functions as they compute now. `known` spares tracing twice."""
        if not self.functions:
            return self
        size, settings, pins = size_of(self.scenario), self.settings, {} if known is None else known
        shapes = shapes_of(self.scenario)

        def pinned_allocator(allocator: Any) -> Any:
            def example() -> Any:
                true, known = jnp.zeros(shapes.true), shapes.known and jnp.zeros(shapes.known)
                key = jax.random.key(0, impl="threefry2x32")
                return key, drop_from_gains(true, self.scenario, known)

            use = functools.partial(allocate, allocator=allocator)
            return pin(allocator, use, *jax.eval_shape(example), settings, free_numbers=True)

        def as_it_is(function: Any) -> Any:
            is_loss = any(function is each for each in self.scenario.path_losses.values())
            links = slots_for(size).links
            key = id(function), links if is_loss else (size, shapes, jax.tree.structure(settings))
            if key not in pins:
                pins[key] = pinned(function, links) if is_loss else pinned_allocator(function)
            return pins[key]

        with switched_to(self.switches):
            return self.with_functions(as_it_is)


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
