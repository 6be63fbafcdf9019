"""The environment's state: a slot without what repeats, since memory slows a batch of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.kernels.kernel import device_by_device, kernel
from jaxd2d.kernels.loops import replaced_if
from jaxd2d.kernels.meshes import as_carry
from jaxd2d.kernels.native import InPlace
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.draw import (
    draw_padded,
    padded_size,
    radio_model,
    size_of,
    unless_faulty,
    unpadded_drop,
)
from jaxd2d.radio.drop import Drop, PaddedSize, without_padding
from jaxd2d.radio.randomness import key_words
from jaxd2d.radio.slots import Slot

_LANES = 8  # fades stay padded to whole vectors


def _padding(scenario: Scenario) -> PaddedSize:
    padded = padded_size(size_of(scenario), cells=scenario.cells)
    return padded._replace(
        channel_gains=scenario.channels * scenario.is_selective,
        receivers=scenario.cells * (bool(scenario.cellular) + scenario.pairs),
    )


def _by_receiver(array: Array, scenario: Scenario) -> Array:
    """Without padding, and with one row for all the UEs of a cell."""
    array, first = without_padding(array, size_of(scenario)), scenario.all_cellular
    if array.ndim == 1 or not first:
        return array
    return jnp.concatenate([array[..., : first : scenario.cellular, :], array[..., first:, :]], -2)


def _by_link(array: Array, scenario: Scenario) -> Array:
    if array.ndim == 1 or not scenario.cellular:
        return array
    into_enbs, into_pairs = jnp.split(array, [scenario.cells], axis=-2)
    return jnp.concatenate([jnp.repeat(into_enbs, scenario.cellular, axis=-2), into_pairs], -2)


def _compact(slot: Slot, scenario: Scenario) -> Slot:
    gains = jax.tree.map(functools.partial(_by_receiver, scenario=scenario), slot.gains)
    if (drift := slot.drift) and drift.fades:
        width = -(-scenario.links // _LANES) * _LANES
        drift = drift._replace(fades=InPlace(drift.fades.array[..., :width]))
    return slot._replace(gains=gains, drift=drift)


@kernel
def first_state(key: PRNGKeyArray, scenario: Scenario) -> tuple[Slot, Any]:
    """With any fault of the user's placement or fading, which makes the episode's gains NaN."""
    size, padded = size_of(scenario), _padding(scenario)
    drawn = draw_padded(key, scenario, size, padded)
    gains, positions = unless_faulty((drawn.gains, drawn.positions), drawn.fault, scenario)
    sound = drawn._replace(gains=gains, positions=positions)
    slot = Slot.first(key, sound, scenario if scenario.slots > 1 else None, size, padded)
    return as_carry((_compact(slot, scenario), drawn.fault))


@device_by_device
def restarted(key: PRNGKeyArray, state: Slot, scenario: Scenario) -> tuple[Slot, Any]:
    """`first_state` if the episode is over, and otherwise the same state."""

    def start(words: Array) -> tuple[Slot, Any]:
        return first_state(words, scenario)

    words = key_words(key)
    if scenario.slots == 1:
        return start(words)
    no_fault = jax.tree.map(jnp.zeros_like, jax.eval_shape(start, words)[1])
    return replaced_if(state.time >= scenario.slots, start, words, (state, no_fault))


@kernel
def _following(state: Slot, scenario: Scenario) -> Slot:
    return _compact(state.following(scenario, size_of(scenario), _padding(scenario)), scenario)


def next_state(state: Slot, scenario: Scenario) -> Slot:
    """The state a slot later."""
    if state.drift is None:
        return state._replace(time=state.time + 1)
    return _following(state, radio_model(scenario))


@jax.jit
def drop_in(state: Slot, scenario: Scenario) -> Drop:
    """The drop that users get."""
    gains = jax.tree.map(functools.partial(_by_link, scenario=scenario), state.gains)
    return unpadded_drop(gains, scenario)
