"""What one drop yields as a function of the tunable parameters: hard, soft or perturbed."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.objective import link_weights, utility
from jaxd2d.allocators.table import allocate
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.errors import InputError
from jaxd2d.options.groups import changed
from jaxd2d.options.settings import THRESHOLDS
from jaxd2d.radio.draw import draw_gains, drop_from_gains
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.randomness import Stream, key_in_32_bits
from jaxd2d.radio.rates import rates
from jaxd2d.tuning.soft import soft_service

Parameters = dict[str, ArrayLike]
OUTCOMES = "objective", "capacity", "cellular_rate", "cellular_outage"
OBJECTIVE, CAPACITY, CELLULAR_RATE = range(3)
Outcome = Float[Array, "4"]


class Trial(NamedTuple):
    """One drop, before its thresholds and powers are set."""

    key: PRNGKeyArray
    gains: PathGains
    scenario: Scenario
    settings: Settings

    def at(self, parameters: Parameters) -> tuple[Drop, Settings]:
        """The drop and settings under these parameters."""
        scenario, settings = changed(parameters, self.scenario, self.settings)
        return drop_from_gains(self.gains.true, scenario, self.gains.known), settings


def make_trial(key: PRNGKeyArray, scenario: Scenario, settings: Settings, gains: Any) -> Trial:
    """A trial on given gains, with or without the known ones, or on drawn ones."""
    if gains is None:
        gains = draw_gains(key, scenario)
    elif not isinstance(gains, PathGains):
        if scenario.csi != "perfect":
            raise InputError(f"csi {scenario.csi} has to be drawn, so it does not go with gains.")
        gains = PathGains(jnp.asarray(gains))
    return Trial(key, gains, scenario, settings)


def _outcome(drop: Drop, settings: Settings, served: Array, rate: Array) -> Outcome:
    worth = link_weights(drop, settings) * utility(rate, settings.objective)
    cellular_rate = drop.is_cellular * rate / jnp.maximum(drop.cellular, 1)
    totals = [(served * each).sum() for each in (worth, rate, cellular_rate)]
    return jnp.stack([*totals, (drop.is_cellular * (1 - served)).sum()])


def hard_outcome(trial: Trial, allocator: str, parameters: Parameters) -> Outcome:
    """The OUTCOMES of the algorithm itself."""
    drop, settings = trial.at(parameters)
    found = allocate(trial.key, drop, settings, allocator)
    return _outcome(drop, settings, found.is_sending, rates(drop, found.channel, found.power_share))


def soft_outcome(
    trial: Trial,
    allocator: str,
    parameters: Parameters,
    width_db: ArrayLike,
    order: Array | None = None,
) -> Outcome:
    """The OUTCOMES of the relaxation at a temperature of `width_db`."""
    drop, settings = trial.at(parameters)
    return _outcome(
        drop, settings, *soft_service(trial.key, drop, settings, allocator, width_db, order)
    )


def perturbed_outcome(
    trial: Trial,
    allocator: str,
    parameters: Parameters,
    width_db: ArrayLike,
    samples: int = 3,
    most_power_width_db: float = math.inf,
) -> Outcome:
    """The hard OUTCOMES under Gaussian noise of `width_db` on the parameters, which is smooth."""
    power_width_db = jnp.minimum(width_db, most_power_width_db)
    unit_db = {name: width_db if name in THRESHOLDS else power_width_db for name in parameters}

    def hard(noisy: dict[str, Array]) -> Outcome:
        return hard_outcome(trial, allocator, {name: noisy[name] * unit_db[name] for name in noisy})

    values = {name: jnp.asarray(value, float) / unit_db[name] for name, value in parameters.items()}
    keys = jax.random.split(key_in_32_bits(trial.key, Stream.PERTURBATION), samples)
    noise = jax.vmap(lambda key: optax.tree.random_like(key, values))(keys)
    # The baseline goes first, in the samples' batch. All share the drop and the colouring's luck.
    noisy = jax.lax.stop_gradient(
        {name: values[name] + jnp.pad(noise[name], (1, 0)) for name in values}
    )
    outcomes = jax.vmap(hard)(noisy)
    # The score-function estimator: a weight of 1, with the derivatives of a sample's likelihood.
    log_chance = sum(-((noisy[name][1:] - values[name]) ** 2) / 2 for name in values)
    weight = jnp.exp(log_chance - jax.lax.stop_gradient(log_chance))[:, None]
    return (weight * outcomes[1:] + (1 - weight) * outcomes[:1]).mean(axis=0)


GRADIENTS: dict[str, Callable[[Trial, str, Parameters, ArrayLike], Outcome]] = {
    # Capacity is smooth in the powers already, and wide noise on them would drown the rest.
    "perturbed": functools.partial(perturbed_outcome, most_power_width_db=2.0),
    "soft": soft_outcome,
}
