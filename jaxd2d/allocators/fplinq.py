"""FPLinQ, Shen and Yu's fractional-programming scheduler, applied channel by channel.

With S the signals, G the couplings, w the weights and x in [0, 1] the relaxed schedule, it repeats

    z_i = S_i x_i / (I_i + noise),  where I_i = sum over j != i of G_ij x_j
    y_i = sqrt(w_i (1 + z_i) S_i x_i) / (S_i x_i + I_i + noise)
    x_i = min(1, (a_i / b_i)^2),  where a_i = y_i sqrt(w_i (1 + z_i) S_i), b_i = sum of y_j^2 G_ji

and schedules the links whose term 2 a_i sqrt(x_i) - b_i x_i is larger at x_i = 1 than at 0.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import Problem, problem_of
from jaxd2d.kernels.arrays import indices, int32, weighted_rows
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import apart
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network
from jaxd2d.radio.rate import log2_1p

_TINY = 1e-37


def _chosen(problem: Problem, is_waiting: Array, rounds: Array, is_fair: bool) -> Array:
    """Which of the waiting links one channel takes."""
    link, snr, weight = indices(len(problem.snr)), problem.snr, problem.weight

    def sinr_at_full_power(x: Array) -> tuple[Array, Array]:
        noise_and_interference = 1 + weighted_rows(problem.coupling, x)
        return snr / noise_and_interference, noise_and_interference

    def improve(_: Array, log_x: Array) -> Array:
        # The updates above, simplified so that no product of powers can overflow. An x can sink
        # far below what float32 holds and still come back, hence its logarithm.
        x = apart(jnp.exp(log_x))
        full, noise_and_interference = sinr_at_full_power(x)
        y_squared = apart(weight * full * x / (snr * x + noise_and_interference))
        b = y_squared * snr + weighted_rows(problem.received, y_squared)
        step = 2 * (jnp.log(weight * full) - jnp.log(jnp.maximum(b, _TINY)))
        return jnp.minimum(log_x + step, 0)

    def relax(is_candidate: Array) -> Array:
        start = jnp.where(is_candidate, 0, -jnp.inf).astype(snr.dtype)
        return lax.fori_loop(int32(0), rounds, improve, start)

    log_x = relax(is_waiting)
    x = apart(jnp.exp(log_x))
    if is_fair:  # beside a strong UE a weak one has next to no SINR, whatever its weight
        merit = weight * log2_1p(sinr_at_full_power(jnp.where(problem.is_cellular, 0, x))[0])
    else:
        merit = jnp.log(weight * sinr_at_full_power(x)[0]) + log_x
    kept = jnp.argmax(jnp.where(problem.is_cellular & is_waiting, merit, -jnp.inf))
    is_candidate = is_waiting & (~problem.is_cellular | (link == kept))
    return jnp.exp(relax(is_candidate)) > 1 / 4  # that is, 2 a > b


@kernel
def _schedule(problem: Problem, rounds: Array, *, is_fair: bool) -> Array:
    link = indices(len(problem.weight))

    def fill(k: Array, channel: Array) -> Array:
        is_waiting = (channel == UNSERVED) & (link < problem.links)
        return jnp.where(_chosen(problem.on(k), is_waiting, rounds, is_fair), k, channel)

    return lax.fori_loop(int32(0), problem.useful_channels, fill, jnp.full_like(link, UNSERVED))


def fplinq(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Uses the weights and its rounds. A channel keeps the UE of best weighted, relaxed SINR."""
    problem, rounds = (
        problem_of(network, settings, keeps_floors=False),
        int32(settings.fplinq_rounds),
    )
    has_window = vars(settings).get("fairness_window") is not None
    is_fair = has_window and isinstance(settings.link_weights, Array)  # as an episode sets them
    return Allocation(_schedule(problem, rounds, is_fair=is_fair))
