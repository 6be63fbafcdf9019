"""What is to be simulated: everything that a worker needs, checked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxd2d.allocators.table import Choice, Choices, allocate, by_label
from jaxd2d.backend.functions import pin
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import MAX_BATCH, MAX_SEED
from jaxd2d.options.spec import check_count
from jaxd2d.radio.draw import drop_from_gains
from jaxd2d.radio.path_loss import pinned
from jaxd2d.system.progress import notify

DEFAULT_ALLOCATORS = ("graph", "hypergraph")
DEFAULT_DROPS = 10_000
_DEVICES = ("auto", "cpu", "gpu", "tpu")


@dataclasses.dataclass(frozen=True)
class Job:
    """One operating point. The last three fields say how it runs, not what comes out."""

    scenario: Scenario
    settings: Settings
    allocators: dict[str, Choice]
    seed: int
    per_drop: bool = False
    device: str = "auto"
    batch_size: int | None = None
    planned_drops: int = DEFAULT_DROPS  # an accelerator pays for a whole batch, however few count

    def pinned(self) -> "Job":
        """The job with the user's functions as they compute now."""
        scenario, settings = self.scenario, self.settings

        def as_it_is(allocator: Any) -> Choice:
            def use() -> Any:
                drop = drop_from_gains(jnp.eye(scenario.links), scenario)
                return allocate(jax.random.key(0), drop, settings, allocator)

            return allocator if isinstance(allocator, str) else pin(allocator, use)

        return dataclasses.replace(
            self,
            scenario=scenario.replace(path_loss=pinned(scenario.path_loss)),
            allocators={label: as_it_is(each) for label, each in self.allocators.items()},
        )


def warn_of_unused(jobs: Sequence[Job]) -> None:
    """Says when an option that promises something is set, and nothing will heed it."""
    is_heeded = any(callable(a) or a in ("search", "optimal") for a in jobs[0].allocators.values())
    if not is_heeded and any(job.settings.protect_sinr_db is not None for job in jobs):
        notify("Warning: protect_sinr_db has no effect; only search and optimal protect UEs.")
    has_sigma = any(job.scenario.shadowing_sigma_db is not None for job in jobs)
    if has_sigma and all(job.scenario.shadowing == "none" for job in jobs):
        notify("Warning: shadowing_sigma_db has no effect unless shadowing is log-normal.")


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
) -> Job:
    """A job from a user's arguments."""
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
    )
