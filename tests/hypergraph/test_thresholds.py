"""Slopes and offsets beyond the sets and orders, which test_against_reference.py covers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.options.settings import OFFSETS
from jaxd2d.radio.units import each_from_db, from_db
from jaxd2d.report.axis_values import select, short
from tests import reference
from tests.drops import drawn, key_of, reference_sets, thresholds

CELL = Scenario(cellular=3, pairs=7, channels=3, cell_radius_m=150)
OFFSETS_DB = 4, -6, 0, 9, -3, 1, 0, -8, 5, 2
OWN = Settings(
    delta_d_db=-20, eta_d_db=-12, snr_slope_c=-0.3, snr_slope_d=0.7, threshold_offsets_db=OFFSETS_DB
)


def test_a_vector_of_thresholds_is_rounded_as_each_alone_is():
    """So that a seed keeps its channels at any threshold."""
    levels_db = np.arange(-150, 150.01, 0.05, dtype=np.float32)
    alone = jax.jit(lambda each: jax.lax.map(from_db, each))(levels_db)
    assert np.array_equal(jax.jit(each_from_db)(levels_db), alone)


def test_a_slope_of_one_tests_interference_against_noise_alone():
    settings = Settings(delta_c_db=-3, delta_d_db=-3, snr_slope_c=1, snr_slope_d=1)
    for _, drop, power in drawn(CELL, 4):
        is_loud = np.array(power) > 10**0.3 * float(drop.noise_mw)
        is_loud[:3, :3] = True
        expected = np.argwhere(np.triu(is_loud | is_loud.T, 1))
        assert jaxd2d.build_hypergraph(drop, settings).edges == list(map(tuple, expected))


def test_thresholds_follow_the_known_mean_gains_and_the_metric_follows_them():
    cell = CELL.replace(fading="selective", csi="stale", csi_correlation=0.5)
    shares = []
    for key, drop, _ in drawn(cell, 24):
        known = np.asarray(drop.known.power_mw, float)
        sets, found = reference_sets(known, cell, OWN), jaxd2d.allocate(key, drop, OWN)
        listed, channel = jaxd2d.build_hypergraph(drop, OWN), found.channel.tolist()
        assert set(map(frozenset, listed.edges + listed.hyperedges)) == sets
        reference.confirm_colouring(found.order.tolist(), channel, sets, cell.channels)
        true, (_, eta) = np.asarray(drop.channel_power_mw, float), thresholds(known, cell, OWN)
        served = [(v, true[k]) for v, k in enumerate(channel) if k >= 0]
        shares.append(
            np.mean([p[v, v] < eta[v] * reference.interference(p, channel, v) for v, p in served])
        )
    result = jaxd2d.simulate(cell, OWN, "hypergraph", drops=24, per_drop=True)
    assert np.mean(shares) > 0.02
    np.testing.assert_allclose(result.share_under_eta_per_drop[0], shares, atol=1e-6)


def test_offsets_may_be_computed_from_the_drop():
    @jax.jit
    def by_offsets(key, drop):
        snr_db = 10 * jnp.log10(drop.signal_mw / drop.noise_mw)
        settings = Settings(delta_d_db=-20, threshold_offsets_db=0.7 * snr_db * ~drop.is_cellular)
        return jaxd2d.allocate(key, drop, settings, "graph").channel

    for key, drop, _ in drawn(CELL, 6):
        by_slope = jaxd2d.allocate(key, drop, Settings(delta_d_db=-20, snr_slope_d=0.7), "graph")
        assert np.array_equal(by_offsets(key, drop), by_slope.channel)


def test_traced_slopes_and_offsets_that_are_not_finite_cannot_pass_for_a_result():
    ((key, drop, _),) = drawn(CELL, 1)

    @jax.jit
    def found(slope, offsets_db):
        settings = Settings(snr_slope_c=slope, threshold_offsets_db=offsets_db)
        smoothed = jaxd2d.perturbed_capacity, jaxd2d.soft_capacity
        channel = jaxd2d.allocate(key, drop, settings, "graph").channel
        return channel.max(), *(each(key, CELL, settings, "graph") for each in smoothed)

    zeros = jnp.zeros(10)
    assert min(found(0.0, zeros)) > 0
    for wrong in np.nan, -np.inf:
        for arguments in (0.0, zeros.at[4].set(wrong)), (wrong, zeros):
            np.testing.assert_equal(jax.device_get(found(*arguments)), (-1, np.nan, np.nan))


@pytest.mark.parametrize("name", ["threshold_offsets_db", "link_weights"])
@pytest.mark.parametrize("given", [{0: 3, 1: 4}, {1, 2}, 3.0])
def test_numbers_for_the_links_must_be_in_order(name, given):
    with pytest.raises(jaxd2d.InputError, match=name):
        Settings(**{name: given})


@pytest.mark.parametrize("slope", [-10, 0, 10])
def test_extreme_slopes_on_dead_and_loud_links(slope):
    cell = Scenario(cellular=0, pairs=3, channels=3)
    drop = jaxd2d.drop_from_gains([[0, 0, 0], [0, 1, 1e-3], [0, 0, 1e-25]], cell)
    settings = Settings(snr_slope_d=slope)
    assert jaxd2d.build_hypergraph(drop, settings).edges == [(1, 2)] * (slope > 0)
    assert (jaxd2d.allocate(key_of(0), drop, settings).channel >= 0).all()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("run --threshold-offsets-db 1,2", "threshold_offsets_db has 2 offsets for 60 links"),
        ("tune --threshold-offsets-db 1 --parameter threshold_offsets_db", "1 offsets for 60"),
        ("run -N 1 -M 1 --threshold-offsets-db 1,nan", "--threshold-offsets-db"),
        ("run --snr-slope-d inf", "--snr-slope-d"),
        ("run --colour-choice greedy", "--colour-choice"),
    ],
)
def test_bad_flags(cli, flags, words):
    assert cli(flags).refuses(words)


@pytest.mark.parametrize("shape", [(), (9,), (10, 1), (2, 10)])
def test_offsets_of_another_shape_are_refused_everywhere(shape):
    ((key, drop, _),) = drawn(CELL, 1)
    for use in (
        lambda settings: jaxd2d.allocate(key, drop, settings),
        lambda settings: jaxd2d.build_hypergraph(drop, settings),
        lambda settings: jaxd2d.soft_capacity(key, CELL, settings),
        lambda settings: jaxd2d.perturbed_capacity(key, CELL, settings),
    ):
        for transformed in (lambda f: f), jax.jit:
            with pytest.raises(jaxd2d.InputError, match="threshold_offsets_db"):
                transformed(lambda x, use=use: use(Settings(threshold_offsets_db=x)))(
                    jnp.ones(shape)
                )


def test_a_sweep_varies_slopes_offsets_and_the_colour(tmp_path):
    vary = {
        "snr_slope_d": [0, 0.7],
        "threshold_offsets_db": [None, OFFSETS_DB],
        "colour_choice": ["random", "best"],
    }
    jaxd2d.sweep(CELL, OWN, "graph", vary=vary, drops=8, out=(out := tmp_path / "r.nc"))
    result = jaxd2d.sweep(**jaxd2d.read_study(out) | {"drops": 16}, out=out)
    assert len(np.unique(result.capacity)) == 8
    (panel,) = jaxd2d.plot_sweep(result, x="threshold_offsets_db").axes
    ticks = [each.get_text() for each in panel.get_xticklabels()]
    assert ticks == ["none", "4 -6 0 9 -3 1 0 -8 5 2"]
    (panel,) = jaxd2d.plot_sweep(result.isel(colour_choice=0), x="snr_slope_d").axes
    assert panel.get_legend_handles_labels()[1] == [
        "threshold_offsets_db = none",
        "threshold_offsets_db = 4 -6 0 9 -3 1 0 -8 5 2 dB",
    ]
    assert short(1, str([*OFFSETS_DB, 7])) == "#2: 4 -6 0 9 -3 1 0 …"
    stored = result.threshold_offsets_db.values.tolist()
    assert [Settings(threshold_offsets_db=x).threshold_offsets_db for x in stored] == vary[OFFSETS]
    for typed in f"none,{' '.join(map(str, OFFSETS_DB))}", ", ".join(stored):
        assert select(result, {OFFSETS: typed}).identical(result)
    alone = jaxd2d.simulate(CELL, OWN.replace(colour_choice="best"), "graph", drops=16)
    assert result.capacity[0, 1, 1, 1] == alone.capacity[0]


def test_a_user_s_functions_get_the_offsets():
    @jaxd2d.from_numpy
    def where_raised(rng, drop, settings):
        return np.where((settings.threshold_offsets_db > 0) & ~drop.is_cellular, 0, -1)

    def offset_served(drop, allocation, settings):
        return (settings.threshold_offsets_db * allocation.is_sending).sum()

    metric = jaxd2d.Metric(offset_served, takes_settings=True)
    result = jaxd2d.simulate(CELL, OWN, where_raised, drops=2, metrics=metric)
    assert result.offset_served.item() == 9 + 1 + 5 + 2
    ((key, drop, _),) = drawn(CELL, 1)
    channel = jaxd2d.allocate(key, drop, OWN, where_raised).channel
    assert np.flatnonzero(channel == 0).tolist() == [3, 5, 8, 9]


def test_a_changed_offset_is_shown_however_long_the_list(tmp_path):
    def sweep(last_db):
        settings = Settings(threshold_offsets_db=[0] * 59 + [last_db])
        jaxd2d.sweep(None, settings, "no-d2d", drops=1, out=tmp_path / "r.nc")

    sweep(1)
    with pytest.raises(jaxd2d.InputError, match=r"0\.0, 1\.0\] there and ….* 2\.0\] here"):
        sweep(2)
