"""The programs that an accelerator runs, by name, with their arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxd2d import Scenario, Settings
from jaxd2d.kernels.target import tracing_for
from jaxd2d.options.settings import OFFSETS, SLOPES, THRESHOLDS
from jaxd2d.run import batch
from jaxd2d.run.job import Job, make_job, with_traced_functions
from jaxd2d.run.point import totals
from jaxd2d.tuning.coordinates import Coordinates
from jaxd2d.tuning.outcomes import GRADIENTS
from jaxd2d.tuning.parameters import POWERS
from jaxd2d.tuning.trials import gradient_by

Program = tuple[Callable[..., Any], tuple[Any, ...]]
_TOTALS = totals()
_SMALL_CELL = Scenario(cellular=3, pairs=7, channels=3)


def scenario_for(name: str) -> Scenario:
    """30, 30, 20, where the allocator takes as many links."""
    return _SMALL_CELL if name == "optimal" else Scenario()


def batched(name: str, drops: int, first: int = 0) -> Program:
    """A batch of an allocator, of Algorithm II under a kind of monodegree, or of a gradient."""
    if name in GRADIENTS:
        arguments = dict.fromkeys(THRESHOLDS, 20.0), np.ones(4, np.float32), 2.0
        return of_job(
            make_job(None, None, "hypergraph", 0), drops, first, gradient_by(name), arguments
        )
    is_monodegree = name in ("greedy", "degree")
    settings = Settings(monodegree=name) if is_monodegree else None
    job = make_job(scenario_for(name), settings, "hypergraph" if is_monodegree else name, 0)
    return of_job(job, drops, first)


def sloped_gradient(method: str, drops: int, scenario: Scenario | None = None) -> Program:
    """A gradient in every parameter that can be tuned, with the best colour if it covers that."""
    settings = Settings(colour_choice="best" if method == "perturbed" else "random")
    job = make_job(scenario, settings, "hypergraph", 0)
    point = dict.fromkeys([*THRESHOLDS, *SLOPES, *POWERS], 10.0)
    point[OFFSETS] = np.zeros(job.scenario.links, np.float32)
    arguments = point, np.ones(4, np.float32), 2.0, Coordinates.about([5.0, 50.0], point)
    return of_job(job, drops, 0, gradient_by(method), arguments)


def of_job(
    job: Job,
    drops: int,
    first: int = 0,
    collector: batch.Collector = _TOTALS,
    arguments: tuple[Any, ...] = (),
    on_cpu: bool = False,
) -> Program:
    """A batch of the pipeline, with its two programs as one."""
    inputs = batch.inputs_of(with_traced_functions(job), collector, arguments)

    def run(inputs: batch.Inputs, asked: batch.Batch) -> tuple[batch.Rows, batch.Sums]:
        rows, counts = batch.run_batch(inputs, asked, collector=collector, batch_size=drops)
        return rows, batch.add_up(counts, asked.drops)

    return tracing_for(on_cpu)(run), (inputs, batch.batch_of(job, first, drops, drops))
