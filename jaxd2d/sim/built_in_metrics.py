"""The metrics that every result has. docs/results.md defines them.

They differ from a user's in two ways. They take padded links, so that many sizes share a program.
And NaN from one of them means that it does not apply, as a cellular rate does not at N = 0.
A sum over the links of several cells is given for one cell, as their mean.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxd2d.allocators.allocation import Allocation, Outcome
from jaxd2d.allocators.problem import objective_of, sinr_floors
from jaxd2d.hypergraph.thresholds import eta_of
from jaxd2d.kernels.arrays import at, row_sums, sums_in_order
from jaxd2d.kernels.bitset import largest_power
from jaxd2d.options.settings import FLOORS, OFFSETS, SLOPES, Settings
from jaxd2d.radio.network import Links

RATE_UNIT = "bit/s/Hz"


class _Sums(NamedTuple):
    """Sums over a drop's links."""

    rate: Array
    squared_rate: Array  # of the rates times `_scale`
    cellular_rate: Array
    d2d_rate: Array
    cellular_served: Array
    d2d_served: Array
    cellular_share: Array  # of `unit_mw`
    d2d_share: Array


def _scale(rate: Array) -> Array:
    """A power of two, which changes no digit, that keeps the squares of tiny rates in float32."""
    return jnp.where(largest_power(rate) < 2.0**-40, 2.0**90, 1)


@dataclasses.dataclass
class Service:
    """What the links got, in one slot or on average over an episode."""

    links: Links
    rate: Array
    power_share: Array

    @property
    def pairs(self) -> Array:
        """How many there are in all the cells."""
        return jnp.asarray(self.links.size.pairs)

    @property
    def unit_mw(self) -> tuple[Array, Array]:
        """The full power of the first link, a UE, and of the last, a pair."""
        return self.links.full_power_mw[0], at(self.links.full_power_mw, self.links.links - 1)

    @functools.cached_property
    def sums(self) -> _Sums:
        """Added up in one pass, for all the metrics."""
        links, rate = self.links, self.rate
        # Without an open loop this ratio is exactly 1, so links at full power add up exactly.
        share = self.power_share * (links.full_power_mw / links.by_kind(*self.unit_mw))
        by_kind = (
            jnp.where(is_kind, term, 0).astype(rate.dtype)
            for term in (rate, self.power_share > 0, share)
            for is_kind in (links.is_cellular, ~links.is_cellular)
        )
        return _Sums(*sums_in_order([rate, (rate * _scale(rate)) ** 2, *by_kind]))


@dataclasses.dataclass
class SlotService(Service):
    """What the links got in one slot, and how that came about."""

    allocation: Allocation
    outcome: Outcome
    settings: Settings


class BuiltInMetric(NamedTuple):
    """A function of a `SlotService`, and what the rest must know of it."""

    function: Callable[..., ArrayLike]
    long_name: str
    unit: str
    is_for_a_cell: bool  # the others cover all the links
    # In an episode, it is then given the `Service` over all slots. Others are means over the slots.
    is_of_mean_rates: bool
    options: tuple[str, ...]  # the settings that it reads


BUILT_IN: dict[str, BuiltInMetric] = {}


def _metric(
    long_name: str,
    unit: str = "1",
    *,
    for_a_cell: bool = False,
    of_mean_rates: bool = False,
    options: tuple[str, ...] = (),
) -> Callable[[Callable[..., ArrayLike]], None]:
    def add(function: Callable[..., ArrayLike]) -> None:
        record = BuiltInMetric(function, long_name, unit, for_a_cell, of_mean_rates, options)
        BUILT_IN[function.__name__] = record

    return add


def _mean(total: Array, count: ArrayLike) -> Array:
    return jnp.where(jnp.asarray(count) > 0, total / jnp.maximum(count, 1), jnp.nan)


@_metric("Capacity", RATE_UNIT, for_a_cell=True, of_mean_rates=True)
def capacity(service: Service) -> Array:
    return service.sums.rate / service.links.cells


@_metric("Mean cellular rate", RATE_UNIT)
def cellular_rate(service: Service) -> Array:
    return _mean(service.sums.cellular_rate, service.links.cellular)


@_metric("Mean D2D rate", RATE_UNIT)
def d2d_rate(service: Service) -> Array:
    return _mean(service.sums.d2d_rate, service.pairs)


@_metric("Unserved cellular UEs", for_a_cell=True)
def cellular_outage(service: Service) -> Array:
    unserved = jnp.asarray(service.links.cellular) - service.sums.cellular_served
    return unserved / service.links.cells


@_metric("Unserved D2D pairs", for_a_cell=True)
def d2d_outage(service: Service) -> Array:
    return (service.pairs - service.sums.d2d_served) / service.links.cells


@_metric("Jain's index", of_mean_rates=True)
def jain_index(service: Service) -> Array:
    links, sums = service.links.links, service.sums
    total, below = sums.rate * _scale(service.rate), links * sums.squared_rate
    return jnp.where(links > 0, total**2 / jnp.where(below > 0, below, 1), jnp.nan)


@_metric("Share of served links under η", options=("eta_c_db", "eta_d_db", *SLOPES, OFFSETS))
def share_under_eta(slot: SlotService) -> Array:
    outcome, served = slot.outcome, slot.sums.cellular_served + slot.sums.d2d_served
    is_under = outcome.signal_mw < eta_of(slot.links, slot.settings) * outcome.interference_mw
    return (outcome.is_sending & is_under).sum(dtype=served.dtype) / jnp.maximum(served, 1)


@_metric("M(H)")
def monodegree_bound(slot: SlotService) -> Array:
    return slot.outcome.monodegree_bound


@_metric("Upper bound on the objective", for_a_cell=True)
def upper_bound(slot: SlotService) -> Array:
    return slot.outcome.upper_bound


@_metric("Objective's gap to that bound", "%")
def bound_gap(slot: SlotService) -> ArrayLike:
    if slot.allocation.upper_bound is None:
        return jnp.nan
    # An allocator that gives a bound has read the objective and the weights already.
    objective = objective_of(slot.links, slot.settings, slot.rate) / slot.links.cells
    bound = slot.outcome.upper_bound
    return 100 * (bound - objective) / jnp.where(bound > 0, bound, 1)


@_metric("Mean cellular transmit power", "mW")
def cellular_tx_power(service: Service) -> Array:
    return service.unit_mw[0] * _mean(service.sums.cellular_share, service.links.cellular)


@_metric("Mean D2D transmit power", "mW")
def d2d_tx_power(service: Service) -> Array:
    return service.unit_mw[1] * _mean(service.sums.d2d_share, service.pairs)


@_metric("Share of served links under their floor", options=FLOORS)
def share_under_floor(slot: SlotService) -> ArrayLike:
    if not slot.settings.has_floor:
        return jnp.nan
    floor = sinr_floors(slot.links, slot.settings)
    is_judged = slot.outcome.is_sending & (floor > 0)
    return row_sums(is_judged & (slot.outcome.sinr < floor)) / jnp.maximum(row_sums(is_judged), 1)


FOR_A_CELL = {name for name, metric in BUILT_IN.items() if metric.is_for_a_cell}
