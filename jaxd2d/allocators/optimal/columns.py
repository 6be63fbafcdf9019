"""A pool of groups, each of which could share a channel, and the programmes that choose among them.

A group is for one kind of channel. There is a single kind, with K channels, unless each channel has
gains of its own and so is a kind. On the host, in float64. SciPy is imported where it is used,
which spares every other command.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxd2d.allocators.problem import FAIR_FLOOR_RATE, ROUNDING, Problem
from jaxd2d.radio.network import UNSERVED
from jaxd2d.radio.rate import rate_on_host


class SolverError(Exception):
    """HiGHS found no optimum of a programme that has one."""


class Groups(NamedTuple):
    """Sets of links, and the kind of channel that each is for."""

    members: np.ndarray  # [group, link]
    kind: np.ndarray

    def take(self, which: Any) -> Self:
        """The groups at these indices."""
        return type(self)(self.members[which], self.kind[which])

    def one_link_changes(self) -> Self:
        """Every group that differs from one of these by one link."""
        links = self.members.shape[1]
        changed = self.members[:, None, :] ^ np.eye(links, dtype=bool)
        return type(self)(changed.reshape(-1, links), self.kind.repeat(links))

    def for_every_kind(self, kinds: int) -> Self:
        """A copy of each group for every kind of channel."""
        return type(self)(self.members.repeat(kinds, 0), np.tile(np.arange(kinds), len(self.kind)))


class Prices(NamedTuple):
    """The linear relaxation's optimum, and its duals."""

    value: float
    used: np.ndarray  # the groups that have a share in it, the largest first
    of_links: np.ndarray
    of_kinds: np.ndarray


