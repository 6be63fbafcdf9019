"""Sums over the links of each channel, with no scatter."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxd2d.kernels.arrays import at, indices, int32
from jaxd2d.kernels.target import is_for_cpu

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
        each = [jnp.where(is_on, term[None, :], 0) for term in terms]
        starts = [np.zeros((), term.dtype) for term in terms]
        return lax.reduce(each, starts, lambda a, b: list(map(lax.add, a, b)), [1])  # in one pass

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
            sums = [add_link(*each, link) for each in zip(sums, terms, strict=True)]
        return sums

    zeros = [jnp.zeros(padded_channels, term.dtype) for term in terms]
    turns = lax.div(int32(links) + _LINKS_A_TURN - 1, int32(_LINKS_A_TURN))
    return list(lax.fori_loop(int32(0), turns, add, zeros))
