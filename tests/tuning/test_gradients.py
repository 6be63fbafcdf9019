import functools
import itertools

import jax
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from jaxd2d.options.groups import changed
from jaxd2d.options.settings import SLOPES, THRESHOLDS
from jaxd2d.radio.network import Network
from jaxd2d.tuning.parameters import POWERS
from jaxd2d.tuning.soft import _expected_rates
from tests import reference
from tests.drops import drawn, key_of, many

CELL = Scenario(cellular=4, pairs=16, channels=4, cell_radius_m=300)
START = np.array([20.0, 20, 20, 20, 23, 13])
SLOPED = np.array([12, -10, 14, -6, 23, 13, 0.4, 0.6, *np.random.default_rng(0).normal(0, 3, 20)])


def at(values, cell=CELL, settings=None):
    """Six values, or eight with the slopes, and then any offsets."""
    options = dict(zip((*THRESHOLDS, *POWERS, *SLOPES), values, strict=False))
    offsets = {"threshold_offsets_db": values[8:]} if len(values) > 8 else {}
    return changed(options | offsets, cell, settings)


def over_drops(function, count):
    keys = jax.vmap(key_of)(np.arange(count))
    return np.asarray(jax.jit(lambda keys: jax.lax.map(function, keys, batch_size=20))(keys))


@pytest.mark.parametrize(("allocator", "q"), [("hypergraph", 2), ("hypergraph", 1), ("graph", 2)])
def test_soft_capacity_tends_to_the_hard_mean(allocator, q):
    settings = at(SLOPED)[1].replace(q=q)
    hard = jaxd2d.simulate(CELL, settings, drops=2000, per_drop=True).sel(allocator=[allocator])

    def soft(key):
        return jaxd2d.soft_capacity(key, CELL, settings, allocator, temperature_db=0.001)

    gap = over_drops(soft, 2000) - hard.capacity_per_drop.values[0]
    assert abs(gap.mean()) < 4 * gap.std() / 2000**0.5 < 0.01 * hard.capacity


def test_expected_rates_against_every_outcome_of_the_interferers():
    ((_, drop, power),) = drawn(Scenario(cellular=1, pairs=4, cell_radius_m=60), 1)
    chance = np.random.default_rng(0).choice([0, 0.01, 0.5, 1], (5, 5)) * (1 - np.eye(5))
    expected = np.zeros(5)
    for v, present in itertools.product(range(5), itertools.product([0, 1], repeat=5)):
        channel = [0 if u == v or present[u] else -1 for u in range(5)]
        weight = np.prod(np.where(present, chance[v], 1 - chance[v]))
        expected[v] += weight * reference.rates(power, float(drop.noise_mw), channel)[v]
    np.testing.assert_allclose(
        jax.jit(_expected_rates)(Network.of(drop), chance), expected, atol=2e-3
    )


def test_soft_gradients_match_finite_differences_in_float64():
    with jax.enable_x64():
        soft = jax.jit(lambda x, key: jaxd2d.soft_capacity(key, *at(x), temperature_db=2.0))
        slope = jax.jit(jax.grad(soft))
        paper = np.pad(START, (0, 22))
        for key, point in zip(map(key_of, range(6)), itertools.cycle([paper, SLOPED])):
            expected = [
                (soft(point + h, key) - soft(point - h, key)) / 2e-6 for h in 1e-6 * np.eye(28)
            ]
            assert np.abs(expected[:8]).min() > 1e-5
            assert (np.abs(expected[8:]) > 1e-3).sum() > 5
            np.testing.assert_allclose(slope(point, key), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("cellular", "pairs"), [(0, 6), (6, 0), (0, 0), (2, 4)])
def test_soft_gradients_are_finite_everywhere(cellular, pairs):
    cell, links = Scenario(cellular=cellular, pairs=pairs, channels=2), cellular + pairs
    rng = np.random.default_rng(0)
    points = np.hstack(
        [rng.choice([-150, -20, 20, 150.0], (200, 4)), rng.choice([-100, 20, 100.0], (200, 2))]
    )
    points = np.hstack([points, rng.choice([-10, 0, 0, 1, 10.0], (200, 2))])
    gains = rng.choice([0, 0, 1e-30, 1e-12, 1e-8, 1], (200, links, links))
    gains[:10] = 0

    def soft(x, gain, temperature_db):
        return jaxd2d.soft_capacity(
            key_of(0), *at(x, cell), gains=gain, temperature_db=temperature_db
        )

    found = jax.jit(jax.vmap(jax.value_and_grad(soft)))(
        points, gains, rng.choice([1e-3, 0.25, 10], 200)
    )
    assert all(np.isfinite(part).all() for part in found)


