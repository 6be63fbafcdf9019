"""Writes out a drop's edges and hyperedges, for looking at. Allocators never need the list."""

import itertools
from collections.abc import Iterator
from operator import itemgetter

import jax
import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.hypergraph import conflicts
from jaxd2d.hypergraph.conflicts import SLACK, Victims
from jaxd2d.hypergraph.explicit import Hypergraph
from jaxd2d.kernels import bitset
from jaxd2d.options.limits import MAX_LISTED_HYPEREDGES
from jaxd2d.options.settings import Settings, check_numbers, runs_of
from jaxd2d.radio.drop import Drop, check_one_drop
from jaxd2d.radio.network import Network


def _members(words: jax.Array) -> np.ndarray:
    return np.asarray(bitset.unpack(words.T))


def _hyperedges(
    victims: Victims, is_neighbour: np.ndarray, victim: int, q: int
) -> Iterator[tuple[int, ...]]:
    """The victim's hyperedges of two to `q` interferers."""
    power_mw, limit_mw = np.asarray(victims.power_mw[victim]), victims.limit_mw[victim]
    by_strength = np.argsort(-power_mw[: victims.links], kind="stable").tolist()
    eligible = [link for link in by_strength if link != victim and not is_neighbour[link]]
    ahead_mw = np.append(0, np.cumsum(power_mw[eligible], dtype=np.float64))

    def extend(stem: tuple[int, ...], total_mw: float, start: int) -> Iterator[tuple[int, ...]]:
        for rank, link in enumerate(eligible[start:], start):
            best_mw = total_mw + ahead_mw[min(rank + q - len(stem), len(eligible))] - ahead_mw[rank]
            if best_mw * SLACK <= limit_mw:
                return
            with_link_mw = total_mw + power_mw[link]
            if stem and with_link_mw > limit_mw:
                yield victim, *stem, link
            elif len(stem) + 1 < q:
                yield from extend((*stem, link), with_link_mw, rank + 1)

    return extend((), 0.0, 0)


def _sets(network: Network, settings: Settings) -> Iterator[tuple[int, ...]]:
    links, padded = int(network.links), network.as_known().padded()
    is_neighbour = _members(conflicts.hypergraph_edges(padded, settings))
    yield from map(tuple, np.argwhere(np.triu(is_neighbour)))
    q = settings.q if isinstance(settings.q, int) else links
    if q > 1:
        victims = jax.device_get(conflicts.victims_of(padded, settings))
        for victim in range(links):
            yield from _hyperedges(victims, is_neighbour[victim], victim, q)


def _sets_by_cell(network: Network, settings: Settings) -> Iterator[tuple[int, ...]]:
    membership, cells = network.membership, network.cells_alone()
    for cell, links in enumerate(np.asarray(membership.members)):
        in_cell = jax.tree.map(itemgetter(cell), cells), membership.settings_in(cell, settings)
        yield from (tuple(links[list(members)]) for members in _sets(*in_cell))


def build_hypergraph(drop: Drop, settings: Settings | None = None) -> Hypergraph:
    """Lists the edges and hyperedges that Algorithm II colours in one drop.

    Use it to look at a drop's conflicts. Allocating does not need the list, and this function does
    not work under `jit`. With P[v, u] the power that link v's receiver gets from link u's
    transmitter, and δ and η v's own linear thresholds:

        {v, u} is an edge         if both are UEs of one cell, or P[v, v] < δ P[v, u]
        {v, a, b} is a hyperedge  if P[v, v] < η (P[v, a] + P[v, b]), and v has no edge to a or b

    That is for Q = 2; docs/model.md gives the other values of Q. The powers are those that an
    allocator knows, averaged over the channels if these differ. Under coordination "per-cell", no
    set has links of two cells.

    Args:
        drop: One drop, from `draw_drop` or `drop_from_gains`.
        settings: Gives the thresholds, their slopes and offsets, and `q`. By default, the paper's.

    Returns:
        A `Hypergraph` with a vertex for each link, the cellular UEs first.

    Raises:
        InputError: If the offsets are not one for each link, or there are over 2,000,000 sets.

    Example:
        The four cellular UEs always have an edge to each other.

        >>> import jax
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> found = jaxd2d.build_hypergraph(jaxd2d.draw_drop(jax.random.key(0), cell))
        >>> found.vertices, found.edges[:3]
        (12, [(0, 1), (0, 2), (0, 3)])

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. arXiv:1604.03246.
    """
    check_not_forked()
    check_one_drop(drop)
    settings = settings or Settings()
    check_numbers(settings, drop.links)
    sets_of = _sets_by_cell if runs_of(drop.cells, settings) > 1 else _sets
    sets = list(itertools.islice(sets_of(Network.of(drop), settings), MAX_LISTED_HYPEREDGES + 1))
    if len(sets) > MAX_LISTED_HYPEREDGES:
        raise InputError(
            f"This drop has over {MAX_LISTED_HYPEREDGES:,} edges and hyperedges, too many to list. "
            "Use a smaller q; allocating needs no list."
        )
    return Hypergraph(drop.links, sets)
