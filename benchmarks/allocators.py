"""Every allocator's gap to the optimum's bound, capacity, fairness and time, as Markdown.

python -m benchmarks.allocators
"""

import statistics
from typing import Any

import jaxd2d
from benchmarks.timing import machine, scenario_of, seconds, timed_simulation
from jaxd2d.report.summary import markdown_table
from jaxd2d.system.resources import core_count

ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "`no-d2d`": ("no-d2d", {}),
    "`random`": ("random", {}),
    "`graph`": ("graph", {}),
    "`hypergraph`": ("hypergraph", {}),
    "`fplinq`": ("fplinq", {}),
    "`fplinq`, 100 rounds": ("fplinq", {"fplinq_rounds": 100}),
    "`matching`": ("matching", {}),
    "`sisa`": ("sisa", {}),
    "`search`": ("search", {}),
    "`search`, proportional-fair": ("search", {"objective": "proportional-fair"}),
    "`search`, protected at 0 dB": ("search", {"protect_sinr_db": 0}),
}
SIZES = (30, 30, 20), (10, 50, 10)
CELLS = [*map(scenario_of, SIZES), scenario_of((0, 50, 10)).replace(cell_radius_m=50)]
DROPS, BOUNDED_DROPS, ROUNDS, ROUND_S = 2000, 32, 3, 0.5
COLUMNS = {"capacity": 0, "cellular_outage": 1, "cellular_rate": 2, "jain_index": 2}


def run(cell: jaxd2d.Scenario, drops: int, allocator: str, settings: dict[str, Any]) -> Any:
    """One allocator's statistics."""
    settled = jaxd2d.Settings(**settings)
    return jaxd2d.simulate(cell, settled, allocator, drops=drops, progress=False).squeeze()


def main() -> None:
    """Prints the table."""
    run(CELLS[0], 1, "optimal", {})
    best: list[Any] = []
    times_s = [
        seconds(lambda cell=cell: best.append(run(cell, BOUNDED_DROPS, "optimal", {})))
        for cell in CELLS
    ]

    def gaps(results: list[Any], digits: int) -> str:
        shares = (r.capacity / b.upper_bound for r, b in zip(results, best, strict=True))
        return " / ".join(f"{100 * (1 - share):.{digits}f}" for share in shares)

    rows, timers = {}, {}
    for label, (allocator, settings) in ROWS.items():
        rows[label] = [label, gaps([run(c, BOUNDED_DROPS, allocator, settings) for c in CELLS], 1)]
        timers[label] = [timed_simulation(size, ROUND_S, allocator, **settings) for size in SIZES]
        results = [run(cell, DROPS, allocator, settings) for cell in CELLS[:2]]
        for name, digits in COLUMNS.items():
            rows[label].append(" / ".join(f"{r[name].item():.{digits}f}" for r in results))
    rounds = [
        {label: [timer.drops_per_second() for timer in each] for label, each in timers.items()}
        for _ in range(ROUNDS)
    ]
    for label, row in rows.items():
        speeds = map(statistics.median, zip(*(one[label] for one in rounds), strict=True))
        row.append(" / ".join(f"{1e3 * core_count() / speed:.3f}" for speed in speeds))
    times = " / ".join(f"{1e3 * core_count() * each / BOUNDED_DROPS:,.0f}" for each in times_s)
    rows["optimal"] = ["`optimal`", gaps(best, 3), *"-" * len(COLUMNS), times]
    titles = "Capacity", "Unserved UEs", "UE rate", "Jain", "ms a drop"
    header = ["Allocator", "Gap to the bound, %", *titles]
    print(machine(), markdown_table(header, rows.values()), sep="\n")


if __name__ == "__main__":
    main()
