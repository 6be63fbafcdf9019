"""Compiles every allocator, both gradients, several cells, episodes and a user's stages for a GPU.

It needs no card, and runs nothing.

make gpu-check
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxd2d
from benchmarks.gpu import programs
from benchmarks.gpu.card import compile_for_card
from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.options.limits import MAX_BATCH
from jaxd2d.plugins.references import resolved
from jaxd2d.radio.randomness import drop_key
from jaxd2d.run.job import Job, make_job
from jaxd2d.run.memory import bytes_per_drop
from jaxd2d.tuning.outcomes import GRADIENTS

MOST_BYTES_A_DROP = 120_000
# A perturbed gradient runs four allocations a drop, and a soft one keeps its tape.
MOST_GRADIENT_BYTES_A_DROP = {"perturbed": 4 * MOST_BYTES_A_DROP, "soft": 5 * MOST_BYTES_A_DROP}
_SELECTIVE_BATCH, _NETWORK_BATCH = 8192, 1024
_GRADIENT_BATCH = 256
EPISODE = jaxd2d.Scenario(slots=100, speed_kmh=30)
EXTENDED = jaxd2d.Settings(snr_slope_d=0.1, threshold_offsets_db=[1] * 60, colour_choice="best")


def users_own_batch(keys: jax.Array) -> jax.Array:
    """Algorithm II as a user writes it."""

    def capacity(key: jax.Array) -> jax.Array:
        drop = jaxd2d.draw_drop(key, jaxd2d.Scenario())
        return jaxd2d.rates(drop, jaxd2d.allocate(key, drop).channel).sum()

    return jax.vmap(capacity)(keys)


def beyond_the_paper() -> dict[str, Job]:
    """Selective fading with every other part, in the allocators that read each channel's gains."""
    cell = jaxd2d.Scenario(fading="selective")
    floors = jaxd2d.Settings(protect_sinr_db=0, protect_d2d_sinr_db=0, power_control="joint")
    stale = programs.scenario_for("optimal").replace(fading="selective", csi="stale")
    return {
        "selective, joint power and floors": make_job(cell, floors, ["search", "matching"], 0),
        "selective, best colour": make_job(cell, EXTENDED, "hypergraph", 0),
        "selective, stale and wmmse": make_job(
            stale, floors.replace(power_control="wmmse"), ["optimal", "fplinq", "sisa"], 0
        ),
    }


def several_cells() -> dict[str, Job]:
    """Seven cells at 10, 20, 10 under both coordinations, and nineteen at 30, 30, 20."""
    seven = jaxd2d.Scenario(cells=7, cellular=10, pairs=20, channels=10)
    harder = seven.replace(fading="selective", csi="stale", open_loop_p0_dbm=-60)
    powered = jaxd2d.Settings(protect_sinr_db=0, power_control="wmmse")
    central = powered.replace(coordination="central")
    return {
        "7 cells": make_job(seven, None, "hypergraph", 0),
        "7 cells, selective, open loop and wmmse": make_job(harder, powered, "search", 0),
        "7 cells, central": make_job(seven, central, ["graph", "search", "random"], 0),
        "19 cells": make_job(jaxd2d.Scenario(cells=19), None, "hypergraph", 0),
    }


def episodes() -> dict[str, Job]:
    """Of 100 slots: plain, and with every part that is carried from slot to slot."""
    harder = EPISODE.replace(fading="selective", csi="stale", open_loop_p0_dbm=-60)
    seven = EPISODE.replace(cells=7, cellular=10, pairs=20, channels=10)
    held = jaxd2d.Settings(reallocate_every=5, fairness_window=50, power_control="wmmse")
    return {
        "an episode": make_job(EPISODE, None, "hypergraph", 0),
        "an episode, selective, held and fair": make_job(harder, held, "search", 0),
        "an episode on 7 cells": make_job(seven, held, "graph", 0),
    }


