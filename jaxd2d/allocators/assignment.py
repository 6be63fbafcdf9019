"""The assignment of links to channels, one to each at most, whose gains add up to the most.

Channels are added one at a time, each along a shortest augmenting path, as Jonker and Volgenant
do. Every link has a price, at which no channel would rather have another link, or none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, int32, put, set_at
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import apart
from jaxd2d.radio.network import UNSERVED


class _Paths(NamedTuple):
    """Ways to fit in a new channel: it takes a link, whose channel takes another, and so on."""

    loss: Float[Array, " links"]  # of the best path to each link so far
    before: Int[Array, " links"]  # the link before it on that path, or NOBODY
    is_settled: Int[Array, " links"]
    nearest: Array  # of the links that are not settled
    nearest_loss: Array
    # The best path that leaves its last channel with no link: the link given up, and the loss.
    giving_up: tuple[Array, Array]

    def ends_at_nearest(self) -> Array:
        return self.nearest_loss < self.giving_up[1]


def _nearest(loss: Array, is_settled: Array) -> tuple[Array, Array]:
    loss = apart(jnp.where(is_settled == 1, jnp.inf, loss))
    link = bitset.argmax(-loss)
    return link, at(loss, link)


def best_assignment(gain: Float[Array, "channels links"], channels: Array) -> Int[Array, " links"]:
    """Within a kernel, each link's channel among the first few, or UNSERVED.

    Only gains above 0 are taken.
    """
    gain = apart(jnp.where(gain > 0, gain, -jnp.inf))

    def add(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        channel, price = found

        def extended(paths: _Paths) -> _Paths:
            link = paths.nearest
            cost = price - at(gain, at(channel, link))
            if_none = paths.nearest_loss - at(cost, link)
            is_settled = put(paths.is_settled, link, 1)
            through = apart(jnp.where(is_settled == 1, jnp.inf, if_none + cost))
            loss, before = tree_where(through < paths.loss, (through, link), paths[:2])
            giving_up = tree_where(if_none < paths.giving_up[1], (link, if_none), paths.giving_up)
            return _Paths(loss, before, is_settled, *_nearest(loss, is_settled), giving_up)

        loss, nothing = price - at(gain, k), jnp.zeros_like(channel)
        none = int32(NOBODY), jnp.zeros_like(loss[0])
        paths = lax.while_loop(
            lambda paths: paths.ends_at_nearest() & (at(channel, paths.nearest) != UNSERVED),
            extended,
            _Paths(loss, nothing + NOBODY, nothing, *_nearest(loss, nothing), none),
        )
        nearest = paths.nearest, paths.nearest_loss
        end, least = tree_where(paths.ends_at_nearest(), nearest, paths.giving_up)

        def handed_on(state: tuple[Array, Array]) -> tuple[Array, Array]:
            link, channel = state
            before = at(paths.before, link)
            return before, set_at(
                channel, link, jnp.where(before == NOBODY, k, at(channel, before))
            )

        _, channel = lax.while_loop(lambda state: state[0] != NOBODY, handed_on, (end, channel))
        return channel, price + jnp.where(paths.is_settled == 1, least - paths.loss, 0)

    start = jnp.full(gain.shape[1], UNSERVED, jnp.int32), jnp.zeros_like(gain[0])
    return lax.fori_loop(int32(0), int32(channels), add, start)[0]
