"""An ESTIMATE of GPU throughput, made without a GPU.

    make gpu-estimate ARGS="[ROW ...] [--batch DROPS] [--kernels]"

XLA's GPU compiler gives the kernels, copies and loops. How often each loop turns comes from
running the same program on a CPU, on a whole batch of real drops.
"""

import argparse
import collections
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks.gpu import hlo, programs
from benchmarks.gpu.card import compile_for_card
from jaxd2d.options.limits import MAX_BATCH
from jaxd2d.report.tables import markdown_table
from jaxd2d.tuning.outcomes import GRADIENTS

# Round figures for a data-centre card. A loop test waits for the device and reads a flag back.
BYTES_PER_S, OPERATIONS_PER_S, LAUNCH_S, LOOP_TEST_S = 1.5e12, 1e13, 5e-6, 10e-6
ROWS = "graph", "hypergraph", "greedy", "degree", "search", "perturbed", "soft"
_STEADY_ROWS = "graph", "degree", "search"  # nearly all their turns are the same for every drop
_GRADIENT_BATCH = 256  # the drops of one step of `tune`
_PART = 1024  # drops that the CPU takes at once


class Work(NamedTuple):
    """What one kernel, or one loop's tests, cost a batch."""

    name: str
    launches: float = 0
    tests: float = 0
    bytes: float = 0
    operations: float = 0

    @property
    def seconds(self) -> float:
        busy_s = max(self.bytes / BYTES_PER_S, self.operations / OPERATIONS_PER_S)
        return self.launches * LAUNCH_S + self.tests * LOOP_TEST_S + busy_s


def _events(compiled: jax.stages.Compiled, arguments: tuple) -> collections.Counter[str]:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        return collections.Counter(
            e.name for plane in trace.planes for line in plane.lines for e in line.events
        )


def loop_turns(row: str, batch: int) -> dict[str, float]:
    """Turns of each loop each time it is entered: the most that any part of the batch takes."""
    part = min(_PART, batch)
    function, arguments = programs.batched(row, part)
    compiled = jax.jit(function).lower(*arguments).compile()
    program = hlo.parse(compiled.as_text())
    loops = [line for body in program.values() for line in body.values() if line.op == "while"]
    turns: dict[str, float] = collections.defaultdict(float)
    for first in range(0, min(2 * part, batch) if row in _STEADY_ROWS else batch, part):
        runs = _events(compiled, programs.batched(row, part, first)[1])
        entries, tests = collections.Counter(), collections.Counter()
        for loop in loops:
            entries[loop.source] += runs[loop.name]
            tests[loop.source] += runs[list(program[loop.calls("condition")])[-1]]
        for source in +tests:
            turns[source] = max(turns[source], tests[source] / entries[source] - 1)
    return dict(turns)


def work_of(
    program: dict[str, hlo.Computation], turns: dict[str, float], name: str, runs: float
) -> Iterator[Work]:
    """Everything that a computation launches when it runs so many times."""
    for line in program[name].values():
        if line.op == "while":
            known = line.attribute(r'known_trip_count":\{"n":"(\d+)')
            count = int(known) if known else turns[line.source]
            if not known:
                yield Work(f"tests of {line.source}", tests=runs * (count + 1))
                yield from work_of(program, turns, line.calls("condition"), runs * (count + 1))
            yield from work_of(program, turns, line.calls("body"), runs * count)
        elif line.op == "call":
            yield from work_of(program, turns, line.calls("to_apply"), runs)
        elif line.op == "conditional":
            raise NotImplementedError("The estimate does not count how often a branch is taken.")
        elif line.is_kernel:
            moved, operations = hlo.kernel_cost(line, program[name], program)
            label = f"{line.name} {line.shape[:70]} {line.source[-70:]}"
            yield Work(label, runs, 0, runs * moved, runs * operations)


def estimate(row: str, batch: int) -> tuple[list[Work], float]:
    """A batch's work, and its working memory in bytes."""
    function, arguments = programs.batched(row, batch)
    compiled = compile_for_card(function, *arguments)
    work = work_of(hlo.parse(compiled.as_text()), loop_turns(row, batch), "ENTRY", 1)
    return list(work), compiled.memory_analysis().temp_size_in_bytes


def main() -> None:
    """Prints the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--batch", type=int, help="drops; by default what the product takes")
    parser.add_argument("--kernels", action="store_true", help="list every kernel's share")
    asked = parser.parse_args()
    rows = []
    for row in asked.rows:
        batch = asked.batch or (_GRADIENT_BATCH if row in GRADIENTS else MAX_BATCH)
        work, memory_bytes = estimate(row, batch)
        for each in work if asked.kernels else ():
            own = each.bytes / batch / 1e3, each.operations / batch / 1e3
            print(f"{1e3 * each.seconds:7.2f} ms {each.launches:5.0f} x", end=" ")
            print(f"{own[0]:7.1f} KB {own[1]:7.1f} k ops  {each.name}")
        launches, tests, moved, operations = map(sum, list(zip(*work, strict=True))[1:])
        speed = batch / sum(each.seconds for each in work)
        per_drop = (f"{total / batch / 1e6:.1f}" for total in (moved, operations))
        counts = launches, tests, memory_bytes / batch / 1e3, float(f"{speed:.2g}")
        cells = [f"{count:,.0f}" for count in counts]
        rows.append([f"`{row}`", f"{batch:,}", *cells[:2], *per_drop, *cells[2:]])
    header = "Launches", "Loop tests", "MB a drop", "M operations a drop", "Memory, KB a drop"
    print(markdown_table(["30, 30, 20", "Batch", *header, "Estimated drops/s"], rows))


if __name__ == "__main__":
    main()
