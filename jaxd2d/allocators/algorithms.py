"""The paper's two algorithms, and which of its open channels a link takes in them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import FAIR_FLOOR_RATE, LinkTerms, Problem, problem_of
from jaxd2d.hypergraph import conflicts, hyperedges
from jaxd2d.hypergraph.colouring import Chooser, RandomColour, colour_drop
from jaxd2d.hypergraph.ordering import largest_first, smallest_last
from jaxd2d.hypergraph.strong_rule import co_members
from jaxd2d.hypergraph.weak_rule import weak_rule
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_under, put
from jaxd2d.kernels.channel_sums import sums_by_channel
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network
from jaxd2d.radio.randomness import key_words
from jaxd2d.radio.rate import close_log2_1p, rate_at, rate_lost


def _loss(terms: LinkTerms, interference: Array | float, more: Array, objective: str) -> Array:
    """The weighted utility that `more` interference takes from a link."""
    lost = rate_lost(terms.snr, 1 + interference, more, close_log2_1p)
    if objective != "capacity":
        left = rate_at(terms.snr / (1 + interference + more), close_log2_1p)
        lost = math.log(2) * close_log2_1p(lost / (FAIR_FLOOR_RATE + left))
    return terms.weight * lost


class _Served(NamedTuple):
    """The links that have a channel so far."""

    links: Int[Array, " links"]  # the first `total` of these
    total: Array
    interference: Float[Array, " links"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BestColour:
    """Takes the channel that adds most to the objective, and the lowest of equals."""

    problem: Problem
    objective: str = dataclasses.field(metadata={"static": True})

    def start(self, padded_links: int) -> _Served:
        return _Served(indices(padded_links), int32(0), jnp.zeros_like(self.problem.weight))

    def choose(
        self, served: _Served, colour: Array, x: Array, available: bitset.Set
    ) -> tuple[_Served, Array]:
        problem, channel = self.problem, int32(colour)
        from_x, into_x = problem.from_each(x, channel), problem.into_from_each(x, channel)
        lost = apart(_loss(problem.terms_on(channel), served.interference, from_x, self.objective))
        padded_colours = len(available) * bitset.BITS
        # x fills the rest of the list. It neither gives itself interference nor loses by it.
        listed = apart(jnp.where(is_under(len(channel), served.total), served.links, x))
        at_x, lost = sums_by_channel([into_x, lost], colour, served.total, padded_colours, listed)
        of_x = problem.terms.of(x)
        if problem.is_selective:
            gain = of_x.utility(at_x, self.objective, close_log2_1p) - lost
        else:  # what x would have alone is the same on every channel
            gain = -(_loss(of_x, 0.0, at_x, self.objective) + lost)
        best = bitset.argmax(jnp.where(bitset.unpack(available), gain, -jnp.inf))
        chosen = materialised(jnp.where(bitset.is_occupied(available), best, UNSERVED))
        interference = served.interference + jnp.where(channel == chosen, from_x, 0)
        return _Served(
            listed,
            served.total + (chosen != UNSERVED),
            put(interference, x, at(at_x, chosen)),
        ), chosen


def chooser_for(key: PRNGKeyArray, network: Network, settings: Settings) -> Chooser:
    """The choice that `colour_choice` names. The best one reads each channel's own gains."""
    if settings.colour_choice == "random":
        return RandomColour(key_words(key))
    return BestColour(problem_of(network, settings, keeps_floors=False), settings.objective)


def graph(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Algorithm I: colours the interference graph, largest degree first."""
    edge = conflicts.edges(network.averaged(), settings)
    order = largest_first(edge, network.links)
    return Allocation(
        colour_drop(chooser_for(key, network, settings), network, order, edge, None), order
    )


@kernel
def _coloured(chooser: Chooser, network: Network, settings: Settings) -> Allocation:
    q, edge = settings.q, conflicts.hypergraph_edges(network, settings)
    victims = conflicts.victims_of(network, settings)
    graphs = None if q == 1 else hyperedges.link_graphs(victims, edge)
    order, bound = smallest_last(edge, graphs, network.links, settings.monodegree)
    rule = None
    if q != 1 and settings.rule == "strong":
        edge = co_members(victims, edge, q=int(q))
    elif graphs is not None:
        rule = weak_rule(victims, graphs, q)
    is_exact = q == 1 or (q == 2 and settings.monodegree == "exact")
    channel = colour_drop(chooser, network, order, edge, rule)
    return Allocation(channel, order, bound if is_exact else None)


def hypergraph(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Algorithm II: colours the interference hypergraph, smallest monodegree last.

    Past Q = 2 the monodegree is NP-hard. The order then counts only edges and triples, a lower
    bound, while the colouring respects every hyperedge.
    """
    return _coloured(chooser_for(key, network, settings), network.averaged(), settings)
