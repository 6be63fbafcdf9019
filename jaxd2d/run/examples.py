"""Traces a job's functions, each on arguments of the form that its stage will give it."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.decision import own_choice
from jaxd2d.allocators.fairness import with_link_weights
from jaxd2d.allocators.table import Allocator
from jaxd2d.kernels.devices import using_jax_config
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import PER_LINK, Settings
from jaxd2d.plugins.pytrees import as_arguments
from jaxd2d.plugins.tracing import TracedFunction, trace_function
from jaxd2d.radio.draw import padded_size, size_of, unpadded_drop
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.fading import PathGains, shapes_of
from jaxd2d.radio.own_stages import traced_stage
from jaxd2d.radio.randomness import example_key
from jaxd2d.run.job import Job, Stage
from jaxd2d.sim.metric import Metric, as_number
from jaxd2d.sim.scored import Scored, scored


def example_drop(scenario: Scenario) -> Drop:
    """The types of a scenario's drop, without padding."""

    def empty() -> Drop:
        return unpadded_drop(
            PathGains(*(x and jnp.zeros(x) for x in shapes_of(scenario))), scenario
        )

    drop: Drop = jax.eval_shape(empty)
    return drop


def example_outcome(scenario: Scenario) -> tuple[Drop, Scored]:
    """The types of what a metric gets."""
    drop = example_drop(scenario)
    channel: Any = jax.ShapeDtypeStruct((scenario.links,), jnp.int32)
    return drop, jax.eval_shape(scored, drop, Allocation(channel))


def _example_settings(job: Job) -> Settings:
    """The settings in the form that a user's function gets them."""
    settings, scenario = as_arguments(job.settings), job.scenario
    if scenario.slots == 1 or settings.fairness_window is None:
        return settings
    return with_link_weights(settings, jnp.zeros(scenario.links))


def _traced_allocator(allocator: Allocator, job: Job) -> TracedFunction:
    function: Any = allocator.function
    scenario, settings = job.scenario, _example_settings(job)
    if job.runs > 1:  # it gets one cell, and that cell's part of the lists over the links
        scenario = scenario.unchecked(cells=1)
        lists = {name: each for name in PER_LINK if (each := getattr(settings, name)) is not None}
        settings = settings.unchecked(**{k: v[: scenario.links] for k, v in lists.items()})
    arguments = example_key(), example_drop(scenario).as_known(), settings
    return trace_function(
        function, functools.partial(own_choice, function), *arguments, free_numbers=True
    )


def _traced_metric(metric: Metric, job: Job) -> TracedFunction:
    arguments = *example_outcome(job.scenario), *[_example_settings(job)] * metric.takes_settings
    return trace_function(
        metric.function, lambda *given: as_number(metric.function(*given), metric.name), *arguments
    )


def _padded_links(scenario: Scenario) -> int:
    return padded_size(size_of(scenario)).links


def _traced(function: Any, stage: Stage, job: Job) -> TracedFunction:
    if isinstance(stage, Allocator):
        return _traced_allocator(stage, job)
    if isinstance(stage, Metric):
        return _traced_metric(stage, job)
    return traced_stage(stage, function, job.scenario, _padded_links(job.scenario))


def _form_of(stage: Stage, job: Job) -> Hashable:
    """The stage, and all that its arguments' types depend on. Equal forms share one trace."""
    scenario = job.scenario
    if stage == "placement":
        return stage, jax.tree.structure(scenario.without_functions())
    if stage == "fading":
        return stage, scenario.links
    if isinstance(stage, str):
        return "path loss", _padded_links(scenario)
    kind = ("metric", stage.name) if isinstance(stage, Metric) else "allocator"
    settings = jax.tree.structure(_example_settings(job))
    return kind, scenario.cells, size_of(scenario), shapes_of(scenario), settings


def with_traced_functions(job: Job, known: dict[Any, TracedFunction] | None = None) -> Job:
    """The job with the user's functions as they compute now. `known` spares tracing twice."""
    if not job.functions:
        return job
    traces = {} if known is None else known

    def as_it_is(function: Any, stage: Stage) -> TracedFunction:
        if (key := (id(function), _form_of(stage, job))) not in traces:
            traces[key] = _traced(function, stage, job)
        return traces[key]

    with using_jax_config(job.jax_config):
        return job.with_functions(as_it_is)
