"""What hyperedges, tuned thresholds and `search` buy as knowledge gets poorer, as Markdown.

python -m benchmarks.knowledge
"""

from typing import Any

import jaxd2d
from jaxd2d.report.tables import markdown_table

KNOWLEDGE: dict[str, dict[str, Any]] = {
    "Perfect": {},
    "Stale, ρ = 0.7": {"csi": "stale", "csi_correlation": 0.7},
    "Large-scale": {"csi": "large-scale"},
}
DROPS = 2000


def column(cell: jaxd2d.Scenario) -> dict[str, Any]:
    """Each row's statistics under one kind of knowledge, on the same drops."""

    def scored(settings: jaxd2d.Settings, allocator: str, cell: jaxd2d.Scenario = cell) -> Any:
        return jaxd2d.simulate(cell, settings, allocator, drops=DROPS, progress=False)

    usual, found = jaxd2d.Settings(), {}
    for q in 1, 2:
        found[f"`hypergraph`, Q = {q}"] = scored(usual.replace(q=q), "hypergraph")
    for q in 1, 2:
        tuned = jaxd2d.tune(cell, usual.replace(q=q), progress=False)
        found[f"`hypergraph`, Q = {q}, tuned"] = scored(tuned.settings, "hypergraph")
    found["`search`"] = scored(usual, "search")
    for name in "hypergraph", "search":
        found[f"`{name}`, selective fading"] = scored(usual, name, cell.replace(fading="selective"))
    return found


def main() -> None:
    """Prints the capacities, and then the shares of served links under 20 dB of SIR."""
    columns = [column(jaxd2d.Scenario(**options)) for options in KNOWLEDGE.values()]
    capacities = ([k, *(f"{each[k].capacity.item():.1f}" for each in columns)] for k in columns[0])
    shares = (
        [k, *(f"{100 * each[k].share_under_eta.item():.1f}" for each in columns)]
        for k in columns[0]
        if not k.endswith("tuned")  # their η is no longer 20 dB
    )
    print(markdown_table(["Capacity", *KNOWLEDGE], capacities), end="\n\n")
    print(markdown_table(["Served links under 20 dB of SIR, %", *KNOWLEDGE], shares))


if __name__ == "__main__":
    main()
