"""Checks and times the accelerators' program on whatever device JAX finds, within 8 minutes.

    make gpu-bench [ARGS="--short"]
    python -m benchmarks.gpu.bench [WORD ...] [--short] [--out FILE] [--minutes M]

It needs no network, and jaxd2d need not be installed; docs/gpu.md lists the libraries that must be.
Without a card, the CPU runs that program in its place.
"""

import argparse
import json
import os
import signal
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.gpu import agreement, speeds
from benchmarks.gpu.programs import scenario_for
from benchmarks.gpu.runner import Case, Figures, run_cases
from benchmarks.timing import Size, scenario_of
from jaxd2d.errors import InputError
from jaxd2d.host.process import core_count, free_memory_bytes
from jaxd2d.host.storage import check_writable, write_whole
from jaxd2d.tuning.outcomes import GRADIENTS

USUAL, SMALL, LARGE = (30, 30, 20), (4, 8, 4), (60, 240, 60)
TIMED = "hypergraph", "search", "graph"
# Of the batch that a long run starts with. Time bounds that of `search`, and not memory.
_SCALES = {"hypergraph": (1 / 4, 1 / 32), "graph": (1 / 4, 1 / 32), "search": (4, 1 / 4)}
_MINUTES, _SPARE_S, _CASE_S = 8, 20, 150
_MOST_AT_ONCE, _HOST_BYTES_A_CASE = 12, 3e9


def _at(name: str, size: Size) -> str:
    return f"{name} at {str(size)[1:-1]}"


def _check(allocator: str, drops: int, size: Size = USUAL, **changes: int) -> Case:
    scenario = scenario_of(size).replace(**changes)
    name = ", ".join([_at(allocator, size), *(f"{n} {option}" for option, n in changes.items())])
    return Case(f"check {name}", partial(agreement.against_the_cpu, allocator, scenario, drops))


def _resume(size: Size, drops: int) -> Case:
    check = partial(agreement.resumed_sweep, scenario_of(size), drops)
    return Case("check a killed and resumed sweep", check)


def _speed(allocator: str, size: Size, scale: float = 1, round_s: float = 0.5) -> Case:
    name = f"time {_at(allocator, size)}" + ("" if scale == 1 else f", batch x {scale:g}")
    return Case(name, partial(speeds.simulation, allocator, size, scale, round_s))


def _profile(allocator: str, size: Size, scale: float = 1) -> Case:
    return Case(f"profile {_at(allocator, size)}", partial(speeds.profile, allocator, size, scale))


def _in_c(size: Size, round_s: float = 0.5) -> Case:
    return Case(f"time {_at('yardstick.c', size)}", partial(speeds.yardstick, size, round_s))


def _step(gradient: str, size: Size) -> Case:
    name = _at(f"a step of the {gradient} gradient", size)
    return Case(f"time {name}", partial(speeds.tuning_step, gradient, size))


def _environments(batch: int) -> Case:
    return Case(f"time {batch:,} environments", partial(speeds.environment, 20, batch))


def _command(line: str) -> Case:
    return Case(f"time jaxd2d {line}", partial(speeds.whole_command, line))


def all_cases() -> list[Case]:
    """The most telling come first, in case the time runs out."""
    tiny = scenario_for("optimal")
    return [
        *(_check(name, 2048) for name in TIMED),
        _resume(USUAL, 4096),
        *(_speed(name, USUAL) for name in TIMED),
        _in_c(USUAL),
        _profile("hypergraph", USUAL),
        _command("run"),
        *(_step(gradient, USUAL) for gradient in GRADIENTS),
        _environments(4096),
        *(_speed(name, size) for size in (SMALL, LARGE) for name in TIMED),
        *(_in_c(size) for size in (SMALL, LARGE)),
        *(_speed(name, USUAL, scale) for name in TIMED for scale in _SCALES[name]),
        _profile("search", USUAL),
        Case("time a long jaxd2d run", speeds.long_command),
        _check("hypergraph", 512, (10, 20, 10), cells=7),
        _check("random", 512, slots=4),
        *(_check(name, 512) for name in ("no-d2d", "fplinq", "matching", "sisa")),
        _check("optimal", 512, (tiny.cellular, tiny.pairs, tiny.channels)),
        *(_speed(name, size, 1 / 8) for size in (SMALL, LARGE) for name in TIMED),
    ]


