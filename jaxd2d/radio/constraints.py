"""The rules that an allocation must keep, for compiled programs and for concrete arrays."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.kernels.arrays import int32, pad_to
from jaxd2d.options.spec import is_traced
from jaxd2d.radio.drop import UNSERVED, Drop, Size, cell_of, size_in


def _has_no_such_channel(channel: Any, channels: Any) -> Any:
    return ~((channel >= UNSERVED) & (channel < channels))


def _is_second_ue(channel: Any, is_cellular: Any, cell: Any) -> Any:
    is_served = is_cellular & (channel != UNSERVED)
    is_rival = (channel[:, None] == channel[None, :]) & (cell[:, None] == cell[None, :])
    return is_served & ((is_rival & is_served[None, :]).sum(1) > 1)


def _is_no_share(share: Any) -> Any:
    return ~((share >= 0) & (share <= 1))


def breaks_constraints(drop: Drop, channel: jax.Array, share: jax.Array | None) -> jax.Array:
    """Whether a channel does not exist or has two UEs of a cell, or a power is out of range."""
    is_faulty = _has_no_such_channel(channel, drop.channels)
    is_faulty |= _is_second_ue(channel, drop.is_cellular, drop.cell)
    return jnp.any(is_faulty if share is None else is_faulty | _is_no_share(share))


def within_constraints(
    drop: Drop, channel: jax.Array, share: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    """An allocation that keeps the rules, from any real numbers.

    A link is unserved if its channel does not exist, or if it is a UE and an earlier one of its
    cell has that channel. A share is clipped, and NaN becomes 0.
    """
    is_channel = ~_has_no_such_channel(channel, drop.channels) & (channel == jnp.round(channel))
    channel = int32(jnp.where(is_channel, channel, UNSERVED))
    by_cell = channel[: drop.cellular].reshape(drop.cells, drop.cellular // drop.cells)
    is_earlier = np.tri(by_cell.shape[1], k=-1, dtype=bool)[None]
    is_taken = ((by_cell[:, :, None] == by_cell[:, None, :]) & is_earlier).any(axis=2)
    channel = jnp.where(pad_to(is_taken.reshape(-1), len(channel)), UNSERVED, channel)
    if share is None:
        return channel, None
    # Not `clip`, which halves the gradient of a share that is at its bound.
    return channel, jnp.where(_is_no_share(share), share > 1, share)


def is_concrete(*values: Any) -> bool:
    """Whether these hold numbers now, as they do outside `jit`, `vmap` and `grad`."""
    return not any(map(is_traced, jax.tree.leaves(values)))


def _channel_faults(drop: Drop, channel: np.ndarray) -> Iterator[tuple[str, bool]]:
    if (is_faulty := _has_no_such_channel(channel, int(drop.channels)) | (channel % 1 != 0)).any():
        first = is_faulty.argmax()
        message = (
            f"Link {first} has the channel {channel[first]:g}. Channels run from 0 to "
            f"{int(drop.channels) - 1}, and -1 is unserved."
        )
        yield message, drop.channel_power_mw is not None or not np.isfinite(channel).all()
    link, size = np.arange(len(channel)), Size(*map(int, size_in(drop)))
    cell = cell_of(link, size, drop.cells, np)
    if (is_faulty := _is_second_ue(channel, link < size.cellular, cell)).any():
        first = is_faulty.argmax()
        ues = "cellular UE" if drop.cells == 1 else f"UE of cell {cell[first]}"
        yield (
            f"Channel {channel[first]:g} has more than one {ues}, and the model allows one.",
            False,
        )


def _share_faults(share: np.ndarray) -> Iterator[tuple[str, bool]]:
    has_no_rate = ~(np.isfinite(share) & (share >= 0))
    if (is_faulty := has_no_rate if has_no_rate.any() else _is_no_share(share)).any():
        link = is_faulty.argmax()
        message = (
            f"Link {link} has the power share {share[link]:g}. A share runs from 0 to 1 of the "
            "link's full power; it is not in mW or dBm."
        )
        yield message, has_no_rate.any()


def check_allocation(drop: Drop, channel: Any, share: Any) -> None:
    """Refuses concrete values that give no rates, and warns of others that break the rules."""
    faults: list[tuple[str, bool]] = []
    with np.errstate(invalid="ignore"):
        if is_concrete(channel, drop.channels, drop.cellular, drop.links):
            faults += _channel_faults(drop, np.asarray(channel, float))
        if share is not None and is_concrete(share):
            faults += _share_faults(np.asarray(share, float))
    for message in (message for message, has_no_rates in faults if has_no_rates):
        raise InputError(message)
    for message, _ in faults:
        warn(message)
