"""From positions to power gains: path loss, shadowing, and a fade common to all channels."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import at
from jaxd2d.backend.native import apart_on_cpu
from jaxd2d.backend.pytrees import Scenario
from jaxd2d.radio.drop import Size
from jaxd2d.radio.path_loss import Model, Path, model_of
from jaxd2d.radio.placement import Positions, link_ids
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms
from jaxd2d.radio.receivers import by_receiver
from jaxd2d.radio.units import fast_from_db


def _los_chance(rule: tuple[Any, str], distance_m: Array) -> Array:
    probability, los = rule
    if los == "drawn" and probability is not None:
        return apart_on_cpu(probability, distance_m)
    return jnp.full_like(distance_m, los == "always" or probability is None)


def _gains_into(
    key: KeyWords, scenario: Scenario, distance_m: Array, receiver: Array, transmitters: Array
) -> Array:
    """Gains from every transmitter into one receiver: 0 is the eNB, and the pairs follow."""

    def by_end(find: Callable[[Any], Array], at_enb: Any, at_device: Any) -> Array:
        found = find(at_device)
        return found if at_enb == at_device else jnp.where(receiver == 0, find(at_enb), found)

    # Each part is a loop of its own, short enough for a CPU to overlap its turns.
    distance_m = apart_on_cpu(lambda: distance_m)
    enb = device = model_of(scenario.path_loss, scenario)
    if scenario.d2d_path_loss is not None:
        device = model_of(scenario.d2d_path_loss, scenario)
    los_chance = by_end(
        functools.partial(_los_chance, distance_m=distance_m),
        (enb.los_probability, scenario.enb_los or scenario.los),
        (device.los_probability, scenario.los),
    )

    def fade_signed_by_sight() -> Array:  # one result, so that the cipher runs once
        sight, fade = uniforms(key, Stream.PATH, receiver, transmitters)
        return jnp.where(sight < los_chance, fade, -fade)

    signed = apart_on_cpu(fade_signed_by_sight)
    is_los, fade = signed > 0, jnp.abs(signed)
    rx_height_m = jnp.where(receiver == 0, scenario.enb_height_m, scenario.device_height_m)
    path = Path(distance_m, is_los, rx_height_m, scenario.device_height_m, scenario.carrier_ghz)

    def shadowed_loss_db(model: Model) -> Array:
        if scenario.shadowing == "none":
            return model.loss_db(path)
        sigma_db: Array | float | None = scenario.shadowing_sigma_db
        if sigma_db is None:
            sigma_db = jnp.where(is_los, model.los_sigma_db, model.nlos_sigma_db)
        level, _ = uniforms(key, Stream.SHADOWING, receiver, transmitters)
        return model.loss_db(path) + sigma_db * 2**0.5 * lax.erf_inv(2 * level - 1)

    loss_db = by_end(shadowed_loss_db, enb, device)
    loss_db = apart_on_cpu(lambda: jnp.broadcast_to(loss_db, distance_m.shape))
    gain = apart_on_cpu(fast_from_db, -loss_db)
    return gain * -jnp.log(fade) if scenario.fading == "rayleigh" else gain


def flat_gains(
    key: KeyWords, scenario: Scenario, size: Size, positions: Positions
) -> Float[Array, "rx tx"]:
    """Linear power gains, without any fading that differs by channel."""
    slots = len(positions.tx_m)
    ids = link_ids(size.cellular, slots)
    (tx_x, tx_y), (rx_x, rx_y) = positions.tx_m.T, positions.rx_m.T

    def into(row: Array, receiver: Array) -> Array:
        squared_m2 = (tx_x - at(rx_x, row)) ** 2 + (tx_y - at(rx_y, row)) ** 2
        distance_m = jnp.maximum(jnp.sqrt(squared_m2), scenario.min_distance_m)
        return _gains_into(key, scenario, distance_m, receiver, ids)

    return by_receiver(into, size, jnp.zeros((slots, slots), tx_x.dtype))
