import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxd2d
from jaxd2d import Scenario
from jaxd2d.radio import path_loss
from jaxd2d.radio.randomness import threefry
from jaxd2d.radio.units import from_db
from tests.drops import key_of, many

STEADY = Scenario(cellular=2, pairs=6, fading="none", los="never")


@pytest.mark.parametrize(
    ("model", "ghz", "distance_m", "is_los", "loss_db"),
    [
        ("m2135", 2, 55.9017, True, 72.4640),
        ("m2135", 2, 55.9017, False, 94.6573),
        ("m2135", 2.5, 100, True, 79.9588),
        ("m2135", 2.5, 400, True, 100.9205),
        ("m2135", 2.5, 340, False, 125.9517),
        ("tr38901", 5, 10, True, 69.8591),
        ("tr38901", 5, 100, True, 88.4122),
        ("tr38901", 5, 1000, True, 119.3114),
        ("tr38901", 5, 100, False, 22.4 + 35.3 * np.log10(np.hypot(100, 8.5)) + 21.3 * np.log10(5)),
    ],
)
def test_path_loss_check_values(model, ghz, distance_m, is_los, loss_db):
    path = path_loss.Path(jnp.array(float(distance_m)), jnp.array(is_los), 10.0, 1.5, float(ghz))
    assert path_loss.model_of(model, Scenario()).loss_db(path) == pytest.approx(loss_db, abs=1e-3)


def test_los_probability_check_values():
    found = path_loss.los_probability(jnp.array([100.34, 27.024, 5]))
    np.testing.assert_allclose(found, [0.229933, 0.823705, 1], atol=1e-5)


def test_threefry_is_jax_s():
    key, counter = np.array([1234, 2**32 - 5], np.uint32), np.arange(64, dtype=np.uint32) * 77777777
    assert np.array_equal(
        np.ravel(threefry(key, *np.split(counter, 2))), threefry_2x32(key, counter)
    )


def test_whole_decades_are_exact():
    assert jax.jit(from_db)(jnp.arange(0.0, 70, 10)).tolist() == [10**n for n in range(7)]


def distances_m(scenario, key):
    tx_m, rx_m = map(np.asarray, jaxd2d.draw_positions(key, scenario))
    return np.maximum(np.linalg.norm(rx_m[:, None] - tx_m[None, :], axis=2), 3)


def test_powers_follow_from_positions():
    loss_db = 36.7 * np.log10(distances_m(STEADY, key_of(0))) + 22.7 + 26 * np.log10(2.3)
    power_dbm = 10 * np.log10(np.asarray(jaxd2d.draw_drop(key_of(0), STEADY).power_mw))
    np.testing.assert_allclose(power_dbm, np.array([23] * 2 + [13] * 6) - loss_db, atol=2e-3)


@pytest.mark.parametrize(
    "loss_db",
    [
        lambda path: 30 * jnp.log10(path.distance_m) + path.rx_height_m,
        # A sort cannot go in a native kernel.
        lambda path: (
            jnp.sort(30 * jnp.log10(path.distance_m))[jnp.argsort(jnp.argsort(path.distance_m))]
            + path.rx_height_m
        ),
    ],
)
def test_own_path_loss(loss_db):
    scenario = STEADY.replace(path_loss=loss_db, cellular_power_dbm=0, d2d_power_dbm=0)
    height_m = np.array([10] * 2 + [1.5] * 6)[:, None]
    expected = distances_m(scenario, key_of(0)) ** -3 * 10 ** (-height_m / 10)
    np.testing.assert_allclose(jaxd2d.draw_drop(key_of(0), scenario).power_mw, expected, rtol=1e-3)


