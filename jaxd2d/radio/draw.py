"""Makes drops: at random from a scenario, or from given gains."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.backend.arrays import indices, int32
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Scenario
from jaxd2d.backend.target import tracing_for
from jaxd2d.errors import InputError
from jaxd2d.options.spec import is_traced
from jaxd2d.radio.drop import Drop, Size, Slots
from jaxd2d.radio.path_loss import pinned
from jaxd2d.radio.placement import Positions, place
from jaxd2d.radio.propagation import gains
from jaxd2d.radio.randomness import KeyWords, key_words
from jaxd2d.radio.units import from_db

THERMAL_NOISE_DBM_PER_HZ = -174.0


def size_of(scenario: Scenario) -> Size:
    """A scenario's N, M and K."""
    return Size(scenario.cellular, scenario.pairs, scenario.channels)


def sizeless(scenario: Scenario) -> Scenario:
    """The scenario for a program that takes its size apart, and so serves many sizes."""
    path_loss = pinned(scenario.path_loss, slots_for(size_of(scenario)).links)
    return scenario.replace(cellular=0, pairs=0, channels=1, path_loss=path_loss)


def slots_for(size: Size) -> Slots:
    """Lengths to pad to: 32, 64, 96, 128, 192, 256, 320 and so on, four to a doubling."""

    def rounded(count: int) -> int:
        step = 32 if count <= 128 else max(64, 1 << (count - 1).bit_length() - 3)
        return max(-(-count // step), 1) * step

    links = rounded(size.cellular + size.pairs)
    return Slots(links, rounded(size.channels), links)


def noise_mw(scenario: Scenario, channels: ArrayLike) -> Array:
    """Noise power at a receiver."""
    if scenario.noise_dbm is not None:
        return from_db(scenario.noise_dbm)
    band_hz = scenario.bandwidth_mhz * 1e6 / (channels if scenario.noise_band == "channel" else 1)
    return from_db(THERMAL_NOISE_DBM_PER_HZ + scenario.noise_figure_db) * band_hz


def powered(gain: Float[Array, "rx tx"], scenario: Scenario, size: Size, slots: Slots) -> Drop:
    """The drop that results when each transmitter sends at its kind's power."""
    tx_mw = jnp.where(
        indices(len(gain)) < size.cellular,
        from_db(scenario.cellular_power_dbm),
        from_db(scenario.d2d_power_dbm),
    )
    return Drop(
        power_mw=gain * tx_mw[None, :].astype(gain.dtype),
        noise_mw=noise_mw(scenario, size.channels).astype(gain.dtype),
        cellular=int32(size.cellular),
        links=int32(size.cellular + size.pairs),
        channels=int32(size.channels),
        channel_slots=slots.channels,
        most_links=slots.most_links,
    )


@kernel
def _draw_gains(key: KeyWords, scenario: Scenario, size: Size, *, link_slots: int) -> Array:
    return gains(key, scenario, size, place(key, scenario, size.cellular, link_slots))


def draw_padded(key: PRNGKeyArray, scenario: Scenario, size: Size, slots: Slots) -> Drop:
    """A random drop of a traced `size`, which stands in for the scenario's own."""
    gain = _draw_gains(key_words(key), scenario, size, link_slots=slots.links)
    return powered(gain, scenario, size, slots)


def draw_gains(key: PRNGKeyArray, scenario: Scenario) -> Float[Array, "rx tx"]:
    """The linear power gains of `draw_drop(key, scenario)`."""
    size, model = size_of(scenario), sizeless(scenario)
    words, slots = key_words(key), slots_for(size).links
    if model.path_loss is scenario.path_loss or not any(
        map(is_traced, jax.tree.leaves(model.path_loss))
    ):
        gain = _draw_gains(words, model, size, link_slots=slots)
    else:  # its parameters are being transformed, and no gradient passes through a kernel
        model = lax.stop_gradient(model.replace(path_loss="m2135")).replace(
            path_loss=model.path_loss
        )
        with tracing_for(on_cpu=False):
            gain = gains(words, model, size, place(words, model, size.cellular, slots))
    return gain[: scenario.links, : scenario.links]


def draw_drop(key: PRNGKeyArray, scenario: Scenario) -> Drop:
    """A random drop. Drop i of a simulation has the key `fold_in(key(seed), i)`.

    Differentiable in the two transmit powers, the noise, and whatever a path loss of yours closes
    over, and in nothing else.
    """
    return drop_from_gains(draw_gains(key, scenario), scenario)


def draw_positions(key: PRNGKeyArray, scenario: Scenario) -> Positions:
    """Where the devices of `draw_drop(key, scenario)` stand."""
    return place(key_words(key), scenario, scenario.cellular, scenario.links)


def drop_from_gains(gain: ArrayLike, scenario: Scenario) -> Drop:
    """A drop from linear power gains `[rx, tx]`, with the scenario's sizes, powers and noise."""
    gain, size = jnp.asarray(gain, float), size_of(scenario)
    if gain.shape != (scenario.links, scenario.links):
        raise InputError(
            f"The gains have shape {gain.shape}, but {size.cellular} cellular UEs and "
            f"{size.pairs} pairs need ({scenario.links}, {scenario.links})."
        )
    return powered(gain, scenario, size, slots_for(size)).trimmed(size)
