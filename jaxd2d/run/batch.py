"""The compiled program: from a range of drops to what is kept of them."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.coordination import in_each_cell
from jaxd2d.allocators.decision import built_in
from jaxd2d.allocators.table import Allocator
from jaxd2d.kernels.arrays import indices, int32
from jaxd2d.kernels.loops import each_drop
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.plugins.pytrees import as_arguments
from jaxd2d.plugins.tracing import with_callbacks_only_if
from jaxd2d.radio.draw import draw_padded, size_of, without_size
from jaxd2d.radio.drop import PaddedSize, Size
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.radio.own_stages import draw_error
from jaxd2d.radio.randomness import folded_in, run_words
from jaxd2d.run.job import Job
from jaxd2d.run.stages import Outcome, Trial, given, holding, outcome_error, padding_of
from jaxd2d.run.units_check import link_counts
from jaxd2d.sim.metric import Metric


class Inputs(NamedTuple):
    """A job as the program takes it. Jobs that differ only in its leaves share a program."""

    run_words: Any  # the key into which each drop's number is folded
    scenario: Scenario
    settings: Settings
    size: Size
    allocators: list[Allocator]
    metrics: tuple[Metric, ...]
    reallocate_every: Any  # apart from the settings, where it would be static
    arguments: tuple[Any, ...]  # for `Keep.of_drop`


class Drops(NamedTuple):
    """Which drops a call is for. Their arrays are filled up to the size of a batch."""

    first: Any
    count: Any
    gains: PathGains | None = None
    solved: list[Allocation | None] | None = None  # by each allocator, on the host
    pulse: Any = None  # the token of a `Pulse`


@dataclasses.dataclass(frozen=True)
class Keep:
    """What an entry point keeps of its drops. Unless it says otherwise, a row for each."""

    takes_padding: ClassVar[bool] = False  # and so serves many sizes with one program

    def of_drop(self, trial: Trial, *arguments: Any) -> tuple[Any, Sequence[Outcome]]:
        """On the device: one drop's row, and the outcomes that it came from, to be checked."""
        raise NotImplementedError

    def of_batch(self, rows: Any, is_counted: Array, inputs: Inputs) -> Any:
        """On the device: what goes to the host."""
        return rows

    def joined(self, batches: Iterable[tuple[Any, int]], job: Job) -> Any:
        """On the host: the whole, from each batch and its count of drops."""
        parts = [jax.tree.map(lambda x, n=count: np.array(x[:n]), rows) for rows, count in batches]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts) if parts[1:] else parts[0]

    def host_bytes(self, job: Job) -> int:
        """About how much of one drop passes between the host and the device."""
        return gain_bytes(job.scenario) if job.read_gains else 0


class Checks(NamedTuple):
    """What the host needs to judge a batch."""

    drop: Any  # the first faulty one
    codes: Any  # its faults: the draw's, then each allocator's; 0 if all is well
    link_counts: Any  # `LinkCounts`, over the batch


def gain_bytes(scenario: Scenario) -> int:
    """The size of one drop's gains in float32."""
    return 4 * sum(math.prod(shape) for shape in shapes_of(scenario) if shape is not None)


def program_inputs(
    job: Job, keep: Keep, arguments: tuple[Any, ...] = ()
) -> tuple[PaddedSize, Inputs]:
    """A job's static and traced parts. Its functions must be `TracedFunction`s."""
    allocators, scenario = list(job.allocators.values()), job.scenario
    is_sized = job.metrics or any(each.is_own for each in allocators) or not keep.takes_padding
    inputs = Inputs(
        run_words(job.seed, job.branch),
        scenario if is_sized else without_size(scenario),
        as_arguments(job.settings).unchecked(reallocate_every=1),
        Size(*map(np.int32, size_of(scenario))),
        allocators,
        job.metrics,
        holding(scenario, job.settings),
        arguments,
    )
    return padding_of(scenario, allocators), inputs


