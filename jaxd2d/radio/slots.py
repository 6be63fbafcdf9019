"""Takes a drop on from one time slot to the next. Simulations and the environment both do so."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxd2d.backend.arrays import int32
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.native import materialised
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.devices import Devices
from jaxd2d.radio.doppler import Renewal, renewal_of
from jaxd2d.radio.draw import Drawn, radio_model
from jaxd2d.radio.drop import PaddedSize, Size
from jaxd2d.radio.fading import PathGains, first_fades, next_fades, path_gains
from jaxd2d.radio.motion import Motion
from jaxd2d.radio.placement import Positions, place
from jaxd2d.radio.randomness import KeyWords, key_words, slot_key, typed_key


class Drift(NamedTuple):
    """What the next slot's gains follow from."""

    motion: Motion
    fades: Array | None  # powers, shaped as the gains are
    renewal: Renewal


@kernel
def _first_drift(
    key: KeyWords, model: Scenario, size: Size, given: Positions | None, *, padded: PaddedSize
) -> Drift:
    positions = given or place(key, model, size, padded.links)
    fades = first_fades(key, model, Devices.at(positions, size, model.cells), padded.channel_gains)
    return Drift(Motion.starting(key, model, size, positions), fades, renewal_of(model))


@kernel
def _drifted(
    key: KeyWords, time: Array, model: Scenario, size: Size, drift: Drift
) -> tuple[Drift, PathGains]:
    motion, fades = drift.motion.moved(model, size), drift.fades
    now = materialised(key_words(slot_key(key, time)))
    devices = Devices.at(motion.positions(size), size, model.cells)
    fades = None if fades is None else next_fades(now, fades, devices, drift.renewal)
    # Sight and shadowing come from the episode's key, so a path keeps its numbers for those.
    gains = path_gains(key, model, devices, 0, None if fades is None else (now, fades))
    return Drift(motion, fades, drift.renewal), gains


class Slot(NamedTuple):
    """One slot of an episode. Its arrays are padded."""

    time: Int[Array, ""]  # in slots, from 0
    gains: PathGains
    episode_key: KeyWords
    drift: Drift | None  # None if the gains stay as they are

    @property
    def key(self) -> PRNGKeyArray:
        """The key that an allocator gets in this slot."""
        later = key_words(slot_key(self.episode_key, self.time))
        return typed_key(jnp.where(self.time == 0, self.episode_key, later))

    @classmethod
    def first(
        cls,
        key: PRNGKeyArray,
        drawn: Drawn,
        scenario: Scenario | None,
        size: Size,
        padded: PaddedSize,
    ) -> Self:
        """The drop that was drawn with this key and scenario; without a scenario, given gains."""
        words, drift = key_words(key), None
        if scenario and not callable(scenario.fading):
            drift = _first_drift(words, radio_model(scenario), size, drawn.positions, padded=padded)
        return cls(int32(0), drawn.gains, words, drift)

    def following(self, scenario: Scenario | None, size: Size) -> Self:
        """The next slot."""
        slot = self._replace(time=self.time + 1)
        if not (scenario and self.drift):
            return slot
        drift, gains = _drifted(
            self.episode_key, slot.time, radio_model(scenario), size, self.drift
        )
        gains = jax.tree.map(lambda new, old: new.astype(old.dtype), gains, self.gains)
        return slot._replace(gains=gains, drift=drift)
