"""A program is keyed by what it reads, and cannot read anything else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.options.groups import changed
from jaxd2d.run.batch import inputs_of, program_key
from jaxd2d.run.job import make_job, with_traced_functions
from jaxd2d.run.point import totals
from tests.drops import drawn

CELL = Scenario(cellular=4, pairs=8, channels=4)
UNREAD_BY_GRAPH = {
    "q": 3,
    "rule": "strong",
    "monodegree": "degree",
    "objective": "proportional-fair",
    "link_weights": range(12),
    "fplinq_rounds": 3,
    "coordination": "central",
    "reallocate_every": 5,
    "fairness_window": 9,
    "wrap_around": "off",
    "shadowing_sigma_db": 8,
    "path_loss_at_1m_db": 40,
    "fade_correlation": 0.5,
}


def by_threshold(key, drop, settings):
    return jnp.where(drop.signal_mw > settings.delta_d_db * 1e-9, 0, -1).at[: drop.cellular].set(-1)


def in_a_row(key, scenario):
    tx_m = jnp.linspace(10, scenario.cell_radius_m, 2 * scenario.links).reshape(-1, 2)
    return tx_m, tx_m + 5


def program_of(allocator, **options):
    job = with_traced_functions(make_job(*changed(options, CELL), allocator, 0))
    return program_key(job, totals(), inputs_of(job, totals()))


@pytest.mark.parametrize("allocator", ["graph", by_threshold])
@pytest.mark.parametrize("name", UNREAD_BY_GRAPH)
def test_an_unread_option_keeps_the_program(allocator, name):
    assert program_of(allocator, **{name: UNREAD_BY_GRAPH[name]}) == program_of(allocator)


@pytest.mark.parametrize(
    ("under", "unread"),
    [
        ({"path_loss": "log-distance"}, {"los": "never", "enb_los": "always"}),
        ({"noise_dbm": -100}, {"noise_band": "whole"}),
        ({"placement": in_a_row}, {"pair_placement": "edge", "shadowing_sigma_db": 3}),
        ({"slots": 2}, {"slots": 700, "fairness_window": 4}),
        ({"slots": 9, "reallocate_every": 2}, {"slots": 30, "reallocate_every": 7}),
        ({"slots": 2, "fading": "none"}, {"fade_correlation": 0.5}),
    ],
)
def test_so_do_those_that_another_option_puts_out_of_use(under, unread):
    assert program_of("graph", **under | unread) == program_of("graph", **under)


@pytest.mark.parametrize(
    ("allocator", "options"),
    [
        ("hypergraph", {"q": 3}),
        ("matching", {"link_weights": range(12)}),
        ("graph", {"power_control": "wmmse"}),
        ("graph", {"protect_sinr_db": 3}),  # which a metric reads
        ("graph", {"los": "never"}),
        ("graph", {"slots": 2}),
    ],
)
def test_an_option_that_is_read_makes_another(allocator, options):
    assert program_of(allocator, **options) != program_of(allocator)


def test_a_run_with_them_all_compiles_nothing_and_gives_the_same(compilations):
    plain = jaxd2d.simulate(CELL, None, "graph", drops=20)
    compilations.clear()
    xr.testing.assert_identical(
        jaxd2d.simulate(*changed(UNREAD_BY_GRAPH, CELL), "graph", drops=20), plain
    )
    assert not compilations


def test_one_program_plays_each_length_of_episode_to_its_end(compilations):
    """Five UEs take turns on four channels, and the gains stand still."""
    still = CELL.replace(cellular=5, pairs=7, speed_kmh=0)
    result = jaxd2d.sweep(still, None, "no-d2d", vary={"slots": "2:11"}, drops=1)
    assert len(compilations) <= 1
    ((_, drop, _),) = drawn(still, 1)
    alone = np.log2(1 + np.asarray(drop.signal_mw[:5], float) / float(drop.noise_mw))
    expected = [alone[np.arange(4 * slots) % 5].sum() / slots for slots in range(2, 12)]
    np.testing.assert_allclose(result.capacity[0], expected, rtol=1e-5)


def test_an_option_that_was_left_out_is_not_taken_at_its_default():
    part = Settings(q=3).only(["delta_d_db"])
    assert jax.tree.leaves(part) == [20]
    with pytest.raises(AttributeError, match="q is not among the options"):
        jax.jit(lambda settings: settings.q)(part)


@pytest.mark.parametrize("power_control", ["none", "wmmse"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_each_record_lists_all_that_its_allocator_reads(name, power_control):
    ((key, drop, _),) = drawn(CELL, 1)
    settings = Settings(colour_choice="best", protect_sinr_db=0, power_control=power_control)
    form = jax.eval_shape(lambda drop: jaxd2d.allocate(key, drop, settings, name), drop)
    assert form.channel.shape == (12,)