def program_key(job: Job, keep: Keep, padded: PaddedSize, inputs: Inputs) -> Hashable:
    """Equal for jobs that share a program, on one device and at one batch size."""
    return (
        padded,
        keep,
        jax.tree.structure(inputs),
        tuple(map(jax.typeof, jax.tree.leaves(inputs))),
        job.read_gains and shapes_of(job.scenario),
        job.needs_host,
        job.jax_config,
    )


def drops_of(job: Job, first: int, count: int, batch_size: int) -> Drops:
    """So many drops of a job, with their gains if those are given."""

    def filled(array: np.ndarray) -> np.ndarray:
        return array if count == batch_size else np.resize(array, (batch_size, *array.shape[1:]))

    gains = job.read_gains and jax.tree.map(filled, job.read_gains(slice(first, first + count)))
    return Drops(np.uint32(first), np.int32(count), gains)


def _trial(inputs: Inputs, padded: PaddedSize, key: Array, gains: Any, solved: Any = None) -> Trial:
    _, scenario, settings, size, allocators, metrics, every, _ = inputs
    if gains is None:
        # In an episode every path has a fade to remember, so none can be left undrawn.
        by_cell = runs_of(padded.cells, settings) > 1 and scenario.slots == 1
        drawn, radio = draw_padded(key, scenario, size, padded, by_cell=by_cell), scenario
    else:
        drawn, radio = given(gains, padded), None
    stages = allocators, metrics, solved
    return Trial(key, drawn, scenario, settings, size, padded, *stages, radio, every)


def host_problem(
    inputs: Inputs, index: Array, gains: Any, *, padded: PaddedSize, import_path: str
) -> Any:
    """What an allocator starts from on the host, for each cell of one drop."""
    key, prepare = folded_in(inputs.run_words, index), built_in(import_path)
    trial = _trial(inputs, padded, key, gains)
    if padded.cells == 1:
        return [prepare(trial.key, trial.drop(), trial.settings)]
    found = in_each_cell(prepare, trial.key, trial.drop(), trial.settings)
    return [jax.tree.map(itemgetter(cell), found) for cell in range(padded.cells)]


def run_batch(
    inputs: Inputs, drops: Drops, *, padded: PaddedSize, keep: Keep, batch_size: int
) -> tuple[Any, Checks]:
    """Takes a batch of drops through every stage."""

    def run_drop(own: tuple[Any, ...], is_counted: Array | None) -> tuple[Any, Array, Array]:
        trial = _trial(with_callbacks_only_if(is_counted, inputs), padded, *own)
        trial = dataclasses.replace(trial, pulse=drops.pulse)
        row, outcomes = keep.of_drop(trial, *inputs.arguments)
        of_draw = int32(0 if trial.drawn.fault is None else trial.drawn.fault)
        return row, jnp.stack([of_draw, *(each.fault for each in outcomes)]), link_counts(trial)

    keys = folded_in(inputs.run_words, drops.first + lax.iota("uint32", batch_size))
    of_drops = keys, drops.gains, drops.solved
    rows, codes, counts = each_drop(run_drop, of_drops, batch_size, drops.count)
    is_counted = indices(batch_size) < drops.count
    codes = jnp.where(is_counted[:, None], codes, 0)
    first = lax.argmax((codes > 0).any(axis=1), 0, jnp.int32)
    counts = jnp.where(is_counted[:, None], counts, 0).sum(axis=0, dtype=jnp.int32)
    checks = Checks(drops.first + first.astype(jnp.uint32), codes[first], counts)
    return keep.of_batch(rows, is_counted, inputs), checks


def check(checks: Checks, job: Job) -> None:
    """Stops at results that would be wrong to count."""
    (of_draw, *codes), drop = checks.codes, f"drop {checks.drop}"
    if of_draw:
        raise draw_error(of_draw, job.scenario, drop)
    for label, code in zip(job.allocators, codes, strict=False):
        if code:
            raise outcome_error(code, label, job.metrics, job.scenario, drop)
