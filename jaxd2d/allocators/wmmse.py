"""Power control on given channels by WMMSE, the method of Shi, Razaviyayn, Luo and He.

With S the signals and G the couplings at full power, w the weights, p the shares of full power and
F_i the noise and interference at link i, its three updates come to

    y_i = w_i S_i p_i / (F_i (S_i p_i + F_i))
    p_i = min(1, p_i (w_i S_i / F_i)^2 / (y_i S_i + sum over j != i of y_j G_ji)^2)
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import FAIR_FLOOR_RATE, MARGIN, LinkTerms, problem_of, sinr_floors
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import int32, row_sums, weighted_rows
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import materialised
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network
from jaxd2d.radio.rate import log2_1p

ROUNDS, _ROUNDS_A_LOOK = 100, 4
_AT_REST = 1e-4  # further rounds are spared once no share moves by so much of itself
_TINY, _MOST_RATIO = 1e-37, 1e37
_SILENT_SINR = 1e-4  # a link that has been turned down to this is switched off
_FLOOR_MARGIN = MARGIN**10


@kernel
def _shares(
    terms: LinkTerms,
    received: Array,
    channel: Array,
    start: Array,
    floor: Array | None,
    *,
    objective: str,
) -> Float[Array, " links"]:
    snr, shares_channel = terms.snr, channel[:, None] == channel[None, :]
    received = materialised(jnp.where(shares_channel, received, 0))
    coupling = materialised(received.T)

    def full_sinr(share: Array) -> Array:
        """What each link would have if it alone went to full power."""
        return snr / (1 + weighted_rows(coupling, share))

    if floor is not None:  # only those who start on or above theirs are kept there
        floor = jnp.where(start * full_sinr(start) * MARGIN >= floor, floor, 0)

    def keeping_floors(amplitude: Array, wanted: Array, full: Array, floor: Array) -> Array:
        # No link goes lower than it needs, and a channel's links go higher only if all can bear it.
        # Each still moves towards what it wants, so the objective cannot fall.
        needed = jnp.where(floor > 0, jnp.sqrt(floor * _FLOOR_MARGIN / full), 0)
        wanted = materialised(jnp.maximum(wanted, jnp.minimum(needed, amplitude)))
        share = materialised(wanted**2)
        is_harmed = share * full_sinr(share) < jnp.minimum(floor * MARGIN**5, amplitude**2 * full)
        must_wait = (shares_channel & materialised(is_harmed)[:, None]).any(axis=0)
        return jnp.where(must_wait, jnp.minimum(wanted, amplitude), wanted)

    # The state is the amplitude, since a share can sink past what float32 holds and come back.
    least = materialised(jnp.where(start > 0, _TINY, 0).astype(start.dtype))

    def improve(_: Array, amplitude: Array) -> Array:
        share = materialised(amplitude * amplitude)
        noise_and_interference = materialised(1 + weighted_rows(coupling, share))
        signal, weight = snr * share, terms.weight / noise_and_interference
        if objective != "capacity":  # weighted by the slope of the utility at the present rate
            weight /= FAIR_FLOOR_RATE + jnp.log1p(signal / noise_and_interference) / math.log(2)
        y = materialised(weight * (signal / (signal + noise_and_interference)))
        ratio = weight * snr / (y * snr + weighted_rows(received, y) + _TINY)
        wanted = amplitude * jnp.where(ratio < _MOST_RATIO, ratio, _MOST_RATIO)
        wanted = jnp.where(wanted < 1, jnp.where(wanted > least, wanted, least), 1)
        return (
            wanted
            if floor is None
            else keeping_floors(amplitude, wanted, snr / noise_and_interference, floor)
        )

    def utilities(share: Array) -> Array:
        return terms._replace(snr=snr * share).utility(
            weighted_rows(coupling, share), objective, log2_1p
        )

    reach = materialised(snr + weighted_rows(received, jnp.ones_like(snr)))

    def some_rounds(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, rounds, _ = state
        new = lax.fori_loop(int32(0), int32(_ROUNDS_A_LOOK), improve, old)
        # A rising power may come to matter, however low it is. A falling one that is far under the
        # noise at every receiver goes on falling, once the others are at rest.
        is_moving = (jnp.abs(new / old - 1) > _AT_REST / 2) & (
            (new > old) | (new * new * reach > _AT_REST)
        )
        return new, rounds + _ROUNDS_A_LOOK, bitset.is_occupied(bitset.pack(is_moving))

    first = jnp.sqrt(start), int32(0), jnp.bool(True)
    amplitude, _, _ = lax.while_loop(
        lambda state: state[2] & (state[1] < ROUNDS), some_rounds, first
    )
    share = materialised(amplitude * amplitude)
    is_silent = (share * full_sinr(share) < _SILENT_SINR) & (share < start / 2)
    share = jnp.where(is_silent if floor is None else is_silent & (floor == 0), 0, share)
    # Rounds may lose on an objective other than capacity.
    return jnp.where(row_sums(utilities(share) - utilities(start)) >= 0, share, start)


def wmmse(network: Network, settings: Settings, allocation: Allocation) -> Allocation:
    """Sets an allocation's powers, from those it has. Uses the objective, weights and floors."""
    channel, is_served = allocation.channel, (allocation.channel != UNSERVED) & network.is_active
    start = jnp.where(is_served, 1 if allocation.power_share is None else allocation.power_share, 0)
    problem = problem_of(network.in_use(channel), settings)
    share = _shares(
        problem.terms,
        problem.received,
        channel,
        start.astype(network.power_mw.dtype),
        sinr_floors(network, settings) if settings.has_floor else None,
        objective=settings.objective,
    )
    return allocation._replace(power_share=share, upper_bound=None)
