"""A near-optimal allocation with a proven upper bound, by column generation on the host.

An allocation is a choice of at most K disjoint groups. Put a price on each link, and call a group's
utility less its prices its surplus. Then no objective is over the sum of the prices plus each
channel's largest surplus. The linear relaxation over the groups met so far suggests prices,
`pricing` finds groups that beat them, and an integer programme picks among the groups at the end.
Work is limited by counts, so results repeat.
"""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.optimal.columns import Groups, Pool, Prices, SolverError
from jaxd2d.allocators.optimal.pricing import best_groups_by_kind
from jaxd2d.allocators.problem import ROUNDING, Problem, problem_of
from jaxd2d.allocators.search.search import search
from jaxd2d.host.notices import warn
from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.target import program
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network

# At effort 1: the nodes of all pricing together, its rounds, and the integer programme's nodes.
_NODES, _ROUNDS, _INTEGER_NODES = 30_000_000, 150, 50
_ROUNDS_A_SETTLING, _LEAST_KEPT = 3, 12
_CLOSE_ENOUGH = 1e-4
# The relaxation's prices swing wildly, so they are tried part of the way from the best so far.
_SMOOTHING = 0.6
_MOST_COLUMNS, _MOST_INTEGER_COLUMNS = 600, 1000
_MOST_WEIGHT = 1e37  # once scaled, to stay in float32


def host_problem(key: PRNGKeyArray, network: Network, settings: Settings) -> tuple[Problem, Array]:
    """The part that runs under jit: the problem, and the channels of `search` to start from."""
    return problem_of(network, settings), search(key, network, settings).channel


