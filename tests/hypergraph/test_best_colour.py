import functools

import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.kernels.target import tracing_for
from tests import reference
from tests.drops import drawn, key_of, many, reference_sets

CELL = Scenario(cellular=3, pairs=13, channels=4, cell_radius_m=200)
SELECTIVE = CELL.replace(fading="selective", csi="stale")
WEIGHTED = {"cellular_weight": 3, "link_weights": np.random.default_rng(0).uniform(0, 4, 16)}
FAIR = {"objective": "proportional-fair"}
CASES = {
    "paper": (Scenario(), {}, "hypergraph"),
    "many channels": (Scenario(cellular=8, pairs=62, channels=35), {}, "hypergraph"),
    "sloped": (CELL, {"delta_d_db": -15, "eta_d_db": -10, "snr_slope_d": 0.7}, "hypergraph"),
    "faint": (CELL.replace(noise_dbm=20), {}, "hypergraph"),
    "loud": (CELL.replace(noise_dbm=-300), {}, "hypergraph"),
    "strong": (CELL, {"q": 3, "rule": "strong", "eta_d_db": 25}, "hypergraph"),
    "all": (CELL, {"q": "all"} | FAIR, "hypergraph"),
    "selective": (SELECTIVE, WEIGHTED, "hypergraph"),
    "graph": (CELL, WEIGHTED, "graph"),
    "graph, selective": (SELECTIVE, FAIR, "graph"),
}


@pytest.mark.parametrize("case", CASES)
def test_against_a_plain_greedy_colouring(case):
    cell, changes, allocator = CASES[case]
    settings = Settings(colour_choice="best", **changes)
    weights = np.where(np.arange(cell.links) < cell.cellular, settings.cellular_weight, 1)
    for key, drop, _ in drawn(cell, 5):
        known, found = drop.known or drop, jaxd2d.allocate(key, drop, settings, allocator)
        power = np.asarray(known.power_mw, float).tolist()
        by_channel = known.channel_power_mw.tolist() if cell.is_selective else None
        worth = functools.partial(
            reference.objective,
            by_channel or [power] * cell.channels,
            float(drop.noise_mw),
            weights=weights * (settings.link_weights or 1),
            is_fair=settings.objective != "capacity",
        )
        sets, order = reference_sets(power, cell, settings, allocator), found.order.tolist()
        expected = reference.best_colouring(order, sets, cell.channels, settings.rule, worth)
        assert found.channel.tolist() == expected


def test_ties_go_to_the_lowest_channel_whatever_the_key():
    drop = jaxd2d.drop_from_gains(np.eye(16) * 1e-6, CELL)
    for key in key_of(0), key_of(1):
        found = jaxd2d.allocate(key, drop, Settings(colour_choice="best"))
        assert sorted(found.channel[:3].tolist()) == [0, 1, 2]
        assert found.channel[3:].tolist() == [0] * 13


def test_more_channels_than_the_bound_serve_every_link_even_at_a_loss():
    cell = CELL.replace(channels=2, cellular=1, cell_radius_m=60)
    settings = Settings(colour_choice="best", delta_c_db=-60, delta_d_db=-60)
    settings = settings.replace(eta_c_db=-60, eta_d_db=-60)
    result = jaxd2d.simulate(cell, settings, "hypergraph", drops=200, per_drop=True).squeeze()
    is_enough = result.monodegree_bound_per_drop < 2
    assert is_enough.sum() > 150
    assert not (result.cellular_outage_per_drop + result.d2d_outage_per_drop)[is_enough].any()


@pytest.mark.parametrize(("cellular", "pairs", "mean"), [(30, 30, 541), (10, 50, 738)])
def test_the_means_of_an_implementation_in_c(cellular, pairs, mean):
    """Those are over 1,000 drops, so their error is about 1."""
    cell = Scenario(cellular=cellular, pairs=pairs, channels=min(cellular, 20))
    result = jaxd2d.simulate(cell, Settings(colour_choice="best"), "hypergraph", drops=4000)
    assert result.capacity.item() == pytest.approx(mean, abs=3)


@pytest.mark.parametrize("cell", [CELL, SELECTIVE], ids=["flat", "selective"])
@pytest.mark.slow
def test_an_accelerator_s_program_takes_the_same_colours(cell):
    settings = Settings(colour_choice="best", delta_d_db=-15, snr_slope_d=0.7, **WEIGHTED)

    def channels(on_cpu):
        with tracing_for(on_cpu):
            return many(cell, 64, lambda key, drop: jaxd2d.allocate(key, drop, settings).channel)

    assert np.array_equal(channels(False), channels(True))
