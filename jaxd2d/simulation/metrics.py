"""What is measured on each drop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.objective import objective_of
from jaxd2d.backend.arrays import sums_in_order
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Settings
from jaxd2d.hypergraph.conflicts import victims_of
from jaxd2d.radio.drop import UNSERVED, Drop
from jaxd2d.radio.rates import interference_mw, shannon_rate
from jaxd2d.simulation.tally import QUANTUM

RATE_UNIT = "bit/s/Hz"


class Metric(NamedTuple):
    """How a per-drop value is labelled."""

    long_name: str
    units: str


METRICS = {
    "capacity": Metric("Capacity", RATE_UNIT),
    "cellular_rate": Metric("Mean cellular rate", RATE_UNIT),
    "d2d_rate": Metric("Mean D2D rate", RATE_UNIT),
    "cellular_outage": Metric("Unserved cellular UEs", "1"),
    "d2d_outage": Metric("Unserved D2D pairs", "1"),
    "jain_index": Metric("Jain's index", "1"),
    "share_under_eta": Metric("Share of served links under η", "1"),
    "monodegree_bound": Metric("M(H)", "1"),
    # New metrics go last, where stored totals can be filled up with zeros.
    "upper_bound": Metric("Upper bound on the objective", "1"),
    "bound_gap": Metric("Objective's gap to that bound", "%"),
}


def bound_unit(settings: Settings) -> Any:
    """What `upper_bound` is tallied in: totals have a fixed range, and weights do not."""
    weights = jnp.asarray(1.0 if settings.link_weights is None else settings.link_weights)
    return jnp.max(weights, initial=1e-30) * jnp.maximum(settings.cellular_weight, 1) / 32


def as_tallied(values: Float[Array, "*batch metrics"], settings: Settings) -> Array:
    """`values` with `upper_bound` in its unit, and raised so that it is not rounded down."""
    is_bound = np.broadcast_to([name == "upper_bound" for name in METRICS], values.shape)
    scaled = values / bound_unit(settings) + jnp.where(values > 0, QUANTUM / 2, 0)
    return jnp.where(is_bound, scaled.astype(values.dtype), values)


def bound_gap(drop: Drop, settings: Settings, rate: Array, bound: Array) -> Array:
    """How far the objective of these rates is under a bound, in percent of it."""
    return 100 * (bound - objective_of(drop, settings, rate)) / jnp.where(bound > 0, bound, 1)


@kernel
def measure(
    drop: Drop, settings: Settings, allocation: Allocation
) -> tuple[Float[Array, " metrics"], Float[Array, " links"]]:
    """The METRICS of one allocation, 0 where there is nothing to average, and each link's rate."""
    is_served = (allocation.channel != UNSERVED) & drop.is_present
    is_pair = drop.is_present & ~drop.is_cellular
    others_mw = interference_mw(drop, allocation.channel)
    rate = jnp.where(is_served, shannon_rate(drop.signal_mw / (drop.noise_mw + others_mw)), 0)
    terms = (
        rate,
        rate**2,
        rate * drop.is_cellular,
        rate * is_pair,
        drop.is_cellular & ~is_served,
        is_pair & ~is_served,
        is_served & victims_of(drop, settings).are_broken_by(others_mw),
    )
    total, squares, cellular, d2d, cellular_out, d2d_out, under = sums_in_order(jnp.stack(terms))

    def ratio(above: Array, below: Array) -> Array:
        return above / jnp.where(below > 0, below, 1)

    bound = allocation.upper_bound
    values = (
        total,
        ratio(cellular, drop.cellular),
        ratio(d2d, drop.links - drop.cellular),
        cellular_out,
        d2d_out,
        ratio(total**2, drop.links * squares),
        ratio(under, drop.links - cellular_out - d2d_out),
        0 if allocation.monodegree_bound is None else allocation.monodegree_bound,
        *((0, 0) if bound is None else (bound, bound_gap(drop, settings, rate, bound))),
    )
    return jnp.array(values, jnp.float32), rate.astype(jnp.float32)


def breaks_constraints(drop: Drop, channel: Array) -> Array:
    """Whether a channel does not exist or has two cellular UEs."""
    cellular = jnp.where(drop.is_cellular, channel, UNSERVED)
    is_shared = (cellular[:, None] == cellular[None, :]).sum(axis=1) > 1
    is_unknown = (channel < UNSERVED) | (channel >= drop.channels)
    return jnp.any(is_unknown | (is_shared & (cellular != UNSERVED)))
