"""The baseline that ignores interference."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.no_d2d import no_d2d
from jaxd2d.kernels.arrays import indices
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.randomness import Stream, key_words, pick, uniforms


def random_channel(
    key: PRNGKeyArray, drop: Drop, settings: Settings, turn: Array | None = None
) -> Allocation:
    """Cellular UEs as in `no-d2d`, and a uniform channel for each pair."""
    uniform, _ = uniforms(key_words(key), Stream.RANDOM_CHANNEL, 0, indices(drop.padded_links))
    is_pair = drop.is_present & ~drop.is_cellular
    cellular = no_d2d(key, drop, settings, turn).channel
    return Allocation(jnp.where(is_pair, pick(uniform, drop.channels), cellular))
