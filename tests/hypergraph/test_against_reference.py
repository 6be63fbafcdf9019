import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.radio.randomness import Stream, key_words, uniforms
from tests import reference
from tests.drops import drawn, key_of, reference_sets

UNEQUAL = {"delta_c_db": 4, "delta_d_db": 14, "eta_c_db": 9, "eta_d_db": 24}
WIDE = {"delta_c_db": -5, "delta_d_db": 5, "eta_c_db": 10, "eta_d_db": 28}
SLOPED = {"delta_c_db": -4, "delta_d_db": -22, "eta_c_db": 2, "eta_d_db": -12}
SLOPED |= {"snr_slope_c": 0.4, "snr_slope_d": 0.7}
OFFSETS_DB = np.random.default_rng(0).normal(0, 8, 28).tolist()
CELLS = {
    "paper": (Scenario(), {}),
    "crowded": (Scenario(cellular=4, pairs=24, channels=4, cell_radius_m=120), {}),
    "unequal": (Scenario(cellular=6, pairs=22, channels=5, cell_radius_m=200), UNEQUAL),
    "eta under delta": (Scenario(cellular=4, pairs=24, channels=3), {"eta_c_db": 18.5}),
    "packed": (Scenario(cellular=3, pairs=29, channels=6, cell_radius_m=50), {}),
    "wide": (Scenario(cellular=4, pairs=27, channels=6, cell_radius_m=200), WIDE),
    "sloped": (Scenario(cellular=6, pairs=22, channels=5, cell_radius_m=200), SLOPED),
    "offset": (
        Scenario(cellular=6, pairs=22, channels=5, cell_radius_m=200),
        SLOPED | {"snr_slope_c": -0.2, "threshold_offsets_db": OFFSETS_DB},
    ),
    "three words": (Scenario(cellular=8, pairs=62, channels=67), {}),
}
SMALL = Scenario(cellular=3, pairs=11, channels=3, cell_radius_m=130, fading="none", los="always")


def confirm(key, found, sets, scenario, rule="weak"):
    """Each colour is available, and is the one that a uniform pick among exactly those gives."""
    order, channel = found.order.tolist(), found.channel.tolist()
    choices = reference.confirm_colouring(order, channel, sets, scenario.channels, rule)
    uniform = np.asarray(uniforms(key_words(key), Stream.COLOUR, 0, jnp.arange(scenario.links))[0])
    assert all(rank == int(uniform[x] * np.float32(count)) for x, (rank, count) in choices.items())


def check_algorithm_two(scenario, settings, count):
    sizes = set()
    for key, drop, power in drawn(scenario, count):
        sets = reference_sets(power, scenario, settings)
        listed = jaxd2d.build_hypergraph(drop, settings)
        assert set(map(frozenset, listed.edges + listed.hyperedges)) == sets
        found = jaxd2d.allocate(key, drop, settings)
        score = reference.degree if settings.monodegree == "degree" else reference.monodegree
        order, bound = reference.smallest_last(scenario.links, sets, score)
        assert found.order.tolist() == order
        is_exact = settings.q in (1, 2) and settings.monodegree == "exact"
        assert found.monodegree_bound == (bound if is_exact else None)
        confirm(key, found, sets, scenario, settings.rule)
        expected = reference.rates(power, float(drop.noise_mw), found.channel.tolist())
        np.testing.assert_allclose(jaxd2d.rates(drop, found.channel), expected, rtol=1e-5)
        sizes |= set(map(len, sets))
    return sizes


@pytest.mark.parametrize("cell", CELLS)
def test_algorithm_two(cell):
    scenario, changes = CELLS[cell]
    assert check_algorithm_two(scenario, Settings(**changes), 6) == {2, 3}


@pytest.mark.parametrize("cell", ["crowded", "unequal", "sloped"])
@pytest.mark.parametrize("option", [{"monodegree": "degree"}, {"rule": "strong"}, {"q": 1}])
def test_options(cell, option):
    scenario, changes = CELLS[cell]
    assert 2 in check_algorithm_two(scenario, Settings(**changes, **option), 6)


@pytest.mark.parametrize(
    ("q", "rule"), [(3, "weak"), (4, "weak"), ("all", "weak"), (3, "strong"), (4, "strong")]
)
def test_larger_q(q, rule):
    sizes = set()
    for changes in {}, UNEQUAL, {"delta_c_db": -20, "delta_d_db": 0, "eta_c_db": 0}, SLOPED:
        sizes |= check_algorithm_two(SMALL, Settings(q=q, rule=rule, **changes), 5)
    assert max(sizes) > 5 if q == "all" else max(sizes) == q + 1


@pytest.mark.parametrize("cell", CELLS)
def test_algorithm_one(cell):
    scenario, changes = CELLS[cell]
    settings = Settings(**changes)
    for key, drop, power in drawn(scenario, 4):
        sets = reference_sets(power, scenario, settings, "graph")
        found = jaxd2d.allocate(key, drop, settings, "graph")
        assert found.order.tolist() == reference.largest_first(scenario.links, sets)
        confirm(key, found, sets, scenario)


def test_greedy_deletes_a_vertex_that_some_maximal_matchings_make_the_least():
    scenario, settings = CELLS["crowded"][0], Settings(monodegree="greedy")
    for key, drop, power in drawn(scenario, 4):
        sets = reference_sets(power, scenario, settings)
        found = jaxd2d.allocate(key, drop, settings)
        assert found.monodegree_bound is None
        confirm(key, found, sets, scenario)
        left = found.order.tolist()
        while left:
            least = min(reference.monodegree(y, sets) for y in left)
            x = left.pop()
            neighbours, link_graph = reference.neighbours_and_link_graph(x, sets)
            assert len(neighbours) + math.ceil(reference.matching_size(link_graph) / 2) <= least
            sets = {members for members in sets if x not in members}


@pytest.mark.parametrize("q", [2, 3, "all"])
def test_ties_and_zero_gains(q):
    """Small whole numbers put many ratios exactly on a threshold."""
    scenario = Scenario(cellular=0, pairs=9, channels=2, d2d_power_dbm=0)
    rng = np.random.default_rng(0)
    for index, eta_db in zip(range(12), itertools.cycle([10, 20])):
        gain = rng.choice([0, 0, 1, 1, 2, 4], (9, 9)).astype(float)
        np.fill_diagonal(gain, rng.choice([0, 30, 40, 40, 50, 200], 9))
        settings = Settings(q=q, delta_d_db=10, eta_d_db=eta_db)
        drop, sets = (
            jaxd2d.drop_from_gains(gain, scenario),
            reference_sets(gain, scenario, settings),
        )
        listed = jaxd2d.build_hypergraph(drop, settings)
        assert set(map(frozenset, listed.edges + listed.hyperedges)) == sets
        confirm(key_of(index), jaxd2d.allocate(key_of(index), drop, settings), sets, scenario)


def test_an_offset_keeps_a_ratio_that_lies_on_its_threshold_above_it():
    cell = Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0)
    drop = jaxd2d.drop_from_gains([[100, 1], [1, 1000]], cell)
    for offsets_db, edges in ([-5, 5], []), ([-4.999, 5], [(0, 1)]), ([-5, 5.001], [(0, 1)]):
        settings = Settings(delta_d_db=25, threshold_offsets_db=offsets_db)
        assert jaxd2d.build_hypergraph(drop, settings).edges == edges
