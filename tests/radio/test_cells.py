"""The geometry and the gains of several cells, and the open loop."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxd2d
from jaxd2d import Scenario
from tests import networks
from tests.drops import key_of
from tests.networks import NETWORK, OMEGA, as_complex


def placed(scenario, drops):
    keys = jax.random.split(key_of(0), drops)
    return map(as_complex, jax.jit(jax.vmap(jaxd2d.draw_positions, (0, None)))(keys, scenario))


def inside_by(places, radius):
    """How far from the border of the hexagon about 0."""
    return 3**0.5 / 2 * radius - np.max([(places * OMEGA**k).real for k in range(6)], axis=0)


@pytest.mark.parametrize("cells", [7, 19])
def test_sites_and_wrapped_distances(cells):
    scenario = Scenario(cells=cells, cellular=1, pairs=1, inner_radius_m=0)
    tx, rx = placed(scenario, 1000)
    sites, apart = networks.sites(cells, 500), 3**0.5 * 500
    np.testing.assert_allclose(rx[0, :cells], sites, atol=1e-3)
    nearest = abs(tx[..., None] - sites).argmin(-1)
    assert (nearest == networks.cell_of_links(scenario)).all()
    rings = np.repeat([0, 1, 3**0.5, 2], [1, 6, 6, 6])[:cells]
    between = np.sort(networks.distances(scenario, sites, sites), axis=1)
    np.testing.assert_allclose(between / apart, np.tile(rings, (cells, 1)), atol=1e-9)
    means = networks.distances(scenario, tx[:, :cells], tx[:, cells:]).mean(axis=(1, 2))
    expected = apart * (cells / 3) ** 0.5 * (1 / 3 + np.log(3) / 4)
    assert abs(means.mean() - expected) < 4 * stats.sem(means)


@pytest.mark.parametrize("inner_m", [0, 10, 300, 500 * 3**0.5 / 2])
def test_transmitters_are_uniform_in_the_hexagon_outside_the_inner_radius(inner_m):
    scenario = Scenario(cells=7, cellular=1, pairs=1, inner_radius_m=inner_m)
    tx, _ = placed(scenario, 1000)
    found = (tx - networks.sites(7, 500)[networks.cell_of_links(scenario)]).ravel()
    assert inside_by(found, 500).min() > -1e-3
    assert abs(found).min() > inner_m - 1e-3
    tried = np.random.default_rng(0).uniform(-500, 500, (10**6, 2)) @ [1, 1j]
    kept = tried[(inside_by(tried, 500) > 0) & (abs(tried) > inner_m)]
    for measure in abs, np.angle, lambda z: np.angle(z**6), lambda z: inside_by(z, 500):
        assert stats.ks_2samp(measure(found), measure(kept)).pvalue > 1e-3


def test_placement_uniform_in_radius_reaches_to_the_border():
    tx, _ = placed(Scenario(cells=7, cellular=1, pairs=0, placement="radius"), 2000)
    found = (tx - networks.sites(7, 500)).ravel()
    border = abs(found) * 250 * 3**0.5 / (250 * 3**0.5 - inside_by(found, 500))
    for share in (abs(found) - 10) / (border - 10), np.angle(found) / (2 * np.pi) % 1:
        assert stats.kstest(share, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("sizes", "wrap_around", "expected", "error"),
    [
        ((7, 10, 20, 10, 500), "on", (24.86, 295.14), (0.07, 0.13)),
        ((7, 10, 20, 10, 500), "off", (27.02, 303.16), (0.07, 0.13)),
        pytest.param(
            (19, 4, 8, 4, 200), "on", (13.29, 79.37), (0.04, 0.07), marks=pytest.mark.slow
        ),
        ((19, 4, 8, 4, 200), "off", (15.45, 82.97), (0.04, 0.07)),
    ],
)
def test_reference_means(sizes, wrap_around, expected, error):
    """From a simulation in plain NumPy."""
    names = "cells", "cellular", "pairs", "channels", "cell_radius_m"
    scenario = Scenario(**dict(zip(names, sizes, strict=True)), wrap_around=wrap_around)
    result = jaxd2d.simulate(scenario, None, ["no-d2d", "random"], drops=3000)
    assert (abs(result.capacity - expected) < 4 * np.hypot(result.capacity_se.values, error)).all()


@pytest.mark.parametrize(("cells", "wrap_around"), [(7, "on"), (19, "on"), (7, "off")])
def test_gains_follow_from_the_exported_positions(tmp_path, cells, wrap_around):
    scenario = NETWORK.replace(cells=cells, wrap_around=wrap_around, fading="none")
    jaxd2d.export_drops(tmp_path / "d.npz", scenario, None, "random", drops=20)
    data = np.load(tmp_path / "d.npz")
    assert (data["cell"] == networks.cell_of_links(scenario)).all()
    los, nlos = networks.losses_db(scenario, data["tx_m"], data["rx_m"])
    is_los, is_nlos = (abs(10 * np.log10(data["gains"]) + each) < 2e-3 for each in (los, nlos))
    assert (is_los | is_nlos).all()
    d = networks.distances(scenario, as_complex(data["rx_m"]), as_complex(data["tx_m"]))
    chance = np.minimum(18 / d, 1) * (1 - np.exp(-d / 36)) + np.exp(-d / 36)
    assert is_los.mean() == pytest.approx(chance.mean(), abs=0.01)


def test_an_enb_has_one_fade_of_each_path_and_every_path_its_own():
    scenario = NETWORK.replace(los="never")
    drop, unfaded = (
        jaxd2d.draw_drop(key_of(0), x).power_mw for x in (scenario, scenario.replace(fading="none"))
    )
    fade = np.asarray(drop / unfaded)
    assert (fade[0:14:2] == fade[1:14:2]).all()
    distinct = np.concatenate([fade[0:14:2], fade[14:]]).ravel()
    assert len(np.unique(distinct.round(6))) > 0.99 * distinct.size
    assert stats.kstest(distinct, "expon").pvalue > 1e-3


def test_more_links_leave_the_others_as_they_were():
    larger = NETWORK.replace(cellular=3, pairs=4)
    few, more = (jaxd2d.draw_drop(key_of(0), each).power_mw for each in (NETWORK, larger))
    kept = np.concatenate(
        [np.arange(21).reshape(7, 3)[:, :2], np.arange(21, 49).reshape(7, 4)[:, :3]], None
    )
    np.testing.assert_array_equal(few, np.asarray(more)[np.ix_(kept, kept)])


def on_the_x_axis(key, scenario):
    x_m = 10 + jax.random.uniform(key) + 5 * jax.numpy.arange(scenario.links)
    tx_m = x_m[:, None] * jax.numpy.array([[1.0, 0.0]])
    return tx_m, tx_m + 2


def by_height(key, path):
    return jax.random.uniform(key) + path.rx_height_m + 0 * path.distance_m


def test_a_user_s_stages_serve_every_cell():
    plain = NETWORK.replace(placement=on_the_x_axis, path_loss=lambda path: path.distance_m / 10)
    tx, rx = map(as_complex, jaxd2d.draw_positions(key_of(0), plain))
    sites = networks.sites(7, 60)[networks.cell_of_links(plain)]
    within = np.concatenate([(tx - sites)[:14].reshape(7, 2), (tx - sites)[14:].reshape(7, 3)], 1)
    np.testing.assert_allclose(np.diff(within), 5, atol=1e-4)
    assert len(np.unique(within[:, 0].real.round(3))) == 7  # a key for each cell
    np.testing.assert_allclose(rx, np.r_[sites[:14], tx[14:] + 2 + 2j], atol=1e-4)
    drop = jaxd2d.draw_drop(key_of(0), plain.replace(fading=by_height))
    gain = 10 ** (-np.maximum(networks.distances(plain, rx, tx), 3) / 100)
    fade = np.asarray(drop.power_mw / drop.full_power_mw[None]) / gain
    np.testing.assert_allclose(fade, fade[:, :1].repeat(35, 1), rtol=1e-4)
    assert (np.floor(fade[:, 0] - np.repeat([10, 1.5], [14, 21])) == 0).all()
    assert len(np.unique(fade[:, 0].round(4))) == 7 + 21


@pytest.mark.parametrize("cells", [1, 7])
def test_an_open_loop_follows_the_loss_with_shadowing_and_without_fading(cells):
    fixed = NETWORK.replace(cells=cells, cellular=4, cell_radius_m=200, shadowing="log-normal")
    ues, scenario = 4 * cells, fixed.replace(open_loop_p0_dbm=-60, open_loop_alpha=0.75)
    sent_mw = []
    for key in map(key_of, range(6)):
        unfaded = jaxd2d.draw_drop(key, fixed.replace(fading="none"))
        loss_db = 23 - 10 * np.log10(np.asarray(unfaded.signal_mw[:ues], float))
        expected_dbm = np.r_[np.minimum(23, -60 + 0.75 * loss_db), [13] * 3 * cells]
        drop, at_full = (jaxd2d.draw_drop(key, each) for each in (scenario, fixed))
        np.testing.assert_allclose(10 * np.log10(drop.full_power_mw), expected_dbm, atol=1e-4)
        gains = (each.power_mw / each.full_power_mw[None] for each in (drop, at_full))
        np.testing.assert_allclose(*gains, rtol=1e-6)
        sent_mw.append(10 ** (expected_dbm[:ues] / 10))
    assert 0.1 < np.mean(np.array(sent_mw) > 199) < 0.9
    result = jaxd2d.simulate(scenario, None, "no-d2d", drops=6, per_drop=True)
    served_mw = np.reshape(sent_mw, (6, cells, 4))[..., :2].sum(axis=(1, 2)) / ues
    np.testing.assert_allclose(result.cellular_tx_power_per_drop[0], served_mw, rtol=1e-4)


def test_the_gradient_reaches_an_open_loop():
    def level_db(scenario):
        return 10 * jax.numpy.log10(jaxd2d.draw_drop(key_of(0), scenario).full_power_mw[0])

    scenario = NETWORK.replace(cells=1, open_loop_p0_dbm=-100)
    slope = jax.grad(level_db)(scenario)
    assert slope.open_loop_p0_dbm == pytest.approx(1, rel=1e-5)
    assert slope.open_loop_alpha == pytest.approx((float(level_db(scenario)) + 100) / 0.8, rel=1e-5)
    assert slope.cellular_power_dbm == 0
