"""Algorithm I: colour the interference graph, largest degree first."""

from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.colour_choice import chooser_for
from jaxd2d.hypergraph import conflicts
from jaxd2d.hypergraph.colouring import colour_drop
from jaxd2d.hypergraph.ordering import largest_first
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop


def graph(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """Uses the two delta thresholds with their slopes and offsets, and the choice of colour."""
    edge = conflicts.edges(drop.averaged(), settings)
    order = largest_first(edge, drop.links)
    return Allocation(colour_drop(chooser_for(key, drop, settings), drop, order, edge, None), order)
