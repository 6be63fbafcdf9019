import jax
import networkx as nx
import numpy as np
import pytest

from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.matching import maximal_matching, maximum_matching
from jaxd2d.kernels import kernel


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


@pytest.mark.parametrize("size", [32, 96])
def test_matchings_against_networkx(size):
    cases = list(graphs(size, 400))
    adjacency = np.array([nx.to_numpy_array(graph, range(size), bool) for graph, _ in cases])
    arguments = bitset.pack(adjacency).mT, np.array([usable for _, usable in cases])
    greedy, exact = (
        np.asarray(jax.vmap(kernel(method))(*arguments))
        for method in (maximal_matching, maximum_matching)
    )
    for (graph, usable), *mates in zip(cases, greedy, exact, strict=True):
        graph = graph.subgraph(np.flatnonzero(usable))
        for mate in mates:
            assert all(mate[b] == a for a, b in enumerate(mate) if b >= 0)
            pairs = {(a, b) for a, b in enumerate(mate.tolist()) if a < b}
            assert nx.is_maximal_matching(graph, pairs)
        assert len(pairs) == len(nx.max_weight_matching(graph, maxcardinality=True))
    assert ((exact >= 0).sum(axis=1) > (greedy >= 0).sum(axis=1)).mean() > 0.3
