"""One descent along the smoothed gradient, with an optax optimiser."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxd2d.errors import InputError
from jaxd2d.tuning.coordinates import Coordinates
from jaxd2d.tuning.outcomes import CELLULAR_RATE, OBJECTIVE, OUTCOMES
from jaxd2d.tuning.parameters import Bounds, Parameters
from jaxd2d.tuning.trials import Split, Trials, gradient_by

# The floor enters through an augmented Lagrangian, in shares of the objective and of the floor.
# The descent aims a little above the floor, so that a fresh measurement still finds it met.
_FLOOR_AIM, _PENALTY, _PRICE_STEP = 1.015, 3.0, 0.5


class Schedule(NamedTuple):
    """The smoothing at the first step and at the last, and the default optimiser's first rate."""

    first_db: float
    last_db: float
    rate_db: float


# Tuning descends once for each schedule. Capacity has a peak on either side of the paper's delta_c.
# Wide smoothing usually finds the higher one, but can also stray to thresholds so low that no link
# has an edge, where the gradient is 0.
SCHEDULES = {
    "perturbed": (Schedule(4.0, 2.0, 2.0), Schedule(50.0, 1.5, 5.0)),
    "soft": (Schedule(0.5, 0.25, 2.0),),
}


class Plan(NamedTuple):
    """How to descend."""

    bounds: Bounds
    gradient: str
    steps: int
    drops_per_step: int
    min_cellular_rate: float | None
    optimiser: optax.GradientTransformation | None


class Step(NamedTuple):
    """Parameters, and the real algorithm's mean outcomes under them on one step's drops."""

    parameters: Parameters
    outcomes: np.ndarray


def _in_float32(point: Parameters) -> Parameters:
    return {name: np.asarray(value, np.float32) for name, value in point.items()}


def descend(
    trials: Trials, plan: Plan, schedule: Schedule, start: Parameters, coordinates: Coordinates
) -> Iterator[Step]:
    """Yields each step's parameters, the start first. The loss is in % of the first objective."""
    first_db, last_db, rate_db = schedule
    rate = optax.cosine_decay_schedule(rate_db, plan.steps, alpha=0.05)
    optimiser = optax.with_extra_args_support(plan.optimiser or optax.adam(rate, b1=0.7, b2=0.95))
    gradient = gradient_by(plan.gradient)

    @jax.jit
    def move(
        point: Parameters,
        state: optax.OptState,
        value: jax.Array,
        grad: Parameters,
        drops: Any,
        *arguments: object,
    ) -> tuple[Parameters, optax.OptState]:
        def value_fn(at: Parameters) -> jax.Array:  # only optimisers with a line search call it
            return jnp.mean(trials.values_on(drops, gradient, at, *arguments))

        updates, state = optimiser.update(
            grad, state, point, value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(point, updates), state

    parameters, price, scale = start, 0.0, 0.0
    state = optimiser.init(jax.device_put(_in_float32(coordinates.point(start))))
    schedule_db = np.geomspace(first_db, last_db, plan.steps, dtype=np.float32)
    for step, smoothing_db in enumerate(schedule_db):
        drops = Split.TRAINING, step * plan.drops_per_step, plan.drops_per_step
        if not all(np.isfinite(values).all() for values in parameters.values()):
            raise InputError(
                "Tuning met values that are not finite. Check the optimiser and the path loss."
            )
        outcomes = trials.hard(*drops, parameters).mean(0)
        yield Step(parameters, outcomes)
        scale = scale or outcomes[OBJECTIVE] or 1.0
        loss_weights = np.zeros(len(OUTCOMES), np.float32)
        loss_weights[OBJECTIVE] = -100 / scale
        if plan.min_cellular_rate:
            shortfall = max(_FLOOR_AIM - outcomes[CELLULAR_RATE] / plan.min_cellular_rate, -1)
            price = max(price + _PRICE_STEP * shortfall, 0)
            loss_weights[CELLULAR_RATE] = (
                -100 * max(price + _PENALTY * shortfall, 0) / plan.min_cellular_rate
            )
        point = _in_float32(coordinates.point(parameters))
        arguments = loss_weights, smoothing_db, coordinates
        by_drop = trials.run(gradient, *drops, point, *arguments)
        value, grad = jax.tree.map(lambda values: np.float32(values.mean(0)), by_drop)
        moved, state = move(point, state, value, grad, trials.some_drops(drops[1]), *arguments)
        on_host = {name: np.asarray(moved[name], float) for name in start}
        parameters = coordinates.nearest_within(on_host, plan.bounds)
