import itertools

import networkx as nx
import numpy as np
import pytest

from jaxd2d import Hypergraph, InputError
from tests import reference
from tests.drops import key_of


def random_sets(rng, vertices, count, sizes):
    return {
        frozenset(rng.choice(vertices, rng.choice(sizes), replace=False).tolist())
        for _ in range(count)
    }


@pytest.mark.parametrize("sizes", [[3], [2, 3, 3, 3], [2, 3, 4, 6]])
@pytest.mark.parametrize("vertices", [12, 35])
def test_order_and_colouring(vertices, sizes):
    rng = np.random.default_rng(vertices)
    for index in range(5):
        sets = random_sets(rng, vertices, 5 * vertices, sizes)
        own = Hypergraph(vertices, sets)
        order, bound = reference.smallest_last(vertices, sets)
        assert own.order() == order
        assert own.monodegree_bound() == (bound if max(sizes) == 3 else None)
        assert own.order("degree") == reference.smallest_last(vertices, sets, reference.degree)[0]
        for rule in "weak", "strong":
            colour = own.colour(key_of(index), 2, rule=rule).tolist()
            assert reference.confirm_colouring(order, colour, sets, 2, rule)


def test_bound_is_the_max_min_over_induced_subhypergraphs_by_brute_force():
    def packing(x, sets):
        rests = [members - {x} for members in sets if x in members]
        families = (f for n in range(7) for f in itertools.combinations(rests, n))
        return max(len(f) for f in families if len(set().union(*f)) == sum(map(len, f)))

    rng = np.random.default_rng(0)
    for _ in range(8):
        sets = random_sets(rng, 7, 16, [2, 3, 3])
        parts = (set(p) for n in range(1, 8) for p in itertools.combinations(range(7), n))
        expected = max(min(packing(x, [s for s in sets if s <= p]) for x in p) for p in parts)
        assert Hypergraph(7, sets).monodegree_bound() == expected


def test_on_a_graph_the_bound_is_its_degeneracy():
    graph = nx.mycielski_graph(6)  # needs six colours
    own = Hypergraph(len(graph), graph.edges)
    assert own.monodegree_bound() == max(nx.core_number(graph).values())
    assert own.colour(key_of(0), own.monodegree_bound() + 1).min() >= 0
    assert own.colour(key_of(0), 5).min() == -1


def test_proposition_two_is_only_an_upper_bound():
    k33 = Hypergraph(6, itertools.product(range(3), range(3, 6)))
    assert k33.monodegree_bound() == 3
    assert k33.colour(key_of(0), 2, order=[0, 3, 1, 4, 2, 5]).min() >= 0


def test_incidence_matrix_gives_a_lone_vertex_its_own_set():
    matrix = Hypergraph(5, [(2, 1, 0), (3, 0), (0, 3)]).incidence_matrix()
    assert matrix.T.tolist() == [[1, 0, 0, 1, 0], [1, 1, 1, 0, 0], [0, 0, 0, 0, 1]]
    again = Hypergraph.from_incidence_matrix(matrix)
    assert (again.vertices, again.edges, again.hyperedges) == (5, [(0, 3)], [(0, 1, 2)])


@pytest.mark.parametrize(
    "bad",
    [
        lambda: Hypergraph(3, [(0, 3)]),
        lambda: Hypergraph(3, [(0, -1)]),
        lambda: Hypergraph(3, []).colour(key_of(0), 0),
        lambda: Hypergraph(3, []).colour(key_of(0), 2, order=[0, 1, 1]),
        lambda: Hypergraph(3, []).order("exakt"),
        lambda: Hypergraph.from_incidence_matrix([[0, 2]]),
    ],
)
def test_bad_input(bad):
    with pytest.raises(InputError):
        bad()
