"""The exact optimum, by dynamic programming over subsets of links.

Channels are interchangeable, so an allocation is a choice of at most K disjoint groups. The
highest link of a set is either unserved or in a group with some of the lower ones, and what is
left is a smaller problem of the same kind. That takes about 3^V / 2 steps whatever K is. Channels
with gains of their own are added one at a time, in 3^V steps each.
A subset is the integer whose bit v says whether link v is in it.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import ROUNDING, Problem, objective_of, problem_of
from jaxd2d.kernels.arrays import at, indices, int32, update
from jaxd2d.kernels.kernel import kernel
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network, link_rates

_VECTOR_BITS = 6  # so many low bits of a subset are handled at once, and the rest in a loop


def _count(is_counted: Array, links: int) -> Array:
    """How many of these links each subset holds."""
    return lax.population_count(
        indices(2**links) & (is_counted[:links] << indices(links)).sum(dtype=jnp.int32)
    )


def _group_utility(problem: Problem, links: int, objective: str) -> Float[Array, " subsets"]:
    """What each subset yields on one channel; -inf where that is not allowed."""
    problem = jax.tree.map(lambda x: x[(slice(links),) * x.ndim], problem)
    is_member = (indices(2**links)[:, None] >> indices(links)[None, :]) & 1 == 1
    interference = jnp.matmul(
        is_member.astype(problem.snr.dtype), problem.coupling, precision="highest"
    )
    own = jax.vmap(lambda row: problem.terms.feasible_utility(row, objective))(interference)
    utility = jnp.where(is_member, own, 0).sum(axis=1)
    return jnp.where(_count(problem.is_cellular, links) > 1, -jnp.inf, utility)


def _has_spare_ues(problem: Problem) -> Array:
    """Whether protection asks for a UE on every channel, as opposed to a channel for every UE."""
    return problem.is_protected.sum() > problem.channels


@functools.cache
def _disjoint_pairs(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """All 3^bits pairs of disjoint subsets; a ternary digit says which, if either, has a bit."""
    digits = np.array(list(itertools.product(range(3), repeat=bits)), int).reshape(3**bits, bits)
    place = 1 << np.arange(bits)[::-1]
    return ((digits == 1) @ place).astype(np.int32), ((digits == 2) @ place).astype(np.int32)


@kernel
def _best_over_high_bits(group: Array, rest: Array, in_group: Array, in_rest: Array) -> Array:
    def take(i: Array, best: Array) -> Array:
        a, b = at(in_group, i), at(in_rest, i)
        total = at(group, a)[None, :] + at(rest, b)
        return update(best, (a | b, None, None), lambda old: jnp.maximum(old, total))

    return lax.fori_loop(int32(0), int32(len(in_group)), take, jnp.full_like(rest, -jnp.inf))


def _best_split(group: Float[Array, " subsets"], rest: Float[Array, "rows subsets"]) -> Array:
    """For each row and subset S, the most that group[T] + rest[row, S - T] can be, T within S."""
    bits, rows = len(group).bit_length() - 1, len(rest)
    low = min(bits, _VECTOR_BITS)
    in_group, in_rest = _disjoint_pairs(low)
    group = group.reshape(-1, 2**low)[:, in_group]
    rest = rest.reshape(rows, -1, 2**low).transpose(1, 0, 2)[:, :, in_rest]
    best = group[:, None, :] + rest
    if bits > low:
        best = _best_over_high_bits(group, rest, *map(int32, _disjoint_pairs(bits - low)))
    best = best.transpose(1, 0, 2)
    for left in reversed(range(low)):  # each ternary digit becomes a bit: in neither, or in either
        neither, first, second = jnp.unstack(best.reshape(-1, 3, 3**left), axis=1)
        best = jnp.stack([neither, jnp.maximum(first, second)], axis=1)
    return best.reshape(rows, -1)


def _trace_back(utility: Array, tables: list[Array], if_unserved: Array) -> Array:
    """Retraces the best choice for each link, from the highest down."""
    links, link = len(tables), indices(len(if_unserved))
    flat = jnp.concatenate([table.reshape(-1) for table in tables])
    starts = int32(np.cumsum([0] + [table.size for table in tables]))
    mates = indices(2 ** (links - 1))

    def settle(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        channel, left, taken = state
        top = links - 1 - step
        bit = 1 << top
        is_left, left = left & bit != 0, left & ~bit
        row = starts[top] + taken * bit
        total = utility[bit | mates] + flat[row + bit + (left & ~mates)]
        total = jnp.where(mates & ~left == 0, total, -jnp.inf)
        best = int32(jnp.argmax(total))
        is_served = is_left & (total[best] >= flat[row + left] + if_unserved[top])
        group = jnp.where(is_served, best | bit, 0)
        return jnp.where((group >> link) & 1 == 1, taken, channel), left & ~group, taken + is_served

    start = jnp.full_like(link, UNSERVED), int32(2**links - 1), int32(0)
    return lax.fori_loop(int32(0), int32(links), settle, start)[0]


@kernel
def _best_channels(problem: Problem, *, links: int, objective: str) -> Array:
    utility, has_spare_ues = _group_utility(problem, links, objective), _has_spare_ues(problem)
    utility = jnp.where(
        has_spare_ues & (_count(problem.is_cellular, links) == 0), -jnp.inf, utility
    )
    if_unserved = jnp.where(problem.is_protected & ~has_spare_ues, -jnp.inf, 0).astype(
        utility.dtype
    )
    # tables[t][used, S]: the most that a subset S of the links under t yields once `used`
    # channels are taken. Only links from t up can have taken any.
    used = indices(links + 1)[:, None]
    is_feasible = jnp.where(has_spare_ues, used == problem.channels, used <= problem.channels)
    tables = [jnp.where(is_feasible, 0, -jnp.inf).astype(utility.dtype)]
    for top in range(links - 1):
        without = tables[-1][:-1]
        served = _best_split(utility[2**top : 2 ** (top + 1)], tables[-1][1:])
        tables.append(jnp.hstack([without, jnp.maximum(without + if_unserved[top], served)]))

    return _trace_back(utility, tables, if_unserved)


@kernel
def _best_unlike_channels(problem: Problem, *, links: int, objective: str) -> Array:
    subset, link, kinds = indices(2**links), indices(len(problem.weight)), len(problem.coupling)

    def with_channel(k: Array, tables: Array) -> Array:
        best = _best_split(_group_utility(problem.on(k), links, objective), at(tables, k)[None])
        return update(tables, (k + 1, None), lambda _: best[0])

    # tables[k, S]: the most that the first k channels yield when they serve exactly S.
    nobody = jnp.where(subset == 0, 0, -jnp.inf).astype(problem.snr.dtype)
    tables = jnp.broadcast_to(nobody, (kinds + 1, len(subset)))
    tables = lax.fori_loop(int32(0), problem.channels, with_channel, tables)
    total = at(tables, problem.channels)
    protected = jnp.where(total > -jnp.inf, _count(problem.is_protected, links), -1)
    served = int32(jnp.argmax(jnp.where(protected == protected.max(), total, -jnp.inf)))

    def settle(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (channel, left), k = state, problem.channels - 1 - step
        total = _group_utility(problem.on(k), links, objective) + at(tables, k)[left & ~subset]
        group = int32(jnp.argmax(jnp.where(subset & ~left == 0, total, -jnp.inf)))
        return jnp.where((group >> link) & 1 == 1, k, channel), left & ~group

    start = jnp.full_like(link, UNSERVED), served
    return lax.fori_loop(int32(0), problem.channels, settle, start)[0]


def optimal(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Uses the objective, the weights and the floors. Exact up to float32 rounding."""
    problem = problem_of(network, settings)
    method = _best_unlike_channels if problem.is_selective else _best_channels
    channel = method(problem, links=max(network.shape.most_links, 1), objective=settings.objective)
    best = objective_of(network, settings, link_rates(network, channel))
    return Allocation(channel, upper_bound=best * (1 + ROUNDING))
