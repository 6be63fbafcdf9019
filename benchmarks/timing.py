"""What the benchmarks share."""

import json
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxd2d
from jaxd2d.host.process import core_count
from jaxd2d.options.limits import MAX_BATCH

Size = tuple[int, int, int]


def scenario_of(size: Size) -> jaxd2d.Scenario:
    """The default model at N, M, K."""
    return jaxd2d.Scenario(cellular=size[0], pairs=size[1], channels=size[2])


def parse_size(text: str) -> Size:
    """From "N,M,K"."""
    cellular, pairs, channels = map(int, text.split(","))
    return cellular, pairs, channels


def seconds(run: Callable[[], Any]) -> float:
    """How long one call takes."""
    began_s = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began_s


class Timed:
    """A simulation, compiled and then sized to take about `round_s` a call."""

    def __init__(self, run: Callable[[int], Any], round_s: float, least_drops: int = 0) -> None:
        least_drops = max(least_drops, 2 * core_count())
        self._run, self._drops = run, least_drops
        self.first_call_s = seconds(lambda: run(self._drops))
        # The better of two, or one pause of the collector would leave far too few drops.
        while (taken_s := min(seconds(lambda: run(self._drops)) for _ in range(2))) < round_s / 4:
            self._drops *= 4
        self._drops = max(int(self._drops * round_s / taken_s), least_drops)

    def drops_per_second(self) -> float:
        """Times one more call."""
        return self._drops / seconds(lambda: self._run(self._drops))


def timed_simulation(
    size: Size, round_s: float, allocator: str = "hypergraph", **settings: Any
) -> Timed:
    """One allocator end to end, from the draw to the statistics, on every core or accelerator."""
    arguments = scenario_of(size), jaxd2d.Settings(**settings), allocator
    # An accelerator compiles for each size of batch, so it is given whole ones.
    least_drops = 0 if jax.default_backend() == "cpu" or size[0] + size[1] > 128 else MAX_BATCH
    return Timed(
        lambda drops: jaxd2d.simulate(*arguments, drops=drops, progress=False), round_s, least_drops
    )


class Yardstick:
    """yardstick.c, built for one size."""

    def __init__(self, size: Size, round_s: float, architecture: str = "native") -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._program = Path(self._folder.name, "yardstick")
        sizes = [f"-D{name}={value}" for name, value in zip("NMK", size, strict=True)]
        flags = ["-O3", f"-march={architecture}", "-ffast-math", "-fopenmp", *sizes]
        source = Path(__file__).with_name("yardstick.c")
        subprocess.run(["cc", *flags, source, "-o", self._program, "-lm"], check=True)
        chunk = 16 * core_count()  # it deals 16 drops at a time, and no core should sit idle
        self._drops = chunk * max(1, int(100 * (60 / max(size[0] + size[1], 60)) ** 3))
        self._drops = chunk * max(1, round(self.drops_per_second() * round_s / chunk))

    def drops_per_second(self) -> float:
        """Runs it once more."""
        output = subprocess.run([self._program, str(self._drops)], capture_output=True, check=True)
        return float(json.loads(output.stdout)["drops_per_second"])


def machine() -> str:
    """A line on what was measured."""
    device = jax.devices()[0]
    return (
        f"{device.device_kind} ({platform.machine()}), {core_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