def short_cases() -> list[Case]:
    """One of each kind, in a small cell."""
    return [
        _check("hypergraph", 64, SMALL),
        _resume(SMALL, 512),
        _speed("hypergraph", SMALL, 1 / 8, 0.05),
        _in_c(SMALL, 0.05),
        _profile("hypergraph", SMALL, 1 / 8),
        _command("run -N 4 -M 8 -K 4 --allocator graph --drops 500"),
        _step("soft", SMALL),
        _environments(16),
    ]


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def lines_of(figures: Figures) -> list[str]:
    """A case as it is printed."""
    rest = {k: v for k, v in figures.items() if k not in ("case", "status", "error", "kernels")}
    said = ", ".join(f"{name} {_shown(value)}" for name, value in rest.items())
    if "error" in figures:
        said = figures["error"].strip().splitlines()[-1][:300]
    status = "" if figures["status"] == "ok" else f"{figures['status'].upper()}. "
    return [f"{figures['case']}: {status}{said}"] + [
        f"{each['share']:12.1%} {each['launches']:7,} x {each['kernel']}  {each['source'][-70:]}"
        for each in figures.get("kernels", [])
    ]


def over_c(found: list[Figures]) -> dict[str, float]:
    """Algorithm II's speed over that of yardstick.c, at each size that has both."""
    speed = {each["case"]: each.get("drops_per_second") for each in found}
    pairs = {
        str(size)[1:-1]: [speed.get(f"time {_at(x, size)}") for x in ("hypergraph", "yardstick.c")]
        for size in (SMALL, USUAL, LARGE)
    }
    return {size: ours / c for size, (ours, c) in pairs.items() if ours and c}


def _prepare_environment(scratch: str) -> None:
    """For the cases' processes, which share the card, and may be killed with files in `scratch`."""
    os.environ.update(JAXD2D_PORTABLE="1", XLA_PYTHON_CLIENT_PREALLOCATE="false", TMPDIR=scratch)
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
        os.environ["JAX_PLATFORMS"] += ",cpu"  # for the checks


def _words(*texts: str) -> set[str]:
    return {*" ".join(texts).replace(",", " ").split()}


def _asked() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the cases that have all")
    parser.add_argument("--short", action="store_true", help="one small case of each kind")
    parser.add_argument("--out", type=Path, default=Path("build/gpu-bench.json"), metavar="FILE")
    parser.add_argument("--minutes", type=float, default=_MINUTES, metavar="M", help="the limit")
    asked = parser.parse_args()
    every = short_cases() if asked.short else all_cases()
    cases = [each for each in every if _words(*asked.words) <= _words(each.name)]
    if not cases:
        parser.error("no case has those words. They are:\n" + "\n".join(x.name for x in every))
    if not 0.5 <= asked.minutes <= 1000:
        parser.error("--minutes must be from 0.5 to 1000.")
    try:
        asked.out.parent.mkdir(parents=True, exist_ok=True)
        check_writable(asked.out)
    except (OSError, InputError) as error:
        parser.error(str(error))
    return asked, cases


def main(scratch: str) -> int:
    """The exit code: 1 if a case failed or differs."""
    began_s, (asked, cases) = time.monotonic(), _asked()
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)  # which ends the cases too
    _prepare_environment(scratch)
    room = max(free_memory_bytes() / _HOST_BYTES_A_CASE, 1)
    at_once = int(min(core_count(), _MOST_AT_ONCE, room))
    cases, found = [Case("machine", speeds.machine), *cases], []
    print(f"{len(cases)} cases, compiled {at_once} at a time.", flush=True)
    for figures in run_cases(cases, at_once, _CASE_S, 60 * asked.minutes - _SPARE_S):
        found.append(figures)
        taken_s = time.monotonic() - began_s
        print(f"{taken_s:3.0f} s ", "\n".join(lines_of(figures)), flush=True)
        report = {"format": "jaxd2d gpu-bench", "seconds": taken_s, "cases": found}
        write_whole(asked.out, json.dumps(report | {"over_c": over_c(found)}, indent=1).encode())
    for size, ratio in over_c(found).items():
        print(f"At {size}, Algorithm II has {ratio:.2f} times the speed of C on the host.")
    if any(each.get("platform") == "cpu" for each in found):
        print("JAX finds no card, so a CPU ran the cards' program. These are no GPU figures.")
    statuses = [each["status"] for each in found]
    counts = (f"{statuses.count(each)} {each}" for each in dict.fromkeys(statuses))
    print(f"{', '.join(counts)}. The report is in {asked.out}.")
    return int(bool({"failed", "differs"} & {*statuses}))


if __name__ == "__main__":
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            sys.exit(main(folder))
    except KeyboardInterrupt:
        sys.exit("Stopped. Any cases that are printed above are in the report.")
