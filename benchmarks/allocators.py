"""Every allocator's capacity, gap to the optimum, fairness and time, as Markdown.

python -m benchmarks.allocators
"""

import statistics
from typing import Any

import jaxd2d
from benchmarks.timing import machine, scenario_of, timed_simulation
from jaxd2d.report.summary import markdown_table
from jaxd2d.system.resources import core_count

ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "`no-d2d`": ("no-d2d", {}),
    "`random`": ("random", {}),
    "`graph`": ("graph", {}),
    "`hypergraph`": ("hypergraph", {}),
    "`fplinq`": ("fplinq", {}),
    "`search`": ("search", {}),
    "`search`, proportional-fair": ("search", {"objective": "proportional-fair"}),
    "`search`, protected at 0 dB": ("search", {"protect_sinr_db": 0}),
    "`optimal`": ("optimal", {}),
}
LARGE = (30, 30, 20), (10, 50, 10)
SMALL = [scenario_of((4, 10, 3)).replace(cell_radius_m=radius_m) for radius_m in (500, 50)]
DROPS, ROUNDS, ROUND_S = 2000, 5, 0.6


def main() -> None:
    """Prints the table."""

    def run(scenario: jaxd2d.Scenario, allocator: str, settings: dict[str, Any]) -> Any:
        settled = jaxd2d.Settings(**settings)
        return jaxd2d.simulate(scenario, settled, allocator, drops=DROPS, progress=False).squeeze()

    best = [run(scenario, "optimal", {}).capacity for scenario in SMALL]
    rows, timers = {}, {}
    for label, (allocator, settings) in ROWS.items():
        gaps = [
            1 - run(s, allocator, settings).capacity / b for s, b in zip(SMALL, best, strict=True)
        ]
        rows[label] = [label, " / ".join(f"{100 * gap:.2f}" for gap in gaps)]
        sizes = [(4, 10, 3)] if allocator == "optimal" else LARGE
        timers[label] = [timed_simulation(size, ROUND_S, allocator, **settings) for size in sizes]
        results = [run(scenario_of(size), allocator, settings) for size in sizes if size in LARGE]
        for name, digits in (
            ("capacity", 0),
            ("cellular_outage", 1),
            ("cellular_rate", 2),
            ("jain_index", 2),
        ):
            rows[label].append(" / ".join(f"{r[name].item():.{digits}f}" for r in results) or "-")
    rounds = [
        {label: [timer.drops_per_second() for timer in each] for label, each in timers.items()}
        for _ in range(ROUNDS)
    ]
    for label, row in rows.items():
        speeds = map(statistics.median, zip(*(one[label] for one in rounds), strict=True))
        row.append(" / ".join(f"{1e3 * core_count() / speed:.3f}" for speed in speeds))
    header = [
        "Allocator",
        "Gap to optimum, %",
        "Capacity",
        "Unserved UEs",
        "UE rate",
        "Jain",
        "ms a drop",
    ]
    print(machine(), markdown_table(header, rows.values()), sep="\n")


if __name__ == "__main__":
    main()
