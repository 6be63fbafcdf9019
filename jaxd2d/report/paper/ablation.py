"""Separates what Algorithm II's order gives from what its hyperedges give."""

import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.colour_choice import chooser_for
from jaxd2d.allocators.graph import graph
from jaxd2d.allocators.one_drop import allocate
from jaxd2d.allocators.table import Choice
from jaxd2d.hypergraph import conflicts
from jaxd2d.hypergraph.colouring import colour_drop
from jaxd2d.hypergraph.weak_rule import PowerRule
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.report.summary import markdown_table, with_error

SIZES = (30, 30, 20), (10, 50, 10), (40, 20, 20)
ORDER_ONLY, BOTH, Q_THREE = "II's order, edges only (Q = 1)", "Algorithm II", "Algorithm II, Q = 3"


def _with_q(q: int | str) -> Choice:
    return lambda key, drop, settings: allocate(key, drop, settings.replace(q=q))


def _hyperedges_in_graph_order(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Array:
    padded = conflicts.padded_to_words(drop)
    order = graph(key, padded, settings).order
    assert order is not None
    edge = conflicts.hypergraph_edges(padded, settings)
    rule = PowerRule(conflicts.victims_of(padded, settings), 2)
    chooser = chooser_for(key, padded, settings)
    return colour_drop(chooser, padded, order, edge, rule)[: drop.padded_links]


VARIANTS: dict[str, Choice] = {
    "Algorithm I": "graph",
    "I's order, with hyperedges": _hyperedges_in_graph_order,
    ORDER_ONLY: _with_q(1),
    BOTH: "hypergraph",
    Q_THREE: _with_q(3),
    "Algorithm II, Q = all": _with_q("all"),
    "Random channels": "random",
}


def ablation_tables(results: dict[tuple[int, int, int], xr.Dataset]) -> str:
    """A Markdown table for each size."""
    header = "Capacity", "Minus Algorithm I, paired", "Served links under η, %", "Unserved links"
    tables = []
    for size, result in results.items():
        rows = []
        for label in VARIANTS:
            own = result.sel(allocator=label).isel(baseline=0)
            rows.append(
                [
                    label,
                    with_error(own.capacity.item(), own.capacity_se.item()),
                    with_error(own.capacity_diff.item(), own.capacity_diff_se.item()),
                    with_error(
                        100 * own.share_under_eta.item(), 100 * own.share_under_eta_se.item()
                    ),
                    f"{own.cellular_outage.item() + own.d2d_outage.item():.1f}",
                ]
            )
        tables.append(markdown_table([f"N, M, K = {', '.join(map(str, size))}", *header], rows))
    return "\n\n".join(tables)
