"""The best allocation that annealing finds, starting from Algorithm II's."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.algorithms import hypergraph
from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.pairing import assign_ues
from jaxd2d.allocators.problem import (
    Problem,
    link_weights,
    problem_of,
    utility,
    with_noise_in_range,
)
from jaxd2d.allocators.search.annealing import anneal
from jaxd2d.allocators.wmmse import wmmse
from jaxd2d.kernels.arrays import indices, int32, row_sums
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import tree_where
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network, link_rates
from jaxd2d.radio.randomness import key_words

# Multiples of the effort. Floors bar many moves, and channels that differ leave more to try.
_HARDER_EFFORT, _JOINT_EFFORT = 1.5, 4.0


def _count_before(mask: Array) -> Array:
    index = indices(len(mask))  # not cumsum, which some JAX versions lower with 64-bit counters
    return (mask[None, :] & (index[None, :] < index[:, None])).sum(1)


def _with_protected_ues(problem: Problem, channel: Array, padded_channels: int) -> Array:
    """On channels that are alike, the i-th waiting UE takes the i-th channel that has no UE."""
    channel, k = jnp.where(problem.headroom >= 0, channel, UNSERVED), indices(padded_channels)
    is_free = (k < problem.channels) & ~(
        (k[:, None] == channel[None, :]) & problem.is_cellular[None, :]
    ).any(1)
    is_waiting = problem.is_protected & (channel == UNSERVED)
    takes = is_free[None, :] & (
        _count_before(is_waiting)[:, None] == _count_before(is_free)[None, :]
    )
    return jnp.where(is_waiting & takes.any(1), int32(jnp.argmax(takes, 1)), channel)


def _made_feasible(
    network: Network, settings: Settings, problem: Problem, channel: Array, padded_channels: int
) -> Array:
    """A nearby allocation that serves the protected UEs and keeps the floors."""
    if not problem.is_selective:
        channel = _with_protected_ues(problem, channel, padded_channels)
    elif settings.protect_sinr_db is not None:
        ue_channel = assign_ues(
            problem, padded_channels=padded_channels, objective=settings.objective
        )
        channel = jnp.where(problem.is_cellular, ue_channel, channel)
    interference = network.received_mw(channel, None)[1] / network.noise_mw
    is_harmed = interference > problem.terms_on(channel).headroom
    has_harmed_ue = (channel[:, None] == channel[None, :]) & (is_harmed & network.is_cellular)[
        None, :
    ]
    return jnp.where((is_harmed | has_harmed_ue.any(1)) & ~network.is_cellular, UNSERVED, channel)


def _must_find_room(network: Network, settings: Settings) -> bool:
    """Whether UEs of other cells may keep a protected UE from its floor."""
    return network.cells > 1 and settings.protect_sinr_db is not None


@kernel
def _better(
    network: Network, settings: Settings, start: Allocation, found: Allocation
) -> Allocation:
    """`found` if, worked out afresh, it beats `start`."""

    def utilities(each: Allocation) -> Array:
        rate = link_rates(network, each.channel, each.power_share)
        return link_weights(network, settings) * utility(rate, settings.objective)

    is_better = row_sums(utilities(found) - utilities(start)) > 0
    if _must_find_room(network, settings):
        more = row_sums(network.is_cellular * (int32(found.is_sending) - start.is_sending))
        is_better = jnp.where(more == 0, is_better, more > 0)
    return tree_where(is_better, found, start)


def search(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Uses the objective, weights, floors and effort, and under joint power control sets powers."""
    problem, padded_channels = problem_of(network, settings), whole_words(network.shape.channels)
    effort, start = jnp.asarray(settings.effort), hypergraph(key, network, settings).channel
    annealed = functools.partial(
        anneal, key_words(key), padded_channels=padded_channels, objective=settings.objective
    )
    if _must_find_room(network, settings):  # for the UEs first, with no pair in their way
        nobody = jnp.full_like(start, UNSERVED), None
        start, _ = annealed(problem._replace(links=int32(network.cellular)), nobody, effort)
    elif settings.has_floor:
        start = _made_feasible(
            with_noise_in_range(network), settings, problem, start, padded_channels
        )
    is_harder = settings.has_floor or problem.is_selective
    channel, _ = annealed(problem, (start, None), _HARDER_EFFORT * effort if is_harder else effort)
    fixed = _better(network, settings, Allocation(start), Allocation(channel))
    if settings.power_control != "joint":
        return fixed
    channel, share = annealed(
        problem, (fixed.channel, jnp.ones_like(problem.weight)), _JOINT_EFFORT * effort
    )
    both = fixed, Allocation(channel, power_share=share)
    best = _better(network, settings, *(wmmse(network, settings, each) for each in both))
    return best._replace(channel=jnp.where(best.power_share == 0, UNSERVED, best.channel))
