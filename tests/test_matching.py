from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.matching import covered_by_matching
from jaxd2d.kernels import kernel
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


@pytest.mark.parametrize("size", [32, 128])
def test_matchings_against_networkx(size):
    cases = list(graphs(size, 300))
    adjacency = np.array([nx.to_numpy_array(graph, range(size), bool) for graph, _ in cases])
    arguments = bitset.pack(adjacency).mT, bitset.pack(np.array([usable for _, usable in cases]))
    greedy, exact = (
        np.asarray(
            bitset.unpack(jax.vmap(partial(kernel(covered_by_matching), exact=e))(*arguments))
        )
        for e in (False, True)
    )
    for (graph, usable), *covers in zip(cases, greedy, exact, strict=True):
        graph = graph.subgraph(np.flatnonzero(usable))
        for covered in covers:
            assert 2 * matching_size(graph.subgraph(np.flatnonzero(covered)).edges) == covered.sum()
            assert not graph.subgraph(np.flatnonzero(~covered)).edges
        assert covered.sum() == 2 * matching_size(graph.edges)
    assert (exact.sum(axis=1) > greedy.sum(axis=1)).mean() > 0.3
