"""The metrics that every result has. docs/results.md defines them.

They differ from a user's in two ways. They take padded drops, so that many sizes share a program.
And NaN from one of them means that it does not apply, as a cellular rate does not at N = 0.
A sum over the links of several cells is given for one cell, as their mean.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxd2d.allocators.objective import objective_of, sinr_floors
from jaxd2d.hypergraph.thresholds import eta_of
from jaxd2d.kernels.arrays import at, row_sums, sums_in_order
from jaxd2d.kernels.bitset import largest_power
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.sim.metric import RATE_UNIT, Metric
from jaxd2d.sim.scored import NO_BOUND, Scored

BUILT_IN: dict[str, Metric] = {}
# In an episode these are taken of the links' mean rates. The others are means over the slots.
OF_MEAN_RATES = "capacity", "jain_index"
FOR_A_CELL: set[str] = set()  # the others cover all the links


def _metric(
    long_name: str, unit: str = "1", takes_settings: bool = False, for_a_cell: bool = False
) -> Callable[..., Any]:
    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        name = function.__name__
        words = {"name": name, "unit": unit, "long_name": long_name}
        BUILT_IN[name] = Metric(function, **words, takes_settings=takes_settings)
        if for_a_cell:
            FOR_A_CELL.add(name)
        return function

    return add


class _Sums(NamedTuple):
    """Sums over a drop's links."""

    rate: Array
    squared_rate: Array  # of the rates times `_scale`
    cellular_rate: Array
    d2d_rate: Array
    cellular_served: Array
    d2d_served: Array
    cellular_share: Array  # of `_unit_mw`
    d2d_share: Array


def _scale(rate: Array) -> Array:
    """A power of two, which changes no digit, that keeps the squares of tiny rates in float32."""
    return jnp.where(largest_power(rate) < 2.0**-40, 2.0**90, 1)


def _full_mw(drop: Drop) -> Array:
    assert drop.full_power_mw is not None
    return drop.full_power_mw


def _unit_mw(drop: Drop) -> tuple[Array, Array]:
    """The full power of the first link, a UE, and of the last, a pair."""
    return _full_mw(drop)[0], at(_full_mw(drop), drop.links - 1)


def _sums(drop: Drop, allocation: Scored) -> _Sums:
    """Added up in one pass, and kept with the allocation for the other metrics."""
    if "sums" not in (kept := vars(allocation)):
        rate, kinds = allocation.rate, (drop.is_cellular, ~drop.is_cellular)
        # Without an open loop this ratio is exactly 1, so links at full power add up exactly.
        share = allocation.power_share * (_full_mw(drop) / drop.by_kind(*_unit_mw(drop)))
        terms = rate, allocation.is_sending, share
        by_kind = (jnp.where(kind, each, 0).astype(rate.dtype) for each in terms for kind in kinds)
        kept["sums"] = _Sums(*sums_in_order([rate, (rate * _scale(rate)) ** 2, *by_kind]))
    sums: _Sums = kept["sums"]
    return sums


def _pairs(drop: Drop) -> Array:
    return jnp.asarray(drop.links - drop.cellular)


def _mean(total: Array, count: Array) -> Array:
    return jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.nan)


@_metric("Capacity", RATE_UNIT, for_a_cell=True)
def capacity(drop: Drop, allocation: Scored) -> Array:
    return _sums(drop, allocation).rate / drop.cells


@_metric("Mean cellular rate", RATE_UNIT)
def cellular_rate(drop: Drop, allocation: Scored) -> Array:
    return _mean(_sums(drop, allocation).cellular_rate, drop.cellular)


@_metric("Mean D2D rate", RATE_UNIT)
def d2d_rate(drop: Drop, allocation: Scored) -> Array:
    return _mean(_sums(drop, allocation).d2d_rate, _pairs(drop))


@_metric("Unserved cellular UEs", for_a_cell=True)
def cellular_outage(drop: Drop, allocation: Scored) -> Array:
    return (jnp.asarray(drop.cellular) - _sums(drop, allocation).cellular_served) / drop.cells


@_metric("Unserved D2D pairs", for_a_cell=True)
def d2d_outage(drop: Drop, allocation: Scored) -> Array:
    return (_pairs(drop) - _sums(drop, allocation).d2d_served) / drop.cells


@_metric("Jain's index")
def jain_index(drop: Drop, allocation: Scored) -> Array:
    total, squares = _sums(drop, allocation)[:2]
    total, below = total * _scale(allocation.rate), drop.links * squares
    return jnp.where(drop.links > 0, total**2 / jnp.where(below > 0, below, 1), jnp.nan)


@_metric("Share of served links under η", takes_settings=True)
def share_under_eta(drop: Drop, allocation: Scored, settings: Settings) -> Array:
    is_under = allocation.signal_mw < eta_of(drop, settings) * allocation.interference_mw
    sums = _sums(drop, allocation)
    served = sums.cellular_served + sums.d2d_served
    return (allocation.is_sending & is_under).sum(dtype=served.dtype) / jnp.maximum(served, 1)


@_metric("M(H)")
def monodegree_bound(drop: Drop, allocation: Scored) -> Any:
    return allocation.monodegree_bound


@_metric("Upper bound on the objective", for_a_cell=True)
def upper_bound(drop: Drop, allocation: Scored) -> Any:
    return allocation.upper_bound


@_metric("Objective's gap to that bound", "%", takes_settings=True)
def bound_gap(drop: Drop, allocation: Scored, settings: Settings) -> Any:
    bound: Any = allocation.upper_bound
    if bound is NO_BOUND:
        return jnp.nan
    objective = objective_of(drop, settings, allocation.rate) / drop.cells
    return 100 * (bound - objective) / jnp.where(bound > 0, bound, 1)


@_metric("Mean cellular transmit power", "mW")
def cellular_tx_power(drop: Drop, allocation: Scored) -> Array:
    return _unit_mw(drop)[0] * _mean(_sums(drop, allocation).cellular_share, drop.cellular)


@_metric("Mean D2D transmit power", "mW")
def d2d_tx_power(drop: Drop, allocation: Scored) -> Array:
    return _unit_mw(drop)[1] * _mean(_sums(drop, allocation).d2d_share, _pairs(drop))


@_metric("Share of served links under their floor", takes_settings=True)
def share_under_floor(drop: Drop, allocation: Scored, settings: Settings) -> Any:
    if not settings.has_floor:
        return jnp.nan
    floor = sinr_floors(drop, settings)
    is_judged = allocation.is_sending & (floor > 0)
    under, judged = (row_sums(each) for each in (is_judged & (allocation.sinr < floor), is_judged))
    return under / jnp.maximum(judged, 1)
