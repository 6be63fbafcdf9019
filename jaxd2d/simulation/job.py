"""What is to be simulated: everything that a worker needs, checked."""

import dataclasses
from typing import Any

from jaxd2d.allocators.table import Choice, Choices, by_label
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import MAX_SEED
from jaxd2d.options.spec import check_count
from jaxd2d.pytrees import Scenario, Settings
from jaxd2d.simulation.tally import MAX_BATCH

DEFAULT_ALLOCATORS = ("graph", "hypergraph")
DEFAULT_DROPS = 10_000
_DEVICES = ("auto", "cpu", "gpu", "tpu")


@dataclasses.dataclass(frozen=True)
class Job:
    """One operating point. `device` and `batch_size` say how it runs, not what comes out."""

    scenario: Scenario
    settings: Settings
    allocators: dict[str, Choice]
    seed: int
    per_drop: bool = False
    device: str = "auto"
    batch_size: int | None = None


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
