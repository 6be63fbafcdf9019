"""The one route from a key to a slot's gains, and from one slot to the next."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.kernels.kernel import kernel, with_gradients
from jaxd2d.kernels.native import InPlace, materialised
from jaxd2d.options.scenario import MOVING, PLACING, PROPAGATING, SIZES, THERMAL_NOISE, Scenario
from jaxd2d.plugins.pytrees import options_read
from jaxd2d.radio.ageing import first_fades, next_fades, with_fades
from jaxd2d.radio.drop import STATIC
from jaxd2d.radio.fading import PathGains, path_gains
from jaxd2d.radio.faults import Fault, first_fault
from jaxd2d.radio.motion import Motion
from jaxd2d.radio.network import Links, Network, at_full_power
from jaxd2d.radio.path_loss import has_user_path_loss, unread_by_path_losses
from jaxd2d.radio.placement import Antennas, Devices, Positions, padded_positions, place, placed
from jaxd2d.radio.propagation import signed_distances_m
from jaxd2d.radio.randomness import KeyWords, key_words, slot_key
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.radio.sparse import CellGains, SparseNetwork, draw_cells
from jaxd2d.radio.user_stages import user_fades, user_positions

_OF_POWERS = {"cellular_power_dbm", "d2d_power_dbm", "open_loop_alpha", "noise_dbm", *THERMAL_NOISE}
_OF_DRAWING = {*PLACING, *PROPAGATING, "wrap_around", "csi", "csi_correlation"}


class Drift(NamedTuple):
    """What the next slot's gains follow from."""

    motion: Motion
    antennas: Antennas | None  # under a user's placement
    fades: InPlace | None  # of `Fades`


class Radio(NamedTuple):
    """The radio in one slot, before any transmit power."""

    gains: PathGains
    fault: Array | None = None  # if a user's function had a part in the gains
    positions: Positions | None = None  # where a user has put links that stay there
    drift: Drift | None = None  # unless the gains stay as they are
    by_cell: CellGains | None = None  # with these in use, a compiler leaves `gains` undrawn


class Source(Protocol):
    """Where the slots of an episode come from. It is a pytree."""

    @property
    def scenario(self) -> Scenario:
        """The options that it reads."""

    def first(self, key: KeyWords, given: PathGains | Positions | None = None) -> Radio:
        """The drop that has this key: random, at the `given` positions, or with those gains."""

    def next(self, key: KeyWords, radio: Radio, time: Array) -> Radio:
        """Slot `time` of the episode that has this key, from the slot before."""

    def network(self, radio: Radio) -> Network:
        """The received powers."""

    def links(self, radio: Radio) -> Links:
        """As many of those as it takes to allocate and to score."""


def _propagated(
    key: KeyWords,
    scenario: Scenario,
    size: Size,
    positions: Positions | None,
    *,
    padded_links: int,
    padded_channels: int,
    with_distances: bool,
) -> tuple[PathGains, Array | None, Antennas | None]:
    positions, antennas = placed(key, scenario, size, positions, padded_links)
    devices = Devices.at(positions, size, scenario.cells, antennas)
    gains = path_gains(key, scenario, devices, padded_channels)
    if not with_distances:
        return gains, None, None
    return gains, signed_distances_m(key, scenario, devices), antennas


_propagated_kernel = kernel(_propagated)


@kernel
def _first_drift(
    key: KeyWords, scenario: Scenario, size: Size, given: Positions | None, *, shape: Shape
) -> Drift:
    start, antennas = placed(key, scenario, size, given, shape.links)
    devices, fades = Devices.at(start, size, scenario.cells, antennas), None
    if scenario.fading != "none":
        fades = InPlace(first_fades(key, scenario, devices, shape))
    return Drift(Motion.starting(key, devices, start, antennas), antennas, fades)


@kernel
def _drifted(
    key: KeyWords, time: Array, scenario: Scenario, size: Size, drift: Drift, *, channels: int
) -> tuple[Drift, PathGains]:
    motion = drift.motion.moved(scenario, size)
    devices = Devices.at(motion.positions(), size, scenario.cells, drift.antennas)
    drift, later = drift._replace(motion=motion), None
    if drift.fades:
        now, are_still = materialised(key_words(slot_key(key, time))), motion.are_still
        fades = next_fades(now, scenario, devices, drift.fades.array, channels, *are_still)
        later = now, lambda mean: with_fades(mean, fades, devices, channels)
        drift = drift._replace(fades=InPlace(fades))
    # Sight and shadowing come from the episode's key, so a path keeps its numbers for those.
    return drift, path_gains(key, scenario, devices, 0, later)


