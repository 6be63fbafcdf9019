"""Under per-cell coordination: what each cell is given, and how their allocations are joined."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.kernels.arrays import indices, lookup
from jaxd2d.kernels.loops import each_of
from jaxd2d.options.settings import Settings
from jaxd2d.radio.cells import Membership, cell_drops, cell_settings
from jaxd2d.radio.drop import UNSERVED, Drop, cell_of, size_in
from jaxd2d.radio.randomness import folded_in, key_words

Result = TypeVar("Result")


def cell_key(key: PRNGKeyArray, cell: Array | int) -> PRNGKeyArray:
    """`jax.random.fold_in(key, cell)`."""
    return folded_in(key_words(key), cell)


def in_each_cell(
    run: Callable[..., Result], key: PRNGKeyArray, drop: Drop, settings: Settings, *more: Any
) -> Result:
    """`run(key, drop, settings, *more)` on each cell's own. `more` and the result go by cell."""
    membership = Membership.in_drop(drop)

    def in_cell(parts: tuple[Any, ...]) -> Result:
        cell, own, *rest = parts
        return run(cell_key(key, cell), own, cell_settings(settings, cell, membership), *rest)

    return each_of(in_cell, (indices(drop.cells), cell_drops(drop), *more))


def _joined_order(orders: Array, drop: Drop, membership: Membership) -> Array:
    """One cell's links after another's."""
    step, links = indices(drop.padded_links), drop.links // drop.cells
    cell = cell_of(step, size_in(drop)._replace(cellular=drop.links), drop.cells)
    first = cell * orders.shape[1]
    link = lookup(orders.reshape(-1), first + step - cell * links)
    return jnp.where(step < drop.links, lookup(membership.members.reshape(-1), first + link), step)


def joined(found: Allocation, drop: Drop, settings: Settings) -> Allocation:
    """The network's allocation, from its cells' padded ones.

    Neighbours can only lower a cell's objective, so the mean of the cells' bounds holds for the
    mean of their objectives. Not so under floors: the UEs that each cell must serve may not all fit
    together.
    """
    membership = Membership.in_drop(drop)

    def if_any(part: Array | None, join: Callable[[Array], Array]) -> Array | None:
        return None if part is None else join(part)

    return Allocation(
        membership.joined(found.channel, UNSERVED),
        if_any(found.order, lambda orders: _joined_order(orders, drop, membership)),
        if_any(found.monodegree_bound, jnp.max),
        if_any(found.power_share, membership.joined),
        if_any(None if settings.has_floor else found.upper_bound, lambda x: x.sum() / drop.cells),
    )
