"""The two differentiable capacities that users build on."""

from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count, check_number, is_traced
from jaxd2d.tuning.outcomes import CAPACITY, make_trial, perturbed_outcome, soft_outcome
from jaxd2d.tuning.parameters import DEFAULT_BOUNDS


def _width(name: str, value: ArrayLike) -> ArrayLike:
    return value if is_traced(value) else check_number(name, value, 1e-4, 100)


def soft_capacity(
    key: PRNGKeyArray,
    scenario: Scenario,
    settings: Settings | None = None,
    allocator: str = "hypergraph",
    *,
    temperature_db: ArrayLike = 0.25,
    gains: ArrayLike | None = None,
    order: Int[Array, " links"] | None = None,
) -> Float[Array, ""]:
    """One drop's capacity in bit/s/Hz, under relaxed masks and a relaxed colouring.

    Differentiable in the four thresholds and the two transmit powers, and fit for `grad`, `jit` and
    `vmap`. An SIR that is m dB under a threshold counts as sigmoid(m / temperature_db) of a
    conflict. As the temperature falls, the mean over keys tends to the algorithm's own.

    The drop is that of `draw_drop(key, scenario)`, or made from `gains`. The order is the hard
    algorithm's unless given, and no gradient passes through it.

    >>> import jax
    >>> cell, key = Scenario(cellular=2, pairs=6, channels=2), jax.random.key(0)
    >>> slope = jax.grad(lambda settings: soft_capacity(key, cell, settings))(Settings())
    >>> slope.delta_d_db.shape
    ()
    """
    trial = make_trial(key, scenario, settings or Settings(), allocator, gains)
    return soft_outcome(trial, {}, _width("temperature_db", temperature_db), order)[CAPACITY]


def perturbed_capacity(
    key: PRNGKeyArray,
    scenario: Scenario,
    settings: Settings | None = None,
    allocator: str = "hypergraph",
    *,
    sigma_db: ArrayLike = 2.0,
    gains: ArrayLike | None = None,
    samples: int = 3,
) -> Float[Array, ""]:
    """One drop's hard capacity, averaged over Gaussian noise on the thresholds and powers.

    Its gradient is an unbiased estimate of the smoothed capacity's, the order's part included,
    for any built-in allocator and settings. It is noisy: average it over hundreds of keys.
    """
    trial = make_trial(key, scenario, settings or Settings(), allocator, gains)
    options = as_dict(trial.scenario, trial.settings)
    parameters = {name: options[name] for name in DEFAULT_BOUNDS}
    samples = check_count("samples", samples, 1, 10_000)
    return perturbed_outcome(trial, parameters, _width("sigma_db", sigma_db), samples)[CAPACITY]