class Pool:
    """Distinct feasible groups and their utilities, starting with a feasible allocation's."""

    def __init__(self, problem: Problem, objective: str, start: np.ndarray) -> None:
        links, channels = int(problem.links), int(problem.channels)
        self.objective = objective
        self.kinds = channels if problem.is_selective else 1
        self.copies = 1 if problem.is_selective else min(channels, links)  # of each kind

        def by_kind(array: Any) -> np.ndarray:
            array = np.asarray(array if problem.is_selective else array[None], float)
            return np.asarray(array[(slice(self.kinds), *[slice(links)] * (array.ndim - 1))])

        self._coupling, self._snr = by_kind(problem.coupling), by_kind(problem.snr)
        self._headroom = by_kind(problem.headroom)
        self._weight = np.asarray(problem.weight[:links], float)
        self._is_cellular = problem.is_cellular[:links]
        self._is_protected = problem.is_protected[:links]
        self.lone_utility = (self._link_utilities(self._snr) * (self._headroom >= 0)).max(axis=0)
        # More than serving a UE can cost the rest, so that as many are served as can be.
        self.bonus = self._is_protected * (self.lone_utility.sum() + 1)
        self._protected = int((self._is_protected & (start[:links] != UNSERVED)).sum())
        self.bonuses = self._protected * (self.lone_utility.sum() + 1)

        self.groups = Groups(np.zeros((0, links), bool), np.zeros(0, int))
        self.utilities = np.zeros(0)
        self._first = 0  # so many groups are in every programme, which keeps it feasible
        self._seen: set[tuple[bytes, int]] = set()
        used = np.unique(start[start != UNSERVED])
        self.start = Groups(used[:, None] == start[None, :links], used % self.kinds)

    def fill(self) -> None:
        """Takes in the start's groups, single links and what lies near."""
        links = len(self.lone_utility)
        self.add(self.start)
        self.add(
            Groups(np.eye(links, dtype=bool), (self._snr * (self._headroom >= 0)).argmax(axis=0))
        )
        self._first = len(self.utilities)
        self.add(self.start.one_link_changes())
        self.add(self.start.for_every_kind(self.kinds))

    def _link_utilities(self, sinr: np.ndarray) -> np.ndarray:
        rate, is_fair = rate_on_host(sinr), self.objective != "capacity"
        return np.asarray(self._weight * (np.log1p(rate / FAIR_FLOOR_RATE) if is_fair else rate))

    def utility(self, groups: Groups) -> np.ndarray:
        """Each group's utility, without bonuses; -inf where its links may not share a channel."""
        members, kind = groups
        interference = np.zeros(members.shape)
        for each in np.unique(kind):
            # Not a matrix product, whose library would start threads of its own.
            senders = members[kind == each].astype(float)
            interference[kind == each] = np.einsum("gt,tr->gr", senders, self._coupling[each])
        may_join = interference <= self._headroom[kind] * (1 + ROUNDING)
        own = np.where(
            may_join, self._link_utilities(self._snr[kind] / (1 + interference)), -np.inf
        )
        total = np.where(members, own, 0).sum(axis=1)
        return np.where((members & self._is_cellular).sum(axis=1) > 1, -np.inf, total)

    def value_of(self, groups: Groups) -> float:
        """The objective of an allocation; -inf if it serves too few of the protected UEs."""
        is_feasible = (groups.members & self._is_protected).sum() == self._protected
        return float(self.utility(groups).sum()) if is_feasible else -np.inf

    def add_neighbours(self, prices: Prices, count: int) -> None:
        """Takes in the best one-link changes of the groups that the relaxation uses."""
        near = self.groups.take(prices.used).one_link_changes()
        utilities = self.utility(near)
        cost = (near.members * prices.of_links).sum(axis=1) + prices.of_kinds[near.kind]
        best = np.argsort(cost - utilities, kind="stable")[:count]
        self.add(near.take(best), utilities[best])

    def add(self, groups: Groups, utilities: np.ndarray | None = None) -> None:
        """Takes in those that are new and feasible."""
        utilities, new = self.utility(groups) if utilities is None else utilities, []
        for index in np.flatnonzero(np.isfinite(utilities) & groups.members.any(axis=1)):
            if (
                name := (groups.members[index].tobytes(), int(groups.kind[index]))
            ) not in self._seen:
                self._seen.add(name)
                new.append(index)
        self.groups = Groups(*map(np.concatenate, zip(self.groups, groups.take(new), strict=True)))
        self.utilities = np.concatenate([self.utilities, utilities[new]])

    def surpluses(self, price: np.ndarray) -> np.ndarray:
        """Each group's utility less its members' prices."""
        return np.asarray(self.utilities - (self.groups.members * price).sum(axis=1))

    def best_surpluses(self, price: np.ndarray) -> np.ndarray:
        """The largest for each kind of channel, or 0."""
        best = np.zeros(self.kinds)
        np.maximum.at(best, self.groups.kind, self.surpluses(price))
        return best

    def reduced_costs(self, prices: Prices) -> np.ndarray:
        """Each group's reduced cost: choosing it falls at least so far short of the relaxation."""
        return np.asarray(prices.of_kinds[self.groups.kind] - self.surpluses(prices.of_links))

    def promising(
        self, prices: Prices, count: int, most_reduced_cost: float = np.inf
    ) -> np.ndarray:
        """The groups of least reduced cost, the first ones, and those that the relaxation uses."""
        reduced_cost = self.reduced_costs(prices)
        best = np.argsort(reduced_cost, kind="stable")[:count]
        parts = np.arange(self._first), prices.used, best[reduced_cost[best] <= most_reduced_cost]
        return np.unique(np.concatenate(parts))

    def uses(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[link or kind, group]`: what each group takes up. And how much there is of each."""
        members, kind = self.groups.take(among)
        uses = np.vstack([members.T, np.arange(self.kinds)[:, None] == kind[None, :]]).astype(float)
        return uses, np.append(np.ones(members.shape[1]), np.full(self.kinds, self.copies))

    def _programme(self, among: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        from scipy.sparse import csc_array

        uses, limits = self.uses(among)
        return -self.surpluses(-self.bonus)[among], csc_array(uses), limits

    def solve_relaxation(self, among: np.ndarray) -> Prices:
        """The best choice of shares of these groups. Value and prices are net of the bonuses."""
        from scipy.optimize import linprog

        found = linprog(*self._programme(among), method="highs-ds", options={"presolve": False})
        if not found.success:
            raise SolverError(found.message)
        of_links, of_kinds = np.split(
            np.maximum(-found.ineqlin.marginals, 0), [len(self.lone_utility)]
        )
        used = among[np.argsort(-found.x, kind="stable")[: np.count_nonzero(found.x > 0)]]
        return Prices(-found.fun - self.bonuses, used, of_links - self.bonus, of_kinds)

    def solve_integer(self, among: np.ndarray, slack: float, most_nodes: int) -> Groups:
        """The best choice of whole groups that is found, stopping within `slack` of the best."""
        from scipy.optimize import milp

        costs, uses, limits = self._programme(among)
        scale = self.lone_utility.sum() + self.bonus.sum()
        # With presolve, HiGHS can print to standard output.
        options = {"presolve": False, "node_limit": most_nodes, "mip_rel_gap": slack / scale}
        found = milp(
            costs,
            integrality=1,
            bounds=(0, 1),
            constraints=(uses, -np.inf, limits),
            options=options,
        )
        return self.groups.take(among[found.x > 0.5] if found.x is not None else [])
