"""Where a device's time goes, from JAX's profiler."""

import collections
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks.gpu.runner import Figures

_LISTED = 10
_HOLDS_OTHERS = re.compile(r"(while|call|cond)")  # on a CPU these have events of their own
_SOURCE = re.compile(r'^ +(?:ROOT )?%(\S+) = .*op_name="([^"]*)"', re.MULTILINE)


class Launch(NamedTuple):
    """One run of a kernel, or one copy."""

    name: str
    began_s: float
    seconds: float


def launches_in(planes: Iterable[Any]) -> Iterator[Launch]:
    """Those on the first card's streams or, if there is no card, XLA's operations on the host."""
    planes = list(planes)
    cards = [each for each in planes if each.name.startswith("/device:GPU")]
    lines = (line for plane in cards[:1] or planes for line in plane.lines)
    for line in (each for each in lines if not cards or each.name.startswith("Stream")):
        for event in line.events:
            name = event.name if cards else dict(event.stats).get("hlo_op")
            if name and (cards or not _HOLDS_OTHERS.match(name)):
                yield Launch(name, event.start_ns / 1e9, event.duration_ns / 1e9)


def profiled(run: Callable[[], object]) -> list[Launch]:
    """The launches of one call."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            run()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        if launches := list(launches_in(trace.planes)):
            return launches
    raise RuntimeError("The profiler saw no kernel. On a card it needs NVIDIA's CUPTI library.")


def busy_s(launches: Iterable[Launch]) -> float:
    """The time in which at least one of them runs."""
    total_s = end_s = 0.0
    for each in sorted(launches, key=lambda each: each.began_s):
        total_s += max(each.began_s + each.seconds - max(each.began_s, end_s), 0)
        end_s = max(end_s, each.began_s + each.seconds)
    return total_s


def slowest(launches: list[Launch], program_text: str) -> list[Figures]:
    """The kernels that take the most time, each with its place in the JAX program."""

    def plain(name: str) -> str:  # a card's kernel is named as its operation, but for punctuation
        return re.sub(r"\W", "_", name)

    sources = {plain(name): source for name, source in _SOURCE.findall(program_text)}
    seconds: collections.Counter[str] = collections.Counter()
    for each in launches:
        seconds[each.name] += each.seconds
    counts = collections.Counter(each.name for each in launches)
    return [
        {
            "kernel": name,
            "share": taken_s / seconds.total(),
            "launches": counts[name],
            "source": sources.get(plain(name), ""),
        }
        for name, taken_s in seconds.most_common(_LISTED)
    ]
