"""An ESTIMATE of GPU throughput, made without a GPU.

    python -m benchmarks.gpu_estimate

The accelerators' program is compiled for the CPU and run on one batch under the profiler. Each
operation that runs is taken as one kernel launch, with the bytes and element operations that the
compiled text gives it. A GPU's compiler fuses differently, so trust only the order of magnitude.
"""

import collections
import math
import os
import re
import tempfile
from pathlib import Path

import jax
import numpy as np

from jaxd2d import Settings
from jaxd2d.report.summary import markdown_table
from jaxd2d.simulation import pipeline
from jaxd2d.simulation.job import make_job
from jaxd2d.simulation.tally import MAX_BATCH

BATCH = 512
# Round figures for a data-centre card. A loop test waits for the device and reads a flag back.
BYTES_PER_S, OPERATIONS_PER_S, LAUNCH_S, LOOP_TEST_S = 1.5e12, 1e13, 5e-6, 10e-6
_INSTRUCTION = re.compile(
    r"%(\S+) = (pred|[a-z]+\d+)\[([\d,]*)\]\S* ([\w-]+)\(([^)]*)\)(?:.*?calls=%([^\s,]+))?"
)
_FREE = "parameter", "constant", "broadcast", "bitcast", "reshape", "get-tuple-element", "iota"
_WRITES = {"scatter": 2, "dynamic-update-slice": 1}  # which operand is written, in place


def costs(text: str) -> dict[str, tuple[int, int]]:
    """Bytes moved and element operations of each instruction of a compiled program."""
    size, elements, bodies = {}, {}, {}
    for block in text.split("\n\n"):
        rows = [
            (n, t, d, op, re.findall(r"%([^\s,]+)", a), c)
            for n, t, d, op, a, c in _INSTRUCTION.findall(block)
        ]
        if header := re.search(r"^(?:ENTRY )?%(\S+) \(", block, re.MULTILINE):
            bodies[header[1]] = rows
        for name, kind, dims, *_ in rows:
            elements[name] = math.prod(map(int, filter(None, dims.split(","))))
            size[name] = elements[name] * (
                1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8
            )

    def fused(body: list[tuple]) -> tuple[int, int]:
        def read(parameter: str) -> int:
            uses = [row for row in body if parameter in row[4]]
            parts = [
                0 if r[3] in _WRITES else size[r[0]]
                for r in uses
                if r[3] in ("gather", "dynamic-slice", "slice", *_WRITES) and r[4][0] == parameter
            ]
            return sum(parts) if len(parts) == len(uses) else size[parameter]

        result = [row[4][_WRITES[row[3]]] if row[3] in _WRITES else row[0] for row in body]
        work = sum(
            elements[out] for out, row in zip(result, body, strict=True) if row[3] not in _FREE
        )
        return sum(read(row[0]) for row in body if row[3] == "parameter") + size[result[-1]], work

    return {
        name: fused(bodies[calls]) if op == "fusion" else (2 * size[name], elements[name])
        for body in bodies.values()
        for name, _, _, op, _, calls in body
        if op not in _FREE
    }


def estimate(allocator: str, monodegree: str) -> list[str]:
    """One allocator's row."""
    shape, inputs = pipeline.split(make_job(None, Settings(monodegree=monodegree), allocator, 0))
    arguments = inputs, np.uint32(0), np.int32(BATCH)
    static = {"shape": shape, "batch_size": BATCH, "together": True}
    compiled = (
        jax.jit(pipeline.run_batch, static_argnames=list(static))
        .lower(*arguments, **static)
        .compile()
    )
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        runs = collections.Counter(
            e.name for p in trace.planes for line in p.lines for e in line.events
        )
    text = compiled.as_text()
    cost = costs(text)
    launches = sum(runs[name] for name in cost)
    # A loop with a known trip count needs no test.
    conditions = re.findall(r"while\(.*?condition=%([^\s,]+)(?!.*known_trip_count)", text)
    roots = (
        re.search(rf"^%{re.escape(c)} \(.*?ROOT %(\S+)", text, re.M | re.S)[1]
        for c in set(conditions)
    )
    tests = sum(runs[root] for root in roots)
    moved, work = (sum(runs[name] * each[i] for name, each in cost.items()) / BATCH for i in (0, 1))
    batch_s = launches * LAUNCH_S + tests * LOOP_TEST_S
    batch_s += MAX_BATCH * max(moved / BYTES_PER_S, work / OPERATIONS_PER_S)
    speed = float(f"{MAX_BATCH / batch_s:.1g}")
    return [
        f"`{allocator}`" + (f", `{monodegree}`" if allocator == "hypergraph" else ""),
        f"{launches:,}",
        f"{tests:,}",
        f"{moved / 1e6:.1f}",
        f"{work / 1e6:.1f}",
        f"{speed:,.0f}",
    ]


if __name__ == "__main__":
    os.environ["JAXD2D_PORTABLE"] = "1"
    header = [
        "30, 30, 20",
        "Launches a batch",
        "Loop tests",
        "MB a drop",
        "M operations a drop",
        "Estimated drops/s",
    ]
    print(
        markdown_table(
            header,
            [
                estimate("graph", "exact"),
                *(estimate("hypergraph", m) for m in ("exact", "greedy", "degree")),
            ],
        )
    )
