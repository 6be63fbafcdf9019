"""One slot of the simulation.

A drop is one step, an episode is many, and an environment has its user's loop around it:

    state = start(model, first_slot(model.source, key))
    allocations, state = decide(model, state)
    state, scores = step(model, state, allocations)
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators import policies
from jaxd2d.allocators.allocation import Allocation, Outcome
from jaxd2d.allocators.policies import Memory, Policy, Situation
from jaxd2d.allocators.table import OBJECTIVE, Allocator
from jaxd2d.kernels.arrays import Count, int32
from jaxd2d.kernels.kernel import kernel_or_plain
from jaxd2d.options.scenario import SIZES, Scenario
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.plugins.pytrees import as_arguments, options_read
from jaxd2d.radio.drop import STATIC
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.faults import Fault, first_fault
from jaxd2d.radio.network import Links
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import KeyWords, key_words, slot_key, typed_key
from jaxd2d.radio.shape import Size
from jaxd2d.radio.source import PaddedSource, Radio, Source
from jaxd2d.sim.built_in_metrics import BUILT_IN, SlotService
from jaxd2d.sim.metric import Metric

AnySource = TypeVar("AnySource", bound=Source, covariant=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model(Generic[AnySource]):
    """All that a program reads, and no more. Models that differ only in their leaves share one."""

    source: AnySource
    settings: Settings
    allocators: tuple[Allocator, ...] = ()  # which all meet the same radio
    metrics: tuple[Metric, ...] = ()  # the user's
    built_in_metrics: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    slots: Count | None = None  # of an episode; None for a single drop
    held_slots: Count | None = None  # for which an allocation is kept, if more than one
    is_fair: bool = dataclasses.field(default=False, metadata=STATIC)
    # Whether each score has its `Outcome`. A kernel works out all that it returns, wanted or not.
    keeps_outcomes: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def plain_size(self) -> Size:
        """The size in plain ints, for a model that was made to read it."""
        return Size.of(self.source.scenario)

    def at(self: "Model[PaddedSource]", options: Mapping[str, object]) -> "Model[PaddedSource]":
        """The model under other thresholds or powers."""
        of_scenario = {name: options[name] for name in options.keys() & Scenario.specs()}
        of_settings = {name: options[name] for name in options.keys() - of_scenario.keys()}
        scenario, settings = self.source.scenario, self.settings.unchecked(**of_settings)
        source = dataclasses.replace(self.source, scenario=scenario.unchecked(**of_scenario))
        return dataclasses.replace(self, source=source, settings=settings)


def model_of(
    scenario: Scenario,
    settings: Settings,
    allocators: Sequence[Allocator],
    metrics: Sequence[Metric] = (),
    built_in_metrics: Sequence[str] = (),
    *,
    is_drawn: bool = True,
    is_differentiable: bool = False,
    keeps_outcomes: bool = False,
    also_read: Collection[str] = (),
) -> Model[PaddedSource]:
    """The model of a run whose functions are traced. `also_read` are the caller's options."""
    is_episode, read = scenario.slots > 1, {*also_read}
    if metrics or any(allocator.is_plugin for allocator in allocators):  # which see no padding
        read.update(SIZES)
    source = PaddedSource.of(
        scenario,
        policies.shape_for(Size.of(scenario), scenario.is_selective, allocators, scenario.cells),
        is_drawn=is_drawn,
        is_episode=is_episode,
        by_cell=runs_of(scenario.cells, settings) > 1,
        is_differentiable=is_differentiable,
        also_read=read,
    )
    read |= policies.settings_read(allocators, settings, scenario.links, scenario.cells)
    read.update(*(BUILT_IN[name].options for name in built_in_metrics))
    read.update(*(options_read(metric.function, 2) for metric in metrics))
    is_fair = is_episode and settings.fairness_window is not None and "link_weights" in read
    read.update(["fairness_window"] if is_fair else ())
    held_slots = min(settings.reallocate_every, scenario.slots)
    return Model(
        source,
        as_arguments(settings).only(read),
        tuple(allocators),
        tuple(metrics),
        tuple(built_in_metrics),
        np.int32(scenario.slots) if is_episode else None,
        np.int32(held_slots) if held_slots > 1 else None,
        is_fair,
        keeps_outcomes or bool(metrics),
    )


class State(NamedTuple):
    """Where an episode stands. It has only the present slot, so its size is that of any other."""

    time: Count  # in slots, from 0
    episode_key: KeyWords
    radio: Radio
    memories: tuple[Memory, ...] = ()  # of each allocator's policy
    last_rates: tuple[Array, ...] = ()  # that each allocator's links had, in an episode

    @property
    def key(self) -> PRNGKeyArray:
        """The key that an allocator gets in this slot. In the first, it is the episode's."""
        if isinstance(self.time, int) and self.time == 0:
            return typed_key(self.episode_key)
        later = key_words(slot_key(self.episode_key, self.time))
        return typed_key(jnp.where(self.time == 0, self.episode_key, later))


