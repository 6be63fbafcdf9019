"""The compiled program: from a seed and a range of drops to their totals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.optimal.bounded import posed
from jaxd2d.allocators.problem import Problem
from jaxd2d.allocators.table import finished, resized, run_built_in
from jaxd2d.backend.arrays import indices, int32
from jaxd2d.backend.loops import one_by_one
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.radio.draw import draw_padded, size_of, sizeless, slots_for
from jaxd2d.radio.drop import Size, Slots
from jaxd2d.radio.randomness import drop_key
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.metrics import as_tallied, breaks_constraints, in_milliwatts, measure
from jaxd2d.simulation.tally import Tally, rate_bins, tally_batch


class Shape(NamedTuple):
    """What a program is specialised to. Jobs that agree on it, and on choices, share one."""

    allocators: tuple[str | None, ...]  # None for each of the user's, which are among the inputs
    slots: Slots
    exact_size: Size | None  # users' allocators are spared the padding
    per_drop: bool


class Inputs(NamedTuple):
    """The program's arguments."""

    seed: Any
    scenario: Scenario
    settings: Settings
    size: Size
    own_allocators: list[Any]
    solved: Allocation | None = None  # for each drop of the batch, by `optimal` on the host


class Batch(NamedTuple):
    """All that leaves the device."""

    tally: Tally
    not_finite: Array  # drops with a NaN or an infinity
    unlawful: Array  # [allocator]: drops on which it broke the constraints
    values: Array | None  # [drop, allocator, metric], on request


def split(job: Job) -> tuple[Shape, Inputs]:
    """A job's static and traced parts."""
    size, allocators = size_of(job.scenario), tuple(job.allocators.values())
    slots = slots_for(size, job.scenario.is_selective)
    if "optimal" in allocators and not job.needs_host:
        slots = slots._replace(most_links=max(job.scenario.links + job.scenario.links % 2, 8))
    names = tuple(each if isinstance(each, str) else None for each in allocators)
    own = list(filter(callable, allocators))
    sizes = Size(*map(np.int32, size))
    inputs = Inputs(np.uint32(job.seed), sizeless(job.scenario), job.settings, sizes, own)
    return Shape(names, slots, size if own else None, job.per_drop), inputs


def _gain_bytes(scenario: Scenario) -> int:
    """What gains for each channel and imperfect knowledge add: drawn, powered, and as a problem."""
    slots = slots_for(size_of(scenario), scenario.is_selective)
    is_known_apart = scenario.csi != "perfect"
    return 4 * slots.links**2 * (slots.channel_gains + is_known_apart) * (5 + 3 * is_known_apart)


def bytes_per_thread(scenario: Scenario) -> int:
    """About what one thread of a CPU takes at most."""
    slots = slots_for(size_of(scenario)).links
    return slots**3 // 8 + 160 * slots**2 + _gain_bytes(scenario) + 2**24


def bytes_per_drop(job: Job) -> int:
    """No less working memory than the built-in allocators take on an accelerator."""
    slots = split(job)[0].slots
    subsets = 0
    if slots.most_links < slots.links:
        subsets = 3**slots.most_links * 16 + 2**slots.most_links * 8 * slots.channel_gains
    flat = slots.links**3 // 4 + 12 * slots.links * (slots.links + slots.channels)
    return flat + subsets + _gain_bytes(job.scenario)


def drop_keys(seed: Array, first: Array, count: int) -> PRNGKeyArray:
    """`fold_in(key(seed), i)` for `count` drops from `first`."""
    return jax.vmap(drop_key, (None, 0))(seed, first + lax.iota(jnp.uint32, count))


def pose(inputs: Inputs, index: Array, *, slots: Slots) -> tuple[Problem, Array]:
    """What `optimal` starts from on the host, for one drop."""
    key = drop_key(inputs.seed, index)
    return posed(key, draw_padded(key, inputs.scenario, inputs.size, slots), inputs.settings)


def run_batch(
    inputs: Inputs, first: Array, count: Array, *, shape: Shape, batch_size: int, together: bool
) -> Batch:
    """Simulates `count` drops, at most `batch_size`, from drop `first`; `together` vmaps them."""
    reports_bound = {}

    def run_drop(given: tuple[PRNGKeyArray, Allocation | None]) -> tuple[Array, ...]:
        key, solved = given
        drop = draw_padded(key, inputs.scenario, inputs.size, shape.slots)
        rows, own = [], iter(inputs.own_allocators)
        for index, allocator in enumerate(shape.allocators):
            if allocator == "optimal" and solved is not None:
                found, is_unlawful = finished(drop, inputs.settings, solved), jnp.bool(False)
            elif isinstance(allocator, str):
                found, is_unlawful = (
                    run_built_in(key, drop, inputs.settings, allocator),
                    jnp.bool(False),
                )
            else:
                assert shape.exact_size is not None
                found = next(own)(key, drop.trimmed(shape.exact_size), inputs.settings)
                found = resized(found._replace(order=None), drop.link_slots)
                is_unlawful = breaks_constraints(drop, found)
            values, rate = measure(drop, inputs.settings, found)
            rows.append((values, rate_bins(rate, found.is_sending), is_unlawful))
            reports_bound[index] = found.monodegree_bound is not None
        return tuple(map(jnp.stack, zip(*rows, strict=True)))

    drops = drop_keys(inputs.seed, first, batch_size), inputs.solved
    results = (
        jax.vmap(run_drop)(drops) if together else one_by_one(run_drop, drops, batch_size, count)
    )
    values, bins, is_unlawful = results
    counts, link = indices(batch_size) < count, indices(shape.slots.links)
    cellular, pairs, _ = inputs.size
    kind = int32(link >= cellular) + int32(link >= cellular + pairs)
    tallied = as_tallied(values, inputs.settings) if "optimal" in shape.allocators else values
    return Batch(
        tally_batch(tallied, bins, kind, counts, tuple(reports_bound.values())),
        not_finite=(counts & ~jnp.isfinite(values).all(axis=(1, 2))).sum(dtype=jnp.int32),
        unlawful=(counts[:, None] & is_unlawful).sum(axis=0, dtype=jnp.int32),
        values=in_milliwatts(values, inputs.scenario, inputs.size) if shape.per_drop else None,
    )
