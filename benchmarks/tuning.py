"""What tuning, slopes and the best colour gain and cost, beside grid and random search.

    python -m benchmarks.tuning [gains] [seeds] [searches] [costs] [bias]

It prints Markdown. Every result is scored by `simulate` on the same drops, which no method saw.
"""

import contextlib
import functools
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxd2d
from benchmarks.timing import Size, machine, scenario_of, seconds
from jaxd2d.options.groups import changed
from jaxd2d.options.settings import SLOPES, THRESHOLDS
from jaxd2d.report.tables import markdown_table, with_error
from jaxd2d.run import worker
from jaxd2d.run.job import make_job
from jaxd2d.tuning.coordinates import Coordinates
from jaxd2d.tuning.outcomes import CAPACITY
from jaxd2d.tuning.parameters import DEFAULT_BOUNDS, POWERS
from jaxd2d.tuning.trials import MEAN_SNRS, Split, Trials

SIZES = (30, 30, 20), (10, 50, 10)
OTHER_SIZES = (50, 20, 30), (10, 20, 10), (20, 100, 20)
SLOPED = *THRESHOLDS, *SLOPES
FINALISTS, FIRST_DROPS, FINAL_DROPS = 20, 64, 1024
ROUNDS = 13
_SCORES = "Capacity ratio", "Mean UE rate", "Unserved UEs"


class Found(NamedTuple):
    """The options that a method ends with, and the work that it took, compilation included."""

    options: dict[str, Any]
    taken_s: float
    points: int = 0


def _label(size: Size) -> str:
    return str(size)[1:-1]


def _cold_start_s() -> float:
    """The time now, once no compiled program is left."""
    worker._programs.clear()
    jax.clear_caches()
    return time.perf_counter()


def scored(size: Size, options: dict[str, Any], allocator: str = "hypergraph") -> Any:
    """The hard algorithm's statistics."""
    model = changed(options, scenario_of(size))
    return jaxd2d.simulate(*model, allocator, drops=10_000, seed=99, progress=False).squeeze()


def _scores(size: Size, result: Any) -> list[str]:
    ratio = result.capacity / scored(size, {}).capacity
    return [f"{ratio:.3f}", f"{result.cellular_rate:.2f}", f"{result.cellular_outage:.1f}"]


@functools.cache
def tuned(size: Size, names: tuple[str, ...], colour: str, gradient: str, seed: int) -> Found:
    """`tune` with its default steps and bounds."""
    began_s, settings = _cold_start_s(), jaxd2d.Settings(colour_choice=colour)
    found = jaxd2d.tune(
        scenario_of(size), settings, parameters=names, gradient=gradient, seed=seed, progress=False
    )
    return Found(found.parameters | {"colour_choice": colour}, time.perf_counter() - began_s)


def by_default(size: Size, names: tuple[str, ...], colour: str = "random", seed: int = 0) -> Found:
    """With the default gradient."""
    return tuned(size, names, colour, "perturbed", seed)


def searched(
    size: Size, names: tuple[str, ...], points: Iterator[np.ndarray], budget_s: float
) -> Found:
    """Tries points of the unit cube on a few shared drops, then the best of them on many.

    It has what `tune` has: its way of running drops, and thresholds taken at the mean SNR.
    """
    began_s, job = _cold_start_s(), make_job(scenario_of(size), None, "hypergraph", 1)
    low, high = np.array([DEFAULT_BOUNDS[name] for name in names]).T
    with contextlib.closing(Trials(job, None, FIRST_DROPS)) as trials:

        def capacity(split: Split, drops: int, parameters: dict[str, float]) -> float:
            return trials.hard(split, 0, drops, parameters)[:, CAPACITY].mean()

        means_db = trials.run(MEAN_SNRS, Split.TRAINING, 0, 256, {}).mean(0)
        coordinates, tried = Coordinates.about(means_db, names), []
        end_s = began_s + 0.95 * budget_s
        for point in itertools.takewhile(lambda _: time.perf_counter() < end_s, points):
            own = dict(zip(names, low + point * (high - low), strict=True))
            own = coordinates.shifted(own, {name: -own.get(name, 0) for name in SLOPES})
            own = {name: float(np.clip(own[name], *DEFAULT_BOUNDS[name])) for name in names}
            tried.append((capacity(Split.TRAINING, FIRST_DROPS, own), len(tried), own))
        finalists = (parameters for *_, parameters in sorted(tried)[-FINALISTS:])
        best = max(finalists, key=functools.partial(capacity, Split.CHOOSING, FINAL_DROPS))
    return Found(best, time.perf_counter() - began_s, len(tried))


