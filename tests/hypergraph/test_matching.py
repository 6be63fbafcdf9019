from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from jaxd2d.hypergraph.augmenting import HubMatchings
from jaxd2d.hypergraph.hyperedges import StoredGraphs
from jaxd2d.hypergraph.matching import Matchings
from jaxd2d.kernels import bitset
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import outer_loop, tree_where
from jaxd2d.kernels.target import tracing_for
from tests.reference import matching_size


def graphs(size, count):
    rng = np.random.default_rng(size)
    for index in range(count):
        used = rng.integers(2, size + 1)
        graph = nx.gnp_random_graph(used, rng.uniform(0.5, 4) / used, seed=index)
        if index % 2:  # odd cycles hung on each other nest their blossoms
            graph = nx.empty_graph(used)
            for _ in range(used // 3):
                length = min(rng.choice([3, 3, 5]), used)
                nx.add_cycle(graph, rng.choice(used, length, replace=False).tolist())
        graph.add_nodes_from(range(size))
        yield graph, rng.random(size) < 0.9


class SomeHubs(NamedTuple):
    """One graph, in which the vertices that are not hubs have no edges among them."""

    spoke_sets: jax.Array
    hub_set: jax.Array

    def hubs(self, x):
        return self.hub_set

    def spokes(self, x, hub):
        return self.spoke_sets[:, hub]


def with_hubs(adjacency, rng):
    """Random hubs. An edge between two of them is a spoke of either, or of both."""
    is_hub = rng.random(len(adjacency)) < rng.uniform(0, 0.5)
    for a, b in rng.permutation(np.argwhere(adjacency)):
        is_hub[a] |= not is_hub[b]
    draw = rng.integers(3, size=adjacency.shape)
    is_left_out = (np.triu(draw == 0) | np.triu(draw == 1).T) & is_hub[None]
    return adjacency & is_hub[:, None] & ~is_left_out, is_hub


@kernel
def covers(graphs, usables, *, exact):
    """The vertices of the matching found for each usable set in turn, after the last."""

    def step(state, graphs, usable):
        kept, _, is_found = state[0].improved(jnp.int32(0), graphs, usable, exact)
        # `outer_loop` goes on stepping the graphs that are done.
        return tree_where(state[1], state, (kept, is_found))

    def mended(kept, usable):
        kept, _ = outer_loop(lambda state: state[1], step, (kept, jnp.bool(False)), graphs, usable)
        return kept, kept.covered[:, 0]

    kind = HubMatchings if isinstance(graphs, SomeHubs) else Matchings
    return jax.lax.scan(mended, kind.empty(32 * usables.shape[1]), usables)[1]


@pytest.mark.parametrize(("size", "on_cpu"), [(32, True), (160, True), (64, False)])
def test_matchings_against_networkx(size, on_cpu):
    cases, rng = list(graphs(size, 150)), np.random.default_rng(0)
    adjacency = np.array([nx.to_numpy_array(graph, range(size), bool) for graph, _ in cases])
    usables = np.array([[usable, usable & (rng.random(size) < 0.8)] for _, usable in cases])
    given = StoredGraphs(bitset.pack(adjacency).mT[:, None])
    if on_cpu:
        spokes, hubs = map(
            np.array, zip(*(with_hubs(each, rng) for each in adjacency), strict=True)
        )
        given = SomeHubs(bitset.pack(spokes).mT, bitset.pack(hubs))
    with tracing_for(on_cpu):
        found = [jax.vmap(partial(covers, exact=e))(given, bitset.pack(usables)) for e in (0, 1)]
    greedy, exact = (np.asarray(bitset.unpack(each)) for each in found)
    for case, turn in np.ndindex(usables.shape[:2]):
        graph = cases[case][0].subgraph(np.flatnonzero(usables[case, turn]))
        for covered in greedy[case, turn], exact[case, turn]:
            assert 2 * matching_size(graph.subgraph(np.flatnonzero(covered)).edges) == covered.sum()
            assert not graph.subgraph(np.flatnonzero(~covered)).edges
        assert covered.sum() == 2 * matching_size(graph.edges)
    assert (exact.sum(axis=2) > greedy.sum(axis=2)).mean() > 0.3
