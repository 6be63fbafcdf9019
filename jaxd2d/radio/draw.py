"""Makes drops: at random from a scenario, or from given gains."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.backend.arrays import indices, int32
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Scenario
from jaxd2d.backend.target import tracing_for
from jaxd2d.errors import InputError
from jaxd2d.options.spec import is_traced
from jaxd2d.radio.drop import Drop, Size, Slots, without_padding
from jaxd2d.radio.fading import PathGains, path_gains
from jaxd2d.radio.path_loss import pinned
from jaxd2d.radio.placement import Positions, place
from jaxd2d.radio.randomness import KeyWords, key_words
from jaxd2d.radio.units import from_db

THERMAL_NOISE_DBM_PER_HZ = -174.0
_MOST_UNROLLED = 32


def size_of(scenario: Scenario) -> Size:
    """A scenario's N, M and K."""
    return Size(scenario.cellular, scenario.pairs, scenario.channels)


def sizeless(scenario: Scenario) -> Scenario:
    """The scenario for a program that takes its size apart, and so serves many sizes."""
    pin = functools.partial(pinned, links=slots_for(size_of(scenario)).links)
    return scenario.with_own_path_losses(pin).replace(cellular=0, pairs=0, channels=1)


def without_own_path_losses(scenario: Scenario) -> Scenario:
    """The scenario for gains that are made already."""
    return scenario.with_own_path_losses(lambda _: "m2135")


def slots_for(size: Size, is_selective: bool = False) -> Slots:
    """Lengths to pad to: 32, 64, 96, 128, 192, 256, 320 and so on, four to a doubling."""

    def rounded(count: int) -> int:
        step = 32 if count <= 128 else max(64, 1 << (count - 1).bit_length() - 3)
        return max(-(-count // step), 1) * step

    links, channels = rounded(size.cellular + size.pairs), rounded(size.channels)
    step = 2 if size.channels <= 4 else 8 if size.channels <= 32 else channels
    return Slots(links, channels, links, -(-size.channels // step) * step if is_selective else 0)


def noise_mw(scenario: Scenario, channels: ArrayLike) -> Array:
    """Noise power at a receiver."""
    if scenario.noise_dbm is not None:
        return from_db(scenario.noise_dbm)
    band_hz = scenario.bandwidth_mhz * 1e6 / (channels if scenario.noise_band == "channel" else 1)
    return from_db(THERMAL_NOISE_DBM_PER_HZ + scenario.noise_figure_db) * band_hz


def _mean_over_channels(gain: Array, channels: ArrayLike) -> Array:
    # One after another, so that padding changes no rounding.
    if len(gain) <= _MOST_UNROLLED:
        total = functools.reduce(jnp.add, gain)
    else:
        total, _ = lax.scan(lambda a, b: (a + b, None), jnp.zeros_like(gain[0]), gain)
    return total * (1 / jnp.asarray(channels, total.dtype))


def powered(gains: PathGains, scenario: Scenario, size: Size, slots: Slots) -> Drop:
    """The drop that results when each transmitter sends at its kind's power."""
    gain, known = gains
    tx_mw = jnp.where(
        indices(gain.shape[-1]) < size.cellular,
        from_db(scenario.cellular_power_dbm),
        from_db(scenario.d2d_power_dbm),
    ).astype(gain.dtype)
    is_flat = gain.ndim == 2
    return Drop(
        power_mw=(gain if is_flat else _mean_over_channels(gain, size.channels)) * tx_mw[None, :],
        noise_mw=noise_mw(scenario, size.channels).astype(gain.dtype),
        cellular=int32(size.cellular),
        links=int32(size.cellular + size.pairs),
        channels=int32(size.channels),
        channel_slots=slots.channels,
        most_links=slots.most_links,
        channel_power_mw=None if is_flat else gain * tx_mw[None, None, :],
        known=None if known is None else powered(PathGains(known), scenario, size, slots),
    )


def _placed_gains(
    key: KeyWords, scenario: Scenario, size: Size, *, link_slots: int, channel_slots: int
) -> PathGains:
    positions = place(key, scenario, size.cellular, link_slots)
    return path_gains(key, scenario, size, positions, channel_slots)


_draw_gains = kernel(_placed_gains)


def draw_padded(key: PRNGKeyArray, scenario: Scenario, size: Size, slots: Slots) -> Drop:
    """A random drop of a traced `size`, which stands in for the scenario's own."""
    lengths = {"link_slots": slots.links, "channel_slots": slots.channel_gains}
    return powered(_draw_gains(key_words(key), scenario, size, **lengths), scenario, size, slots)


def draw_gains(key: PRNGKeyArray, scenario: Scenario) -> PathGains:
    """The linear power gains of `draw_drop(key, scenario)`."""
    size, model = size_of(scenario), sizeless(scenario)
    words, slots = key_words(key), slots_for(size, scenario.is_selective)
    lengths = {"link_slots": slots.links, "channel_slots": slots.channel_gains}
    just_pinned = {k: v for k, v in model.path_losses.items() if v is not getattr(scenario, k)}
    if not any(map(is_traced, jax.tree.leaves(just_pinned))):
        gains = _draw_gains(words, model, size, **lengths)
    else:  # their parameters are being transformed, and no gradient passes through a kernel
        model = lax.stop_gradient(without_own_path_losses(model)).replace(**model.path_losses)
        with tracing_for(on_cpu=False):
            gains = _placed_gains(words, model, size, **lengths)
    return jax.tree.map(functools.partial(without_padding, size=size), gains)


def draw_drop(key: PRNGKeyArray, scenario: Scenario) -> Drop:
    """A random drop. Drop i of a simulation has the key `fold_in(key(seed), i)`.

    Differentiable in the two transmit powers, the noise, and whatever a path loss of yours closes
    over, and in nothing else.
    """
    true, known = draw_gains(key, scenario)
    return drop_from_gains(true, scenario, known)


def draw_positions(key: PRNGKeyArray, scenario: Scenario) -> Positions:
    """Where the devices of `draw_drop(key, scenario)` stand."""
    return place(key_words(key), scenario, scenario.cellular, scenario.links)


def drop_from_gains(gain: ArrayLike, scenario: Scenario, known: ArrayLike | None = None) -> Drop:
    """A drop from linear power gains, with the scenario's sizes, powers and noise.

    `gain` is `[rx, tx]` or `[channel, rx, tx]`. So is `known`, which allocators get in its place.
    """
    size, flat = size_of(scenario), (scenario.links, scenario.links)
    gains = PathGains(
        jnp.asarray(gain, float), None if known is None else jnp.asarray(known, float)
    )
    for each in jax.tree.leaves(gains):
        if each.shape not in (flat, (size.channels, *flat)):
            raise InputError(
                f"The gains have shape {each.shape}, but {size.cellular} cellular UEs and "
                f"{size.pairs} pairs need {flat}, or {(size.channels, *flat)} for each channel."
            )
    if known is None and scenario.csi != "perfect":
        raise InputError(f"Under csi {scenario.csi}, also pass the gains that are `known`.")
    return powered(gains, scenario, size, slots_for(size)).trimmed(size)
