"""The two tests that make links conflict: one interferer against delta, several against eta."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.hypergraph.thresholds import delta_of, eta_of
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import apart, materialised, unfused
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import Network

# Keeps rounding in a pruning bound from losing a hyperedge.
SLACK = 1.0001
_DIVISION_ULPS = 3  # a GPU divides to within 2


class Victims(NamedTuple):
    """Each link as a victim of cumulative interference, in arrays of whole words."""

    power_mw: Float[Array, "rx tx"]
    limit_mw: Float[Array, " links"]  # any more interference puts the SIR under eta
    links: Array

    def are_broken_by(self, interference_mw: Array) -> Array:
        """Whether each link's SIR is under its eta, at one interference for each."""
        return interference_mw > self.limit_mw

    def is_broken_by(self, victim: Array, interference_mw: Array) -> Array:
        """Whether one link's SIR is under its eta, at each of several interferences."""
        return interference_mw > at(self.limit_mw, victim)


def _limit_mw(signal_mw: Array, threshold: Array) -> Array:
    """The most interference I at which signal < threshold * I is false, as floats round it."""
    quotient = lax.stop_gradient(signal_mw / threshold)
    bits = lax.bitcast_convert_type(quotient, f"int{8 * quotient.dtype.itemsize}")
    lowest = jnp.maximum(bits - _DIVISION_ULPS, 0)
    above = (
        lax.bitcast_convert_type(lowest + ulps, quotient.dtype)
        for ulps in range(1, 2 * _DIVISION_ULPS + 1)
    )
    steps = sum((threshold * each <= signal_mw).astype(bits.dtype) for each in above)
    return lax.bitcast_convert_type(lowest + steps, quotient.dtype)


@kernel
def victims_of(network: Network, settings: Settings) -> Victims:
    """What the hyperedge test needs of a drop."""
    limit_mw = unfused(_limit_mw, *materialised((network.signal_mw, eta_of(network, settings))))
    return Victims(network.power_mw, limit_mw, jnp.asarray(network.links))


@kernel
def edges(network: Network, settings: Settings, *, also_eta: bool = False) -> bitset.Table:
    """Each link's neighbours: both are UEs of a cell, or either puts the other under its delta."""
    threshold = delta_of(network, settings)
    if also_eta:
        threshold = jnp.maximum(threshold, eta_of(network, settings))
    signal_mw, threshold = materialised((network.signal_mw, threshold))

    def harm(victim: Array) -> Array:
        return at(signal_mw, victim) < at(threshold, victim) * at(network.power_mw, victim)

    harms = bitset.symmetric(harm, network.links, network.shape.links)
    ues = bitset.pack(network.ues_by_cell).T
    ues = (
        ues
        if network.cells == 1
        else jnp.take(apart(ues), apart(network.cell), axis=1, mode="clip")
    )
    cellular = jnp.where(network.is_cellular[None, :], ues, 0)
    return (harms | cellular) & ~bitset.identity(network.shape.links)


def hypergraph_edges(network: Network, settings: Settings) -> bitset.Table:
    """Algorithm II's two-member sets. At Q = 1 a hyperedge is one more edge."""
    return edges(network, settings, also_eta=settings.q == 1)
