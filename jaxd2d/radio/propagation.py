"""From positions to power gains: path loss, shadowing, and a fade common to all channels."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import at
from jaxd2d.kernels.native import apart, unfused
from jaxd2d.kernels.rows import packed_rows
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.hexagons import squared_distances_m2
from jaxd2d.radio.path_loss import LossModel, Path, has_user_path_loss, model_of
from jaxd2d.radio.placement import Devices, End
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms
from jaxd2d.radio.units import fast_from_db

_Rule = TypeVar("_Rule")
_ID_BITS = 16  # of a transmitter's number, below that of the receiver


def _los_chance(rule: tuple[Callable[[Array], Array], str] | None, distance_m: Array) -> Array:
    """By a model's probability and the option `los`. A model without a rule is always in sight."""
    if rule and rule[1] == "drawn":
        return unfused(rule[0], distance_m)
    return jnp.full_like(distance_m, not rule or rule[1] == "always")


def _models(scenario: Scenario) -> tuple[LossModel, LossModel]:
    """The path-loss models of the paths into the eNB, and of those into a device."""
    enb, d2d = model_of(scenario.path_loss, scenario), scenario.d2d_path_loss
    return enb, enb if d2d is None else model_of(d2d, scenario)


def _by_end(
    is_enb: Array, find: Callable[[_Rule], Array], at_enb: _Rule, at_device: _Rule
) -> Array:
    of_devices = find(at_device)
    return of_devices if at_enb == at_device else jnp.where(is_enb, find(at_enb), of_devices)


def path_of(scenario: Scenario, is_enb: Array, distance_m: Array, is_los: Array) -> Path:
    """Paths into the eNB, or into devices."""
    rx_height_m = jnp.where(is_enb, scenario.enb_height_m, scenario.device_height_m)
    return Path(distance_m, is_los, rx_height_m, scenario.device_height_m, scenario.carrier_ghz)


def _draws(key: KeyWords, stream: Stream, ends: Array) -> tuple[Array, Array]:
    return uniforms(key, stream, ends >> _ID_BITS, ends & (2**_ID_BITS - 1))


def _between(scenario: Scenario, rx: End, tx: End) -> tuple[Array, Array]:
    """The paths into one receiver: their squared lengths, and the numbers of their two ends."""
    squared_m2 = squared_distances_m2(scenario, tx.x_m - rx.x_m, tx.y_m - rx.y_m)
    return squared_m2, rx.number << _ID_BITS | tx.number


def _along(
    key: KeyWords, scenario: Scenario, is_enb: Array, squared_m2: Array, ends: Array
) -> tuple[Path, Array]:
    """Some paths with their line of sight drawn, and a uniform number for each one's fade."""
    enb, device = _models(scenario)
    # Each part is a loop of its own, short enough for a CPU to overlap its turns.
    distance_m = apart(jnp.maximum(jnp.sqrt(squared_m2), scenario.min_distance_m))
    los_chance = _by_end(
        is_enb,
        functools.partial(_los_chance, distance_m=distance_m),
        enb.los_probability and (enb.los_probability, scenario.enb_los or scenario.los),
        device.los_probability and (device.los_probability, scenario.los),
    )
    sight, fade = _draws(key, Stream.PATH, ends)
    signed = apart(jnp.where(sight < los_chance, fade, -fade))  # so that the cipher runs once
    return path_of(scenario, is_enb, distance_m, signed > 0), jnp.abs(signed)


def _gains_along(
    key: KeyWords, scenario: Scenario, is_enb: Array, squared_m2: Array, ends: Array
) -> Array:
    path, fade = _along(key, scenario, is_enb, squared_m2, ends)

    def shadowed_loss_db(model: LossModel) -> Array:
        if scenario.shadowing == "none":
            return model.loss_db(path)
        sigma_db: Array | float | None = scenario.shadowing_sigma_db
        if sigma_db is None:
            sigma_db = jnp.where(path.is_los, model.los_sigma_db, model.nlos_sigma_db)
        level, _ = _draws(key, Stream.SHADOWING, ends)
        return model.loss_db(path) + sigma_db * 2**0.5 * lax.erf_inv(2 * level - 1)

    loss_db = _by_end(is_enb, shadowed_loss_db, *_models(scenario))
    loss_db = unfused(lambda: jnp.broadcast_to(loss_db, fade.shape))
    gain = unfused(fast_from_db, -loss_db)
    return gain * -jnp.log(fade) if scenario.fading == "rayleigh" else gain


def _over_paths(
    scenario: Scenario, devices: Devices, find: Callable[[Array, Array, Array], Array]
) -> Float[Array, "rx tx"]:
    """`find(is_enb, squared_m2, ends)` for every path."""

    def into(row: Array) -> tuple[Array, Array]:
        return _between(scenario, End(*(at(part, row) for part in devices.rx)), devices.tx)

    # A user's path loss is promised the paths into one receiver.
    is_built_in, x_m = not has_user_path_loss(scenario), devices.tx.x_m
    like = jnp.zeros((len(x_m), len(x_m)), x_m.dtype)
    return packed_rows(into, find, devices.enb_rows, devices.links, like, is_built_in)


def signed_distances_m(
    key: KeyWords, scenario: Scenario, devices: Devices
) -> Float[Array, "rx tx"]:
    """The length of every path, negated where it has no line of sight."""

    def signed_m(*paths: Array) -> Array:
        path, _ = _along(key, scenario, *paths)
        return jnp.where(path.is_los, path.distance_m, -path.distance_m)

    return _over_paths(scenario, devices, signed_m)


def flat_gains(key: KeyWords, scenario: Scenario, devices: Devices) -> Float[Array, "rx tx"]:
    """Linear power gains, without any fading that differs by channel."""
    return _over_paths(scenario, devices, functools.partial(_gains_along, key, scenario))


def flat_fades(key: KeyWords, scenario: Scenario, devices: Devices) -> Float[Array, "rx tx"]:
    """The Rayleigh fades in `flat_gains`."""

    def fades(_is_enb: Array, _squared_m2: Array, ends: Array) -> Array:
        return -jnp.log(apart(_draws(key, Stream.PATH, ends)[1]))

    return _over_paths(scenario, devices, fades)


def flat_gains_into(key: KeyWords, scenario: Scenario, is_enb: Array, rx: End, tx: End) -> Array:
    """Those of `flat_gains` that lead from some transmitters into one receiver."""
    return _gains_along(key, scenario, is_enb, *apart(_between(scenario, rx, tx)))
