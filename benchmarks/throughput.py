"""Drops a second for Algorithm II, beside yardstick.c and the plain reference.

    python -m benchmarks.throughput [N,M,K ...] [--plot FILE]

The contenders take turns, round after round, and the medians are printed. A processor with AVX-512
is measured twice: as it is, and held to AVX2, which is what most laptops have. Without sizes, it
also draws the ratio against the number of links. On a machine with a GPU, jaxd2d runs there and
the other two on the CPU.
"""

import argparse
import multiprocessing
import os
import platform
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from matplotlib.figure import Figure

from benchmarks.timing import Size, Timed, Yardstick, machine, parse_size, timed_simulation
from jaxd2d.report.figures import new_figure
from jaxd2d.report.tables import markdown_table
from tests import reference

SIZES = [
    (4, 8, 4),
    (11, 22, 10),
    (30, 30, 20),
    (50, 20, 30),
    (10, 50, 10),
    (20, 45, 15),
    (60, 240, 60),
    (100, 500, 100),
]
# Some lie on either side of a step in the padding.
CURVE_LINKS = 12, 21, 30, 32, 33, 40, 48, 59, 64, 65, 80, 96, 97, 128, 129, 192, 193, 257, 400, 600
CURVE = [(links // 3, links - links // 3, links // 3) for links in CURVE_LINKS]
ROUNDS, ROUND_S = 7, 1.0
MOST_REFERENCE_LINKS = 100


class Instructions(NamedTuple):
    """A set of instructions, and how each compiler is held to it."""

    name: str
    xla_flags: str = ""
    c_architecture: str = "native"


class Speeds(NamedTuple):
    """Drops a second at one size."""

    c: float
    ours: float
    ratio: float  # the median of each round's
    compile_s: float


def instruction_sets(cpu_flags: list[str]) -> list[Instructions]:
    """What a processor with these flags can be measured as."""
    if "avx512f" in cpu_flags:
        held = Instructions("held to AVX2", "--xla_cpu_max_isa=AVX2", "x86-64-v3")
        return [Instructions("AVX-512"), held]
    return [Instructions("AVX2" if "avx2" in cpu_flags else platform.machine())]


def _cpu_flags() -> list[str]:
    listing = Path("/proc/cpuinfo")
    return listing.read_text().split() if listing.exists() else []


def _speeds(size: Size, c_architecture: str) -> Speeds:
    ours = timed_simulation(size, ROUND_S)
    contenders = Yardstick(size, ROUND_S, c_architecture), ours
    rounds = [[each.drops_per_second() for each in contenders] for _ in range(ROUNDS)]
    columns = *zip(*rounds, strict=True), [own / c for c, own in rounds]
    return Speeds(*map(statistics.median, columns), ours.first_call_s)


def measured(sizes: list[Size], instructions: Instructions) -> dict[Size, Speeds]:
    """Each size's speeds, from a new process, since XLA reads its flags once."""
    fresh, found = multiprocessing.get_context("spawn"), {}
    flags = f"{os.environ.get('XLA_FLAGS', '')} {instructions.xla_flags}".strip()
    with patch.dict(os.environ, XLA_FLAGS=flags), ProcessPoolExecutor(1, fresh) as process:
        for size in sizes:
            found[size] = process.submit(_speeds, size, instructions.c_architecture).result()
            print(f"{instructions.name}, {size}: {found[size].ratio:.2f}", flush=True)
    return found


def _plain_python(size: Size) -> str:
    if size[0] + size[1] > MOST_REFERENCE_LINKS:
        return ""
    rng = random.Random(0)
    timed = Timed(lambda n: [reference.default_capacity(rng, *size) for _ in range(n)], ROUND_S)
    return f"{timed.drops_per_second():.0f}"


def table(sizes: list[Size], speeds: dict[str, dict[Size, Speeds]]) -> str:
    """The speeds with the processor's own instructions, and the ratio with each set."""
    own = next(iter(speeds.values()))
    rows = (
        [
            str(size)[1:-1],
            *(f"{float(f'{x:.3g}'):,.0f}" for x in (own[size].c, own[size].ours)),
            *(f"{each[size].ratio:.2f}" for each in speeds.values()),
            _plain_python(size),
        ]
        for size in sizes
    )
    ratios = [f"Ratio, {name}" for name in speeds]
    header = "N, M, K", "C", "jaxd2d", *ratios, "Plain Python, one core"
    compile_s = max(each.compile_s for each in own.values())  # sizes may share a program
    return f"{markdown_table(header, rows)}\n\nCompiling for a size took up to {compile_s:.0f} s."


def curve(speeds: dict[str, dict[Size, Speeds]]) -> Figure:
    """The ratio against the number of links."""
    figure, (axes,) = new_figure(panel_in=(7, 3.5))
    for name, each in speeds.items():
        axes.plot(CURVE_LINKS, [each[size].ratio for size in CURVE], marker="o", ms=4, label=name)
    axes.axhline(1, color="grey", linewidth=1)
    axes.set(xscale="log", xlabel="Links V, with N = K = V / 3", ylabel="Speed over that of C")
    ticks = [12, 32, 64, 96, 128, 192, 256, 400, 600]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_ylim(bottom=0)
    axes.minorticks_off()
    axes.legend()
    return figure


def main() -> None:
    """Prints the table, and draws the curve."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=parse_size, metavar="N,M,K")
    parser.add_argument("--plot", type=Path, default=Path("build/ratio_to_c.png"), metavar="FILE")
    asked = parser.parse_args()
    sizes = asked.sizes or list(dict.fromkeys(SIZES + CURVE))
    speeds = {each.name: measured(sizes, each) for each in instruction_sets(_cpu_flags())}
    print(machine(), table(asked.sizes or SIZES, speeds), sep="\n\n")
    if not asked.sizes:
        asked.plot.parent.mkdir(parents=True, exist_ok=True)
        curve(speeds).savefig(asked.plot, dpi=130)
        print(f"\nThe ratio against the number of links is in {asked.plot}.")


if __name__ == "__main__":
    main()
