"""Sums over the pairs of links that share a channel, at a cost that follows their number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxd2d.kernels.arrays import at, indices, int32, lookup, set_at, update
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.kernels.target import for_device, is_for_cpu

_PIECE = 32


def _sorted_by_counting(group: Array, groups: int) -> tuple[Array, Array]:
    def count(link: Array, sizes: Array) -> Array:
        return update(sizes, (at(group, link),), lambda size: size + 1)

    def start(number: Array, starts: Array) -> Array:
        return set_at(starts, number + 1, at(starts, number) + at(sizes, number))

    def place(link: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, free = state
        free = update(free, (at(group, link),), lambda position: position + 1)
        return set_at(order, at(free, at(group, link)) - 1, link), free

    zeros, links = jnp.zeros(groups + 1, jnp.int32), int32(len(group))
    sizes = lax.fori_loop(int32(0), links, count, zeros)
    starts = lax.fori_loop(int32(0), int32(groups), start, zeros)
    return lax.fori_loop(int32(0), links, place, (jnp.zeros_like(group), starts))[0], starts


def _sorted_at_once(group: Array, groups: int) -> tuple[Array, Array]:
    starts = (group[None, :] < indices(groups + 1)[:, None]).sum(axis=1, dtype=jnp.int32)
    return jnp.argsort(group, stable=True, dtype=jnp.int32), starts


def sums_over_sharers(
    term: Callable[[Any, Any], Array], own: Any, others: Any, channel: Array, padded_channels: int
) -> Array:
    """Within a kernel, each served link's sum over the other links on its channel; else 0.

    `own` and `others` are pytrees of arrays over the links. `term` gets one link's entries of the
    first, and some links' entries of the second, and gives a number for each of those.
    """
    # The links are sorted by channel, the unserved last, so that sharers lie side by side.
    group = apart(jnp.where(channel < 0, padded_channels, int32(channel)))
    sort = for_device(cpu=_sorted_by_counting, accelerator=_sorted_at_once)
    order, starts = sort(group, padded_channels)
    longer = apart(jnp.pad(order, (0, _PIECE)))
    others = materialised(jax.tree.map(lambda each: lookup(each, longer), others))
    dtype = jnp.result_type(float)

    def sum_at(link: Array) -> Array:
        entries, k = jax.tree.map(lambda each: at(each, link), (own, group))
        stop = at(starts, jnp.minimum(k + 1, padded_channels))

        def add_piece(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = state

            def piece(each: Array) -> Array:
                return lax.dynamic_slice_in_dim(each, start, _PIECE, allow_negative_indices=False)

            is_sharer = (start + indices(_PIECE) < stop) & (piece(longer) != link)
            found = term(entries, jax.tree.map(piece, others))
            return start + _PIECE, total + jnp.where(is_sharer, found, 0).astype(dtype)

        first = at(starts, k), jnp.zeros(_PIECE, dtype)
        return lax.while_loop(lambda state: state[0] < stop, add_piece, first)[1].sum()

    if not is_for_cpu():
        return jax.vmap(sum_at)(indices(len(group)))

    def add(position: Array, sums: Array) -> Array:
        return set_at(sums, at(order, position), sum_at(at(order, position)))

    return lax.fori_loop(int32(0), starts[-1], add, jnp.zeros(len(group), dtype))
