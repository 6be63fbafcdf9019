"""Allocate, control power, check, score: what every entry point does with one drop."""

import dataclasses
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.decision import decide, no_bound, padding_for
from jaxd2d.allocators.table import Allocator
from jaxd2d.errors import InputError
from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.kernel import kernel_or_plain
from jaxd2d.options.groups import changed
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import name_of
from jaxd2d.radio.constraints import breaks_constraints
from jaxd2d.radio.draw import Drawn, size_of
from jaxd2d.radio.drop import Drop, PaddedSize, Size, with_padding
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.placement import Positions, place
from jaxd2d.radio.powers import drop_at_full_power
from jaxd2d.radio.randomness import key_words
from jaxd2d.radio.sparse import sparse_drop
from jaxd2d.sim.metric import Metric
from jaxd2d.sim.scored import Scored, scored


class Fault(IntEnum):
    """What is wrong with an outcome, as the compiled program reports it."""

    NONE = 0
    CONSTRAINTS = 1
    RATE = 2
    BOUND = 3
    METRIC = 4  # and on, for each of the user's metrics


class Outcome(NamedTuple):
    """What came of one allocator on one drop or episode. The arrays over links are padded."""

    allocation: Any  # as it was decided; None for an episode
    scored: Scored  # with at least the channels, power shares and rates
    values: Float[Array, " metrics"]  # the built-in ones that were asked for, then the user's
    fault: Array
    served: Array  # the share of the slots in which each link is


def padding_of(scenario: Scenario, allocators: Sequence[Allocator]) -> PaddedSize:
    """The lengths of a scenario's arrays."""
    return padding_for(size_of(scenario), scenario.is_selective, allocators, scenario.cells)


def holding(scenario: Scenario, settings: Settings) -> np.int32 | None:
    """A trial's `reallocate_every`."""
    every = min(settings.reallocate_every, scenario.slots)
    return np.int32(every) if every > 1 else None


def given(gains: PathGains, padded: PaddedSize) -> Drawn:
    """Gains that are made already, in the form of drawn ones."""

    def pad(gain: Array) -> Array:
        return with_padding(jnp.asarray(gain, float), padded.links, padded.channel_gains)

    return Drawn(jax.tree.map(pad, gains))


@kernel_or_plain
def _measured(
    drop: Drop,
    allocation: Allocation,
    settings: Settings,
    *,
    metrics: tuple[Metric, ...],
    whole: bool,
) -> tuple[Scored, Array, Array]:
    final = scored(drop, allocation)
    values = jnp.array([each(drop, final, settings) for each in metrics], jnp.float32)
    fault = int32(~jnp.isfinite(final.rate).all()) * Fault.RATE.value
    if not whole:  # a kernel works out all that it returns, wanted or not
        final = final._replace(**dict.fromkeys({*final.PARTS} - {"channel", "power_share", "rate"}))
    return final, values, fault


