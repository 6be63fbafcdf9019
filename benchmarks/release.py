"""Drops, slots and steps beside an earlier commit's, and what a user's stages cost. Needs Linux.

python -m benchmarks.release [COMMIT, 252e8cc by default]
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxd2d
from benchmarks.process import ROOT, command
from benchmarks.timing import Timed, machine
from jaxd2d.plugins.references import resolved
from jaxd2d.report.tables import markdown_table

ROUNDS, ROUND_S = 21, 0.6
SIZES = (30, 30, 20), (10, 50, 10), (4, 8, 4), (60, 240, 60)
_EPISODE = "jaxd2d.Scenario(cellular={}, pairs={}, channels={}, slots=100, fading={!r})"
# With `no-d2d`, so that the radio is all the work.
_RADIOS = {
    "a slot at 25, 25, 25": _EPISODE.format(25, 25, 25, "rayleigh"),
    "a slot at 4, 8, 4": _EPISODE.format(4, 8, 4, "rayleigh"),
    "a slot at 25, 25, 25, selective": _EPISODE.format(25, 25, 25, "selective"),
    "a slot at 0, 120, 30, selective": _EPISODE.format(0, 120, 30, "selective"),
    "a drop placed on streets": "jaxd2d.Scenario(placement=streets)",
}
_SIMULATE = "Timed(lambda n: jaxd2d.simulate({}, None, 'no-d2d', drops=n, progress=False), {})"
TIMED = {
    **{
        f"Algorithm II, a drop at {str(n)[1:-1]}": f"timed_simulation({n}, {ROUND_S})"
        for n in SIZES
    },
    **{f"`no-d2d`, {name}": _SIMULATE.format(each, ROUND_S) for name, each in _RADIOS.items()},
    "256 environments in a `scan`": f"Timed(stepping(100, 256, True)[0], {ROUND_S})",
    "The same, a call for each step": f"Timed(stepping(10, 256, False)[0], {ROUND_S})",
}
_COLUMNS = "Median", "Lower quartile", "Upper quartile"
# Times one round for each line that it is sent, so that two processes can take turns.
_TIMER = """
import sys, jaxd2d
from benchmarks.episodes import stepping
from benchmarks.timing import Timed, timed_simulation
from examples.street_grid import streets
timed = {timed}
print(flush=True)
for _ in sys.stdin:
    print(timed.drops_per_second(), flush=True)
"""


def _ratio(pairs: list[tuple[float, float]]) -> list[str]:
    low, middle, high = statistics.quantiles(now / before for now, before in pairs)
    return [f"{each:.2f}" for each in (middle, low, high)]


def time_ratio(timed: str, earlier: Path) -> list[str]:
    """The time of one of `TIMED` here, over that in the earlier tree."""
    code = _TIMER.format(timed=timed)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with contextlib.ExitStack() as stack:
        jobs = []
        for root in ROOT, earlier:
            process = subprocess.Popen([sys.executable, "-c", code], cwd=root, **pipes)
            jobs.append(stack.enter_context(process))
            process.stdout.readline()

        def seconds_a_drop(job: subprocess.Popen[str]) -> float:
            job.stdin.write("\n")
            return 1 / float(job.stdout.readline())

        return _ratio([tuple(map(seconds_a_drop, jobs)) for _ in range(ROUNDS)])


def process_ratios(earlier: Path) -> list[list[str]]:
    """The time and peak memory of `jaxd2d run`, with an empty cache and then a warm one."""
    runs: dict[str, list[list[tuple[float, float]]]] = {"cold": [], "warm": []}
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            for found in runs.values():
                found.append([command("run", cache, root) for root in (ROOT, earlier)])
    return [
        [f"`jaxd2d run`, {state}: {name}", *_ratio([(now[i], old[i]) for now, old in found])]
        for state, found in runs.items()
        for i, name in enumerate(("time", "peak memory"))
    ]


def own_stage_ratios() -> list[list[str]]:
    """Algorithm II's time at 30, 30, 20 with each of the example's stages, over that without."""

    def example(name: str) -> object:
        return resolved(f"street_grid.py:{name}", ROOT / "examples")

    def timed(metrics: object = None, **options: object) -> Timed:
        cell, quietly = jaxd2d.Scenario(**options), {"metrics": metrics, "progress": False}
        return Timed(lambda n: jaxd2d.simulate(cell, None, "hypergraph", drops=n, **quietly), 1.0)

    def least_rate(drop: jaxd2d.Drop, allocation: jaxd2d.Allocation) -> object:
        return jaxd2d.rates(drop, allocation.channel, allocation.power_share).min()

    def median_rate(drop: jaxd2d.Drop, allocation: jaxd2d.Allocation) -> object:
        return jaxd2d.rates(drop, allocation.channel).sort()[drop.links // 2]

    plain = timed()
    cases = {
        "Energy efficiency": timed(example("energy_efficiency")),
        "A metric that calls `rates` itself": timed(least_rate),
        "A metric that sorts the rates": timed(median_rate),
        "Placement on streets": timed(placement=example("streets")),
        "Nakagami fading": timed(fading=example("nakagami")),
    }
    return [
        [name, *_ratio([(plain.drops_per_second(), own.drops_per_second()) for _ in range(ROUNDS)])]
        for name, own in cases.items()
    ]


def main() -> None:
    """Prints both tables. Each ratio is a median, with the quartiles of its rounds."""
    commit = sys.argv[1] if sys.argv[1:] else "252e8cc"
    print(machine(), os.environ.get("XLA_FLAGS", ""))
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=tree.stdout, check=True)
        rows = [[name, *time_ratio(each, Path(folder))] for name, each in TIMED.items()]
        rows += process_ratios(Path(folder))
    print(markdown_table([f"Over {commit}", *_COLUMNS], rows), end="\n\n", flush=True)
    print(markdown_table(["Time over Algorithm II's, with", *_COLUMNS], own_stage_ratios()))


if __name__ == "__main__":
    main()
