"""Keeps each drop's allocation link by link, and on request the drop itself."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jaxtyping import Array

from jaxd2d.allocators.allocation import Allocation, resized
from jaxd2d.options.scenario import SIZES
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.shape import Shape
from jaxd2d.radio.source import PaddedSource
from jaxd2d.run.batch import Collector, Rows
from jaxd2d.run.driver import DropRange, run
from jaxd2d.run.job import Job
from jaxd2d.sim.episode import play
from jaxd2d.sim.step import Model, Score, State

_BYTES_A_LINK = 32


class Allocated(NamedTuple):
    """What some drops were given. Each array starts with the drop axis and any slot axis."""

    channel: Array
    rate: Array
    power_share: Array | None
    order: Array | None
    monodegree_bound: Array | None
    upper_bound: Array | None
    bound_gap: Array | None


class Labelled(NamedTuple):
    """Some drops, with what they were given."""

    gains: PathGains
    positions: Positions
    full_power_mw: Array | None  # under an open loop
    allocated: Allocated


def _allocated(
    model: Model[PaddedSource], _: State, allocation: Allocation, score: Score
) -> Allocated:
    assert score.outcome
    links = model.plain_size.links
    allocation = resized(allocation, links)
    return Allocated(
        allocation.channel,
        score.rate[:links],
        None if allocation.power_share is None else score.outcome.power_share[:links],
        allocation.order,
        allocation.monodegree_bound,
        allocation.upper_bound,
        None if allocation.upper_bound is None else score.values[0],
    )


def _labelled(
    model: Model[PaddedSource], state: State, allocation: Allocation, score: Score
) -> Labelled:
    source, radio, size = model.source, state.radio, model.plain_size
    full_mw = source.links(radio).full_power_mw if source.scenario.is_open_loop else None
    gains, full_mw = jax.tree.map(Shape.exact(size, True).fitted, (radio.gains, full_mw))
    positions = Positions(
        *(end_m[: size.links] for end_m in source.positions(state.episode_key, radio))
    )
    return Labelled(gains, positions, full_mw, _allocated(model, state, allocation, score))


@dataclasses.dataclass(frozen=True)
class _EachSlot:
    """Gives a row for each slot of a job's one allocator."""

    row_of: Callable[[Model[PaddedSource], State, Allocation, Score], Rows]
    slots: int

    def __call__(
        self, model: Model[PaddedSource], state: State, pulse: Array | None
    ) -> tuple[Rows, list[Score]]:
        model = dataclasses.replace(model, slots=self.slots) if self.slots > 1 else model

        def row_of(state: State, allocations: list[Allocation], scores: list[Score]) -> Rows:
            return self.row_of(model, state, allocations[0], scores[0])

        scores, rows = play(model, state, row_of, pulse)
        return rows, scores


def link_rows(job: Job, with_drops: bool = False) -> Collector:
    """Collects `Allocated`, or `Labelled` if `with_drops`."""
    slots, slot_bytes = job.scenario.slots, _BYTES_A_LINK * job.scenario.links
    return Collector(
        _EachSlot(_labelled if with_drops else _allocated, slots),
        metrics=("bound_gap",),
        options=SIZES,
        keeps_outcomes=True,
        row_bytes=slots * (slot_bytes + (job.gain_bytes if with_drops else 0)),
    )


def rows_of(job: Job, drops: int, progress: bool, with_drops: bool = False) -> Iterator[Rows]:
    """The `link_rows` of a ready job's first drops, a few at a time and in fixed memory."""
    request = DropRange(job, link_rows(job, with_drops), 0, drops)
    with contextlib.closing(run([request], progress)) as chunks:
        yield from (chunk.rows for _, chunk in chunks)