class _Bound:
    """The best bound so far, and the prices that gave it."""

    def __init__(self, problem: Problem, pool: Pool, effort: float) -> None:
        self._problem = jax.device_put(problem, jax.local_devices(backend="cpu")[0])
        self._pool, self.nodes_left = pool, int(_NODES * effort)
        self.price, self.value = pool.lone_utility, float(pool.lone_utility.sum()) * (1 + ROUNDING)

    def groups_at(self, price: np.ndarray) -> Groups:
        """The best groups under these prices, which may also lower the bound."""
        pool, snr = self._pool, self._problem.snr
        padded = np.pad(price, (0, snr.shape[-1] - len(price))).astype(snr.dtype)
        known = pool.best_surpluses(price).astype(snr.dtype)
        nodes = np.int32(min(self.nodes_left // (4 * pool.kinds) + 1, 2**31 - 1))
        run = program(best_groups_by_kind, True, "objective")
        found = jax.device_get(run(self._problem, padded, known, nodes, objective=pool.objective))
        self.nodes_left -= int(found.nodes.sum(dtype=int))
        surplus = pool.copies * float(found.bound.sum(dtype=float))
        value = (price + pool.bonus).sum() - pool.bonuses + surplus
        value += ROUNDING * (pool.lone_utility.sum() + surplus)
        if value < self.value:
            self.price, self.value = price, float(value)
        words = np.ascontiguousarray(found.groups.mT, "<u4").view(np.uint8)
        members = np.unpackbits(words, axis=2, bitorder="little")[:, :, : len(price)].astype(bool)
        # Many kinds would flood the pool, so each then gives only its best few.
        is_kept = (
            found.totals
            >= np.sort(found.totals)[:, -max(len(padded) // pool.kinds, _LEAST_KEPT), None]
        )
        return Groups(members[is_kept], np.nonzero(is_kept)[0])


def _relax(pool: Pool, bound: _Bound, slack: float, effort: float) -> Prices:
    """Adds groups until the relaxation over them is within `slack` of the bound."""
    prices, smoothing = pool.solve_relaxation(np.arange(len(pool.utilities))), _SMOOTHING
    for _ in range(max(int(_ROUNDS * effort), 1)):
        if bound.value - prices.value <= slack or bound.nodes_left <= 0:
            break
        pool.add(bound.groups_at(smoothing * bound.price + (1 - smoothing) * prices.of_links))
        pool.add_neighbours(prices, 2 * len(pool.lone_utility))
        if pool.reduced_costs(prices).min() < -slack / (pool.kinds * pool.copies) / 10:
            prices = pool.solve_relaxation(pool.promising(prices, _MOST_COLUMNS))
            smoothing = _SMOOTHING
        else:
            smoothing = smoothing / 2 if smoothing > 0.2 else 0
    return prices


def _dive(pool: Pool, bound: _Bound, prices: Prices) -> np.ndarray:
    """Settles one group after another, and finds groups that fit beside those. Returns all used.

    The relaxation's own groups overlap, and too few of them make up whole allocations.
    """
    settled, used = prices.used[:0], [prices.used]
    while len(unsettled := prices.used[~np.isin(prices.used, settled)]) and bound.nodes_left > 0:
        uses, limits = pool.uses(prices.used)
        if (uses.sum(axis=1) <= limits).all():
            break
        settled = np.append(settled, unsettled[0])
        is_spent = pool.uses(settled)[0].sum(axis=1) >= limits
        is_taken = is_spent[: len(pool.lone_utility)]
        for _ in range(_ROUNDS_A_SETTLING):
            price = _SMOOTHING / 2 * bound.price + (1 - _SMOOTHING / 2) * prices.of_links
            pool.add(bound.groups_at(np.where(is_taken, pool.lone_utility + 1, price)))
            pool.add_neighbours(prices, 2 * len(price))
            members, kind = pool.groups
            among = np.flatnonzero(~(members & is_taken).any(axis=1) & ~is_spent[len(price) + kind])
            prices = pool.solve_relaxation(np.concatenate([settled, among]))
            used.append(prices.used)
    return np.concatenate(used)


def _best_groups(pool: Pool, bound: _Bound, value: float, effort: float) -> Groups:
    """Lowers the bound, and picks the groups of an allocation that may beat the start's `value`."""
    slack = _CLOSE_ENOUGH * value
    if bound.value - value <= slack:
        return pool.start
    prices = _relax(pool, bound, slack, effort)
    if bound.value - value <= 2 * slack:
        return pool.start
    pool.add_neighbours(prices, 10 * len(pool.lone_utility))
    dived = _dive(pool, bound, prices)
    near = pool.promising(prices, _MOST_INTEGER_COLUMNS, most_reduced_cost=prices.value - value)
    return pool.solve_integer(np.union1d(near, dived), slack, max(int(_INTEGER_NODES * effort), 1))


def bounded_optimum(
    problem: Problem, start: Array, objective: str, effort: float
) -> tuple[np.ndarray, float]:
    """Channels no worse than `start`, and a bound on the objective of any allocation."""
    problem, channel = jax.device_get(problem), np.array(start)
    if not (np.isfinite(problem.snr).all() and np.isfinite(problem.coupling).all()):
        return channel, np.inf
    # The solvers' tolerances are absolute, so the best link's utility is scaled to about 16.
    best = Pool(problem, objective, channel).lone_utility.max() / 16
    unit = 2.0 ** np.round(np.log2(max(best, float(problem.weight.max()) / _MOST_WEIGHT) or 1))
    problem = problem._replace(
        weight=(problem.weight.astype(float) / unit).astype(problem.snr.dtype)
    )
    pool = Pool(problem, objective, channel)
    pool.fill()
    value, bound = pool.value_of(pool.start), _Bound(problem, pool, effort)
    try:
        found = _best_groups(pool, bound, value, effort)
    except SolverError as error:  # the bound holds under any prices, so the one so far stands
        found = pool.start
        warn(
            f"the solver of optimal failed on a drop ({error}). That drop keeps the "
            "channels of search and a wider bound, as bound_gap shows."
        )
    if pool.value_of(found) > value * (1 + ROUNDING):
        channel[:] = UNSERVED
        group, link = np.nonzero(found.members)
        channel[link] = found.kind[group] if problem.is_selective else group
    return channel, float(bound.value * unit)


def solve(prepared: tuple[Problem, Array], settings: Settings) -> Allocation:
    """The part that runs on the host, for one network or for each along a first axis."""
    problem, start = prepared
    if start.ndim > 1:
        cells = [jax.tree.map(itemgetter(cell), prepared) for cell in range(len(start))]
        solved: Allocation = jax.tree.map(
            lambda *parts: np.stack(parts), *(solve(cell, settings) for cell in cells)
        )
        return solved
    channel, bound = bounded_optimum(problem, start, settings.objective, float(settings.effort))
    return Allocation(int32(channel), upper_bound=jnp.float32(bound))
