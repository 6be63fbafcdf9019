"""What one drop yields as a function of the tunable parameters: hard, soft or perturbed."""

import functools
import math
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxd2d.allocators.problem import link_weights, utility
from jaxd2d.errors import InputError
from jaxd2d.kernels.meshes import on_mesh_of
from jaxd2d.options.scenario import SIZES
from jaxd2d.options.settings import OFFSETS, SLOPES, THRESHOLDS, Settings
from jaxd2d.radio.network import Links, Network
from jaxd2d.radio.randomness import Stream, key_in_32_bits
from jaxd2d.radio.source import PaddedSource
from jaxd2d.sim.episode import play
from jaxd2d.sim.step import Model, Score, State
from jaxd2d.tuning.coordinates import AS_THEY_ARE, Coordinates
from jaxd2d.tuning.parameters import P0, POWERS, Parameters
from jaxd2d.tuning.soft import soft_service

OUTCOMES = "objective", "capacity", "cellular_rate", "cellular_outage"
OBJECTIVE, CAPACITY, CELLULAR_RATE = range(3)
Yields = Float[Array, "4"]  # the OUTCOMES
# The options that they read, beside those of the allocator.
READ_BY_HARD = "objective", "cellular_weight", "link_weights"
READ_BY_SOFT = *READ_BY_HARD, *SIZES, *THRESHOLDS, "q", "rule", "colour_choice"


def _yields(
    links: Links, settings: Settings, served: Array, rate: Array, chance: ArrayLike = 1
) -> Yields:
    """Each link is `served` for some share of the time, and has its `rate` with some `chance`."""
    weighted_utility = link_weights(links, settings) * utility(rate, settings.objective)
    cellular_rate = links.is_cellular * rate / jnp.maximum(links.cellular // links.cells, 1)
    totals = [(chance * term).sum() for term in (weighted_utility, rate, cellular_rate)]
    return jnp.stack([*totals, (links.is_cellular * (1 - served)).sum()]) / links.cells


def hard_outcome(
    model: Model[PaddedSource], state: State, pulse: Array | None, parameters: Parameters
) -> tuple[Yields, list[Score]]:
    """The OUTCOMES of the algorithm itself on a first slot's episode, and its score."""
    model = model.at(parameters)
    (score,), _ = play(model, state, pulse=pulse)
    return _yields(model.source.links(state.radio), model.settings, score.served, score.rate), [
        score
    ]


def soft_outcome(
    model: Model[PaddedSource],
    state: State,
    _pulse: Array | None,
    point: Parameters,
    smoothing_db: ArrayLike,
    coordinates: Coordinates = AS_THEY_ARE,
    order: Array | None = None,
) -> Yields:
    """The OUTCOMES of the relaxation at a temperature of `smoothing_db`."""
    if model.slots is not None:
        raise InputError("The soft capacity takes no slots but 1. Use the perturbed gradient.")
    model, (allocator,) = model.at(coordinates.parameters(point)), model.allocators
    network = Network.of(model.source.network(state.radio).as_drop(model.plain_size))
    served, rate = soft_service(state.key, network, model.settings, allocator, smoothing_db, order)
    return _yields(network, model.settings, served, rate, chance=served)


def perturbed_outcome(
    model: Model[PaddedSource],
    state: State,
    pulse: Array | None,
    point: Parameters,
    smoothing_db: ArrayLike,
    coordinates: Coordinates = AS_THEY_ARE,
    samples: int = 3,
    most_db: Mapping[str, ArrayLike] = {},
    still: Collection[str] = (),
) -> Yields:
    """The mean hard OUTCOMES under Gaussian noise of `smoothing_db` on a point's coordinates.

    Those in `most_db` get no more noise than it says, and those in `still` get none.
    """
    unit_db = {
        k: jnp.minimum(smoothing_db, most_db.get(k, math.inf)) for k in point if k not in still
    }

    def hard(noisy: dict[str, Array]) -> Yields:
        moved = {name: noisy[name] * unit_db[name] for name in noisy}
        return hard_outcome(model, state, pulse, coordinates.parameters(point | moved))[0]

    values = {name: jnp.asarray(point[name], float) / unit for name, unit in unit_db.items()}
    keys = jax.random.split(key_in_32_bits(state.key, Stream.PERTURBATION), samples)
    noise = jax.vmap(lambda key: optax.tree.random_like(key, values))(keys)
    # The baseline goes first, in the samples' batch. All share the drop and its key.
    noisy = jax.lax.stop_gradient(
        {k: x[None] + jnp.pad(noise[k], [(1, 0)] + [(0, 0)] * x.ndim) for k, x in values.items()}
    )
    with on_mesh_of(noisy):  # or JAX 0.12 loses the mesh that a user's keys are dealt over
        outcomes = jax.vmap(hard)(noisy)
    # The score-function estimator: a weight of 1, with the derivatives of a sample's likelihood.
    apart = (noisy[name][1:] - x[None] for name, x in values.items())
    log_chance = sum(-(distance**2).reshape(samples, -1).sum(1) / 2 for distance in apart)
    weight = jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))[:, None]
    return (weight * outcomes[1:] + (1 - weight) * outcomes[:1]).mean(axis=0)


# Wide noise is for finding the thresholds' higher peak. On the others it would drown the rest.
_MOST_NOISE_DB = dict.fromkeys([*POWERS, P0], 2.0) | dict.fromkeys([*SLOPES, OFFSETS], 4.0)
GRADIENTS: dict[str, Callable[..., Yields]] = {
    "perturbed": functools.partial(perturbed_outcome, most_db=_MOST_NOISE_DB),
    "soft": soft_outcome,
}
