"""`allocate`: any allocator on one drop of the user's, with or without their `jit`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.coordination import cell_key, joined
from jaxd2d.allocators.decision import built_in, decide, no_bound, padding_for, resized
from jaxd2d.allocators.table import Allocator, Choice, allocator_of, check_fit
from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.hypergraph.thresholds import unless_diverged
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.plugins.direct_calls import up_to_date
from jaxd2d.plugins.pytrees import as_arguments
from jaxd2d.radio.cells import each_cell
from jaxd2d.radio.constraints import check_allocation, is_concrete
from jaxd2d.radio.drop import UNSERVED, Drop, PaddedSize, Size, check_one_drop

_cut = jax.jit(resized, static_argnums=1)


def _padding(drop: Drop, allocator: Allocator) -> PaddedSize:
    """Lengths that many sizes have in common, so that they share one compilation."""
    size, links = Size(0, drop.padded_links, int(drop.channels)), whole_words(drop.padded_links)
    padded = padding_for(size, True, [allocator], drop.cells)
    return padded._replace(links=links, most_links=min(padded.most_links, links))


@functools.partial(jax.jit, static_argnums=1)
def _padded(drop: Drop, size: PaddedSize) -> Drop:
    return drop.padded_to(size)


def _built_in_choice(
    key: PRNGKeyArray, drop: Drop, settings: Settings, allocator: Allocator, links: int
) -> Allocation:
    if not (allocator.on_host and allocator.needs_host(links)):
        return decide(key, drop, settings, allocator)
    prepare = jax.jit(built_in(allocator.on_host.host_problem))
    if drop.cells > 1 or not is_concrete(problem := prepare(key, drop, settings)):
        raise InputError(
            f"Under jit or vmap, {allocator.name} takes at most {allocator.on_host.past_links} "
            f"links, and this has {links}. Call it on plain arrays, or use simulate, or the "
            "allocator search."
        )
    solved = built_in(allocator.on_host.solve)(problem, settings)
    return decide(key, drop, settings, allocator, solved=resized(solved, drop.padded_links))


def _cell_by_cell(
    key: PRNGKeyArray, drop: Drop, settings: Settings, allocator: Choice
) -> Allocation:
    """In Python's own loop, so that the host, or a user's plain function, gets values."""
    width = whole_words(drop.padded_links // drop.cells)
    found = [
        _cut(allocate(cell_key(key, cell), *own, allocator), width)
        for cell, own in enumerate(each_cell(drop, settings))
    ]
    return joined(jax.tree.map(lambda *each: jnp.stack(each), *found), drop, settings)


def allocate(
    key: PRNGKeyArray,
    drop: Drop,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
) -> Allocation:
    """Gives one drop's links their channels, and their powers if the settings ask for that.

    It is a pure function, so it goes under your own `jit` and `vmap`. The one exception is
    `optimal` past 16 links, which runs on the host. docs/allocators.md compares the allocators.

    On several cells it follows `settings.coordination`. Under "per-cell", cell c gets its own links
    and the key `jax.random.fold_in(key, c)`, and the result covers the links of them all.

    Args:
        key: A JAX key, for the allocator's random choices. A simulation passes the drop's own key.
        drop: One drop of V links. The allocator sees `drop.known` if there is one.
        settings: Thresholds, objective, floors and power control. By default, the paper's.
        allocator: A built-in allocator's name, or your function `(key, drop, settings)`. That
            returns `[V]` channels, or a tuple of those and `[V]` power shares.

    Returns:
        An `Allocation`, whose `channel` is `[V]` integers with -1 for an unserved link.

    Raises:
        InputError: If the allocator is unknown, or cannot take this drop or these settings.

    Example:
        >>> import jax, jaxd2d
        >>> key = jax.random.key(0)
        >>> drop = jaxd2d.draw_drop(key, jaxd2d.Scenario(cellular=3, pairs=2, channels=2))
        >>> allocate(key, drop, allocator="no-d2d").channel.tolist()
        [0, 1, -1, -1, -1]

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. docs/references.md has those of the other allocators.
    """
    check_not_forked()
    check_one_drop(drop)
    record, settings, links = allocator_of(allocator), settings or Settings(), drop.padded_links
    check_fit([record], links, settings, drop.cells)
    settings, runs = as_arguments(settings), runs_of(drop.cells, settings)
    if runs > 1 and is_concrete(key, drop, settings):
        return _cell_by_cell(key, drop, settings, allocator)
    if callable(allocator):
        record = dataclasses.replace(record, function=up_to_date(allocator))
        found = decide(key, drop, settings, record)
        check_allocation(drop, found.channel, found.power_share)
    elif is_concrete(key, drop, settings):
        padded = _padded(drop, _padding(drop, record))
        found = _cut(_built_in_choice(key, padded, settings, record, links // runs), links)
    else:  # within the caller's program, which is compiled for its own size anyway
        found = _built_in_choice(key, drop, settings, record, links // runs)
        found = found._replace(channel=unless_diverged(settings, found.channel, UNSERVED))
    if not is_concrete(found):  # without the bound, `cond` and the like see one structure
        return found._replace(upper_bound=None)
    if found.upper_bound is not None and not np.isfinite(found.upper_bound):
        raise no_bound(record.name, "this drop")
    return found
