"""What is run to reproduce the paper: the sweeps of its figures, the optimum, and an ablation."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.algorithms import chooser_for, graph
from jaxd2d.allocators.table import Choice
from jaxd2d.hypergraph import conflicts
from jaxd2d.hypergraph.colouring import colour_drop
from jaxd2d.hypergraph.weak_rule import PowerRule
from jaxd2d.options.axes import TIE
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.network import Network
from jaxd2d.sim.one_drop import allocate

ETA = f"eta_c_db{TIE}eta_d_db"
BEST_FOUND, OPTIMAL = "best found (search)", "optimal"
_ALGORITHMS = {"graph": "graph", "hypergraph": "hypergraph"}
_COMPARED = _ALGORITHMS | {"no-d2d": "no-d2d", BEST_FOUND: "search"}


class Experiment(NamedTuple):
    """One figure: a capacity curve along the first axis, or the CDF of one kind of link."""

    title: str
    sizes: dict[str, int]
    vary: dict[str, str | list[int]]
    allocators: dict[str, str]
    cdf_kind: str | None = None


def _cdf(kind: str) -> Experiment:
    sizes = {"cellular": 30, "pairs": 30}
    return Experiment("N = 30, M = 30", sizes, {"channels": [20, 30]}, _ALGORITHMS, kind)


# The paper's seven result figures. Where its text and a caption differ, these follow the caption.
EXPERIMENTS = {
    "capacity_vs_cellular": Experiment(
        "M = 20, K = 30", {"pairs": 20, "channels": 30}, {"cellular": "5:50:5"}, _COMPARED
    ),
    "capacity_vs_pairs": Experiment(
        "N = 10, K = 10", {"cellular": 10, "channels": 10}, {"pairs": "5:50:5"}, _COMPARED
    ),
    "capacity_vs_channels": Experiment(
        "N = 30, M = 30", {"cellular": 30, "pairs": 30}, {"channels": "5:50:5"}, _COMPARED
    ),
    "cdf_cellular": _cdf("cellular"),
    "cdf_d2d": _cdf("d2d"),
    "capacity_vs_channels_by_q": Experiment(
        "Algorithm II, N = 40, M = 20",
        {"cellular": 40, "pairs": 20},
        {"channels": "10:30:5", ETA: [20, 30], "q": [1, 2, 3]},
        {"hypergraph": "hypergraph"},
    ),
    "capacity_vs_q": Experiment(
        "Algorithm II, N = 40, M = 20, K = 20",
        {"cellular": 40, "pairs": 20, "channels": 20},
        {"q": "1:5", ETA: [15, 20, 25, 30]},
        {"hypergraph": "hypergraph"},
    ),
}

# The optimum is slow, so it runs on few drops, beside `search`.
OPTIMUM_ALLOCATORS = {BEST_FOUND: "search", OPTIMAL: "optimal"}


def optimum_drops(other_drops: int) -> int:
    """How many drops the optimum gets, where the other allocators get `other_drops`."""
    return max(other_drops // 333, 2)


def with_optimum(many: xr.Dataset, few: xr.Dataset) -> xr.Dataset:
    """The capacity curves of `many`, with the optimum in place of `search`.

    The optimum is `search`'s mean over many drops, plus its paired lead over `search` on a few.
    That lead varies far less from drop to drop than capacity does.
    """
    search, lead = many.sel(allocator=BEST_FOUND), few.sel(allocator=OPTIMAL, baseline=BEST_FOUND)
    curves = many[["capacity", "capacity_se"]].copy(deep=True)
    curves.capacity.loc[BEST_FOUND] = (search.capacity + lead.capacity_diff).values
    curves.capacity_se.loc[BEST_FOUND] = np.hypot(search.capacity_se, lead.capacity_diff_se.values)
    labels = [OPTIMAL if label == BEST_FOUND else label for label in curves.allocator.values]
    return curves.assign_coords(allocator=labels)


# The ablation separates what Algorithm II's order gives from what its hyperedges give.
ABLATION_SIZES = (30, 30, 20), (10, 50, 10), (40, 20, 20)
ORDER_ONLY, Q_TWO, Q_THREE = "II's order, edges only (Q = 1)", "Algorithm II", "Algorithm II, Q = 3"


def _with_q(q: int | str) -> Choice:
    return lambda key, drop, settings: allocate(key, drop, settings.replace(q=q))


def _hyperedges_in_graph_order(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Array:
    padded = Network.of(drop).padded()
    order = graph(key, padded, settings).order
    assert order is not None
    edge = conflicts.hypergraph_edges(padded, settings)
    rule = PowerRule(conflicts.victims_of(padded, settings), 2)
    chooser = chooser_for(key, padded, settings)
    return colour_drop(chooser, padded, order, edge, rule)[: drop.links]


ABLATION_VARIANTS: dict[str, Choice] = {
    "Algorithm I": "graph",
    "I's order, with hyperedges": _hyperedges_in_graph_order,
    ORDER_ONLY: _with_q(1),
    Q_TWO: "hypergraph",
    Q_THREE: _with_q(3),
    "Algorithm II, Q = all": _with_q("all"),
    "Random channels": "random",
}
