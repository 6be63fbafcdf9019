"""SINR and Shannon rates of an allocation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.kernels.arrays import off_diagonal, row_sums
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.constraints import check_allocation
from jaxd2d.radio.drop import UNSERVED, Drop, check_one_drop
from jaxd2d.radio.shannon import power_ratio, shannon_rate


def interference_mw(drop: Drop, channel: Int[Array, " links"]) -> Float[Array, " links"]:
    """What each receiver gets from the other links on its channel, in a drop in use."""
    # Masked rather than subtracted from the row sum, which would cancel in float32.
    interferes = (channel[:, None] == channel[None, :]) & off_diagonal(drop.padded_links)
    return row_sums(jnp.where(interferes, drop.power_mw, 0))


@functools.singledispatch
def received_mw(drop: Drop, channel: Array, share: Array | None) -> tuple[Array, Array]:
    """Each link's signal and interference under an allocation, if it is served."""
    used = drop.in_use(channel, share)
    return used.signal_mw, interference_mw(used, channel)


def _per_link(name: str, given: Any, links: int) -> Array:
    expected = f"{name} needs a real number for each of {links} links"
    if (shape := getattr(given, "shape", (links,))) != (links,):
        raise InputError(f"{expected}, not the shape {shape}. Use jax.vmap for a batch.")
    array: Array = as_array(given, expected, [(links,)], "biuf")
    return array


def _measured(
    measure: Callable[[Array, Array], Array], drop: Drop, given_channel: Any, given_share: Any
) -> Array:
    """`measure(signal, noise and interference)` of each link of a user's allocation."""
    check_not_forked()
    check_one_drop(drop)
    channel = _per_link("channel", given_channel, drop.padded_links)
    share = None if given_share is None else _per_link("power_share", given_share, len(channel))
    check_allocation(drop, given_channel, given_share)
    return _of_each_link(measure, drop, channel, share)


@functools.partial(jax.jit, static_argnums=0)
def _of_each_link(
    measure: Callable[[Array, Array], Array], drop: Drop, channel: Array, share: Array | None
) -> Array:
    signal_mw, others_mw = received_mw(drop, channel, share)
    found = measure(jnp.where(channel == UNSERVED, 0, signal_mw), drop.noise_mw + others_mw)
    if drop.channel_power_mw is None:
        return found
    # A channel that does not exist has no gains.
    return jnp.where((channel >= UNSERVED) & (channel < drop.channels), found, jnp.nan)


def sinr(
    drop: Drop, channel: Int[Array, " links"], power_share: Float[Array, " links"] | None = None
) -> Float[Array, " links"]:
    """The signal-to-interference-plus-noise ratio of each link under an allocation.

    With P the drop's received powers on link i's channel, and p the power shares,

        SINR_i = p_i P[i, i] / (noise + sum of p_j P[i, j] over the other links j on that channel)

    The gains are the true ones, whatever allocators knew. The result is differentiable in the
    shares and in the drop.

    Args:
        drop: One drop of V links and K channels. Use `jax.vmap` for a batch.
        channel: `[V]` integers: each link's channel from 0 to K - 1, or -1 if it is unserved.
        power_share: `[V]`: each link's power over its full power, from 0 to 1. By default, 1.

    Returns:
        `[V]` linear ratios, not dB. An unserved link has 0.

    Raises:
        InputError: If a shape is wrong, a share is negative or not finite, or a channel has no
            gains. Other breaches of the model's rules get a warning. Under `jit` and `vmap` only
            shapes can be checked.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0, noise_dbm=-90)
        >>> drop = jaxd2d.drop_from_gains([[6e-9, 1e-9], [0, 7e-9]], cell)
        >>> [round(each, 3) for each in sinr(drop, [0, 0]).tolist()]
        [3.0, 7.0]
    """
    return _measured(power_ratio, drop, channel, power_share)


def rates(
    drop: Drop, channel: Int[Array, " links"], power_share: Float[Array, " links"] | None = None
) -> Float[Array, " links"]:
    """The Shannon rate of each link under an allocation. Their sum is the cell's capacity.

        rate_i = log2(1 + SINR_i)

    `sinr` defines the SINR. The rates are differentiable in the shares and in the drop, also at
    zero power. With several cells they count the interferers of every cell, and the capacity that
    a simulation reports is their sum divided by `drop.cells`.

    Args:
        drop: One drop of V links and K channels. Use `jax.vmap` for a batch.
        channel: `[V]` integers: each link's channel from 0 to K - 1, or -1 if it is unserved.
        power_share: `[V]`: each link's power over its full power, from 0 to 1. By default, 1.

    Returns:
        `[V]` rates in bit/s/Hz. An unserved link has 0.

    Raises:
        InputError: As `sinr` does.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0, noise_dbm=-90)
        >>> drop = jaxd2d.drop_from_gains([[6e-9, 1e-9], [0, 7e-9]], cell)
        >>> [round(each, 3) for each in rates(drop, [0, 0]).tolist()]
        [2.0, 3.0]

    References:
        C. E. Shannon, "A Mathematical Theory of Communication", Bell System Technical Journal,
        vol. 27, 1948.
    """
    return _measured(shannon_rate, drop, channel, power_share)
