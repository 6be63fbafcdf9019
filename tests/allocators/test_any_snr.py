"""Rates, objectives, bounds and gradients, from far under the noise to far above it."""

import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.radio.network import Network
from jaxd2d.radio.rate import close_log2_1p, quick_log2_1p, rough_log2_1p
from jaxd2d.tuning.soft import _expected_rates
from tests.allocators.test_optimisers import on_host, sinrs
from tests.drops import key_of

CELL = Scenario(cellular=2, pairs=5, channels=2, cell_radius_m=100)
# The noise and the pairs' power in dBm, and a further loss in dB: SNRs from -330 to 360 dB.
LEVELS = [
    *((noise_dbm, 13, 0) for noise_dbm in (-330, -250, -190, -110, -50, -30, -10, 20, 100)),
    (-330, 60, 0),
    (100, -100, 0),
    (100, 13, 150),
    (-330, 13, 220),
]
EVERY = np.array(list(itertools.product(range(-1, 2), repeat=7)))
EVERY = EVERY[(EVERY[:, 0] != EVERY[:, 1]) | (EVERY[:, 0] < 0)]


def drop_at(index, noise_dbm, power_dbm, loss_db):
    cell = CELL.replace(noise_dbm=noise_dbm, d2d_power_dbm=power_dbm)
    drop = jaxd2d.draw_drop(key_of(index), cell.replace(cellular_power_dbm=power_dbm + 10))
    leaves, tree = jax.tree.flatten(drop)
    return tree.unflatten([leaves[0] * np.float32(10 ** (-loss_db / 10)), *leaves[1:]])


def exact_rates(drop, channel, share=1.0):
    power = np.asarray(drop.power_mw, float) * share
    return np.log1p(sinrs(power, float(drop.noise_mw), np.asarray(channel))) / np.log(2)


def exact_objective(drop, settings, channel, share=1.0):
    rate = exact_rates(drop, channel, share)
    return (rate if settings.objective == "capacity" else np.log1p(rate / 0.01)).sum(-1)


@pytest.mark.parametrize("objective", ["capacity", "proportional-fair"])
def test_no_allocator_is_over_the_bound_and_the_best_reach_it(objective):
    settings, reached = Settings(objective=objective), []
    others = ["search", "matching", *["hypergraph", "fplinq", "sisa"] * (objective == "capacity")]
    for index, level in enumerate(LEVELS * 2):
        key, drop = key_of(index), drop_at(index, *level)
        best = exact_objective(drop, settings, EVERY).max()
        over_subsets = jaxd2d.allocate(key, drop, settings, "optimal")
        for (channel, bound), slack in (
            ((over_subsets.channel, over_subsets.upper_bound), 1e-5),
            (on_host(key, drop, settings), 0.05),
        ):
            assert best <= bound <= best * (1 + slack), level
            assert exact_objective(drop, settings, channel) >= best * (1 - slack), level
        found = [jaxd2d.allocate(key, drop, settings, name).channel for name in others]
        values = exact_objective(drop, settings, np.array(found))
        assert ((values > 0) & (values <= over_subsets.upper_bound)).all(), level
        reached.append(values[0] / best)
    assert min(reached) > 0.99


@pytest.mark.parametrize("objective", ["capacity", "proportional-fair"])
def test_wmmse_never_lowers_the_objective(objective):
    settings = Settings(objective=objective, power_control="wmmse")
    for index, level in enumerate(LEVELS * 3):
        drop = drop_at(index, *level)
        found = jaxd2d.allocate(key_of(index), drop, settings, "random")
        shares = 1.0, np.asarray(found.power_share, float)
        before, after = (exact_objective(drop, settings, found.channel, each) for each in shares)
        assert after >= before * (1 - 1e-6), level


def simulated(drops=500, **options):
    """All the calls share one program."""
    cell = Scenario(**{"cellular": 2, "pairs": 4, "channels": 2} | options)
    return jaxd2d.simulate(cell, None, ["search", "optimal"], drops=drops, per_drop=True)


def test_search_is_under_the_bound_on_every_drop_of_a_wide_cell():
    wide = {"cell_radius_m": 3000, "pair_distance_m": 3000}
    result = simulated(**wide, noise_dbm=-99)
    assert (result.capacity_per_drop <= result.upper_bound_per_drop.sel(allocator="optimal")).all()
    faint = simulated(**wide, noise_dbm=100)
    fainter = simulated(**wide, noise_dbm=100, cellular_power_dbm=-27, d2d_power_dbm=-37)
    # Under the noise, rates are linear in the power, and Jain's index does not depend on it.
    np.testing.assert_allclose(fainter.capacity, 1e-5 * faint.capacity, rtol=1e-4)
    np.testing.assert_allclose(fainter.jain_index, faint.jain_index, rtol=1e-3)
    assert (fainter.jain_index >= 1 / 6).all()


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_rates_and_their_slopes(run):
    channel = np.array([0, 1, 0, 0, 1, -1, 2])
    shares = np.ones(7), np.zeros(7), np.array([0, 1, 1e-3, 0, 0.5, 1, 0])
    value, slope = run(jaxd2d.rates), run(jax.jacrev(jaxd2d.rates, 2))
    for level, share in itertools.product(LEVELS, shares):
        drop = drop_at(0, *level)
        drop = jaxd2d.Drop(**vars(drop) | {"channels": 3})
        np.testing.assert_allclose(
            value(drop, channel, share), exact_rates(drop, channel, share), 1e-5, 1e-37
        )
        power = np.asarray(drop.power_mw, float) * (channel[:, None] == channel) * (channel >= 0)
        others = power - np.diag(np.diag(power))
        signal, noise = np.diag(power) * share, float(drop.noise_mw) + others @ share
        expected = np.diag(np.diag(power)) - others * (signal / noise)[:, None]
        expected /= (signal + noise)[:, None] * np.log(2)
        np.testing.assert_allclose(
            slope(drop, channel, share), expected, 1e-4, 1e-30, err_msg=str(level)
        )