def users_own_rollout(keys: jax.Array) -> jax.Array:
    """The environment under vmap and scan, past the end of an episode."""
    env = jaxd2d.Environment(EPISODE)

    def step(last: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, jax.Array]:
        obs, state = last
        action = obs.argmin(axis=1) % EPISODE.channels, jax.nn.sigmoid(obs.mean(axis=0))
        obs, state, reward, *_ = env.step(key, state, action)
        return (obs, state), reward

    def episodes(key: jax.Array) -> jax.Array:
        # Not `split`, which counts in 64 bits.
        fresh = drop_key(jax.random.key_data(key)[0], np.arange(150))
        return jax.lax.scan(step, env.reset(key), fresh)[1].mean()

    return jax.vmap(episodes)(keys)


def own_stages() -> Job:
    """Algorithm II and the example's allocator, with the example's placement, fading and metric."""
    folder = Path(__file__).parents[2] / "examples"
    names = "streets", "nakagami", "quietest", "energy_efficiency"
    placement, fading, allocator, metric = (resolved(f"street_grid.py:{n}", folder) for n in names)
    cell = jaxd2d.Scenario(placement=placement, fading=fading)
    return make_job(cell, None, ["hypergraph", allocator], 0, metrics=metric)


def compiles() -> bool:
    """Whether every program compiles, within its memory."""
    cases = {}
    for name in BUILT_IN:
        guess = bytes_per_drop(make_job(programs.scenario_for(name), None, name, 0))
        # Over the guess, a worker would have to compile again for a smaller batch.
        limit = guess if name == "optimal" else min(guess, MOST_BYTES_A_DROP)
        cases[name] = programs.batched(name, MAX_BATCH), MAX_BATCH, limit
    own = {"a user's placement, fading, allocator and metric": own_stages()}
    for name, job in (beyond_the_paper() | own).items():
        cases[name] = (
            programs.of_job(job, _SELECTIVE_BATCH),
            _SELECTIVE_BATCH,
            bytes_per_drop(job),
        )
    for name, job in (several_cells() | episodes()).items():
        cases[name] = programs.of_job(job, _NETWORK_BATCH), _NETWORK_BATCH, bytes_per_drop(job)
    for name in "graph", "hypergraph":
        job = make_job(None, EXTENDED, name, 0)
        limit = min(bytes_per_drop(job), MOST_BYTES_A_DROP)
        title = f"{name} with slopes, offsets and the best colour"
        cases[title] = programs.of_job(job, MAX_BATCH), MAX_BATCH, limit
    keys = np.zeros((MAX_BATCH, 2), np.uint32)
    cases["a user's jit and vmap"] = (users_own_batch, (keys,)), MAX_BATCH, MOST_BYTES_A_DROP
    rollout = users_own_rollout, (keys[:_NETWORK_BATCH],)
    cases["the environment"] = rollout, _NETWORK_BATCH, MOST_BYTES_A_DROP
    for name in GRADIENTS:
        batch = programs.batched(name, _GRADIENT_BATCH)
        limits = _GRADIENT_BATCH, MOST_GRADIENT_BYTES_A_DROP[name]
        cases[f"{name} gradient"] = batch, *limits
        sloped = programs.sloped_gradient(name, _GRADIENT_BATCH)
        cases[f"{name} gradient in slopes and offsets"] = sloped, *limits
    fits = []
    for name, ((function, arguments), drops, limit) in cases.items():
        began_s = time.perf_counter()
        compiled = compile_for_card(function, *arguments)
        taken = compiled.memory_analysis().temp_size_in_bytes / drops
        fits.append(taken <= limit)
        verdict = "" if fits[-1] else f": OVER {limit / 1e3:,.0f} KB"
        taken_s = time.perf_counter() - began_s
        print(f"{name}: {taken_s:.1f} s, {taken / 1e3:,.0f} KB a drop{verdict}", flush=True)
    return all(fits)


if __name__ == "__main__":
    sys.exit(0 if compiles() else 1)
