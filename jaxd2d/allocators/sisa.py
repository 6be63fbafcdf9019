"""SISA, sequential iterative sub-band allocation.

From the channels of `random`, links in turn take the channel that adds least to the sum, over all
links, of interference over signal. No turn raises that sum, so the rounds come to rest.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import Problem, problem_of
from jaxd2d.allocators.random_channel import random_channel
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, put
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.kernels.segments import sums_by_channel
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import UNSERVED, Drop

MOST_ROUNDS = 20
_MOST_RATIO = 1e30


def _ratio(interference: Array, signal: Array) -> Array:
    return jnp.where(interference > 0, jnp.minimum(interference / signal, _MOST_RATIO), 0)


@kernel
def _iterated(problem: Problem, start: Array, *, padded_channels: int) -> Array:
    def turn(x: Array, channel: Array) -> Array:
        old, channel = at(channel, x), put(channel, x, UNSERVED)
        summands = [
            problem.into_from_each(x, channel),
            _ratio(problem.from_each(x, channel), problem.terms_on(channel).snr),
            problem.rivals_of(x).astype(problem.snr.dtype),
        ]
        summands = apart([jnp.where(channel == UNSERVED, 0, each) for each in summands])
        interference, caused, other_ues = sums_by_channel(
            summands, channel, problem.links, padded_channels
        )
        is_open = (indices(padded_channels) < problem.channels) & (other_ues == 0)
        cost = materialised(
            jnp.where(is_open, _ratio(interference, problem.terms.of(x).snr) + caused, jnp.inf)
        )
        best = bitset.argmax(-cost)
        return put(
            channel, x, jnp.where((old != UNSERVED) & (at(cost, best) < at(cost, old)), best, old)
        )

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, rounds, _ = state
        after = lax.fori_loop(int32(0), problem.links, turn, before)
        return after, rounds + 1, (after != before).any()

    first = start, int32(0), jnp.bool(True)
    return lax.while_loop(lambda state: state[2] & (state[1] < MOST_ROUNDS), one_round, first)[0]


def sisa(
    key: PRNGKeyArray, drop: Drop, settings: Settings, turn: Array | None = None
) -> Allocation:
    """Serves every pair, and the UEs that `no-d2d` does, which keep clear of one another."""
    start = random_channel(key, drop, settings, turn).channel
    padded_channels = bitset.whole_words(drop.padded_channels)
    return Allocation(_iterated(problem_of(drop, settings), start, padded_channels=padded_channels))
