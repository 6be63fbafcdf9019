"""The two differentiable capacities that users build on."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators.table import Choice, allocator_of, check_fit
from jaxd2d.errors import InputError
from jaxd2d.hypergraph.thresholds import unless_diverged
from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario, check_layout, check_motion
from jaxd2d.options.settings import OFFSETS, SLOPES, THRESHOLDS, Settings, runs_of
from jaxd2d.options.spec import check_count, check_number, is_traced
from jaxd2d.radio.faults import check_drawn, nan_if_faulty
from jaxd2d.radio.source import PaddedSource
from jaxd2d.readers.given_drop import checked_gains
from jaxd2d.sim.one_drop import has_traced_weights
from jaxd2d.sim.plugin_kinds import ALLOCATOR, checking, with_traced_stages
from jaxd2d.sim.step import Model, State, first_slot, model_of
from jaxd2d.tuning.coordinates import Coordinates, mean_snrs_db
from jaxd2d.tuning.outcomes import CAPACITY, READ_BY_SOFT, perturbed_outcome, soft_outcome
from jaxd2d.tuning.parameters import P0, POWERS

_USUAL_LOSS_DB = 100  # of an uplink


def _width(name: str, value: ArrayLike) -> ArrayLike:
    return value if is_traced(value) else check_number(name, value, 1e-4, 100)


@jax.custom_jvp
def _only_derivatives(value: Array) -> Array:
    """0, with the derivatives of `value`. Under jit, that costs nothing unless they are used."""
    return jnp.zeros_like(value)


@_only_derivatives.defjvp
def _only_derivatives_jvp(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return _only_derivatives(*values), changes[0]


def _trial(
    key: PRNGKeyArray,
    scenario: Scenario,
    settings: Settings,
    allocator: Choice,
    gains: ArrayLike | None,
) -> tuple[Model[PaddedSource], State]:
    """A model and its first slot under a user's own transformations, on drawn or given gains."""
    record, links = allocator_of(allocator), scenario.links // runs_of(scenario.cells, settings)
    check_fit([record], scenario.links, settings, scenario.cells, scenario.slots)
    check_motion(scenario, has_gains=gains is not None)
    if record.on_host and record.needs_host(links):
        raise InputError(
            f"For a gradient, {record.name} takes at most {record.on_host.past_links} links, and "
            f"this has {links}. Use the allocator search."
        )
    if callable(allocator):
        record = dataclasses.replace(record, function=checking(ALLOCATOR, allocator, record.name))
    if gains is None:
        check_layout(scenario)
        traced, given = with_traced_stages(scenario), None
    elif scenario.csi != "perfect":
        raise InputError(f"csi {scenario.csi} has to be drawn, so it does not go with gains.")
    else:
        traced, given = scenario, checked_gains(gains, scenario)
    model = model_of(
        traced,
        settings,
        [record],
        is_drawn=gains is None,
        is_differentiable=has_traced_weights(traced, scenario),
        also_read=READ_BY_SOFT,
    )
    if model.slots is not None:  # a loop of known length, which a gradient can go back through
        model = dataclasses.replace(model, slots=scenario.slots)
    state = first_slot(model.source, key, given)
    check_drawn((radio := state.radio).fault, scenario)
    # Gains are drawn in float32. With 64-bit types on, all that follows them is in float64.
    drawn = jax.tree.map(lambda gain: gain.astype(float), nan_if_faulty(radio.gains, radio.fault))
    return model, state._replace(radio=radio._replace(gains=drawn))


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
    """A differentiable approximation of one drop's capacity under Algorithm I or II.

    The algorithms compare an SIR with a threshold, which gives no gradient. Here, with both in dB
    and a temperature T, the comparison counts as part of a conflict:

        conflict = sigmoid((threshold - SIR) / T)

    Links then take fractions of channels, and a rate is the expectation over each interferer being
    present with the probability that those fractions give. As T falls, the mean over keys tends to
    the algorithm's own capacity, and the gradient gets noisier. docs/tuning.md gives each step.

    It is differentiable in the four thresholds, their slopes and offsets, the two transmit powers,
    and an open loop's P0 and α. It works under `grad`, `jit` and `vmap`. The gradient in a
    `Settings` covers the slopes and offsets that you gave it, even as 0, and holds None for the
    others.

    Args:
        key: A JAX random key. The drop is that of `draw_drop(key, scenario)`.
        scenario: The cell, with its transmit powers in dBm.
        settings: The thresholds, with any slopes and offsets. By default, `Settings()`.
        allocator: "hypergraph" or "graph".
        temperature_db: T, in dB, from 0.0001 to 100.
        gains: Linear power gains to use in place of drawn ones: `[rx, tx]` or `[channel, rx, tx]`.
        order: `[links]`, the order in which links are coloured. By default, the algorithm's own.
            No gradient passes through it.

    Returns:
        A scalar, in bit/s/Hz.

    Raises:
        InputError: Under power control, with the best colour or several slots, or for "hypergraph"
            with Q over 2, or with Q = 2 and the strong rule. `perturbed_capacity` covers those.

    Example:
        The gradient is a `Settings` of derivatives, in bit/s/Hz per dB.

        >>> import jax
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> def capacity(settings):
        ...     return jaxd2d.soft_capacity(jax.random.key(0), cell, settings, "graph")
        >>> slope = jax.jit(jax.grad(capacity))(jaxd2d.Settings())
        >>> slope.delta_d_db.shape
        ()
    """
    settings = settings or Settings()
    model, state = _trial(key, scenario, settings, allocator, gains)
    value = soft_outcome(
        model, state, None, {}, _width("temperature_db", temperature_db), order=order
    )
    return unless_diverged(settings, value[CAPACITY], jnp.nan)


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
    """One drop's capacity, made differentiable by Gaussian noise on the thresholds and powers.

    Let θ be the four thresholds in dB and the two transmit powers in dBm, C(θ) the capacity that
    the allocator really reaches, and z a vector of standard normal numbers. The value and the
    gradient are estimates, from `samples` draws of z, of

        F(θ) = E[C(θ + σ z)]
        ∇F(θ) = E[(C(θ + σ z) - C(θ)) z] / σ

    The gradient is unbiased for F, and includes the effect of changes in the colouring order. It is
    noisy, so average it over hundreds of keys. It works under `grad`, `jit` and `vmap`. Under an
    open loop, θ also holds P0 and α, whose noise is σ / 100 dB. With several slots, C is the
    mean over the episode.

    It is differentiable in the slopes and the offsets too. Their derivatives are estimated in the
    same way, from further runs in which they alone get noise: σ on each offset, and σ / 10 dB on
    each slope. The offsets may be computed from the drop, by a network for example. The gradient
    in a `Settings` covers those that you gave it, even as 0, and holds None for the others.

    Args:
        key: A JAX random key. The drop is that of `draw_drop(key, scenario)`.
        scenario: The cell, with its transmit powers in dBm.
        settings: Any settings. By default, `Settings()`.
        allocator: The name of any built-in allocator; "optimal" only up to 16 links.
        sigma_db: σ, the standard deviation of the noise, in dB, from 0.0001 to 100.
        gains: Linear power gains to use in place of drawn ones: `[rx, tx]` or `[channel, rx, tx]`.
        samples: How many z to draw. The allocator runs once for each, and once more for C(θ).

    Returns:
        A scalar, in bit/s/Hz.

    Example:
        The gradient is a `Settings` of derivatives, in bit/s/Hz per dB.

        >>> import jax
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> def capacity(settings):
        ...     return jaxd2d.perturbed_capacity(jax.random.key(0), cell, settings, "graph")
        >>> slope = jax.jit(jax.grad(capacity))(jaxd2d.Settings())
        >>> slope.delta_d_db.shape
        ()

    References:
        R. J. Williams, "Simple statistical gradient-following algorithms for connectionist
        reinforcement learning", Machine Learning 8, 229–256, 1992.

        Q. Berthet, M. Blondel, O. Teboul, M. Cuturi, J.-P. Vert and F. Bach, "Learning with
        Differentiable Perturbed Optimizers", NeurIPS, 2020. arXiv:2002.08676.
    """
    settings = settings or Settings()
    model, state = _trial(key, scenario, settings, allocator, gains)
    options = as_dict(scenario, settings)
    samples, sigma_db = check_count("samples", samples, 1, 10_000), _width("sigma_db", sigma_db)

    open_loop = (P0, "open_loop_alpha") if scenario.is_open_loop else ()
    by_kind = {name: options[name] for name in (*THRESHOLDS, *POWERS, *open_loop)}
    most_db: dict[str, ArrayLike] = {"open_loop_alpha": sigma_db / _USUAL_LOSS_DB}
    outcome = functools.partial(
        perturbed_outcome, model, state, None, samples=samples, most_db=most_db
    )
    # Only what is traced can be differentiated. The value does not depend on which those are.
    by_link = {
        name: jnp.asarray(options[name], float)
        for name in (*SLOPES, OFFSETS)
        if any(map(is_traced, jax.tree.leaves(options[name])))
    }
    if not by_link:
        return outcome(by_kind, sigma_db)[CAPACITY]
    # A slope turns its thresholds about the mean SNR, and also shifts them as a whole. That part of
    # its derivative is taken from theirs, so that the errors cancel along the valley between them.
    coordinates = Coordinates.about(
        lax.stop_gradient(mean_snrs_db(model.source.links(state.radio))), by_link
    )
    shifted = coordinates.shifted(by_kind, jax.tree.map(_only_derivatives, by_link))
    point = coordinates.point(by_kind | by_link)
    point |= lax.stop_gradient({name: point[name] for name in by_kind})
    turned = outcome(point, sigma_db, coordinates, still=by_kind)
    value = outcome(shifted, sigma_db)
    value = unless_diverged(settings, value[CAPACITY], jnp.nan)
    return value + _only_derivatives(turned[CAPACITY])
