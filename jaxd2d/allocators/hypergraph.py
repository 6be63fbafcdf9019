"""Algorithm II: colour the interference hypergraph, smallest monodegree last."""

from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.colour_choice import chooser_for
from jaxd2d.hypergraph import conflicts, hyperedges
from jaxd2d.hypergraph.colouring import Chooser, colour_drop
from jaxd2d.hypergraph.ordering import smallest_last
from jaxd2d.hypergraph.strong_rule import co_members
from jaxd2d.hypergraph.weak_rule import weak_rule
from jaxd2d.kernels.kernel import kernel
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop


@kernel
def _coloured(chooser: Chooser, drop: Drop, settings: Settings) -> Allocation:
    q, edge = settings.q, conflicts.hypergraph_edges(drop, settings)
    victims = conflicts.victims_of(drop, settings)
    graphs = None if q == 1 else hyperedges.link_graphs(victims, edge)
    order, bound = smallest_last(edge, graphs, drop.links, settings.monodegree)
    rule = None
    if q != 1 and settings.rule == "strong":
        edge = co_members(victims, edge, q=int(q))
    elif graphs is not None:
        rule = weak_rule(victims, graphs, q)
    is_exact = q == 1 or (q == 2 and settings.monodegree == "exact")
    channel = colour_drop(chooser, drop, order, edge, rule)
    return Allocation(channel, order, bound if is_exact else None)


def hypergraph(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    """Uses the thresholds with their slopes and offsets, q, rule, monodegree and colour_choice.

    Past Q = 2 the monodegree is NP-hard. The order then counts only edges and triples, a lower
    bound, while the colouring respects every hyperedge.
    """
    return _coloured(chooser_for(key, drop, settings), drop.averaged(), settings)
