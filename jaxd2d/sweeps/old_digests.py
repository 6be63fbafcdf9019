"""Takes the digests of a user's functions as a stored sweep took them, to compare the two.

A digest covers the function's arguments, so it is taken without the options that are newer than
the file. In version 2 it also covers the whole traced program of `allocate`, with the names of its
classes, fields and jitted functions. So that program is written out here, under its old names.
Nothing runs it.
"""

import dataclasses
import functools
import re
from typing import Any

import jax
import jax.numpy as jnp

from jaxd2d.allocators import wmmse
from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.decision import own_choice, resized
from jaxd2d.allocators.objective import sinr_floors
from jaxd2d.allocators.problem import in_units_of_noise
from jaxd2d.hypergraph.conflicts import padded_to_words
from jaxd2d.kernels.devices import using_jax_config
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import Options
from jaxd2d.plugins.pytrees import register_by_value, register_options
from jaxd2d.plugins.tracing import TracedFunction, trace_function
from jaxd2d.radio import drop as today
from jaxd2d.radio.randomness import example_key
from jaxd2d.run.examples import example_drop, with_traced_functions
from jaxd2d.run.job import Job, Stage

_FIELDS = """power_mw noise_mw cellular links channels channel_slots most_links channel_power_mw
known""".split()
_OLD_NAMES = {"LinkTerms": "Stakes", "ColouringSize": "Palette", "with_power_control": "finished"}


class Drop(today.Drop):
    """A drop with the fields of version 2."""

    @property
    def padded_channels(self) -> int:
        return int(vars(self)["channel_slots"])

    @padded_channels.setter
    def padded_channels(self, value: int) -> None:
        vars(self)["channel_slots"] = value


register_by_value(
    Drop, _FIELDS, lambda name, value: name == "channel_slots" or today.is_static(name, value)
)


def _as_old(drop: today.Drop) -> Drop:
    fields = {name: getattr(drop, name) for name in _FIELDS}
    fields["known"] = drop.known and _as_old(drop.known)
    return Drop(**fields)


def _log2_1p(value: jax.Array) -> jax.Array:
    return jnp.log2(1 + value)


def _wmmse(drop: today.Drop, settings: Settings, found: Allocation) -> Allocation:
    """Version 2's WMMSE, which differs from today's only at the extremes of the SNR."""
    channel, is_served = found.channel, (found.channel != today.UNSERVED) & drop.is_present
    start = jnp.where(is_served, 1 if found.power_share is None else found.power_share, 0)
    problem = in_units_of_noise(drop.in_use(channel), settings)
    given = problem.terms, problem.received, channel, start.astype(drop.power_mw.dtype)
    floor = sinr_floors(drop, settings) if settings.has_floor else None
    share = wmmse._shares(*given, floor, objective=settings.objective, log2_1p=_log2_1p)
    return found._replace(power_share=share)


@jax.jit
def finished(drop: today.Drop, settings: Settings, found: Allocation) -> Allocation:
    """Version 2's `with_power_control`."""
    if settings.power_control == "wmmse":
        known = padded_to_words(drop.as_known())
        found = _wmmse(known, settings, resized(found, known.padded_links))
        return resized(found, drop.padded_links)
    if found.power_share is None:
        is_served = found.channel != today.UNSERVED
        return found._replace(power_share=is_served.astype(drop.power_mw.dtype))
    return found


def _allocate(function: Any, key: Any, drop: Drop, settings: Settings) -> Allocation:
    found = own_choice(function, key, drop.as_known(), settings)
    if settings.power_control == "none":
        return found
    controlled, share = finished(drop, settings, found), found.power_share
    if share is None:
        return controlled
    is_in_range = ((share >= 0) & (share <= 1)).all()
    return controlled._replace(power_share=jnp.where(is_in_range, controlled.power_share, share))


def _with_old_names(jaxpr: Any) -> str:
    return re.sub("|".join(_OLD_NAMES), lambda name: _OLD_NAMES[name[0]], str(jaxpr))


def _as_traced_in_version_2(job: Job, known: dict[Any, TracedFunction]) -> Job:
    """The job, with each of the user's allocators traced as version 2 traced it."""

    def again(traced: TracedFunction, stage: Stage) -> TracedFunction:
        if isinstance(stage, str):
            return traced
        if traced not in known:  # one trace serves all the points of one form
            drop = _as_old(example_drop(job.scenario))
            use = functools.partial(_allocate, traced.function)
            arguments = example_key(), drop, job.settings
            known[traced] = trace_function(
                traced.function, use, *arguments, free_numbers=True, as_text=_with_old_names
            )
        return known[traced]

    with using_jax_config(job.jax_config):
        return dataclasses.replace(job, metrics=()).with_functions(again)


@functools.cache
def _without(group: type[Options], names: frozenset[str]) -> Any:
    """A class of the same name, whose pytree leaves these options at their defaults."""
    kind = type(group.__name__, (group,), {"__module__": group.__module__})
    register_options(kind, [name for name in group.specs() if name not in names])
    return kind


def as_traced_then(
    job: Job, version: int, newer: frozenset[str], known: dict[Any, TracedFunction]
) -> Job:
    """The job with its functions traced as for a file that lacks the `newer` options."""
    groups: list[tuple[Any, Options]] = [(Scenario, job.scenario), (Settings, job.settings)]
    scenario, settings = (_without(kind, newer)(**vars(each)) for kind, each in groups)
    job = dataclasses.replace(job, scenario=scenario, settings=settings)
    if version == 2:
        return _as_traced_in_version_2(job, known)
    return with_traced_functions(job.with_functions(lambda traced, _: traced.function), known)
