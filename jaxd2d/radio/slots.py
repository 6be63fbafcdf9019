"""Takes a drop on from one time slot to the next. Simulations and the environment both do so."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import InPlace, materialised
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.ageing import first_fades, next_fades, with_fades
from jaxd2d.radio.devices import Antennas, Devices, placed
from jaxd2d.radio.draw import Drawn, radio_model
from jaxd2d.radio.drop import PaddedSize, Size
from jaxd2d.radio.fading import PathGains, path_gains
from jaxd2d.radio.motion import Motion
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import KeyWords, key_words, slot_key, typed_key


class Drift(NamedTuple):
    """What the next slot's gains follow from."""

    motion: Motion
    antennas: Antennas | None  # under a placement of the user's
    fades: InPlace | None  # of `Fades`


@kernel
def _first_drift(
    key: KeyWords, model: Scenario, size: Size, given: Positions | None, *, padded: PaddedSize
) -> Drift:
    start, antennas = placed(key, model, size, given, padded.links)
    devices, fades = Devices.at(start, size, model.cells, antennas), None
    if model.fading != "none":
        fades = InPlace(first_fades(key, model, devices, padded))
    return Drift(Motion.starting(key, devices, start, antennas), antennas, fades)


@kernel
def _drifted(
    key: KeyWords, time: Array, model: Scenario, size: Size, drift: Drift, *, channels: int
) -> tuple[Drift, PathGains]:
    motion = drift.motion.moved(model, size)
    devices = Devices.at(motion.positions(), size, model.cells, drift.antennas)
    drift, later = drift._replace(motion=motion), None
    if drift.fades:
        now, are_still = materialised(key_words(slot_key(key, time))), motion.are_still
        fades = next_fades(now, model, devices, drift.fades.array, channels, *are_still)
        later = now, lambda mean: with_fades(mean, fades, devices, channels)
        drift = drift._replace(fades=InPlace(fades))
    # Sight and shadowing come from the episode's key, so a path keeps its numbers for those.
    return drift, path_gains(key, model, devices, 0, later)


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

    def following(self, scenario: Scenario | None, size: Size, padded: PaddedSize) -> Self:
        """The next slot."""
        slot = self._replace(time=self.time + 1)
        if not (scenario and self.drift):
            return slot
        given = self.episode_key, slot.time, radio_model(scenario), size, self.drift
        drift, gains = _drifted(*given, channels=padded.channel_gains)
        gains = jax.tree.map(lambda new, old: new.astype(old.dtype), gains, self.gains)
        return slot._replace(gains=gains, drift=drift)