def _unread_options(scenario: Scenario, is_drawn: bool, moves: bool) -> set[str]:
    """Those that no built-in stage asks for, under the scenario's choices."""
    has_user_stage = callable(scenario.placement) or callable(scenario.fading)
    unread = {"slots", *(unread_by_path_losses(scenario) if is_drawn else _OF_DRAWING)}
    for is_unread, names in (
        (not (is_drawn and has_user_stage), SIZES),  # which are spared the padding
        (not moves, MOVING),
        (scenario.cells == 1, ["wrap_around"]),
        (callable(scenario.placement), ["pair_placement"]),
        (scenario.shadowing == "none", ["shadowing_sigma_db"]),
        (scenario.fading == "none", ["fade_correlation"]),
        (scenario.noise_dbm is not None, THERMAL_NOISE),
    ):
        unread.update(names if is_unread else ())
    return unread


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedSource:
    """The `Source` of simulations, whose arrays have the lengths in `shape`."""

    scenario: Scenario
    size: Size
    shape: Shape = dataclasses.field(metadata=STATIC)
    moves: bool = dataclasses.field(default=False, metadata=STATIC)
    is_sparse: bool = dataclasses.field(default=False, metadata=STATIC)
    is_differentiable: bool = dataclasses.field(default=False, metadata=STATIC)

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        shape: Shape,
        *,
        is_drawn: bool = True,
        is_episode: bool = False,
        by_cell: bool = False,
        is_differentiable: bool = False,
        also_read: Collection[str] = (),
    ) -> Self:
        """For a scenario whose functions are traced. Unless gains are drawn, `first` needs them.

        `by_cell` says that each cell allocates alone. `is_differentiable` lets gradients reach the
        weights of the user's functions, at some cost in speed.
        """
        moves = is_drawn and is_episode and not callable(scenario.fading)
        read = {*vars(scenario)} - _unread_options(scenario, is_drawn, moves) | {*also_read}
        if is_drawn and callable(scenario.placement):
            read |= options_read(scenario.placement, 1)
        # A user's path loss or fading gets all the paths into a receiver. And in an episode every
        # path has a fade to remember, so none can be left undrawn.
        is_whole = is_episode or callable(scenario.fading) or has_user_path_loss(scenario)
        is_sparse = is_drawn and by_cell and not is_whole
        size = Size(*map(np.int32, Size.of(scenario)))
        return cls(scenario.only(read), size, shape, moves, is_sparse, is_differentiable)

    def _for_kernels(self, *unread: str) -> Scenario:
        """A user's placement comes before the kernels, and their fading after."""
        scenario = self.scenario
        plain = scenario.without_functions().only(
            {*vars(scenario)} - {*_OF_POWERS, *SIZES, *unread}
        )
        fading = "none" if callable(scenario.fading) else scenario.fading
        return lax.stop_gradient(plain).unchecked(**scenario.path_losses, fading=fading)

    def first(self, key: KeyWords, given: PathGains | Positions | None = None) -> Radio:
        scenario, size, shape = self.scenario, self.size, self.shape
        if isinstance(given, PathGains):
            return Radio(jax.tree.map(lambda gain: shape.fitted(jnp.asarray(gain, float)), given))
        positions, fault, has_user_fading = given, None, callable(scenario.fading)
        if positions is None and callable(scenario.placement):
            positions, is_faulty = user_positions(key, scenario)
            fault = first_fault(fault, is_faulty, Fault.PLACE)
        positions = positions and padded_positions(positions, shape.links)
        propagate = with_gradients(_propagated) if self.is_differentiable else _propagated_kernel
        drawn_from = key, self._for_kernels(*MOVING), size, positions
        gains, distance_m, antennas = propagate(
            *drawn_from,
            padded_links=shape.links,
            padded_channels=shape.channel_gains,
            with_distances=has_user_fading,
        )
        if distance_m is not None:
            fade, is_faulty = user_fades(key, scenario, distance_m, antennas)
            gains = gains._replace(true=gains.true * shape.fitted(fade))
            fault = first_fault(fault, is_faulty, Fault.FADE)
        if self.moves:
            drift = _first_drift(key, self._for_kernels(), size, positions, shape=shape)
            return Radio(gains, fault, drift=drift)
        by_cell = draw_cells(*drawn_from, shape) if self.is_sparse else None
        return Radio(gains, fault, positions, by_cell=by_cell)

    def next(self, key: KeyWords, radio: Radio, time: Array) -> Radio:
        if radio.drift is None:
            return radio
        drawn_from = key, time, self._for_kernels(), self.size, radio.drift
        drift, gains = _drifted(*drawn_from, channels=self.shape.channel_gains)
        gains = jax.tree.map(lambda new, old: new.astype(old.dtype), gains, radio.gains)
        return radio._replace(gains=gains, drift=drift)

    def network(self, radio: Radio) -> Network:
        return at_full_power(radio.gains, self.scenario, self.size, self.shape)

    def links(self, radio: Radio) -> Links:
        if radio.by_cell is None:
            return self.network(radio)
        return SparseNetwork.at_full_power(radio.by_cell, self.scenario, self.size, self.shape)

    def positions(self, key: KeyWords, radio: Radio) -> Positions:
        """Where the devices of a drawn slot stand. The scenario must hold its sizes."""
        if radio.drift:
            return radio.drift.motion.positions()
        scenario = self.scenario
        return radio.positions or place(key, scenario, Size.of(scenario), scenario.links)
