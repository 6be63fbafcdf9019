"""A differentiable relaxation of Algorithms I and II. docs/tuning.md gives the maths."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators.policies import Situation, in_each_cell, policy_of
from jaxd2d.allocators.table import Allocator
from jaxd2d.errors import InputError
from jaxd2d.hypergraph import thresholds
from jaxd2d.kernels.arrays import indices, off_diagonal
from jaxd2d.kernels.meshes import on_mesh_of, varying_like
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.radio.faults import is_concrete
from jaxd2d.radio.network import Network
from jaxd2d.radio.randomness import Stream, key_words, uniforms
from jaxd2d.radio.rate import link_rate, power_ratio
from jaxd2d.radio.shape import places_in_cells

_DB_PER_NEPER = 10 / math.log(10)
_FLOOR = 1e-18  # keeps logarithms and their slopes finite at zero gain, in float32 too
_QUADRATURE_POINTS, _QUADRATURE_ERROR = 32, 1e-4
_LEAST_MW = 1e-37


def has_relaxation(allocator: str, settings: Settings) -> bool:
    """Whether `soft_service` covers this allocator under these settings."""
    is_covered = settings.q == 1 or (settings.q == 2 and settings.rule == "weak")
    return allocator == "graph" or (allocator == "hypergraph" and is_covered)


def _shares_of_signal(power_mw: Array) -> Array:
    """Each power over its receiver's signal, in a way whose slope cannot overflow."""
    unit_mw = lax.stop_gradient(jnp.maximum(jnp.diagonal(power_mw), _LEAST_MW))
    power = jnp.minimum(power_mw * (1 / unit_mw)[:, None], 1e25)
    level = jnp.log(jnp.maximum(power, 1e-25))
    ratio = jnp.exp(jnp.clip(level - jnp.diagonal(level)[:, None], -40, 40))
    return jnp.where(power > 1e-25, ratio, 0)


def _under(sir_limit_db: Array, share: Array, temperature_db: ArrayLike) -> Array:
    """How far an interference of `share` times the signal counts as putting SIR under a limit."""
    return jax.nn.sigmoid((sir_limit_db + _DB_PER_NEPER * jnp.log(share + _FLOOR)) / temperature_db)


def _soft_channels(
    key: PRNGKeyArray,
    network: Network,
    settings: Settings,
    allocator: str,
    order: Array,
    temperature_db: ArrayLike,
) -> Float[Array, "links channels"]:
    """How much of each link is on each channel; a row sums to how much it is served."""
    link, k = indices(network.shape.links), indices(network.shape.channels)
    is_other = link[:, None] != link[None, :]
    share = _shares_of_signal(network.power_mw)
    delta_db, eta_db = thresholds.delta_db(network, settings), thresholds.eta_db(network, settings)

    is_harmless = 1 - _under(delta_db[:, None], share, temperature_db)
    if allocator == "hypergraph" and settings.q == 1:
        is_harmless = jnp.minimum(is_harmless, 1 - _under(eta_db[:, None], share, temperature_db))
    are_rivals = network.is_cellular[:, None] & network.is_cellular[None, :]
    are_rivals &= network.cell[:, None] == network.cell[None, :]
    no_edge = jnp.where(are_rivals | ~is_other, 0, is_harmless * is_harmless.T)

    def hyperedges_with(x: Array) -> Array:
        """[a, b]: how much {x, a, b} is a hyperedge with x or a as its victim."""
        at_x, is_free = share[x], no_edge[x]
        x_broken = (
            _under(eta_db[x], at_x[:, None] + at_x[None, :], temperature_db) * is_free[None, :]
        )
        a_broken = _under(eta_db[:, None], share[:, x, None] + share, temperature_db) * no_edge
        return is_free[:, None] * (x_broken * is_other / 2 + a_broken)

    @jax.checkpoint
    def colour_next(on_channel: Array, x: Array) -> tuple[Array, None]:
        # The expected number of sets that x would complete on each channel.
        clashes = ((1 - no_edge[x])[:, None] * on_channel).sum(0)
        if allocator == "hypergraph" and settings.q != 1:
            clashes += (
                on_channel * jnp.matmul(hyperedges_with(x), on_channel, precision="highest")
            ).sum(0)
        is_open = jnp.where(k < network.channels, jnp.maximum(1 - clashes, 0), 0)
        # x goes through the channels in a random order and takes what is open until it is whole.
        # With hard masks that is a uniform choice. A Gumbel softmax would be too, but its
        # gradients explode as it sharpens, and take the wrong sign while it is blunt.
        priority, _ = uniforms(key_words(key), Stream.SOFT_COLOUR, x, k)
        is_ahead = jnp.where(
            priority[None, :] == priority[:, None],
            k[None, :] < k[:, None],
            priority[None, :] > priority[:, None],
        )
        wanted = jnp.maximum(1 - jnp.where(is_ahead, is_open[None, :], 0).sum(1), 0)
        choice = jnp.minimum(is_open, wanted)
        updated = jnp.where((link == x)[:, None], choice[None, :], on_channel)
        return updated.astype(on_channel.dtype), None

    mixed_in = key, no_edge, eta_db, order
    with on_mesh_of(mixed_in):
        nothing = varying_like(jnp.zeros((len(link), len(k)), share.dtype), mixed_in)
        return lax.scan(colour_next, nothing, order)[0]


