"""Motion and the ageing of fades, against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxd2d
from jaxd2d import Scenario
from jaxd2d.radio.doppler import one_less_j0, renewal_of
from tests.drops import key_of
from tests.episodes import MOVING, exported
from tests.networks import NETWORK, as_complex, cell_of_links, sites

# Every gain is then its fade times 1e-6, wherever the devices go.
FLAT_LOSS = {"path_loss": "log-distance", "path_loss_exponent": 0, "path_loss_at_1m_db": 60}
IN_TIME = {name: getattr(MOVING, name) for name in ("slots", "speed_kmh", "slot_ms")}
SHADOWED = NETWORK.replace(**IN_TIME, fading="none", shadowing="log-normal", cell_radius_m=25)


def test_j0_keeps_its_digits_at_every_size():
    x = np.concatenate([np.geomspace(1e-6, 1, 40), np.linspace(1, 40, 400)]).astype(np.float32)
    expected = np.where(x < 1e-2, x.astype(float) ** 2 / 4, 1 - special.j0(x.astype(float)))
    np.testing.assert_allclose(jax.vmap(one_less_j0)(x), expected, rtol=1e-5)
    assert one_less_j0(np.float32(0)) == 0
    assert one_less_j0(np.float32(6e8)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("doppler_hz", "slot_ms", "rho", "digits"),
    [(10, 20, 0.642512, 6), (25, 20, -0.3042, 4), (30 / 3.6 * 2.3e9 / 299792458, 1, 0.960064, 6)],
)
def test_the_correlation_follows_the_doppler_shift(doppler_hz, slot_ms, rho, digits):
    speed_kmh = doppler_hz * 299792458 / 2.3e9 * 3.6
    into_enb, into_device = renewal_of(Scenario(speed_kmh=speed_kmh, slot_ms=slot_ms))
    assert (1 - into_enb) ** 0.5 == pytest.approx(abs(rho), abs=10**-digits)
    assert (1 - into_device) ** 0.25 == pytest.approx(abs(rho), abs=10**-digits)


@pytest.mark.parametrize("fading", ["rayleigh", "selective"])
@pytest.mark.parametrize(
    ("options", "into_enb", "into_device"),
    [({}, 0.960064, 0.960064**2), ({"fade_correlation": -0.8}, 0.8, 0.8)],
)
def test_fades_stay_exponential_and_forget_at_their_pace(fading, options, into_enb, into_device):
    cell = MOVING.replace(speed_kmh=30, slot_ms=1, fading=fading, **FLAT_LOSS, **options)
    fades = exported(cell, drops=3000)["gains"].astype(float) * 1e6
    fades = fades.reshape(3000, cell.slots, -1, 6, 6)
    np.testing.assert_array_equal(fades[..., 0, :], fades[..., 1, :])  # the UEs share their eNB
    for paths, rho in (fades[..., :1, :], into_enb), (fades[..., 2:, :], into_device):
        by_slot = np.moveaxis(paths, 1, 0).reshape(cell.slots, -1)
        assert stats.kstest(by_slot[-1], "expon").pvalue > 1e-3
        lag = np.abs(np.subtract.outer(*[np.arange(cell.slots)] * 2))
        np.testing.assert_allclose(np.corrcoef(by_slot), rho ** (2 * lag), atol=0.03)
    change = np.diff(fades[:, -2:, :, 1:], axis=1).reshape(3000, -1)  # paths age apart
    assert np.abs(np.corrcoef(change.T) - np.eye(change.shape[1])).max() < 0.09


def test_what_is_known_keeps_its_law_in_later_slots():
    cell = MOVING.replace(csi="stale", csi_correlation=0.7, **FLAT_LOSS)
    data = exported(cell, drops=1000)
    true, known = (data[name][:, -1, 1:].ravel() * 1e6 for name in ("gains", "known_gains"))
    assert stats.kstest(known, "expon").pvalue > 1e-3
    assert np.corrcoef(true, known)[0, 1] == pytest.approx(0.49, abs=0.03)


def is_in_cell(scenario, place):
    """Of places that are measured from their eNB."""
    outer = abs(place)
    if scenario.cells > 1:
        outer = np.max([(place * np.conj(x)).real for x in sites(7, 1)[1:] / 1.5], axis=0)
    return (abs(place) >= scenario.inner_radius_m) & (outer <= scenario.cell_radius_m)


@pytest.mark.parametrize("scenario", [MOVING, SHADOWED], ids=["disc", "hexagons"])
def test_links_go_straight_and_turn_round_at_an_edge(scenario):
    data = exported(scenario, drops=30_000 // scenario.links // 4)
    tx, rx, ues = as_complex(data["tx_m"]), as_complex(data["rx_m"]), scenario.all_cellular
    assert np.abs(np.diff(rx[..., :ues], axis=1)).max() == 0
    assert np.abs(np.diff((rx - tx)[..., ues:], axis=1)).max() < 1e-4
    tx = np.moveaxis(tx - sites(7, scenario.cell_radius_m)[cell_of_links(scenario)], 1, 0)
    stride = tx[1] - tx[0]
    tx, stride = tx[:, stride != 0], stride[stride != 0]  # whose direction can be seen
    np.testing.assert_allclose(abs(stride), 2.5, rtol=1e-4)
    assert stats.kstest(np.angle(stride) / (2 * np.pi) + 0.5, "uniform").pvalue > 1e-3
    place, turns = tx[0], 0
    for _ in tx[1:]:
        is_free = is_in_cell(scenario, place + stride)
        place, stride = place + is_free * stride, np.where(is_free, stride, -stride)
        turns += (~is_free).mean()
    assert turns > 0.3
    assert (abs(place - tx[-1]) < 1e-2).mean() > 0.999  # but for a stride that ends on the edge


def test_a_uniform_placement_stays_uniform():
    radius_m = abs(as_complex(exported(MOVING, drops=3000)["tx_m"][:, -1])).ravel()
    assert stats.kstest((radius_m**2 - 100) / 1500, "uniform").pvalue > 1e-3


def test_a_path_keeps_its_sight_and_shadow_as_its_length_changes():
    """So a later slot is the drop of that key at the places reached."""
    data = exported(SHADOWED, drops=1)
    assert not np.allclose(data["gains"][0, 0], data["gains"][0, -1], rtol=0.1, atol=0)
    for slot in 0, -1:
        links = np.hstack([data["tx_m"][0, slot], data["rx_m"][0, slot]])
        columns = dict(zip(["tx_x_m", "tx_y_m", "rx_x_m", "rx_y_m"], links.T, strict=True))
        there = jaxd2d.read_gains(pd.DataFrame(columns), SHADOWED)
        np.testing.assert_allclose(data["gains"][0, slot], there[0], rtol=1e-4)


def test_the_first_slot_is_the_seed_s_drop():
    data = exported(MOVING, seed=5)
    for index in range(3):
        drop = jaxd2d.draw_drop(key_of(index, 5), MOVING.replace(slots=1))
        power_mw = data["gains"][index, 0] * data["full_power_mw"]
        np.testing.assert_allclose(power_mw, drop.power_mw, rtol=1e-5)


def far_out(key, scenario):
    tx_m = np.array([[100.0, 0]] * scenario.links)
    return tx_m, tx_m + 5


def test_a_link_that_is_placed_outside_its_cell_moves_too():
    place = as_complex(exported(MOVING.replace(placement=far_out))["tx_m"])
    assert abs(place).max() <= 100
    assert np.median(abs(place[:, -1] - 100)) > 20
