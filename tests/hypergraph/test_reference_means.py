"""Against means from two other implementations of the default model."""
# ruff: noqa: E501

import math

import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.radio.shape import Shape

# (capacity, standard error) for graph, hypergraph, Q = 1 and the strong rule; unserved cellular
# UEs and pairs for graph and hypergraph; mean M(H). All are from 20,000 drops or more, except the
# strong rule's 4,000.
MEANS = {
    (30, 30, 20): ([(130.6, 0.4), (492.8, 0.1), (495.5, 0.2), (360.8, 1.2)], [10.00, 10.93], [23.89, 0.18], 29.95),
    (50, 20, 30): ([(103.4, 0.2), (410.3, 0.1), (411.3, 0.2), (350.0, 1.0)], [20.00, 20.59], [17.02, 0.11], 49.59),
    (10, 20, 10): ([(243.8, 0.5), (310.6, 0.1), (312.6, 0.2), (267.3, 0.7)], [0.04, 1.14], [4.73, 0.06], 10.17),
    (10, 50, 10): ([(509.3, 1.0), (673.8, 0.1), (684.6, 0.3), (518.6, 1.4)], [0.07, 1.72], [13.05, 0.34], 10.84),
    (30, 30, 50): ([(676.4, 0.2), (676.7, 0.2), (676.4, 0.2), (686.6, 0.5)], [0, 0], [0, 0], 29.95),
}  # fmt: skip


@pytest.mark.parametrize("size", MEANS)
def test_reference_means(size, monkeypatch):
    # Padding changes no drop, so all sizes can share their programs.
    monkeypatch.setattr(Shape, "padded", lambda *_: Shape(96, 64, 96))
    scenario = Scenario(**dict(zip(("cellular", "pairs", "channels"), size, strict=True)))
    capacities, cellular_outage, d2d_outage, bound = MEANS[size]
    both = jaxd2d.simulate(scenario, drops=10_000)
    results = [both.isel(allocator=0), both.isel(allocator=1)] + [
        jaxd2d.simulate(scenario, settings, "hypergraph", drops=5000)
        for settings in (Settings(q=1), Settings(rule="strong"))
    ]
    for result, (mean, error) in zip(results, capacities, strict=True):
        assert abs(result.capacity.item() - mean) < 4 * math.hypot(error, result.capacity_se.item())

    def agrees(name, index, mean):
        # The reference has twice our drops, and is rounded to two places.
        error = results[index][f"{name}_se"].item() * math.sqrt(1.5)
        return abs(results[index][name].item() - mean) <= 4 * error + 0.005

    for index in 0, 1:
        assert agrees("cellular_outage", index, cellular_outage[index])
        assert agrees("d2d_outage", index, d2d_outage[index])
    assert agrees("monodegree_bound", 1, bound)
