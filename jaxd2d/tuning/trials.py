"""Runs trials in batches over the devices, from three sets of drops that do not overlap."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxd2d.backend.devices import current_switches, lanes, switched_to
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.backend.target import program
from jaxd2d.radio.fading import shapes_of
from jaxd2d.radio.randomness import drop_key
from jaxd2d.readers.gains import Gains, paths_of
from jaxd2d.simulation.pipeline import bytes_per_thread
from jaxd2d.simulation.worker import explaining_failures
from jaxd2d.tuning.outcomes import GRADIENTS, Parameters, Trial, hard_outcome, make_trial

_MOST_CPU_BATCH = 64
_BATCH_BYTES = 2**30
LEAST_DROPS_TO_HOLD_OUT = 8


def for_size(drops: int, links: int) -> int:
    """`drops` up to 64 links. Larger cells get fewer, each of which says more and costs more."""
    return 16 * max(round(drops * (64 / max(links, 64)) ** 2.3 / 16), 1)


class Use(IntEnum):
    """What a drop is for."""

    TRAINING = 0
    CHOOSING = 1
    SCORING = 2


class Batch(NamedTuple):
    """Drops by number, with their gains if those are the user's."""

    seed: Any
    use: Any
    index: Any
    gain: Any
    scenario: Scenario
    settings: Settings

    def each(self, run: Callable[[Trial], Any], together: bool) -> Any:
        """`run` on every drop."""
        # Two folds, so that no key is also a simulation's, which has one.
        root = drop_key(self.seed, self.use)

        def one(drop: tuple[Array, Array | None]) -> Any:
            index, gain = drop
            return run(
                make_trial(jax.random.fold_in(root, index), self.scenario, self.settings, gain)
            )

        drops = self.index, self.gain
        return jax.vmap(one)(drops) if together else lax.map(one, drops)


def hard_batch(batch: Batch, parameters: Parameters, *, allocator: str, together: bool) -> Array:
    """`[drop, outcome]` of the algorithm itself."""
    return jnp.asarray(
        batch.each(lambda trial: hard_outcome(trial, allocator, parameters), together)
    )


def gradient_batch(
    batch: Batch,
    parameters: Parameters,
    mix: Array,
    width_db: Array,
    *,
    allocator: str,
    method: str,
    together: bool,
) -> Any:
    """For each drop, the value and gradient of its smoothed outcomes, weighted by `mix`."""

    def mixed(parameters: Parameters, trial: Trial) -> Array:
        return (mix * GRADIENTS[method](trial, allocator, parameters, width_db)).sum()

    return batch.each(functools.partial(jax.value_and_grad(mixed), parameters), together)


@dataclasses.dataclass
class Trials:
    """The drops of one tuning run. Close it to free its threads."""

    scenario: Scenario
    settings: Settings
    allocator: str
    seed: int
    gains: Gains | None
    device: str
    drops_per_step: int
    threads: int | None = None

    def __post_init__(self) -> None:
        self._lanes = lanes(self.device, self.threads, bytes_per_thread(self.scenario))
        self._threads = ThreadPoolExecutor(len(self._lanes), "jaxd2d")
        self.together = self._lanes[0].platform != "cpu"
        gain_bytes = 4 * math.prod(shapes_of(self.scenario).true)
        drop_bytes = 2 * max(self.scenario.links, 64) ** 3 + 16 * gain_bytes
        fitting = _BATCH_BYTES // (drop_bytes if self.together else 4 * gain_bytes + 1)
        share = -(-self.drops_per_step // len(self._lanes))
        self._batch_size = max(min(share, fitting, share if self.together else _MOST_CPU_BATCH), 1)
        count = 0 if self.gains is None else len(self.gains)
        self.is_held_out = self.gains is None or count >= LEAST_DROPS_TO_HOLD_OUT
        shuffled = np.random.default_rng(self.seed).permutation(count)
        split = np.split(shuffled, [count // 2, count * 3 // 4])
        self._members = split if self.is_held_out else [shuffled] * len(Use)

    def distinct(self, use: Use, count: int) -> int:
        """How many of the first `count` drops for this use are independent of each other."""
        is_endless = self.gains is None or not self.is_held_out
        return count if is_endless else min(count, len(self._members[use]))

    def batch(self, use: Use, first: int, count: int) -> Batch:
        """Consecutive drops. A user's gains come round again, with new luck in the colouring."""
        index, gain = np.arange(first, first + count, dtype=np.uint32), None
        if self.gains is not None:
            members = self._members[use]
            gain = paths_of(self.gains, members[index % len(members)])
        return Batch(
            np.uint32(self.seed), np.uint32(use), index, gain, self.scenario, self.settings
        )

    def run(
        self,
        function: Callable[..., Any],
        use: Use,
        first: int,
        count: int,
        *args: Any,
        **static: Any,
    ) -> Any:
        """`hard_batch` or `gradient_batch` on `count` drops, as float64 on the host."""

        static |= {"allocator": self.allocator, "together": self.together}
        jitted, switches = program(function, not self.together, *static), current_switches()

        def on_lane(start: int, device: Any) -> Any:
            batch = self.batch(use, start, self._batch_size)
            with jax.default_device(device), switched_to(switches), explaining_failures():
                return jax.device_get(jitted(batch, *args, **static))

        starts = range(first, first + count, self._batch_size)
        parts = list(self._threads.map(on_lane, starts, itertools.cycle(self._lanes)))
        return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[:count], *parts)

    def hard(self, use: Use, first: int, count: int, parameters: dict[str, float]) -> np.ndarray:
        """`[drop, outcome]` of the algorithm itself."""
        return np.asarray(self.run(hard_batch, use, first, count, parameters))

    def close(self) -> None:
        """Frees the threads."""
        self._threads.shutdown(wait=False, cancel_futures=True)
