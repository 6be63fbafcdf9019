"""From positions to power gains: path loss, shadowing and fading."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import at, indices, int32, update
from jaxd2d.backend.native import apart_on_cpu
from jaxd2d.backend.pytrees import Scenario
from jaxd2d.backend.target import is_for_cpu
from jaxd2d.radio.drop import Size
from jaxd2d.radio.path_loss import Path, los_probability, model_of
from jaxd2d.radio.placement import Positions, link_ids
from jaxd2d.radio.randomness import KeyWords, Stream, uniforms
from jaxd2d.radio.units import fast_from_db


def _los_chance(los: str | None, distance_m: Array) -> Array:
    if los == "drawn":
        return apart_on_cpu(los_probability, distance_m)
    return jnp.full_like(distance_m, los == "always")


def _gains_into(
    key: KeyWords, scenario: Scenario, distance_m: Array, receiver: Array, transmitters: Array
) -> Array:
    """Gains from every transmitter into one receiver: 0 is the eNB, and the pairs follow."""
    # Each part is a loop of its own, short enough for a CPU to overlap its turns.
    distance_m = apart_on_cpu(lambda: distance_m)
    los_chance = _los_chance(scenario.los, distance_m)
    if scenario.enb_los not in (None, scenario.los):
        los_chance = jnp.where(receiver == 0, _los_chance(scenario.enb_los, distance_m), los_chance)

    def fade_signed_by_sight() -> Array:  # one result, so that the cipher runs once
        sight, fade = uniforms(key, Stream.PATH, receiver, transmitters)
        return jnp.where(sight < los_chance, fade, -fade)

    signed = apart_on_cpu(fade_signed_by_sight)
    is_los, fade = signed > 0, jnp.abs(signed)
    model = model_of(scenario.path_loss)
    rx_height_m = jnp.where(receiver == 0, scenario.enb_height_m, scenario.device_height_m)
    loss_db = model.loss_db(
        Path(distance_m, is_los, rx_height_m, scenario.device_height_m, scenario.carrier_ghz)
    )
    if scenario.shadowing == "log-normal":
        sigma_db: Array | float | None = scenario.shadowing_sigma_db
        if sigma_db is None:
            sigma_db = jnp.where(is_los, model.los_sigma_db, model.nlos_sigma_db)
        level, _ = uniforms(key, Stream.SHADOWING, receiver, transmitters)
        loss_db = loss_db + sigma_db * 2**0.5 * lax.erf_inv(2 * level - 1)
    loss_db = apart_on_cpu(lambda: jnp.broadcast_to(loss_db, distance_m.shape))
    gain = apart_on_cpu(fast_from_db, -loss_db)
    return gain * -jnp.log(fade) if scenario.fading == "rayleigh" else gain


def gains(
    key: KeyWords, scenario: Scenario, size: Size, positions: Positions
) -> Float[Array, "rx tx"]:
    """Linear power gains; zero past the last link."""
    slots = len(positions.tx_m)
    links = int32(size.cellular + size.pairs)
    enb_row = int32(size.cellular) - 1
    ids = link_ids(size.cellular, slots)
    (tx_x, tx_y), (rx_x, rx_y) = positions.tx_m.T, positions.rx_m.T

    def row_of(row: Array) -> Array:
        squared_m2 = (tx_x - at(rx_x, row)) ** 2 + (tx_y - at(rx_y, row)) ** 2
        distance_m = jnp.maximum(jnp.sqrt(squared_m2), scenario.min_distance_m)
        into = _gains_into(key, scenario, distance_m, row - enb_row, ids)
        return jnp.where((indices(slots) < links) & (row < links), into, 0).astype(tx_x.dtype)

    def add_row(row: Array, gain: Array) -> Array:
        into = row_of(row)
        return update(gain, (row, None), lambda _: into)

    # Cellular links share the eNB, so the last of their rows stands for all.
    if not is_for_cpu():
        return jax.vmap(row_of)(jnp.maximum(indices(slots), enb_row))
    gain = lax.fori_loop(
        jnp.maximum(enb_row, 0),
        links,
        add_row,
        jnp.zeros((slots, slots), tx_x.dtype),
    )
    return jnp.where((indices(slots) < enb_row)[:, None], at(gain, enb_row)[None, :], gain)
