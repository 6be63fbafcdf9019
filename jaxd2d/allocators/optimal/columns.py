"""A pool of groups, each of which could share a channel, and the programmes that choose among them.

On the host, in float64. SciPy is imported where it is used, which spares every other command.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxd2d.allocators.objective import FAIR_FLOOR_RATE, ROUNDING, Problem
from jaxd2d.radio.drop import UNSERVED

Groups = np.ndarray  # [group, link]: who is a member


class Prices(NamedTuple):
    """The linear relaxation's optimum, and its duals."""

    value: float
    used: np.ndarray  # the groups that have a share in it, the largest first
    of_links: np.ndarray
    of_channel: float


class Pool:
    """Distinct lawful groups and their worths. A protected UE counts for `bonus` more."""

    def __init__(self, problem: Problem, objective: str) -> None:
        links = int(problem.links)

        def unpadded(array: Any) -> Any:
            own = np.asarray(array)[(slice(links),) * np.ndim(array)]
            return own.astype(float) if own.dtype.kind == "f" else own

        self._problem = problem = Problem(*map(unpadded, problem))
        self.objective, self.channels = objective, min(int(problem.channels), links)
        self.groups, self.worths = np.zeros((0, links), bool), np.zeros(0)
        self._seen: set[bytes] = set()
        self._first = 0  # so many groups are in every programme, which keeps it feasible
        self.alone = self._each_worth(np.zeros(links)) * problem.may_serve
        # More than serving a UE can cost the rest, so that as many are served as can be.
        self.bonus = problem.is_protected * (self.alone.sum() + 1)
        self._protected = min(int(problem.is_protected.sum()), self.channels)
        self.bonuses = self._protected * (self.alone.sum() + 1)

    def _each_worth(self, interference: np.ndarray) -> np.ndarray:
        rate = np.log2(1 + self._problem.snr / (1 + interference))
        is_fair = self.objective != "capacity"
        return np.asarray(
            self._problem.weight * (np.log1p(rate / FAIR_FLOOR_RATE) if is_fair else rate)
        )

    def worth(self, groups: Groups) -> np.ndarray:
        """Of each group, without bonuses; -inf where it may not share a channel."""
        problem = self._problem
        # Not a matrix product, whose library would start threads of its own.
        interference = np.einsum("gt,tr->gr", groups.astype(float), problem.coupling)
        may_join = problem.may_serve & (interference <= problem.headroom * (1 + ROUNDING))
        total = np.where(groups, np.where(may_join, self._each_worth(interference), -np.inf), 0)
        return np.where((groups & problem.is_cellular).sum(axis=1) > 1, -np.inf, total.sum(axis=1))

    def value_of(self, groups: Groups) -> float:
        """Of an allocation; -inf if it does not give the protection."""
        is_lawful = (groups & self._problem.is_protected).sum() == self._protected
        return float(self.worth(groups).sum()) if is_lawful else -np.inf

    def start_from(self, channel: np.ndarray) -> float:
        """Takes in an allocation's groups, single links and what lies near. Returns its value."""
        links = len(self.alone)
        chosen = np.unique(channel[channel != UNSERVED])[:, None] == channel[None, :links]
        self.add(np.concatenate([chosen, np.eye(links, dtype=bool)]))
        self._first = len(self.worths)
        self.add(_one_link_changes(chosen))
        return self.value_of(chosen)

    def add_neighbours(self, prices: Prices, count: int) -> None:
        """Takes in the best one-link changes of the groups that the relaxation uses."""
        near = _one_link_changes(self.groups[prices.used])
        worths = self.worth(near)
        best = np.argsort((near * prices.of_links).sum(axis=1) - worths, kind="stable")[:count]
        self.add(near[best], worths[best])

    def add(self, groups: Groups, worths: np.ndarray | None = None) -> None:
        """Takes in those that are new and lawful."""
        worths, new = self.worth(groups) if worths is None else worths, []
        for index in np.flatnonzero(np.isfinite(worths) & groups.any(axis=1)):
            if (name := groups[index].tobytes()) not in self._seen:
                self._seen.add(name)
                new.append(index)
        self.groups = np.concatenate([self.groups, groups[new]])
        self.worths = np.concatenate([self.worths, worths[new]])

    def surpluses(self, price: np.ndarray) -> np.ndarray:
        """Each group's worth less its members' prices."""
        return np.asarray(self.worths - (self.groups * price).sum(axis=1))

    def losses(self, prices: Prices) -> np.ndarray:
        """Each group's reduced cost: choosing it falls at least so far short of the relaxation."""
        return prices.of_channel - self.surpluses(prices.of_links)

    def promising(self, prices: Prices, count: int, most_loss: float = np.inf) -> np.ndarray:
        """The groups of least loss, with the first ones and those that the relaxation uses."""
        loss = self.losses(prices)
        best = np.argsort(loss, kind="stable")[:count]
        parts = np.arange(self._first), prices.used, best[loss[best] <= most_loss]
        return np.unique(np.concatenate(parts))

    def _programme(self, among: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        """Costs, and the limits that each link is in one group, with a channel for each group."""
        from scipy.sparse import csc_array

        uses = np.vstack([self.groups[among].T, np.ones(len(among))])
        limits = np.append(np.ones(len(uses) - 1), self.channels)
        return -self.surpluses(-self.bonus)[among], csc_array(uses), limits

    def relaxed(self, among: np.ndarray) -> Prices:
        """The best choice of shares of these groups. Value and prices are net of the bonuses."""
        from scipy.optimize import linprog

        found = linprog(*self._programme(among), method="highs-ds", options={"presolve": False})
        duals = np.maximum(-found.ineqlin.marginals, 0)
        used = among[np.argsort(-found.x, kind="stable")[: np.count_nonzero(found.x > 0)]]
        return Prices(-found.fun - self.bonuses, used, duals[:-1] - self.bonus, duals[-1])

    def whole(self, among: np.ndarray, slack: float, most_nodes: int) -> Groups:
        """The best choice of whole groups that is found, stopping within `slack` of the best."""
        from scipy.optimize import milp

        costs, uses, limits = self._programme(among)
        scale = self.alone.sum() + self.bonus.sum()
        # With presolve, HiGHS can print to standard output.
        options = {"presolve": False, "node_limit": most_nodes, "mip_rel_gap": slack / scale}
        found = milp(
            costs,
            integrality=1,
            bounds=(0, 1),
            constraints=(uses, -np.inf, limits),
            options=options,
        )
        return self.groups[among[found.x > 0.5] if found.x is not None else []]


def _one_link_changes(groups: Groups) -> Groups:
    """Each group with each link in turn added or taken out."""
    links = groups.shape[1]
    return np.asarray(groups[:, None, :] ^ np.eye(links, dtype=bool)).reshape(-1, links)
