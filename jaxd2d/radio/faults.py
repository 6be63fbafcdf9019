"""What can be wrong with a drop or an allocation.

A compiled program cannot raise an error. So it gives each drop a `Fault`, and the host raises.
Concrete arrays are checked at once.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.kernels.arrays import AnyArray, Count, int32, pad_to
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.names import name_of
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.network import UNSERVED, Links
from jaxd2d.radio.shape import cell_of

# Of all the power at one receiver over the noise. Sums of such ratios must fit in float32.
MOST_SNR_DB = 370
Tree = TypeVar("Tree")


class Fault(IntEnum):
    """A code that a compiled program reports."""

    NONE = 0
    PLACE = 1
    FADE = 2
    CONSTRAINTS = 3
    RATE = 4
    BOUND = 5
    METRIC = 6  # and on, for each of the user's metrics


def first_fault(earlier: jax.Array | None, is_faulty: jax.Array, fault: ArrayLike) -> jax.Array:
    """The earlier fault if there is one, and otherwise this one if it applies."""
    code = int32(jnp.where(is_faulty, int32(fault), 0))
    return code if earlier is None else jnp.where(earlier != 0, earlier, code)


def fault_error(
    fault: int, scenario: Scenario, drop: str, allocator: str = "", metrics: Sequence[str] = ()
) -> InputError:
    """The error for a fault on a drop, such as "drop 3". `metrics` names the user's."""
    names = {option: name_of(function) for option, function in scenario.functions.items()}
    match fault:
        case Fault.PLACE:
            message = (
                f"The placement {names['placement']} gave a place that is not finite, on {drop}."
            )
        case Fault.FADE:
            message = (
                f"The fading {names['fading']} gave a fade that is negative or not finite, on "
                f"{drop}. A fade is a linear power gain."
            )
        case Fault.CONSTRAINTS:
            ue = "cellular UE" if scenario.cells == 1 else "UE of a cell"
            message = (
                f"Allocator {allocator!r} broke the constraints on {drop}: channels run from -1 "
                f"to {scenario.channels - 1}, with at most one {ue} on each, and power shares "
                "from 0 to 1."
            )
        case Fault.RATE:
            losses = " and ".join(names[name] for name in scenario.path_losses if name in names)
            message = (
                f"Some rates are not finite on {drop}. Check the powers, the noise and "
                f"{losses or 'the path loss'}."
            )
        case Fault.BOUND:
            message = (
                f"{allocator} proves its bound only while powers are finite and under "
                f"{MOST_SNR_DB} dB above the noise, which {drop} breaks. Raise noise_dbm, or use "
                "the allocator search."
            )
        case _:
            message = (
                f"The metric {metrics[fault - Fault.METRIC]} is NaN or infinite on {drop}, under "
                f"the allocator {allocator!r}. It must be finite in float32 on every drop, also "
                "where no link is served."
            )
    return InputError(message)


def nan_if_faulty(arrays: Tree, fault: jax.Array | None) -> Tree:
    """For a user's own `jit`, under which nothing can be raised."""
    if fault is not None:
        arrays = jax.tree.map(lambda array: jnp.where(fault != 0, jnp.nan, array), arrays)
    return arrays


def check_drawn(fault: jax.Array | None, scenario: Scenario, drop: str = "this drop") -> None:
    """Raises for a fault of the user's placement or fading, unless that is traced."""
    if not is_traced(fault) and fault:
        raise fault_error(int(fault), scenario, drop)


def _has_no_such_channel(channel: AnyArray, channels: Count) -> AnyArray:
    return ~((channel >= UNSERVED) & (channel < channels))


def _is_second_ue(channel: AnyArray, is_cellular: AnyArray, cell: AnyArray) -> AnyArray:
    is_served = is_cellular & (channel != UNSERVED)
    is_rival = (channel[:, None] == channel[None, :]) & (cell[:, None] == cell[None, :])
    return is_served & ((is_rival & is_served[None, :]).sum(1) > 1)


def _is_no_share(share: AnyArray) -> AnyArray:
    return ~((share >= 0) & (share <= 1))


def breaks_constraints(network: Links, channel: jax.Array, share: jax.Array | None) -> jax.Array:
    """Whether a channel does not exist or has two UEs of a cell, or a power is out of range."""
    is_faulty = _has_no_such_channel(channel, network.channels)
    is_faulty |= _is_second_ue(channel, network.is_cellular, network.cell)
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


def is_concrete(*values: object) -> bool:
    """Whether these hold numbers now, as they do outside `jit`, `vmap` and `grad`."""
    return not any(map(is_traced, jax.tree.leaves(values)))


def _channel_faults(drop: Drop, channel: np.ndarray) -> Iterator[tuple[str, bool]]:
    if (is_faulty := _has_no_such_channel(channel, drop.channels) | (channel % 1 != 0)).any():
        first = is_faulty.argmax()
        message = (
            f"Link {first} has the channel {channel[first]:g}. Channels run from 0 to "
            f"{drop.channels - 1}, and -1 is unserved."
        )
        yield message, drop.channel_power_mw is not None or not np.isfinite(channel).all()
    link = np.arange(drop.links)
    cell = cell_of(link, drop.size, drop.cells, np)
    if (is_faulty := _is_second_ue(channel, link < drop.cellular, cell)).any():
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


def check_allocation(drop: Drop, channel: ArrayLike, share: ArrayLike | None) -> None:
    """Refuses concrete values that give no rates, and warns of others that break the rules."""
    faults: list[tuple[str, bool]] = []
    with np.errstate(invalid="ignore"):
        if is_concrete(channel):
            faults += _channel_faults(drop, np.asarray(channel, float))
        if share is not None and is_concrete(share):
            faults += _share_faults(np.asarray(share, float))
    for message in (message for message, has_no_rates in faults if has_no_rates):
        raise InputError(message)
    for message, _ in faults:
        warn(message)
