"""The sweeps behind the paper's seven result figures. Where they differ, captions beat the text."""

from typing import Any, NamedTuple

from jaxd2d.options.axes import TIE

ETA = f"eta_c_db{TIE}eta_d_db"
BEST_FOUND = "best found (search)"
_BOTH = {"graph": "graph", "hypergraph": "hypergraph"}
_COMPARED = _BOTH | {"no-d2d": "no-d2d", BEST_FOUND: "search"}


class Experiment(NamedTuple):
    """One figure: a capacity curve along the first axis, or the CDF of one kind of link."""

    title: str
    sizes: dict[str, int]
    vary: dict[str, Any]
    allocators: dict[str, str]
    cdf_kind: str | None = None


def _cdf(kind: str) -> Experiment:
    sizes = {"cellular": 30, "pairs": 30}
    return Experiment("N = 30, M = 30", sizes, {"channels": [20, 30]}, _BOTH, kind)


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
