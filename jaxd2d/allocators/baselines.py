"""The baselines: no D2D, random channels, and SISA, which improves on those."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import Problem, problem_of
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, put
from jaxd2d.kernels.channel_sums import sums_by_channel
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network
from jaxd2d.radio.randomness import Stream, key_words, pick, uniforms
from jaxd2d.radio.shape import places_in_cells


def no_d2d(
    key: PRNGKeyArray, network: Network, settings: Settings, turn: Array | None = None
) -> Allocation:
    """The first K UEs of each cell get a channel each, however good their links are.

    In each later turn, the next K do, in a ring.
    """
    _, place = places_in_cells(network.size, network.cells, network.shape.links)
    if turn is not None:
        ues = jnp.maximum(network.cellular // network.cells, 1)
        place -= jnp.where(ues > network.channels, turn % ues * network.channels % ues, 0)
        place = jnp.where(place < 0, place + ues, place)
    return Allocation(jnp.where(network.is_cellular & (place < network.channels), place, UNSERVED))


def random_channel(
    key: PRNGKeyArray, network: Network, settings: Settings, turn: Array | None = None
) -> Allocation:
    """Cellular UEs as in `no-d2d`, and a uniform channel for each pair."""
    uniform, _ = uniforms(key_words(key), Stream.RANDOM_CHANNEL, 0, indices(network.shape.links))
    is_pair = network.is_active & ~network.is_cellular
    cellular = no_d2d(key, network, settings, turn).channel
    return Allocation(jnp.where(is_pair, pick(uniform, network.channels), cellular))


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
        summands = apart([jnp.where(channel == UNSERVED, 0, term) for term in summands])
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
    key: PRNGKeyArray, network: Network, settings: Settings, turn: Array | None = None
) -> Allocation:
    """Sequential iterative sub-band allocation. It serves every pair, and the UEs of `no-d2d`.

    From the channels of `random`, links in turn take the channel that adds least to the sum, over
    all links, of interference over signal. No turn raises that sum, so the rounds come to rest.
    """
    start = random_channel(key, network, settings, turn).channel
    padded_channels = bitset.whole_words(network.shape.channels)
    return Allocation(
        _iterated(problem_of(network, Settings()), start, padded_channels=padded_channels)
    )