@dataclasses.dataclass(frozen=True)
class Trial:
    """One drop from any source, with all that is needed to allocate and score it."""

    key: PRNGKeyArray
    drawn: Drawn
    scenario: Scenario  # which has its own size, if the user's functions need it
    settings: Settings
    size: Size
    padded: PaddedSize
    allocators: Sequence[Allocator]
    metrics: Sequence[Metric] = ()  # the user's
    solved: Sequence[Allocation | None] | None = None  # by each allocator, on the host
    radio: Scenario | None = None  # that the gains were drawn from, unless they were given
    reallocate_every: Any = None  # which may be traced; None if no allocation is held
    pulse: Array | None = None  # the token of a `Pulse`, which a long episode reports to

    @property
    def slots(self) -> int:
        """The length of the episode that this drop starts."""
        return self.scenario.slots

    def at(self, options: dict[str, Any]) -> Self:
        """The same gains under other thresholds or powers."""
        scenario, settings = changed(options, self.scenario, self.settings)
        return dataclasses.replace(self, scenario=scenario, settings=settings)

    def positions(self) -> Positions:
        """Where the devices of a random drop stand. The scenario must have its size."""
        words, scenario = key_words(self.key), self.scenario
        return self.drawn.positions or place(words, scenario, size_of(scenario), scenario.links)

    def whole_drop(self) -> Drop:
        """The received powers, padded."""
        return drop_at_full_power(self.drawn.gains, self.scenario, self.size, self.padded)

    def drop(self) -> Drop:
        """As much of those as it takes to allocate and to score."""
        if self.drawn.by_cell is None:
            return self.whole_drop()
        return sparse_drop(self.drawn.by_cell, self.scenario, self.size, self.padded)

    def outcomes(self, built_in: Sequence[Metric] = ()) -> list[Outcome]:
        """Each allocator's on this one drop, with these built-in metrics."""
        drop, solved = self.drop(), self.solved or [None] * len(self.allocators)
        return [
            self.outcome(drop, each, self.allocation(drop, each, found), built_in)
            for each, found in zip(self.allocators, solved, strict=True)
        ]

    def allocation(
        self, drop: Drop, allocator: Allocator, solved: Any = None, turn: Array | None = None
    ) -> Allocation:
        """An allocator's channels on `drop()`, and their powers."""
        unpadded = size_of(self.scenario)
        return decide(self.key, drop, self.settings, allocator, unpadded, solved, turn)

    def outcome(
        self, drop: Drop, allocator: Allocator, allocation: Allocation, built_in: Sequence[Metric]
    ) -> Outcome:
        """Checks and scores an allocation on `drop()`."""
        settings, unpadded = self.settings, size_of(self.scenario)
        final, values, fault = _measured(
            drop, allocation, settings, metrics=tuple(built_in), whole=bool(self.metrics)
        )
        if allocation.upper_bound is not None:
            is_unproven = (fault == 0) & ~jnp.isfinite(allocation.upper_bound)
            fault = jnp.where(is_unproven, Fault.BOUND.value, fault)
        if self.metrics:
            whole = self.whole_drop().trimmed(unpadded)
            seen = whole, final.without_padding(self.scenario.links), settings
            own = jnp.stack([each(*seen) for each in self.metrics])
            is_finite, values = jnp.isfinite(own), jnp.concatenate([values, own])
            first = Fault.METRIC.value + int32(jnp.argmin(is_finite))
            fault = jnp.where((fault > 0) | is_finite.all(), fault, first)
        if allocator.is_own:  # the tests vouch for the others
            is_broken = breaks_constraints(drop, allocation.channel, allocation.power_share)
            fault = jnp.where(is_broken, Fault.CONSTRAINTS.value, fault)
        return Outcome(allocation, final, values, fault, final.is_sending)


def outcome_error(
    fault: int, label: str, metrics: Sequence[Metric], scenario: Scenario, drop: str
) -> InputError:
    """The error for a fault of the allocator with this label on a drop, such as "drop 3"."""
    if fault == Fault.CONSTRAINTS:
        ue = "cellular UE" if scenario.cells == 1 else "UE of a cell"
        return InputError(
            f"Allocator {label!r} broke the constraints on {drop}: channels run from -1 to "
            f"{scenario.channels - 1}, with at most one {ue} on each, and power shares from 0 to 1."
        )
    if fault == Fault.BOUND:
        return no_bound(label, drop)
    if fault == Fault.RATE:
        own = " and ".join(map(name_of, filter(callable, scenario.path_losses.values())))
        return InputError(
            f"Some rates are not finite on {drop}. Check the powers, the noise and "
            f"{own or 'the path loss'}."
        )
    return InputError(
        f"The metric {metrics[fault - Fault.METRIC].name} is NaN or infinite on {drop}, under the "
        f"allocator {label!r}. It must be finite in float32 on every drop, also where no link is "
        "served."
    )
