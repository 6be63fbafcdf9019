"""Whole processes: start-up, peak memory, a second core, and the cost of Q. Needs Linux.

python -m benchmarks.process [DROPS for the long run, 1e7 by default]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import machine, timed_simulation

ROOT = Path(__file__).parent.parent
ROUNDS = 7
# Times one round for each line that it is sent, so that two processes can take turns.
_ON_CORES = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
from benchmarks.timing import timed_simulation
timed = timed_simulation((30, 30, 20), 1.0)
print(flush=True)
for _ in sys.stdin:
    print(timed.drops_per_second(), flush=True)
"""


def command(line: str, cache: str, root: Path = ROOT) -> tuple[float, float]:
    """Seconds and peak MB of one `jaxd2d` command, from the tree at `root`."""
    began_s = time.perf_counter()
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    words = [sys.executable, root / "cli.py", *line.split()]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, env=environment, **streams) as job:
        said = job.stderr.read()
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise RuntimeError(f"jaxd2d {line} failed: {said[-2000:]}")
    return time.perf_counter() - began_s, usage.ru_maxrss / 1e3


def second_core() -> float:
    """Drops a second on two cores over those on one."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    jobs = [
        subprocess.Popen([sys.executable, "-c", _ON_CORES.format(cores=n)], cwd=ROOT, **pipes)
        for n in (1, 2)
    ]

    def speed(job: subprocess.Popen[str]) -> float:
        job.stdin.write("\n")
        return float(job.stdout.readline())

    for job in jobs:
        job.stdout.readline()
    ratio = statistics.median(speed(jobs[1]) / speed(jobs[0]) for _ in range(2 * ROUNDS))
    for job in jobs:
        job.communicate()
    return ratio


def main() -> None:
    """Prints a line for each figure."""
    with tempfile.TemporaryDirectory() as cache:
        print(f"run, cold: {command('run', cache)[0]:.1f} s")
        for line in "run", "--help":
            median_s = statistics.median(command(line, cache)[0] for _ in range(3))
            print(f"{line}, warm: {median_s:.2f} s")
        command("run --allocator hypergraph --drops 1", cache)
        long_run = f"--drops {sys.argv[1] if sys.argv[1:] else '1e7'}"
        for flags in (
            "--drops 1e4",
            long_run,
            "-N 100 -M 500 -K 100 --drops 20",
            "-N 200 -M 800 -K 275 --drops 4",
        ):
            taken_s, peak_mb = command(f"run --allocator hypergraph {flags}", cache)
            print(f"run {flags}: {taken_s:.0f} s, peak {peak_mb:.0f} MB", flush=True)
    print(f"two cores over one: {second_core():.2f}")
    two, three = (timed_simulation((30, 30, 20), 1.0, q=q) for q in (2, 3))
    ratio = statistics.median(
        two.drops_per_second() / three.drops_per_second() for _ in range(ROUNDS)
    )
    print(f"time at Q = 3 over Q = 2: {ratio:.2f}\n{machine()}")


if __name__ == "__main__":
    main()