def test_slopes_in_the_noise_and_second_slopes():
    def capacity(noise_dbm, measure):
        cell = Scenario(cellular=0, pairs=1, d2d_power_dbm=0, noise_dbm=noise_dbm)
        return measure(jaxd2d.drop_from_gains([[1e-6]], cell), np.array([0])).sum()

    for noise_dbm in -330.0, -200.0, -60.0, 100.0:
        snr, neper = 10 ** ((-60 - noise_dbm) / 10), np.log(10) / 10
        slope = jax.grad(capacity)
        assert slope(noise_dbm, jaxd2d.rates) == pytest.approx(
            -neper * snr / (1 + snr) / np.log(2), 1e-4, 0
        )
    assert slope(-200.0, jaxd2d.sinr) == pytest.approx(-neper * 1e14, 1e-4)
    assert jax.grad(slope)(-60.0, jaxd2d.rates) == pytest.approx(neper**2 / 4 / np.log(2), 1e-4)


def test_soft_rates_against_every_outcome_of_the_interferers():
    chance = np.random.default_rng(0).choice([0, 0, 0.3, 1], (7, 7)) * (1 - np.eye(7))
    present = np.array(list(itertools.product([0, 1], repeat=7)))
    weight = np.where(present[:, None], chance, 1 - chance).prod(-1)
    for level in LEVELS:
        drop = drop_at(1, *level)
        power = np.asarray(drop.power_mw, float)
        rate = np.log1p(np.diag(power) / (float(drop.noise_mw) + present @ power.T)) / np.log(2)
        expected, found = (weight * rate).sum(0), jax.jit(_expected_rates)(Network.of(drop), chance)
        np.testing.assert_allclose(
            found, expected, atol=0.005 * min(expected.max(), 1), err_msg=str(level)
        )


def test_the_soft_capacity_s_slopes_add_up():
    """The same change in dB to both powers and the noise changes nothing."""
    slope = jax.jit(jax.value_and_grad(lambda cell: jaxd2d.soft_capacity(key_of(1), cell)))
    for noise_dbm, power_dbm, _ in LEVELS:
        value, by = slope(CELL.replace(noise_dbm=noise_dbm, d2d_power_dbm=power_dbm))
        parts = np.array([by.cellular_power_dbm, by.d2d_power_dbm, by.noise_dbm])
        assert value > 0
        assert abs(parts.sum()) <= 1e-3 * abs(parts).max() + 1e-5 * value, noise_dbm


BEYOND = Scenario(
    cellular=2, pairs=16, channels=2, noise_dbm=-330, d2d_power_dbm=100, path_loss="log-distance"
).replace(path_loss_at_1m_db=0)


def test_past_the_range_of_float32_rates_hold_and_optimal_refuses():
    for cell in BEYOND, BEYOND.replace(pairs=5):
        drop = jaxd2d.draw_drop(key_of(0), cell)
        with pytest.raises(InputError, match="Raise noise_dbm, or use the allocator search"):
            jaxd2d.allocate(key_of(0), drop, None, "optimal")
    with pytest.raises(InputError, match="370 dB above the noise, which drop 0"):
        simulated(1, noise_dbm=-330, d2d_power_dbm=100, pair_distance_m=3)
    channel = jaxd2d.allocate(key_of(0), drop, None, "search").channel
    np.testing.assert_allclose(jaxd2d.rates(drop, channel), exact_rates(drop, channel), 1e-5)
    assert jaxd2d.rates(drop, channel).max() > 128
    assert exact_rates(drop, channel).sum() > 0.99 * exact_rates(drop, EVERY).sum(1).max()


def test_a_percentile_past_the_histogram_is_not_given():
    result = simulated(20, cellular=0, pairs=2, noise_dbm=-330)
    assert (result.d2d_rate > 80).all()
    assert result.rate_p5.isnull().all()


def test_a_solver_that_fails_leaves_a_sound_bound(monkeypatch, capsys):
    failed = mock.Mock(return_value=mock.Mock(success=False, message="No luck"))
    monkeypatch.setattr("scipy.optimize.linprog", failed)
    drop = drop_at(0, -110, 13, 0)
    channel, bound = on_host(key_of(0), drop, Settings())
    assert jnp.all(channel == -1)  # the start
    assert exact_objective(drop, Settings(), EVERY).max() <= bound < np.inf
    assert "solver of optimal failed on a drop (No luck)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("log2_1p", "error"), [(quick_log2_1p, 5e-7), (close_log2_1p, 1e-6), (rough_log2_1p, 0.02)]
)
def test_the_allocators_logarithms_keep_their_relative_accuracy(log2_1p, error):
    sinr = np.append(0, np.logspace(-33, 37, 100_001)).astype(np.float32)
    exact = np.log1p(sinr.astype(float)) / np.log(2)
    np.testing.assert_allclose(jax.jit(log2_1p)(sinr), exact, rtol=error)