@functools.cache
def hard_slopes(point):
    def capacity(values):
        result = jaxd2d.simulate(*at(values), drops=4000, per_drop=True)
        return result.capacity_per_drop.values[1]

    slopes = np.array([(capacity(point + h) - capacity(point - h)) / 4 for h in 2 * np.eye(6)])
    return slopes.mean(1), slopes.std(1) / 4000**0.5


@pytest.mark.parametrize("function", [jaxd2d.soft_capacity, jaxd2d.perturbed_capacity])
@pytest.mark.slow
def test_gradients_agree_in_sign_with_the_hard_slope(function):
    points = np.array([START, [5, 35, 5, 20, 23, 13], [25, 10, 25, 10, 23, 13]])
    slopes = over_drops(
        lambda key: jax.vmap(jax.grad(lambda x: function(key, *at(x))))(points), 3000
    )
    for point, found in zip(points, slopes.mean(0), strict=True):
        expected, error = hard_slopes(tuple(point))
        is_clear = np.abs(expected) > np.maximum(10 * error, 0.4)
        assert is_clear.sum() >= 2
        assert np.array_equal(np.sign(found[is_clear]), np.sign(expected[is_clear]))


def test_what_has_no_relaxation_is_refused():
    with pytest.raises(jaxd2d.InputError, match="perturbed"):
        jaxd2d.soft_capacity(key_of(0), CELL, Settings(q=3))
    with pytest.raises(jaxd2d.InputError, match="colour_choice"):
        jaxd2d.soft_capacity(key_of(0), CELL, Settings(colour_choice="best"), "graph")


def test_the_perturbed_gradient_in_slopes_and_offsets_against_a_closed_form():
    """Of two pairs on one channel, the second is served unless it puts the first under δ."""
    cell = Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0, noise_dbm=-90)
    gains = np.array([[1e-4, 1e-8], [0, 1e-6]])  # SNRs of 50 and 30 dB, and an SIR of 40 dB
    lost = np.log2(1 + 1e5 / 11) + np.log2(1001) - np.log2(1 + 1e5)

    def capacity(key, settings):
        return jaxd2d.perturbed_capacity(key, cell, settings, "graph", gains=gains, sigma_db=2)

    def density(variance):  # of a margin of 1 dB under the noise
        return np.exp(-1 / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    settings = Settings(delta_d_db=12, snr_slope_d=0.5, threshold_offsets_db=[2, 0])
    found = jax.jit(jax.vmap(jax.value_and_grad(capacity, 1), (0, None)))(
        keys := jax.vmap(key_of)(np.arange(20_000)), settings
    )
    slope = jax.tree.map(np.mean, found[1])
    # δ has 2 dB of noise of its own, and half the power's 2 dB.
    # The slope turns about 40 dB, so at 50 dB its noise is 2 dB, as is that of an offset.
    by_delta, by_offset = -lost * density(5), -lost * density(8)
    assert slope.delta_d_db == pytest.approx(by_delta, rel=0.06)
    assert slope.threshold_offsets_db == pytest.approx((by_offset, 0), abs=0.06 * abs(by_offset))
    assert slope.snr_slope_d == pytest.approx(40 * by_delta + 10 * by_offset, rel=0.06)
    untraced = jax.vmap(lambda key: capacity(key, settings))(keys[:50])
    np.testing.assert_allclose(found[0][:50], untraced, rtol=1e-6)


def test_the_perturbed_gradient_in_float64():
    cell, settings = (
        Scenario(cellular=2, pairs=5, channels=2),
        Settings(snr_slope_d=0, threshold_offsets_db=[1] * 7),
    )
    with jax.enable_x64():
        slope = jax.grad(lambda s, key: jaxd2d.perturbed_capacity(key, cell, s, "graph"))
        found = jax.jit(jax.vmap(slope, (None, 0)))(settings, jax.vmap(key_of)(np.arange(16)))
    assert found.snr_slope_d.dtype == np.float64
    assert np.abs(found.threshold_offsets_db).max() > 0


def test_the_soft_capacity_on_selective_fading_that_is_poorly_known():
    cell = Scenario(
        cellular=2, pairs=6, channels=3, cell_radius_m=150, fading="selective", csi="large-scale"
    )

    def both(key, drop):
        hard = jaxd2d.rates(drop, jaxd2d.allocate(key, drop).channel).sum()
        return jaxd2d.soft_capacity(key, cell, temperature_db=0.01) - hard

    gap = many(cell, 1000, both)
    assert abs(gap.mean()) < 4 * gap.std() / len(gap) ** 0.5 < 1.5


def test_the_host_s_optimum_is_refused_under_the_perturbations():
    with pytest.raises(jaxd2d.InputError, match="at most 16 links"):
        jaxd2d.perturbed_capacity(key_of(0), CELL, None, "optimal")
