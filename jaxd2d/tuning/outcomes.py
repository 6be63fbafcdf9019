"""What one drop yields as a function of the tunable parameters: hard, soft or perturbed."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.objective import link_weights, utility
from jaxd2d.allocators.table import Choice, allocator_of, check_fit
from jaxd2d.errors import InputError
from jaxd2d.kernels.meshes import on_mesh_of
from jaxd2d.options.scenario import Scenario, check_motion
from jaxd2d.options.settings import OFFSETS, SLOPES, Settings, runs_of
from jaxd2d.radio.draw import draw_gains, draw_positions, size_of, with_traced_stages
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.placement import padded_positions
from jaxd2d.radio.randomness import Stream, key_in_32_bits
from jaxd2d.readers.one_drop import checked_gains
from jaxd2d.run.episode import play
from jaxd2d.run.stages import Outcome, Trial, given, holding, padding_of
from jaxd2d.tuning.coordinates import AS_THEY_ARE, Coordinates
from jaxd2d.tuning.parameters import P0, POWERS, Parameters
from jaxd2d.tuning.soft import soft_service

OUTCOMES = "objective", "capacity", "cellular_rate", "cellular_outage"
OBJECTIVE, CAPACITY, CELLULAR_RATE = range(3)
Scores = Float[Array, "4"]


def make_trial(
    key: PRNGKeyArray, scenario: Scenario, settings: Settings, allocator: Choice, gains: Any
) -> Trial:
    """A trial under a user's own transformations, on given gains or on drawn ones."""
    allocators = [allocator_of(allocator)]
    check_fit(allocators, scenario.links, settings, scenario.cells, scenario.slots)
    check_motion(scenario, has_gains=gains is not None)
    links = scenario.links // runs_of(scenario.cells, settings)
    if (on_host := allocators[0].on_host) and allocators[0].needs_host(links):
        raise InputError(
            f"For a gradient, {allocators[0].name} takes at most {on_host.past_links} links, and "
            f"this has {links}. Use the allocator search."
        )
    padded, radio = padding_of(scenario, allocators), None
    if gains is None:
        drawn = given(draw_gains(key, scenario), padded)
    elif scenario.csi != "perfect":
        raise InputError(f"csi {scenario.csi} has to be drawn, so it does not go with gains.")
    else:
        drawn = given(checked_gains(gains, scenario), padded)
    if gains is None and scenario.slots > 1:
        radio = with_traced_stages(scenario)
    if radio and callable(scenario.placement):
        positions = padded_positions(draw_positions(key, scenario), padded.links)
        drawn = drawn._replace(positions=positions)
    trial = Trial(key, drawn, scenario, settings, size_of(scenario), padded, allocators)
    return dataclasses.replace(trial, radio=radio, reallocate_every=holding(scenario, settings))


def _scores(drop: Drop, settings: Settings, served: Array, rate: Array, chance: Any = 1) -> Scores:
    """Each link is `served` for some share of the time, and has its `rate` with some `chance`."""
    weighted_utility = link_weights(drop, settings) * utility(rate, settings.objective)
    cellular_rate = drop.is_cellular * rate / jnp.maximum(drop.cellular // drop.cells, 1)
    totals = [(chance * each).sum() for each in (weighted_utility, rate, cellular_rate)]
    return jnp.stack([*totals, (drop.is_cellular * (1 - served)).sum()]) / drop.cells


def hard_outcome(trial: Trial, parameters: Parameters) -> tuple[Scores, list[Outcome]]:
    """The OUTCOMES of the algorithm itself, and what the pipeline made of the drop."""
    trial = trial.at(parameters)
    (found,), _ = play(trial)
    return _scores(trial.drop(), trial.settings, found.served, found.scored.rate), [found]


def soft_outcome(
    trial: Trial,
    point: Parameters,
    smoothing_db: ArrayLike,
    coordinates: Coordinates = AS_THEY_ARE,
    order: Array | None = None,
) -> Scores:
    """The OUTCOMES of the relaxation at a temperature of `smoothing_db`."""
    trial, (allocator,) = trial.at(coordinates.parameters(point)), trial.allocators
    name = "" if allocator.is_own else allocator.name
    drop, settings = trial.whole_drop().trimmed(size_of(trial.scenario)), trial.settings
    if trial.slots > 1:
        raise InputError("The soft capacity takes no slots but 1. Use the perturbed gradient.")
    served, rate = soft_service(trial.key, drop, settings, name, smoothing_db, order)
    return _scores(drop, settings, served, rate, chance=served)


def perturbed_outcome(
    trial: Trial,
    point: Parameters,
    smoothing_db: ArrayLike,
    coordinates: Coordinates = AS_THEY_ARE,
    samples: int = 3,
    most_db: Mapping[str, float] = {},
    still: Collection[str] = (),
) -> Scores:
    """The mean hard OUTCOMES under Gaussian noise of `smoothing_db` on a point's coordinates.

    Those in `most_db` get no more noise than it says, and those in `still` get none.
    """
    unit_db = {
        k: jnp.minimum(smoothing_db, most_db.get(k, math.inf)) for k in point if k not in still
    }

    def hard(noisy: dict[str, Array]) -> Scores:
        moved = {name: noisy[name] * unit_db[name] for name in noisy}
        return hard_outcome(trial, coordinates.parameters(point | moved))[0]

    values = {name: jnp.asarray(point[name], float) / unit for name, unit in unit_db.items()}
    keys = jax.random.split(key_in_32_bits(trial.key, Stream.PERTURBATION), samples)
    noise = jax.vmap(lambda key: optax.tree.random_like(key, values))(keys)
    # The baseline goes first, in the samples' batch. All share the drop and its key.
    noisy = jax.lax.stop_gradient(
        {k: x[None] + jnp.pad(noise[k], [(1, 0)] + [(0, 0)] * x.ndim) for k, x in values.items()}
    )
    with on_mesh_of(noisy):  # or JAX 0.12 loses the mesh that a user's keys are dealt over
        outcomes = jax.vmap(hard)(noisy)
    # The score-function estimator: a weight of 1, with the derivatives of a sample's likelihood.
    apart = (noisy[name][1:] - x[None] for name, x in values.items())
    log_chance = sum(-(each**2).reshape(samples, -1).sum(1) / 2 for each in apart)
    weight = jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))[:, None]
    return (weight * outcomes[1:] + (1 - weight) * outcomes[:1]).mean(axis=0)


# Wide noise is for finding the thresholds' higher peak. On the others it would drown the rest.
_MOST_NOISE_DB = dict.fromkeys([*POWERS, P0], 2.0) | dict.fromkeys([*SLOPES, OFFSETS], 4.0)
GRADIENTS: dict[str, Callable[..., Scores]] = {
    "perturbed": functools.partial(perturbed_outcome, most_db=_MOST_NOISE_DB),
    "soft": soft_outcome,
}
