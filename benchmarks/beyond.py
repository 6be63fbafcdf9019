"""Selective fading and power control: gains and times, as Markdown.

python -m benchmarks.beyond [selective] [power] [wmmse]
"""

import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np

import jaxd2d
from benchmarks.timing import Timed, machine, scenario_of, seconds
from jaxd2d.host.process import core_count
from jaxd2d.kernels.loops import one_by_one
from jaxd2d.kernels.target import program
from jaxd2d.report.tables import markdown_table
from tests.reference import wmmse_shares

CELLS = {
    "30, 30, 20": scenario_of((30, 30, 20)),
    "Crowded cell": scenario_of((0, 50, 10)).replace(cell_radius_m=50),
}
DROPS, BOUNDED_DROPS, ROUNDS, ROUND_S = 500, 32, 3, 0.7
WMMSE_DROPS, NUMPY_BATCH = 16_384, 256


def simulated(cell: jaxd2d.Scenario, allocators: Any, drops: int, **settings: Any) -> Any:
    """Some allocators' statistics."""
    return jaxd2d.simulate(
        cell, jaxd2d.Settings(**settings), allocators, drops=drops, progress=False
    )


def ms_a_drop(runs: dict[str, Callable[[int], Any]]) -> dict[str, float]:
    """On one core, the contenders taking turns."""
    timers = {label: Timed(run, ROUND_S) for label, run in runs.items()}
    rounds = [{k: timer.drops_per_second() for k, timer in timers.items()} for _ in range(ROUNDS)]
    return {k: 1e3 * core_count() / statistics.median(each[k] for each in rounds) for k in timers}


def on_every_core(run: Callable[[int], Any], calls: int) -> None:
    """Makes so many calls."""
    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(lambda index: jax.block_until_ready(run(index)), range(calls)))


def selective() -> str:
    """Gaps to the bound, and times with their ratio to those on flat gains."""
    names = ["hypergraph", "fplinq", "sisa", "matching", "search"]
    rows = {name: [f"`{name}`"] for name in [*names, "optimal"]}
    for cell in CELLS.values():
        result = simulated(cell.replace(fading="selective"), list(rows), BOUNDED_DROPS)
        for name, capacity in zip(rows, result.capacity.values, strict=True):
            rows[name] += [f"{capacity:.1f}", f"{100 * capacity / result.upper_bound[-1]:.1f}"]
    flat, cell = jaxd2d.Scenario(), jaxd2d.Scenario(fading="selective")

    def draw(first: jax.Array, count: jax.Array) -> jax.Array:
        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            return (
                total
                + jaxd2d.draw_drop(jax.random.key(first + index), cell).channel_power_mw[-1, -1, -1]
            )

        return jax.lax.fori_loop(0, count, add, 0.0)

    runs = {"draw": lambda drops: on_every_core(lambda i: program(draw, True)(i, drops // 2), 2)}
    for name in names:
        runs[name] = lambda drops, name=name: simulated(cell, name, drops)
        runs[f"flat {name}"] = lambda drops, name=name: simulated(flat, name, drops)
    times = ms_a_drop(runs)
    titles = "Capacity at 30, 30, 20", "Capacity in the crowded cell"
    header = ["Allocator", *(x for title in titles for x in (title, "% of the bound"))]
    costs = ([f"`{k}`", f"{times[k] / times[f'flat {k}']:.1f}"] for k in names)
    return "\n\n".join(
        [
            markdown_table(header, rows.values()),
            markdown_table(["Allocator", "Time over that on flat fading"], costs),
            f"The draw's share of hypergraph's time: {times['draw'] / times['hypergraph']:.0%}",
        ]
    )


def power() -> str:
    """What each kind of power control adds to `search`."""
    kinds = "none", "wmmse", "joint"
    tables = []
    for name, cell in CELLS.items():
        vary = {"power_control": kinds}
        result = jaxd2d.sweep(
            cell, None, "search", vary=vary, drops=DROPS, per_drop=True, progress=False
        )
        each, sent_mw = result.capacity_per_drop.values[0], result.d2d_tx_power.values[0]
        assert (each >= each[0] * (1 - 1e-6)).all()
        rows = [
            [f"`{kind}`", f"{mean:.1f}", f"{100 * (mean / each[0].mean() - 1):.1f}", f"{mw:.1f}"]
            for kind, mean, mw in zip(kinds, each.mean(axis=1), sent_mw, strict=True)
        ]
        tables.append([[name, "Capacity", "Gain, %", "Mean power of a pair, mW"], *rows])
    times = ms_a_drop(
        {k: lambda n, k=k: simulated(cell, "search", n, power_control=k) for k in kinds}
    )
    column = "Relative time", *(f"{times[kind] / times['none']:.1f}" for kind in kinds)
    tables[-1] = [[*row, text] for row, text in zip(tables[-1], column, strict=True)]
    return "\n\n".join(markdown_table(header, rows) for header, *rows in tables)


def in_numpy(links: int, drops: int) -> None:
    """One process's part, in float32 and in batches that stay in cache."""
    gains = np.random.default_rng(0).exponential(size=(NUMPY_BATCH, links, links)).astype("f4")
    for _ in range(drops // NUMPY_BATCH):
        # The floor on the amplitudes spares NumPy denormal numbers, which can be slow.
        wmmse_shares(gains, least=1e-9)


def wmmse_speeds(links: int, pool: ProcessPoolExecutor) -> list[float]:
    """Drops a second of NumPy, of the compiled stage, and of `allocate_gains` with its rates."""
    cores, settings = core_count(), jaxd2d.Settings(power_control="wmmse")
    cell = jaxd2d.Scenario(cellular=0, pairs=links, channels=1, d2d_power_dbm=0, noise_dbm=0)
    gains = np.random.default_rng(0).exponential(size=(WMMSE_DROPS, links, links)).astype("f4")
    checked, parts = jaxd2d.read_gains(gains, cell), jax.device_put(np.split(gains, 16))

    def shares(gain: jax.Array) -> Any:
        drop = jaxd2d.drop_from_gains(gain, cell)
        return jaxd2d.allocate(jax.random.key(0), drop, settings, "random").power_share

    stage = program(lambda part: one_by_one(shares, part, len(part), np.int32(len(part))), True)
    runs = (
        lambda: list(pool.map(in_numpy, [links] * cores, [WMMSE_DROPS // cores] * cores)),
        lambda: on_every_core(lambda index: stage(parts[index]), len(parts)),
        lambda: jaxd2d.allocate_gains(checked, None, settings, "random"),
    )
    rounds = [[seconds(run) for run in runs] for _ in range(3 * ROUNDS + 1)][1:]
    return [WMMSE_DROPS / statistics.median(each) for each in zip(*rounds, strict=True)]


def wmmse() -> str:
    """On the Gaussian interference channel, beside NumPy on every core."""
    rows = []
    with ProcessPoolExecutor(core_count(), get_context("spawn")) as pool:
        for links in 10, 20, 30, 60:
            theirs, *ours = wmmse_speeds(links, pool)
            texts = (text for x in ours for text in (f"{x:,.0f}", f"{x / theirs:.1f}"))
            rows.append([str(links), f"{theirs:,.0f}", *texts])
    titles = (
        x for name in ("wmmse", "allocate_gains") for x in (f"`{name}`, drops/s", "Over NumPy")
    )
    return markdown_table(["Links", "NumPy, drops/s", *titles], rows)


if __name__ == "__main__":
    print(machine())
    for part in selective, power, wmmse:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(part(), end="\n\n", flush=True)