def _soft_channels_by_cell(
    key: PRNGKeyArray,
    network: Network,
    settings: Settings,
    allocator: str,
    order: Array,
    temperature_db: ArrayLike,
) -> Float[Array, "links channels"]:
    """The same where each cell colours its own links, in the order that they have in `order`."""
    size = network.size
    cell, index = (
        place[order] for place in places_in_cells(size, network.cells, network.shape.links)
    )
    orders = index[jnp.argsort(cell, stable=True, dtype=jnp.int32)].reshape(network.cells, -1)

    def in_cell(now: Situation, order: Array) -> Array:
        alone = Network.of(now.network.as_drop(size.of_cell(network.cells)))
        shares = _soft_channels(now.key, alone, now.settings, allocator, order, temperature_db)
        return jnp.pad(shares, [(0, now.links.shape.links - len(shares)), (0, 0)])

    on_channel = in_each_cell(in_cell, Situation(key, network, settings), orders)
    return jax.vmap(network.membership.joined, 2, 1)(on_channel)


def _expected_rates(network: Network, shares_channel: Float[Array, "rx tx"]) -> Array:
    """E[log2(1 + SINR)] if each interferer is present by its own chance.

    Putting the chances into the interference instead would let a sliver of one strong interferer
    ruin a link. Frullani's integral turns the expectation into a product:
    ln(1 + S / (1 + I)) = integral over z > 0 of (1 - exp(-z S)) exp(-z) exp(-z I) / z.

    The integral's range grows with the SNR, and its points would thin out. So a noise far under
    every power is raised. That matters only when no interferer is present, which is worked out
    apart.
    """
    weakest_mw = jnp.where(network.power_mw > 0, network.power_mw, jnp.inf).min(axis=1)
    raised_mw = jnp.maximum(
        jnp.where(weakest_mw < jnp.inf, _QUADRATURE_ERROR * weakest_mw, 0),
        1e-30 * network.power_mw.max(axis=1),
    )
    noise_mw = jnp.where(
        raised_mw > network.noise_mw, lax.stop_gradient(raised_mw), network.noise_mw
    )
    signal_mw, has_path = network.signal_mw, network.power_mw > 0
    alone = jnp.exp(jnp.log1p(-shares_channel * has_path * (1 - 1e-6)).sum(1))
    lost = link_rate(signal_mw, jnp.broadcast_to(network.noise_mw, noise_mw.shape))
    lost -= link_rate(signal_mw, noise_mw)
    power = power_ratio(
        network.power_mw, jnp.broadcast_to(noise_mw[:, None], network.power_mw.shape)
    )
    return _integrated_rates(power, shares_channel) + jnp.where(
        noise_mw > network.noise_mw, alone * lost, 0
    )


def _integrated_rates(power: Float[Array, "rx tx"], shares_channel: Array) -> Array:
    """Frullani's integral by the trapezium rule in log z, for powers in units of the noise."""
    snr = jnp.diagonal(power)
    first, last = jnp.log(_QUADRATURE_ERROR / (1 + snr)), math.log(20)
    step = (last - first) / (_QUADRATURE_POINTS - 1)
    z = jnp.exp(
        first[:, None] + step[:, None] * jnp.arange(_QUADRATURE_POINTS, dtype=snr.dtype)[None, :]
    )
    harm = -jnp.expm1(-z[:, None, :] * power[:, :, None]) * shares_channel[:, :, None]
    spared = jnp.exp(jnp.log1p(-harm * (1 - 1e-6)).sum(1))
    return step * (-jnp.expm1(-z * snr[:, None]) * jnp.exp(-z) * spared).sum(1) / math.log(2)


def _check_order(order: ArrayLike, links: int) -> None:
    is_sound = jnp.shape(jnp.asarray(order)) == (links,)
    if not is_sound or (is_concrete(order) and sorted(np.asarray(order)) != list(range(links))):
        raise InputError(f"order must hold each of 0 to {links - 1} once.")


def soft_service(
    key: PRNGKeyArray,
    network: Network,
    settings: Settings,
    allocator: Allocator,
    temperature_db: ArrayLike,
    order: Int[Array, " links"] | None = None,
) -> tuple[Float[Array, " links"], Float[Array, " links"]]:
    """How much each link is served, and its rate when it is."""
    if allocator.is_plugin or not has_relaxation(allocator.name, settings):
        raise InputError(
            "The soft capacity covers graph, and hypergraph up to q = 2 under the weak rule. "
            "Use the perturbed gradient for the rest."
        )
    if settings.power_control != "none":
        raise InputError("The soft capacity has no power_control. Use the perturbed gradient.")
    if settings.colour_choice != "random":
        raise InputError(
            "The soft capacity takes no colour_choice but random. Use the perturbed gradient."
        )
    if not network.shape.links:
        return (jnp.zeros(0, network.power_mw.dtype),) * 2
    if order is None:
        policy = policy_of(allocator, settings, network.shape)
        order = policy.decide(Situation(key, *lax.stop_gradient((network, settings))), None)[
            0
        ].order
    else:
        _check_order(order, network.shape.links)
    known = network.as_known()
    coloured = _soft_channels_by_cell if runs_of(network.cells, settings) > 1 else _soft_channels
    on_channel = coloured(key, known, settings, allocator.name, jnp.asarray(order), temperature_db)
    served, is_other = on_channel.sum(1), off_diagonal(network.shape.links)
    if network.channel_power_mw is None:
        together = jnp.matmul(on_channel, on_channel.T, precision="highest") / (
            served[:, None] + 1e-6
        )
        return served, _expected_rates(network, jnp.where(is_other, together, 0))

    @jax.checkpoint
    def rates_on(channel: tuple[Array, Array]) -> Array:
        power_mw, present = channel
        there = dataclasses.replace(network, power_mw=power_mw)
        return present * _expected_rates(there, jnp.where(is_other, present[None, :], 0))

    rates = lax.map(rates_on, (network.channel_power_mw, on_channel.T))
    return served, rates.sum(0) / (served + 1e-6)
