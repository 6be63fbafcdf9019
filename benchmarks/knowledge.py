"""What hyperedges, tuned thresholds and `search` buy as knowledge gets poorer, as Markdown.

python -m benchmarks.knowledge
"""

from typing import Any

import jaxd2d
from jaxd2d.report.summary import markdown_table

KNOWLEDGE: dict[str, dict[str, Any]] = {
    "Perfect": {},
    "Stale, ρ = 0.7": {"csi": "stale", "csi_correlation": 0.7},
    "Large-scale": {"csi": "large-scale"},
}
DROPS = 2000


def column(cell: jaxd2d.Scenario) -> dict[str, str]:
    """Capacity, and the share of served links under 20 dB of SIR, on the same drops."""

    def scored(settings: jaxd2d.Settings, allocator: str, cell: jaxd2d.Scenario = cell) -> str:
        result = jaxd2d.simulate(cell, settings, allocator, drops=DROPS, progress=False)
        is_usual = settings.replace(q=2) == jaxd2d.Settings()
        return (
            f"{result.capacity.item():.1f}" + f" ({result.share_under_eta.item():.1%})" * is_usual
        )

    usual, found = jaxd2d.Settings(), {}
    for q in 1, 2:
        found[f"`hypergraph`, Q = {q}"] = scored(usual.replace(q=q), "hypergraph")
    for q in 1, 2:
        tuned = jaxd2d.tune(cell, usual.replace(q=q), progress=False)
        found[f"the same, tuned, Q = {q}"] = scored(tuned.settings, "hypergraph")
    found["`search`"] = scored(usual, "search")
    for name in "hypergraph", "search":
        found[f"`{name}`, selective fading"] = scored(usual, name, cell.replace(fading="selective"))
    return found


if __name__ == "__main__":
    columns = [column(jaxd2d.Scenario(**options)) for options in KNOWLEDGE.values()]
    rows = ([label, *(each[label] for each in columns)] for label in columns[0])
    print(markdown_table(["30, 30, 20", *KNOWLEDGE], rows))
