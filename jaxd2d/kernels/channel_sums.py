"""Sums over the links of each channel, and over the pairs of links that share one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxd2d.kernels.arrays import at, indices, int32, lookup, set_at, update
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.kernels.target import for_device, is_for_cpu

_LINKS_A_TURN = 4


def sums_by_channel(
    terms: list[Array],
    channel: Array,
    links: Array,
    padded_channels: int,
    listed: Array | None = None,
) -> list[Array]:
    """Within a kernel, each per-link term summed over the links on each channel.

    The terms of an unserved link must be 0, and so must those from `links` on. Keep them `apart`.
    Where few links are served, `listed` spares a CPU the others: it names the `links` that are
    served, and then unserved ones.
    """
    if not is_for_cpu():
        is_on = indices(padded_channels)[:, None].astype(channel.dtype) == channel[None, :]
        masked = [jnp.where(is_on, term[None, :], 0) for term in terms]
        starts = [np.zeros((), term.dtype) for term in terms]
        return lax.reduce(masked, starts, lambda a, b: list(map(lax.add, a, b)), [1])  # in one pass

    def add_link(total: Array, term: Array, link: Array) -> Array:
        k = at(channel, link).astype(jnp.uint32)
        new = at(total, k) + at(term, link)
        return lax.dynamic_update_index_in_dim(total, new, k, 0, allow_negative_indices=False)

    def add(turn: Array, sums: list[Array]) -> list[Array]:
        # The minimum changes nothing, but spares a clamp at each read.
        first = jnp.minimum(turn.astype(jnp.uint32), len(channel) // _LINKS_A_TURN - 1)
        for offset in range(_LINKS_A_TURN):
            link = first * _LINKS_A_TURN + offset
            link = link if listed is None else at(listed, link)
            sums = [add_link(*pair, link) for pair in zip(sums, terms, strict=True)]
        return sums

    zeros = [jnp.zeros(padded_channels, term.dtype) for term in terms]
    turns = lax.div(int32(links) + _LINKS_A_TURN - 1, int32(_LINKS_A_TURN))
    return list(lax.fori_loop(int32(0), turns, add, zeros))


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
    term: Callable[[Any, Any], Array],
    receivers: Any,
    others: Any,
    channel: Array,
    padded_channels: int,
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
    others = materialised(jax.tree.map(lambda array: lookup(array, longer), others))
    dtype = jnp.result_type(float)

    def sum_at(link: Array) -> Array:
        entries, k = jax.tree.map(lambda array: at(array, link), (receivers, group))
        stop = at(starts, jnp.minimum(k + 1, padded_channels))

        def add_piece(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = state

            def piece(array: Array) -> Array:
                return lax.dynamic_slice_in_dim(array, start, _PIECE, allow_negative_indices=False)

            is_sharer = (start + indices(_PIECE) < stop) & (piece(longer) != link)
            terms = term(entries, jax.tree.map(piece, others))
            return start + _PIECE, total + jnp.where(is_sharer, terms, 0).astype(dtype)

        first = at(starts, k), jnp.zeros(_PIECE, dtype)
        return lax.while_loop(lambda state: state[0] < stop, add_piece, first)[1].sum()

    if not is_for_cpu():
        return jax.vmap(sum_at)(indices(len(group)))

    def add(position: Array, sums: Array) -> Array:
        return set_at(sums, at(order, position), sum_at(at(order, position)))

    return lax.fori_loop(int32(0), starts[-1], add, jnp.zeros(len(group), dtype))