@pytest.mark.parametrize(("uniform_in", "exponent"), [("area", 2), ("radius", 1)])
def test_placement(uniform_in, exponent):
    scenario = Scenario(placement=uniform_in, pair_placement=uniform_in)
    tx_m, rx_m = many(scenario, 100, lambda key, _: jaxd2d.draw_positions(key, scenario))
    assert not rx_m[:, :30].any()
    for offset_m, inner_m, outer_m in (tx_m, 10, 500), ((rx_m - tx_m)[:, 30:], 0, 20):
        x, y = offset_m.reshape(-1, 2).T
        ends = inner_m**exponent, outer_m**exponent - inner_m**exponent
        assert stats.kstest(np.hypot(x, y) ** exponent, stats.uniform(*ends).cdf).pvalue > 1e-3
        assert stats.kstest(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3


def ratios(changes, **base):
    """Powers under `changes` over those without, one for each distinct path."""
    plain = STEADY.replace(**base)

    def ratio(key, drop):
        return jaxd2d.draw_drop(key, plain.replace(**changes)).power_mw / drop.power_mw

    return many(plain, 200, ratio)[:, 1:].ravel()


def test_rayleigh_fading_is_exponential():
    assert stats.kstest(ratios({"fading": "rayleigh"}), "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("base", "sigma_db"),
    [
        ({"los": "always"}, 3),
        ({}, 4),
        ({"path_loss": "tr38901", "los": "always"}, 4),
        ({"path_loss": "tr38901"}, 7.82),
        ({"shadowing_sigma_db": 9}, 9),
    ],
)
def test_shadowing(base, sigma_db):
    level_db = 10 * np.log10(ratios({"shadowing": "log-normal"}, **base))
    assert stats.kstest(level_db, stats.norm(0, sigma_db).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "noise_dbm"),
    [({}, -109), ({"noise_band": "whole"}, -95.9897), ({"noise_dbm": -80}, -80)],
)
def test_noise(changes, noise_dbm):
    drop = jaxd2d.draw_drop(key_of(0), Scenario(**changes))
    assert 10 * np.log10(drop.noise_mw) == pytest.approx(noise_dbm, abs=1e-3)


def test_cellular_rows_are_equal_and_added_links_leave_the_others_alone():
    small = np.asarray(jaxd2d.draw_drop(key_of(3), Scenario(cellular=3, pairs=4)).power_mw)
    large = np.asarray(jaxd2d.draw_drop(key_of(3), Scenario(cellular=40, pairs=50)).power_mw)
    assert (large[:40] == large[0]).all()
    shared = [0, 1, 2, 40, 41, 42, 43]
    np.testing.assert_allclose(large[np.ix_(shared, shared)], small, rtol=1e-4)


def test_weak_interference_beside_a_strong_signal_does_not_cancel():
    scenario = Scenario(cellular=0, pairs=2, d2d_power_dbm=0, noise_dbm=-300)
    drop = jaxd2d.drop_from_gains([[1, 1e-12], [1e-12, 1]], scenario)
    np.testing.assert_allclose(jaxd2d.sinr(drop, jnp.array([0, 0])), [1e12, 1e12], rtol=1e-5)


def test_paths_into_the_enb_have_their_own_line_of_sight():
    cell = jaxd2d.Scenario(cellular=3, pairs=9)

    def power(**options):
        return np.asarray(jaxd2d.draw_drop(key_of(0), cell.replace(**options)).power_mw)

    mixed = power(los="drawn", enb_los="always")
    np.testing.assert_allclose(mixed[:3], power(los="always")[:3], rtol=1e-5)
    np.testing.assert_allclose(mixed[3:], power()[3:], rtol=1e-5)


def test_the_fitted_reading_gives_its_reference_means():
    cell = jaxd2d.Scenario.preset("fitted")
    tx_m, rx_m = jaxd2d.draw_positions(key_of(0), cell)
    np.testing.assert_allclose(np.linalg.norm(rx_m - tx_m, axis=1)[30:], 20, rtol=1e-4)
    # From an independent implementation: 4,000 drops, with the greedy monodegree.
    result = jaxd2d.simulate(cell, jaxd2d.Settings(monodegree="greedy"), drops=4000)
    np.testing.assert_allclose(result.cellular_outage, [10.0, 13.6], atol=0.2)
    np.testing.assert_allclose(result.d2d_outage, [19.6, 0.4], atol=0.2)
    assert result.capacity_diff[1, 0] == pytest.approx(155, abs=3)
