"""What several cells cost, in time and in memory. Needs Linux.

python -m benchmarks.cells
"""

import statistics
import tempfile

import jaxd2d
from benchmarks.process import command
from benchmarks.timing import Size, Timed, machine, scenario_of
from jaxd2d.report.tables import markdown_table

ROUNDS, ROUND_S = 9, 0.5
# The cells, one cell's size, the allocator, and other options.
CASES: list[tuple[int, Size, str, dict[str, str]]] = [
    (7, (10, 20, 10), "hypergraph", {}),
    (7, (10, 20, 10), "graph", {}),
    (7, (10, 20, 10), "random", {}),
    (7, (10, 20, 10), "search", {}),
    (7, (10, 20, 10), "hypergraph", {"fading": "selective"}),
    (19, (30, 30, 20), "hypergraph", {}),
    (19, (0, 30, 1), "random", {}),  # no path is spared, as all links share a channel
    (7, (10, 20, 10), "hypergraph", {"coordination": "central"}),
    (7, (10, 20, 10), "search", {"coordination": "central"}),
]


def time_row(cells: int, size: Size, allocator: str, options: dict[str, str]) -> list[str]:
    """A network's drops a second, and its time over that of as many isolated cells."""
    settings = jaxd2d.Settings(coordination=options.get("coordination", "per-cell"))
    one = scenario_of(size).replace(fading=options.get("fading", "rayleigh"))

    def timed(*model: object) -> Timed:
        return Timed(lambda n: jaxd2d.simulate(*model, allocator, drops=n, progress=False), ROUND_S)

    network, isolated = timed(one.replace(cells=cells), settings), timed(one, None)
    rounds = [(network.drops_per_second(), isolated.drops_per_second()) for _ in range(ROUNDS)]
    speed = statistics.median(own for own, _ in rounds)
    ratio = statistics.median(alone / own / cells for own, alone in rounds)
    title = ", ".join([f"`{allocator}`", *options.values()])
    return [str(cells), ", ".join(map(str, size)), title, f"{speed:,.0f}", f"{ratio:.1f}"]


def memory_rows() -> list[list[str]]:
    """The peak memory of Algorithm II on 19 cells at 30, 30, 20, compiling included."""
    rows = []
    for flags, drops in (
        ("", 1000),
        ("", 30_000),
        ("--fading selective", 100),
        ("--coordination central", 20),
    ):
        with tempfile.TemporaryDirectory() as cache:
            _, peak_mb = command(
                f"run --cells 19 --allocator hypergraph {flags} --drops {drops}", cache
            )
        rows.append([flags and f"`{flags}`", f"{drops:,}", f"{peak_mb:.0f}"])
    return rows


def main() -> None:
    """Prints both tables."""
    # First, since a child's peak counts from the memory of the process that starts it.
    print(markdown_table(["With", "Drops", "Peak memory, MB"], memory_rows()), flush=True)
    header = ["Cells", "N, M, K", "Allocator", "Drops a second", "Time over isolated cells"]
    print(markdown_table(header, (time_row(*case) for case in CASES)))
    print(machine())


if __name__ == "__main__":
    main()