def grids(dimensions: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Ever finer grids of cell centres, each shuffled so that a part of one is still even."""
    for side in itertools.count(2):
        centres = (np.arange(side) + 0.5) / side
        yield from rng.permutation(list(itertools.product(centres, repeat=dimensions)))


def gains() -> str:
    """From the paper's method to `search`, a step at a time."""
    tables = []
    for size in SIZES:
        methods = {
            "The paper's method": {},
            "Tuned thresholds": by_default(size, THRESHOLDS).options,
            "Tuned thresholds and slopes": by_default(size, SLOPED).options,
            "Best colour, at 20 dB": {"colour_choice": "best"},
            "Best colour, tuned thresholds and slopes": by_default(size, SLOPED, "best").options,
        }
        results = {name: scored(size, options) for name, options in methods.items()}
        results["`search`"] = best = scored(size, {}, "search")
        rows = (
            [name, *_scores(size, each), f"{100 * each.capacity / best.capacity:.1f}"]
            for name, each in results.items()
        )
        tables.append(markdown_table([_label(size), *_SCORES, "Percent of `search`"], rows))
    return "\n\n".join(tables)


def seeds() -> str:
    """Thresholds and slopes from three seeds, and from one at other sizes."""
    rows = []
    for size in (*SIZES, *OTHER_SIZES):
        for seed in range(3 if size in SIZES else 1):
            options, taken_s, _ = by_default(size, SLOPED, seed=seed)
            slopes = (f"{options[name]:.2f}" for name in SLOPES)
            scores = _scores(size, scored(size, options))
            rows.append([_label(size), str(seed), *scores, *slopes, f"{taken_s:.0f}"])
    return markdown_table(
        ["N, M, K", "Seed", *_SCORES, "UEs' slope", "Pairs' slope", "Time, s"], rows
    )


def searches() -> str:
    """What both gradients and both searches reach, and the work that each does."""
    tables, rng = [], np.random.default_rng(0)
    for size in SIZES:
        rows = []
        for names in THRESHOLDS, SLOPED, (*SLOPED, *POWERS):
            budget_s, count = by_default(size, names).taken_s, len(names)
            methods = {
                "Perturbed gradient": by_default(size, names),
                "Soft gradient": tuned(size, names, "random", "soft", 0),
                "Grid search": searched(size, names, grids(count, rng), budget_s),
                "Random search": searched(size, names, iter(rng.random((10**6, count))), budget_s),
            }
            for method, (options, taken_s, points) in methods.items():
                work = f"{taken_s:.0f}", f"{points:,}" if points else ""
                rows.append([method, str(count), *_scores(size, scored(size, options)), *work])
        titles = _label(size), "Parameters", *_SCORES, "Time, s", "Points tried"
        tables.append(markdown_table(titles, rows))
    return "\n\n".join(tables)


def costs() -> str:
    """Algorithm II's time a drop with each extension, over its time without."""
    columns = []
    for size in SIZES:
        sloped, best = (by_default(size, SLOPED, each).options for each in ("random", "best"))
        variants = {
            "Slopes of 0.001, which keep nearly the same sets": dict.fromkeys(SLOPES, 0.001),
            "Offsets of 0": {"threshold_offsets_db": [0] * (size[0] + size[1])},
            "Tuned thresholds and slopes": sloped,
            "Best colour, at 20 dB": {"colour_choice": "best"},
            "Best colour, tuned thresholds and slopes": best,
        }
        runs = [functools.partial(scored, size, each) for each in ({}, *variants.values())]
        taken_s = np.array([list(map(seconds, runs)) for _ in range(1 + ROUNDS)])[1:]  # compiled
        columns.append([f"{x:.2f}" for x in np.median(taken_s[:, 1:] / taken_s[:, :1], axis=0)])
    return markdown_table(["With", *map(_label, SIZES)], zip(variants, *columns, strict=True))


def bias(drops: int = 1000) -> str:
    """Soft minus hard capacity, in percent, on the same drops."""
    rows, temperatures_db = [], (4.0, 1.0, 0.25, 0.01)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(drops))
    for size in SIZES:
        cell = scenario_of(size)
        hard = jaxd2d.simulate(
            cell, None, "hypergraph", drops=drops, per_drop=True
        ).capacity_per_drop.values[0]

        @jax.jit
        def soft(temperature_db: float, cell: jaxd2d.Scenario = cell) -> jax.Array:
            return jax.lax.map(
                lambda k: jaxd2d.soft_capacity(k, cell, temperature_db=temperature_db), keys
            )

        gaps = (100 * (np.asarray(soft(t)) - hard) / hard.mean() for t in temperatures_db)
        rows.append([_label(size), *(with_error(g.mean(), g.std() / drops**0.5) for g in gaps)])
    return markdown_table(["N, M, K", *(f"T = {t:g} dB" for t in temperatures_db)], rows)


if __name__ == "__main__":
    print(machine())
    for part in gains, seeds, searches, costs, bias:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            print(part(), end="\n\n", flush=True)
