"""What is measured on each drop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.objective import objective_of, sinr_floors
from jaxd2d.backend.arrays import int32, sums_in_order
from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.hypergraph.conflicts import victims_of
from jaxd2d.radio.drop import UNSERVED, Drop, Size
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
    # New metrics go last, where stored totals can be filled up.
    "upper_bound": Metric("Upper bound on the objective", "1"),
    "bound_gap": Metric("Objective's gap to that bound", "%"),
    "cellular_tx_power": Metric("Mean cellular transmit power", "mW"),
    "d2d_tx_power": Metric("Mean D2D transmit power", "mW"),
    "share_under_floor": Metric("Share of served links under their floor", "1"),
}
# A mean power is tallied as the full powers that are held back. Without power control that is the
# outage, so totals that are older than these metrics can be completed exactly.
TALLIED_AS = {"cellular_tx_power": "cellular_outage", "d2d_tx_power": "d2d_outage"}


def power_line(name: str, scenario: Scenario, size: Size) -> tuple[Any, Any]:
    """A mean power in mW is the first of these, plus the second times what is tallied."""
    is_cellular = name == "cellular_tx_power"
    full_mw = 10 ** ((scenario.cellular_power_dbm if is_cellular else scenario.d2d_power_dbm) / 10)
    links = size.cellular if is_cellular else size.pairs
    return full_mw, -full_mw / (links + (links == 0))


def in_milliwatts(values: Any, scenario: Scenario, size: Size) -> Any:
    """`[..., metric]` as `measure` gave them, with the mean powers as they are reported."""
    for name in TALLIED_AS:
        full_mw, slope_mw = power_line(name, scenario, size)
        is_power = np.broadcast_to([name == each for each in METRICS], values.shape)
        values = jnp.where(is_power, (full_mw + slope_mw * values).astype(values.dtype), values)
    return values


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


def measure(
    drop: Drop, settings: Settings, allocation: Allocation
) -> tuple[Float[Array, " metrics"], Float[Array, " links"]]:
    """The METRICS of one allocation, 0 where there is nothing to average, and each link's rate."""
    return _measure(drop.in_use(allocation.channel, allocation.power_share), settings, allocation)


@kernel
def _measure(drop: Drop, settings: Settings, allocation: Allocation) -> tuple[Array, Array]:
    is_served = allocation.is_sending & drop.is_present
    is_pair = drop.is_present & ~drop.is_cellular
    others_mw = interference_mw(drop, allocation.channel)
    sinr = drop.signal_mw / (drop.noise_mw + others_mw)
    rate = jnp.where(is_served, shannon_rate(sinr), 0)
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

    held_back, under_floor = (cellular_out, d2d_out), 0 * under
    if allocation.power_share is not None:
        spare = 1 - jnp.where(is_served, allocation.power_share, 0)
        held_back = tuple(sums_in_order(jnp.stack([spare * drop.is_cellular, spare * is_pair])))
    if settings.has_floor:
        under_floor = sums_in_order(int32(is_served & (sinr < sinr_floors(drop, settings))))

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
        *held_back,
        ratio(under_floor, drop.links - cellular_out - d2d_out),
    )
    return jnp.array(values, jnp.float32), rate.astype(jnp.float32)


def breaks_constraints(drop: Drop, allocation: Allocation) -> Array:
    """Whether a channel does not exist or has two cellular UEs, or a power is out of range."""
    channel, share = allocation.channel, allocation.power_share
    cellular = jnp.where(drop.is_cellular, channel, UNSERVED)
    is_shared = (cellular[:, None] == cellular[None, :]).sum(axis=1) > 1
    is_unknown = (channel < UNSERVED) | (channel >= drop.channels)
    is_out_of_range = False if share is None else ~((share >= 0) & (share <= 1))
    return jnp.any(is_unknown | is_out_of_range | (is_shared & (cellular != UNSERVED)))
