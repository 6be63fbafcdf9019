"""Every allocator's gap to the optimum's bound, capacity, fairness and time, as Markdown.

python -m benchmarks.allocators
"""

from typing import Any

import numpy as np

import jaxd2d
from benchmarks.timing import machine, scenario_of, seconds, timed_simulation
from jaxd2d.report.tables import markdown_table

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
    "`search`, effort 0.01": ("search", {"effort": 0.01}),
    "`search`, proportional-fair": ("search", {"objective": "proportional-fair"}),
    "`search`, protected at 0 dB": ("search", {"protect_sinr_db": 0}),
}
SIZES = (30, 30, 20), (10, 50, 10)
CELLS = {str(size)[1:-1]: scenario_of(size) for size in SIZES} | {
    "0, 50, 10 in 50 m": scenario_of((0, 50, 10)).replace(cell_radius_m=50)
}
DROPS, BOUNDED_DROPS, ROUNDS, ROUND_S = 2000, 32, 3, 0.5
COLUMNS = {
    "Capacity": ("capacity", 0),
    "Unserved UEs": ("cellular_outage", 1),
    "Mean UE rate": ("cellular_rate", 2),
    "Jain's index": ("jain_index", 2),
}


def run(cell: jaxd2d.Scenario, drops: int, allocator: str, settings: dict[str, Any]) -> Any:
    """One allocator's statistics."""
    settled = jaxd2d.Settings(**settings)
    return jaxd2d.simulate(cell, settled, allocator, drops=drops, progress=False).squeeze()


def gap_table(best: list[Any]) -> str:
    """How far each capacity is under the bound, in percent, given `optimal` in each cell."""

    def gaps(results: list[Any], digits: int) -> list[str]:
        shares = (r.capacity / b.upper_bound for r, b in zip(results, best, strict=True))
        return [f"{100 * (1 - share):.{digits}f}" for share in shares]

    rows = [
        [label, *gaps([run(cell, BOUNDED_DROPS, *choice) for cell in CELLS.values()], 1)]
        for label, choice in ROWS.items()
    ]
    return markdown_table(["Allocator", *CELLS], [*rows, ["`optimal`", *gaps(best, 3)]])


def fairness_table(name: str) -> str:
    """Capacity and fairness in one cell."""
    results = {label: run(CELLS[name], DROPS, *choice) for label, choice in ROWS.items()}
    rows = (
        [label, *(f"{result[metric].item():.{digits}f}" for metric, digits in COLUMNS.values())]
        for label, result in results.items()
    )
    return markdown_table([name, *COLUMNS], rows)


def time_table(optimal_s: list[float]) -> str:
    """Each allocator's time over Algorithm II's, whose own time `make bench` gives."""
    timers = {
        label: [timed_simulation(size, ROUND_S, allocator, **settings) for size in SIZES]
        for label, (allocator, settings) in ROWS.items()
    }
    rounds = [
        [[timer.drops_per_second() for timer in each] for each in timers.values()]
        for _ in range(ROUNDS)
    ]
    speeds = dict(zip(ROWS, np.median(rounds, axis=0), strict=True))
    speeds["`optimal`"] = BOUNDED_DROPS / np.array(optimal_s[: len(SIZES)])
    rows = (
        [label, *(f"{float(f'{x:.2g}'):,g}" for x in speeds["`hypergraph`"] / own)]
        for label, own in speeds.items()
    )
    return markdown_table(["Allocator", *list(CELLS)[: len(SIZES)]], rows)


def main() -> None:
    """Prints the tables of docs/allocators.md, and then the times for docs/performance.md."""
    run(scenario_of(SIZES[0]), 1, "optimal", {})
    best: list[Any] = []
    optimal_s = [
        seconds(lambda cell=cell: best.append(run(cell, BOUNDED_DROPS, "optimal", {})))
        for cell in CELLS.values()
    ]
    tables = gap_table(best), *map(fairness_table, list(CELLS)[: len(SIZES)]), time_table(optimal_s)
    print(machine(), *tables, sep="\n\n")


if __name__ == "__main__":
    main()
