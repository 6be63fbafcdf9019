"""Algorithm I: colour the interference graph, largest degree first."""

from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.hypergraph import conflicts
from jaxd2d.hypergraph.colouring import colour_drop
from jaxd2d.hypergraph.ordering import largest_first
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop


def graph(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """Uses the two delta thresholds."""
    edge = conflicts.edges(drop.averaged(), conflicts.delta_of(drop, settings))
    order = largest_first(edge, drop.links)
    return Allocation(colour_drop(key, drop, order, edge, None), order)