class Score(NamedTuple):
    """What came of one allocator, in a slot or on average over an episode. Arrays are padded."""

    rate: Float[Array, " links"]
    served: Array  # whether each link is, or in which share of the slots
    values: Float[Array, " metrics"]  # the built-in ones, and then the user's
    fault: Array
    outcome: Outcome | None = None


def _policies(model: Model[PaddedSource]) -> list[Policy]:
    """Each allocator within the wrappers that the options call for."""
    size = model.plain_size if "pairs" in vars(model.source.scenario) else None
    shape, is_episode, held_slots = model.source.shape, model.slots is not None, model.held_slots

    def wrapped(allocator: Allocator) -> Policy:
        policy = policies.policy_of(allocator, model.settings, shape, size, is_episode)
        if held_slots is not None:
            policy = policies.held(policy, held_slots)
        if model.is_fair:
            policy = policies.fair(
                policy, 1 if held_slots is None else held_slots, size and size.links
            )
        return policy

    return list(map(wrapped, model.allocators))


def first_slot(
    source: Source, key: PRNGKeyArray, given: PathGains | Positions | None = None
) -> State:
    """The drop that has this key: random, at the `given` positions, or with the `given` gains."""
    words = key_words(key)
    return State(0, words, source.first(words, given))


def start(model: Model[PaddedSource], state: State) -> State:
    """A `first_slot` with what each policy remembers before it has decided."""
    links = model.source.links(state.radio)
    now = Situation(state.key, links, model.settings)
    memories = tuple(policy.init(now) for policy in _policies(model))
    no_rates = () if model.slots is None else (jnp.zeros_like(links.signal_mw),) * len(memories)
    return state._replace(memories=memories, last_rates=no_rates)


def decide(model: Model[PaddedSource], state: State) -> tuple[list[Allocation], State]:
    """Each policy's allocation for the present slot, and the state with what they remember."""
    now = Situation(state.key, model.source.links(state.radio), model.settings, state.time)
    last_rates = state.last_rates or (None,) * len(state.memories)
    decisions = [
        policy.decide(now._replace(last_rate=last_rate), memory)
        for policy, memory, last_rate in zip(
            _policies(model), state.memories, last_rates, strict=True
        )
    ]
    memories = tuple(memory for _, memory in decisions)
    return [allocation for allocation, _ in decisions], state._replace(memories=memories)


@kernel_or_plain
def _scored(
    links: Links,
    allocation: Allocation,
    settings: Settings,
    *,
    metrics: tuple[str, ...],
    keeps_outcome: bool,
) -> Score:
    outcome = Outcome.of(links, allocation)
    slot = SlotService(links, outcome.rate, outcome.power_share, allocation, outcome, settings)
    values = jnp.array([BUILT_IN[name].function(slot) for name in metrics], jnp.float32)
    fault = first_fault(None, ~jnp.isfinite(outcome.rate).all(), Fault.RATE)
    if allocation.upper_bound is not None:
        fault = first_fault(fault, ~jnp.isfinite(allocation.upper_bound), Fault.BOUND)
    return Score(
        outcome.rate, outcome.is_sending, values, fault, outcome if keeps_outcome else None
    )


def _with_user_metrics(score: Score, model: Model[Source], radio: Radio, memory: Memory) -> Score:
    assert score.outcome
    size = model.plain_size
    drop, outcome = (
        model.source.network(radio).as_drop(size),
        score.outcome.without_padding(size.links),
    )
    settings = policies.settings_in_force(model.settings, memory)
    values = jnp.stack([metric(drop, outcome, settings) for metric in model.metrics])
    is_finite = jnp.isfinite(values)
    fault = first_fault(score.fault, ~is_finite.all(), Fault.METRIC + int32(jnp.argmin(is_finite)))
    return score._replace(values=jnp.concatenate([score.values, values]), fault=fault)


def step(
    model: Model[Source], state: State, allocations: Sequence[Allocation]
) -> tuple[State, list[Score]]:
    """Scores each allocation on the present slot's true gains, and goes on to the next slot."""
    links, metrics, scores = model.source.links(state.radio), model.built_in_metrics, []
    for i, allocation in enumerate(allocations):
        read = {name for metric in metrics for name in BUILT_IN[metric].options}
        read.update(() if allocation.upper_bound is None else OBJECTIVE)
        settings = model.settings.only(read)
        score = _scored(
            links, allocation, settings, metrics=metrics, keeps_outcome=model.keeps_outcomes
        )
        if model.metrics:
            score = _with_user_metrics(score, model, state.radio, state.memories[i])
        scores.append(score)
    time = state.time + 1
    return state._replace(
        time=time,
        radio=model.source.next(state.episode_key, state.radio, time),
        last_rates=state.last_rates and tuple(score.rate for score in scores),
    ), scores
