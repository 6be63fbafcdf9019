"""The timings of `make gpu-bench`. Each function prepares one, and returns what measures it."""

import functools
import platform
import re
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

import jaxd2d
from benchmarks.episodes import stepping
from benchmarks.gpu import kernels
from benchmarks.gpu.batches import recorded_batches, totals
from benchmarks.gpu.runner import Figures, Measure
from benchmarks.process import command
from benchmarks.timing import Size, Yardstick, scenario_of, seconds
from jaxd2d.host.process import core_count
from jaxd2d.kernels.batching import card_of
from jaxd2d.options.limits import MAX_BATCH
from jaxd2d.options.settings import THRESHOLDS
from jaxd2d.run import point, worker
from jaxd2d.run.job import make_job
from jaxd2d.run.pacing import Batches, CardPace
from jaxd2d.tuning import DROPS_PER_STEP, STEPS
from jaxd2d.tuning.coordinates import AS_THEY_ARE
from jaxd2d.tuning.descent import SCHEDULES, Plan, descend
from jaxd2d.tuning.parameters import DEFAULT_BOUNDS
from jaxd2d.tuning.trials import Trials

_ROUNDS, _PROFILED_BATCHES, _LONG_RUN_S = 3, 3, 10


def _median_s(run: Callable[[], object]) -> float:
    return statistics.median(seconds(run) for _ in range(_ROUNDS))


def machine() -> Measure:
    """What is measured. It holds no name of a user, a host or a folder."""
    device, listing = jax.devices()[0], Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    return lambda: {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.local_device_count(),
        "device_bytes": (device.memory_stats() or {}).get("bytes_limit"),
        "processor": model[1] if model else platform.machine(),
        "cores": core_count(),
        "versions": f"{make_job(None, None, 'graph', 0).versions()}, "
        f"Python {platform.python_version()}",
        "has_compilation_cache": bool(jax.config.values["jax_compilation_cache_dir"]),
    }


class _Simulation:
    """An allocator end to end, compiled but not yet run, in batches of a fixed size.

    That size is `scale` times the one that a long run starts with.
    """

    def __init__(self, allocator: str, size: Size, scale: float) -> None:
        self._model, device = (scenario_of(size), None, allocator), jax.devices()[0]
        long_run = worker.Task(make_job(*self._model, 0), point.totals(), 0, 2**30)
        usual = CardPace(long_run, Batches(card_of(device))).next_task(long_run, 1).batch_size
        self.batch_size = min(max(int(usual * scale), 2), MAX_BATCH)
        job = make_job(*self._model, 0, batch_size=self.batch_size)
        task = long_run._replace(job=job, batch_size=self.batch_size)
        self.compile_s = seconds(lambda: worker._program_for(task, device))
        self.program = worker._program_for(task, device)[0]

    def run(self, batches: int) -> None:
        """So many batches on each card."""
        drops = batches * self.batch_size * jax.local_device_count()
        jaxd2d.simulate(*self._model, drops=drops, batch_size=self.batch_size, progress=False)


def simulation(allocator: str, size: Size, scale: float, round_s: float) -> Measure:
    """Drops a second through `simulate`, and the time of its compilation."""
    timed = _Simulation(allocator, size, scale)

    def measure() -> Figures:
        timed.run(1)
        count = max(round(round_s / seconds(lambda: timed.run(1))), 1)
        with recorded_batches() as batches:
            taken_s = _median_s(lambda: timed.run(count))
        computed, counted = (each // _ROUNDS for each in totals(batches))
        return {
            "drops_per_second": counted / taken_s,
            "batch_size": batches[-1].computed,
            "batch_s": taken_s / count,
            "compile_s": timed.compile_s,
            "computed": computed,
            "counted": counted,
        }

    return measure


def profile(allocator: str, size: Size, scale: float) -> Measure:
    """The slowest kernels, and the share of a run in which none is running."""
    timed = _Simulation(allocator, size, scale)
    run = functools.partial(timed.run, _PROFILED_BATCHES)

    def measure() -> Figures:
        timed.run(1)
        plain_s, launches = seconds(run), kernels.profiled(run)
        busy_s, last = kernels.busy_s(launches), max(launches, key=lambda each: each.began_s)
        profiled_s = last.began_s + last.seconds - min(each.began_s for each in launches)
        run_batch, add_up = timed.program.ready[1]
        # The profiler slows the launches, and stops XLA from grouping them. So the first share
        # sets the kernels' time against a run without it.
        return {
            "idle_share": max(1 - busy_s / plain_s, 0),
            "idle_share_while_profiled": max(1 - busy_s / profiled_s, 0),
            "batch_size": timed.batch_size,
            "launches_a_batch": len(launches) // _PROFILED_BATCHES,
            "kernels": kernels.slowest(launches, add_up.as_text() + run_batch.as_text()),
        }

    return measure


def tuning_step(gradient: str, size: Size) -> Measure:
    """One step of `tune`: the algorithm itself, the gradient and the optimiser."""
    drops = DROPS_PER_STEP[gradient]
    trials = Trials(make_job(scenario_of(size), None, "hypergraph", 0), None, drops)
    bounds = {name: DEFAULT_BOUNDS[name] for name in THRESHOLDS}
    plan, start = Plan(bounds, gradient, STEPS, drops, None, None), dict.fromkeys(bounds, 20.0)
    steps = descend(trials, plan, SCHEDULES[gradient][0], start, AS_THEY_ARE)
    compile_s = seconds(lambda: [next(steps) for _ in range(3)])
    return lambda: {
        "step_s": _median_s(lambda: next(steps)),
        "drops": drops,
        "compile_s": compile_s,
    }


def environment(slots: int, batch: int) -> Measure:
    """Steps a second under `vmap` and `scan`, with random actions."""
    run, steps = stepping(slots, batch, in_scan=True)
    compile_s = seconds(lambda: run(1))
    return lambda: {"steps_per_second": steps / _median_s(lambda: run(1)), "compile_s": compile_s}


def whole_command(line: str) -> Measure:
    """From the start of Python to its exit, with an empty compilation cache and then a warm one."""

    def measure() -> Figures:
        with tempfile.TemporaryDirectory() as cache:
            (cold_s, peak_mb), (warm_s, _) = command(line, cache), command(line, cache)
        return {"command": line, "cold_s": cold_s, "warm_s": warm_s, "peak_host_mb": peak_mb}

    return measure


def long_command() -> Measure:
    """The same for Algorithm II, with drops for some seconds on this kind of device."""
    drops = round(_LONG_RUN_S * card_of(jax.devices()[0]).drops_per_second)
    return whole_command(f"run --allocator hypergraph --drops {drops}")


def yardstick(size: Size, round_s: float) -> Measure:
    """Algorithm II in C, on all the host's cores."""

    def measure() -> Figures:
        program = Yardstick(size, round_s)
        speeds = (program.drops_per_second() for _ in range(_ROUNDS))
        return {"drops_per_second": statistics.median(speeds)}

    return measure
