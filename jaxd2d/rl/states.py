"""The environment's source: slots without what repeats, since memory slows a batch of them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.kernel import device_by_device, kernel
from jaxd2d.kernels.loops import replaced_if
from jaxd2d.kernels.meshes import as_carry
from jaxd2d.kernels.native import InPlace
from jaxd2d.options.scenario import SIZES, Scenario
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.faults import nan_if_faulty
from jaxd2d.radio.network import Network, at_full_power
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import KeyWords, key_words
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.radio.source import PaddedSource, Radio
from jaxd2d.sim.step import State, first_slot

_LANES = 8  # fades stay padded to whole vectors


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompactSource:
    """A `Source` whose gains have no padding, and one row for all the UEs of a cell."""

    scenario: Scenario

    @property
    def _padded(self) -> PaddedSource:
        scenario = self.scenario
        shape = Shape.padded(Size.of(scenario), cells=scenario.cells)._replace(
            channel_gains=scenario.channels * scenario.is_selective,
            receivers=scenario.cells * (bool(scenario.cellular) + scenario.pairs),
        )
        return PaddedSource.of(scenario, shape, is_episode=scenario.slots > 1, also_read=SIZES)

    @property
    def _exact(self) -> Shape:
        return Shape.exact(Size.of(self.scenario), self.scenario.is_selective, self.scenario.cells)

    def _by_receiver(self, gain: Array) -> Array:
        gain, ues = self._exact.fitted(gain), self.scenario.all_cellular
        if gain.ndim == 1 or not ues:
            return gain
        return jnp.concatenate(
            [gain[..., : ues : self.scenario.cellular, :], gain[..., ues:, :]], -2
        )

    def _by_link(self, gain: Array) -> Array:
        if gain.ndim == 1 or not (ues := self.scenario.cellular):
            return gain
        into_enbs, into_pairs = jnp.split(gain, [self.scenario.cells], axis=-2)
        return jnp.concatenate([jnp.repeat(into_enbs, ues, axis=-2), into_pairs], -2)

    def _compact(self, radio: Radio) -> Radio:
        if (drift := radio.drift) and drift.fades:
            width = -(-self.scenario.links // _LANES) * _LANES
            drift = drift._replace(fades=InPlace(drift.fades.array[..., :width]))
        return Radio(jax.tree.map(self._by_receiver, radio.gains), radio.fault, drift=drift)

    def first(self, key: KeyWords, given: PathGains | Positions | None = None) -> Radio:
        """A fault of the user's placement or fading makes the whole episode's gains NaN."""
        radio = self._padded.first(key, given)
        if drift := radio.drift:
            motion = drift.motion._replace(start=nan_if_faulty(drift.motion.start, radio.fault))
            drift = drift._replace(motion=motion)
        gains = nan_if_faulty(radio.gains, radio.fault)
        return self._compact(radio._replace(gains=gains, drift=drift))

    def next(self, key: KeyWords, radio: Radio, time: Array) -> Radio:
        if radio.drift is None:
            return radio
        # The kernel would be slowed by a placement that it never calls.
        drifting = CompactSource(self.scenario.unchecked(placement=Scenario.placement))
        return _following(drifting, key, radio, time)

    def network(self, radio: Radio) -> Network:
        gains = jax.tree.map(self._by_link, radio.gains)
        return at_full_power(gains, self.scenario, Size.of(self.scenario), self._exact)

    links = network


@kernel
def _following(source: CompactSource, key: KeyWords, radio: Radio, time: Array) -> Radio:
    return source._compact(source._padded.next(key, radio, time))


@kernel
def first_state(source: CompactSource, key: PRNGKeyArray) -> State:
    """The start of the episode that has this key."""
    return as_carry(first_slot(source, key)._replace(time=int32(0)))


@device_by_device
def restarted(source: CompactSource, key: PRNGKeyArray, state: State) -> State:
    """`first_state` if the episode is over, and otherwise the same state."""
    start, slots = functools.partial(first_state, source), source.scenario.slots
    if slots == 1:
        return start(key_words(key))
    return replaced_if(state.time >= slots, start, key_words(key), state)
