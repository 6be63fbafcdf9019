"""The programs that an accelerator runs, by name, with their arguments."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxd2d import Scenario, Settings
from jaxd2d.backend.target import tracing_for
from jaxd2d.options.settings import THRESHOLDS
from jaxd2d.simulation import pipeline
from jaxd2d.simulation.job import Job, make_job
from jaxd2d.tuning.outcomes import GRADIENTS
from jaxd2d.tuning.trials import Batch, gradient_batch

_SMALL_CELL = Scenario(cellular=3, pairs=7, channels=3)


def scenario_for(name: str) -> Scenario:
    """30, 30, 20, where the allocator takes as many links."""
    return _SMALL_CELL if name == "optimal" else Scenario()


def batched(name: str, drops: int, first: int = 0) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A batch of an allocator, of Algorithm II under a kind of monodegree, or of a gradient."""
    if name in GRADIENTS:
        index = np.arange(first, first + drops, dtype=np.uint32)
        batch = Batch(np.uint32(0), np.uint32(0), index, None, Scenario(), Settings())
        run = functools.partial(gradient_batch, allocator="hypergraph", method=name, together=True)
        return tracing_for(False)(run), (
            batch,
            dict.fromkeys(THRESHOLDS, 20.0),
            np.ones(4, np.float32),
            2.0,
        )
    is_monodegree = name in ("greedy", "degree")
    settings = Settings(monodegree=name) if is_monodegree else None
    job = make_job(scenario_for(name), settings, "hypergraph" if is_monodegree else name, 0)
    return of_job(job, drops, first)


def of_job(job: Job, drops: int, first: int = 0) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A batch of the pipeline."""
    shape, inputs = pipeline.split(job)
    run = functools.partial(pipeline.run_batch, shape=shape, batch_size=drops, together=True)
    return tracing_for(False)(run), (inputs, np.uint32(first), np.int32(drops))
