"""The one way to call any allocator: on the drop as it is known, and with power control after."""

import functools
import pkgutil
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation, allocation_of
from jaxd2d.allocators.coordination import in_each_cell, joined
from jaxd2d.allocators.problem import MOST_SNR_DB, least_noise_mw
from jaxd2d.allocators.table import Allocator
from jaxd2d.allocators.wmmse import wmmse
from jaxd2d.errors import InputError
from jaxd2d.hypergraph.conflicts import padded_to_words
from jaxd2d.kernels.arrays import pad_to
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.pytrees import register_record
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.cells import is_per_cell
from jaxd2d.radio.draw import padded_size
from jaxd2d.radio.drop import UNSERVED, Drop, PaddedSize, Size, size_in

register_record(Allocator)


def built_in(import_path: str) -> Callable[..., Any]:
    """A function that the table names, imported at its first use."""
    function: Callable[..., Any] = pkgutil.resolve_name(f"{__package__}.{import_path}")
    return function


def as_allocation(found: Any, name: str, links: int, arrays: Any = jnp) -> Allocation:
    """What a user's allocator returned, unless it lacks the form of channels and powers."""
    found = allocation_of(found)
    expected = f"The allocator {name} must return {links} integers, a channel or -1 for each link"
    channel, share = as_array(found.channel, expected, [(links,)], "iu", arrays), found.power_share
    if share is not None:
        expected = (
            f"The powers of the allocator {name} must be {links} real numbers, each link's share "
            "of its full power"
        )
        share = as_array(share, expected, [(links,)], "biuf", arrays)
    return found._replace(channel=channel, power_share=share, upper_bound=None)


def own_choice(function: Any, key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """What a user's allocator gives on a drop without padding, in the usual types."""
    found = as_allocation(function(key, drop, settings), name_of(function), drop.padded_links)
    share = None if found.power_share is None else found.power_share.astype(drop.power_mw.dtype)
    return found._replace(channel=found.channel.astype(jnp.int32), power_share=share)


def padding_for(
    size: Size, is_selective: bool, allocators: Iterable[Allocator], cells: int = 1
) -> PaddedSize:
    """The lengths of the arrays that these allocators get."""
    padded, links = padded_size(size, is_selective, cells), (size.cellular + size.pairs) // cells
    # Short of the host, such an allocator's work grows exponentially with the links.
    if any(each.on_host and not each.needs_host(links) for each in allocators):
        return padded._replace(most_links=cells * max(links + links % 2, 8))
    return padded


def resized(found: Allocation, padded_links: int) -> Allocation:
    """An allocation padded with unserved links, or cut down."""

    def fitted(array: Any, fill: int) -> Any:
        return None if array is None else pad_to(array[:padded_links], padded_links, fill)

    return found._replace(
        channel=fitted(found.channel, UNSERVED),
        order=fitted(found.order, 0),
        power_share=fitted(found.power_share, 0),
    )


@jax.jit
def with_power_control(drop: Drop, settings: Settings, found: Allocation) -> Allocation:
    """What an allocator found, after power control, and with no bound that does not hold."""
    if drop.known is not None:
        found = found._replace(upper_bound=None)
    if found.upper_bound is not None:  # it is for the noise that `problem_of` took
        is_in_range = drop.noise_mw >= least_noise_mw(drop)
        found = found._replace(upper_bound=jnp.where(is_in_range, found.upper_bound, jnp.inf))
    if settings.power_control == "wmmse":
        known = padded_to_words(drop.as_known())
        return resized(
            wmmse(known, settings, resized(found, known.padded_links)), drop.padded_links
        )
    if settings.power_control == "joint" and found.power_share is None:
        return found._replace(power_share=(found.channel != UNSERVED).astype(drop.power_mw.dtype))
    return found


@functools.partial(jax.jit, static_argnames="import_path")
def run_built_in(
    key: PRNGKeyArray, drop: Drop, settings: Settings, import_path: str, *turn: Array
) -> Allocation:
    """`decide` for the built-in allocator at this path, as one program."""
    found = built_in(import_path)(key, padded_to_words(drop.as_known()), settings, *turn)
    return with_power_control(drop, settings, resized(found, drop.padded_links))


def decide(
    key: PRNGKeyArray,
    drop: Drop,
    settings: Settings,
    allocator: Allocator,
    unpadded: Size | None = None,
    solved: Allocation | None = None,
    turn: Array | None = None,
) -> Allocation:
    """An allocator's channels, and their powers.

    A user's allocator gets a padded drop cut to `unpadded`. `solved` is what the host has found,
    for each cell if they allocate alone. `turn` counts the earlier decisions of an episode.
    """
    if is_per_cell(drop, settings):
        return _decide_per_cell(key, drop, settings, allocator, unpadded, solved, turn)
    if solved is not None:
        return with_power_control(drop, settings, solved)
    if isinstance(allocator.function, str):
        own = [turn] if allocator.takes_turns and turn is not None else []
        # Padding to its own length makes the sizes arguments, as kernels need them.
        return run_built_in(key, drop.padded(drop.padded_links), settings, allocator.function, *own)
    known = drop.as_known()
    if unpadded is None:
        found = own_choice(allocator.function, key, known, settings)
    else:
        found = own_choice(allocator.function, key, known.trimmed(unpadded), settings)
        found = resized(found, drop.padded_links)
    if settings.power_control == "none":
        return found
    controlled, share = with_power_control(drop, settings, found), found.power_share
    if share is None:
        return controlled
    is_in_range = ((share >= 0) & (share <= 1)).all()  # others stay as they are, to be refused
    return controlled._replace(power_share=jnp.where(is_in_range, controlled.power_share, share))


def _decide_per_cell(
    key: PRNGKeyArray,
    drop: Drop,
    settings: Settings,
    allocator: Allocator,
    unpadded: Size | None,
    solved: Allocation | None,
    turn: Array | None,
) -> Allocation:
    size = (unpadded or size_in(drop)).of_cell(drop.cells)

    def in_cell(key: PRNGKeyArray, drop: Drop, settings: Settings, solved: Any) -> Allocation:
        return decide(key, drop, settings, allocator, size, solved, turn)

    return joined(in_each_cell(in_cell, key, drop, settings, solved), drop, settings)


def no_bound(name: str, drop: str) -> InputError:
    """The error for a drop, such as "drop 3", that is out of the range where a bound is proven."""
    return InputError(
        f"{name} proves its bound only while powers are finite and under {MOST_SNR_DB} dB above "
        f"the noise, which {drop} breaks. Raise noise_dbm, or use the allocator search."
    )
