"""Keeps each drop's allocation, link by link."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxd2d.allocators.decision import resized
from jaxd2d.radio.draw import size_of
from jaxd2d.radio.drop import without_padding
from jaxd2d.run.batch import Keep, gain_bytes
from jaxd2d.run.episode import play
from jaxd2d.run.job import Job
from jaxd2d.run.stages import Outcome, Trial
from jaxd2d.sim.built_in_metrics import BUILT_IN

_BYTES_A_LINK = 32


class Allocated(NamedTuple):
    """What some drops were given. Each array starts with the drop axis and any slot axis."""

    channel: Any
    rate: Any
    power_share: Any
    order: Any
    monodegree_bound: Any
    upper_bound: Any
    bound_gap: Any


@dataclasses.dataclass(frozen=True)
class Allocations(Keep):
    """Gives what a job's one allocator decided, as `Allocated`."""

    def of_slot(self, trial: Trial, outcomes: list[Outcome]) -> Any:
        """On the device: the row of a drop, or of one slot of its episode."""
        (outcome,), links = outcomes, trial.scenario.links
        found, final = resized(outcome.allocation, links), outcome.scored.without_padding(links)
        return Allocated(
            found.channel,
            final.rate,
            None if found.power_share is None else final.power_share,
            found.order,
            found.monodegree_bound,
            found.upper_bound,
            None if found.upper_bound is None else outcome.values[0],
        )

    def of_drop(self, trial: Trial, *_: Any) -> tuple[Any, Sequence[Outcome]]:
        outcomes, row = play(trial, [BUILT_IN["bound_gap"]], self.of_slot)
        return row, outcomes

    def host_bytes(self, job: Job) -> int:
        return super().host_bytes(job) + _BYTES_A_LINK * job.scenario.links * job.scenario.slots


@dataclasses.dataclass(frozen=True)
class LabelledDrops(Allocations):
    """Gives the drops themselves too, as (`PathGains`, positions, full powers, `Allocated`)."""

    def of_slot(self, trial: Trial, outcomes: list[Outcome]) -> Any:
        scenario, drawn, links = trial.scenario, trial.drawn, trial.scenario.links
        cut = functools.partial(without_padding, size=size_of(scenario))
        positions = jax.tree.map(lambda each: each[:links], trial.positions())
        full_mw = trial.drop().full_power_mw if scenario.is_open_loop else None
        gains, full_mw = jax.tree.map(cut, (drawn.gains, full_mw))
        return gains, positions, full_mw, super().of_slot(trial, outcomes)

    def host_bytes(self, job: Job) -> int:
        return super().host_bytes(job) + gain_bytes(job.scenario) * job.scenario.slots
