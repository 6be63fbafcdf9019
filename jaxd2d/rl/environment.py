"""An episode whose allocations an agent makes, one step at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.backend.functions import as_array
from jaxd2d.backend.loops import replaced_if
from jaxd2d.errors import InputError
from jaxd2d.metrics.scored import Scored
from jaxd2d.options.scenario import Scenario, check_layout, check_motion
from jaxd2d.options.settings import Settings
from jaxd2d.pipeline.job import make_job
from jaxd2d.pipeline.notices import warn_of_options
from jaxd2d.radio.constraints import is_concrete
from jaxd2d.radio.draw import (
    draw_padded,
    padded_size,
    size_of,
    unless_faulty,
    unpadded_drop,
    with_traced_stages,
)
from jaxd2d.radio.drop import Drop, without_padding
from jaxd2d.radio.slots import Slot
from jaxd2d.rl.actions import asked_for, carried_out
from jaxd2d.rl.observations import scaled_db
from jaxd2d.system.forks import check_not_forked
from jaxd2d.system.names import name_of


@jax.jit
def _first_slot(key: PRNGKeyArray, scenario: Scenario) -> tuple[Slot, Any]:
    """With any fault of the user's placement or fading."""
    size = size_of(scenario)
    padded = padded_size(size, scenario.is_selective, scenario.cells)
    drawn = draw_padded(key, scenario, size, padded)
    gains, positions = unless_faulty((drawn.gains, drawn.positions), drawn.fault, scenario)
    sound = drawn._replace(gains=gains, positions=positions)
    return Slot.first(key, sound, scenario, size, padded), drawn.fault


@jax.jit
def _next_slot(slot: Slot, scenario: Scenario) -> Slot:
    return slot.following(scenario, size_of(scenario))


@jax.jit
def _drop(slot: Slot, scenario: Scenario) -> Drop:
    cut = functools.partial(without_padding, size=size_of(scenario))
    return unpadded_drop(jax.tree.map(cut, slot.gains), scenario)


_carried_out = jax.jit(carried_out)


def capacity(drop: Drop, allocation: Scored) -> Array:
    """The sum of the rates, for one cell."""
    return allocation.rate.sum() / drop.cells


class Environment:
    """DOC"""

    def __init__(
        self,
        scenario: Scenario | None = None,
        observe: Callable[..., Any] | None = None,
        reward: Callable[..., Any] | None = None,
    ) -> None:
        for name, function in ("observe", observe), ("reward", reward):
            if not (function is None or callable(function)):
                raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        job = make_job(scenario, None, "hypergraph", 0)
        self.scenario = job.scenario
        check_layout(self.scenario)
        check_motion(self.scenario)
        self._traced = with_traced_stages(self.scenario)
        self._observe, self._reward = observe or scaled_db, reward or capacity

    def _model(self, params):
        return self._traced

    def observe(self, drop):
        return self._observe(drop.as_known())

    def drop(self, state, params=None):
        return _drop(state, self._model(params))

    def reset(self, key, params=None):
        state, fault = _first_slot(key, self._model(params))
        return self.observe(self.drop(state, params)), state

    def step(self, key, state, action, params=None):
        model, drop = self._model(params), self.drop(state, params)
        allocation, is_invalid = _carried_out(drop, asked_for(action, model.links))
        reward = self._reward(drop, allocation)
        state = _next_slot(state, model)
        obs, truncated = self.observe(self.drop(state, params)), state.time >= model.slots
        info = dict(rate=allocation.rate, sinr=allocation.sinr, final_observation=obs)
        obs, state = replaced_if(truncated, lambda: self.reset(key, params), (obs, state))
        return obs, state, reward, jnp.zeros_like(truncated), truncated, info
