"""Selective fading, what allocators know, and the path losses between devices."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxd2d
from jaxd2d import Scenario
from jaxd2d.radio.path_loss import Path, model_of
from tests.drops import key_of, many

CELL = Scenario(cellular=2, pairs=4, channels=5, shadowing="log-normal")


def powers(cell, count=400):
    """The true and the known powers, with a channel axis."""

    def of(drop):
        return drop.power_mw[None] if drop.channel_power_mw is None else drop.channel_power_mw

    return many(cell, count, lambda _, drop: (of(drop), of(drop.known or drop)))


@pytest.mark.parametrize("fading", ["selective", "rayleigh"])
def test_fades_and_what_is_known_of_them(fading):
    cell = CELL.replace(fading=fading)
    (mean, _), (true, _) = powers(cell.replace(fading="none")), powers(cell)
    same, large_scale = powers(cell.replace(csi="large-scale"))
    again, stale = powers(cell.replace(csi="stale", csi_correlation=0.7))
    assert np.array_equal(true, same)
    assert np.array_equal(true, again)
    assert np.array_equal(large_scale, mean)
    for each in true, stale:
        assert np.array_equal(each[:, :, 0], each[:, :, 1])  # one eNB
        assert scipy.stats.kstest((each / mean)[:, :, 1:].ravel(), "expon").pvalue > 1e-3
    fades = (np.concatenate([true, stale], axis=1) / mean)[:, :, 1:].swapaxes(0, 1)
    expected = np.kron([[1, 0.7**2], [0.7**2, 1]], np.eye(true.shape[1]))
    np.testing.assert_allclose(np.corrcoef(fades.reshape(len(fades), -1)), expected, atol=0.035)
    assert np.array_equal(*powers(cell.replace(csi="stale", csi_correlation=1)))


def test_a_channel_keeps_its_fades_when_others_are_added():
    cell = CELL.replace(fading="selective")
    few, more = (jaxd2d.draw_drop(key_of(0), cell.replace(channels=k)) for k in (5, 11))
    np.testing.assert_allclose(few.channel_power_mw, more.channel_power_mw[:5], rtol=1e-6)


def loss_db(name, distance_m, is_los=True, carrier_ghz=5.0, **options):
    path = Path(jnp.asarray(distance_m), jnp.asarray(is_los), 1.5, 1.5, carrier_ghz)
    return np.asarray(model_of(name, Scenario(**options)).loss_db(path))


def test_losses_between_devices():
    np.testing.assert_allclose(
        loss_db("tr37885", [100.0] * 2, [True, False]), [84.8913, 110.0605], 1e-6
    )
    # Two rays: 40 log d - 20 log(h1 h2), and 6 dB over that at the breakpoint of 72 m.
    far_db = 40 * np.log10(300) - 20 * np.log10(2.25) + 20 * np.log10(np.pi / 2) + 6
    assert loss_db("p1411", 300.0, carrier_ghz=2.4) == pytest.approx(far_db, abs=1e-3)
    free_space_db = 20 * np.log10(4 * np.pi * 30 / 0.125)
    assert loss_db("p1411", 30.0, carrier_ghz=2.4) == pytest.approx(
        free_space_db - 0.0206, abs=1e-3
    )
    found = loss_db("log-distance", 30.0, carrier_ghz=2.4, path_loss_exponent=2)
    assert found == pytest.approx(free_space_db, abs=1e-3)
    assert loss_db("log-distance", 100.0, path_loss_at_1m_db=30) == pytest.approx(100)


def test_the_enb_keeps_its_own_model_and_tr37885_its_rule_of_sight():
    cell = Scenario(cellular=2, pairs=4, fading="none", pair_placement="edge", pair_distance_m=80)
    (usual, _), (mixed, _) = powers(cell), powers(cell.replace(d2d_path_loss="tr37885"))
    np.testing.assert_allclose(mixed[:, 0, :2], usual[:, 0, :2], rtol=1e-5)
    own_db = 13 - 10 * np.log10(np.diagonal(mixed[:, 0], axis1=1, axis2=2)[:, 2:])
    is_los, is_not = (
        np.isclose(own_db, loss_db("tr37885", 80.0, sight, 2.3), atol=1e-2)
        for sight in (True, False)
    )
    assert (is_los | is_not).all()
    assert is_los.mean() == pytest.approx(1.05 * np.exp(-0.0114 * 80), abs=0.04)
    own = jaxd2d.draw_drop(
        key_of(0), cell.replace(d2d_path_loss=lambda path: 63 + 0 * path.distance_m)
    )
    np.testing.assert_allclose(own.power_mw[2:, 2:], 1e-5, rtol=1e-5)
    np.testing.assert_allclose(own.power_mw[:2], usual[0, 0, :2], rtol=1e-5)
