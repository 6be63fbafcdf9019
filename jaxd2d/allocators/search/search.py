"""The best allocation that annealing finds, starting from Algorithm II's."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.hypergraph import hypergraph
from jaxd2d.allocators.objective import Problem, problem_of
from jaxd2d.allocators.search.annealing import anneal
from jaxd2d.backend.arrays import indices, int32, row_sums
from jaxd2d.backend.bitset import whole_words
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Settings
from jaxd2d.radio.drop import UNSERVED, Drop
from jaxd2d.radio.randomness import key_words


def _interference(problem: Problem, channel: Array) -> Array:
    return row_sums(jnp.where(channel[:, None] == channel[None, :], problem.received, 0))


def _count_before(mask: Array) -> Array:
    index = indices(len(mask))  # not cumsum, which some JAX versions lower with 64-bit counters
    return (mask[None, :] & (index[None, :] < index[:, None])).sum(1)


def _protected(problem: Problem, channel: Array, channel_slots: int) -> Array:
    """The nearest allocation that gives the protection; `channel` itself if it does already."""
    channel = jnp.where(problem.may_serve, channel, UNSERVED)
    k = indices(channel_slots)
    is_free = (k < problem.channels) & ~(
        (k[:, None] == channel[None, :]) & problem.is_cellular[None, :]
    ).any(1)
    is_waiting = problem.is_protected & (channel == UNSERVED)
    # The i-th waiting UE takes the i-th channel that has no UE.
    takes = is_free[None, :] & (
        _count_before(is_waiting)[:, None] == _count_before(is_free)[None, :]
    )
    channel = jnp.where(is_waiting & takes.any(1), int32(jnp.argmax(takes, 1)), channel)
    is_harmed = _interference(problem, channel) > problem.headroom
    harms = ((channel[:, None] == channel[None, :]) & is_harmed[None, :]).any(1)
    return jnp.where(harms & ~problem.is_cellular, UNSERVED, channel)


@kernel
def _better(problem: Problem, start: Array, found: Array, *, objective: str) -> Array:
    """`found` if, worked out afresh, it beats `start`."""

    def worth(channel: Array) -> Array:
        return jnp.where(
            channel == UNSERVED, 0, problem.worth(_interference(problem, channel), objective)
        )

    return jnp.where(row_sums(worth(found) - worth(start)) > 0, found, start)


def search(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """Uses the objective, the weights, the protection and the effort."""
    problem, slots = problem_of(drop, settings), whole_words(drop.channel_slots)
    start = hypergraph(key, drop, settings).channel
    if settings.protect_sinr_db is not None:
        start = _protected(problem, start, slots)
    objective = settings.objective
    found = anneal(
        key_words(key),
        problem,
        start,
        jnp.asarray(settings.effort),
        channel_slots=slots,
        objective=objective,
    )
    return Allocation(_better(problem, start, found, objective=objective))
