"""Motion and the ageing of fades, against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import jaxd2d
from jaxd2d import Scenario
from jaxd2d.radio.ageing import fade_steps
from tests.conftest import ROOT
from tests.drops import key_of
from tests.episodes import MOVING, exported
from tests.networks import NETWORK, as_complex, cell_of_links, sites

# Every gain is then its fade times 1e-6, wherever the devices go.
FLAT_LOSS = {"path_loss": "log-distance", "path_loss_exponent": 0, "path_loss_at_1m_db": 60}
IN_TIME = {name: getattr(MOVING, name) for name in ("slots", "speed_kmh", "slot_ms")}
SHADOWED = NETWORK.replace(**IN_TIME, fading="none", shadowing="log-normal", cell_radius_m=25)


def jakes(lag_ms, speed_kmh, moving_ends):
    """The correlation of a fade's power."""
    doppler_hz = speed_kmh / 3.6 * 2.3e9 / 299792458
    return special.j0(2 * np.pi * doppler_hz * np.asarray(lag_ms) / 1000) ** (2 * moving_ends)


def test_the_check_values_are_jakes_s():
    np.testing.assert_allclose(jakes([10, 20, 40, 60], 3, 1), [0.922, 0.714, 0.204, 0], atol=1e-3)
    np.testing.assert_allclose(jakes([10, 20, 40, 60], 3, 2), [0.85, 0.51, 0.042, 0], atol=1e-3)
    # Rings of scatterers about both ends, each of which moves, give the product of two J0.
    cosine, x = np.cos(np.linspace(0, np.pi, 200, endpoint=False) + np.pi / 400), 1.3
    assert np.cos(x * np.add.outer(cosine, cosine)).mean() == pytest.approx(special.j0(x) ** 2)


@pytest.mark.parametrize("slot_ms", [0.001, 0.125, 1, 7, 20, 33, 60, 101, 150, 400, 1e5])
def test_a_step_is_the_oscillator_s_and_follows_jakes_at_every_lag(slot_ms):
    steps = np.asarray(fade_steps(Scenario(slot_ms=slot_ms)), float) + np.eye(2, 3)
    lags = np.unique(np.linspace(1, max(400 / slot_ms, 5), 400).astype(int))
    for ends, step, omega, zeta in zip((1, 2), steps, (0.8, 1.12), (0.26, 0.51), strict=True):
        turn = omega * 2 * np.pi * 3 / 3.6 * 2.3e9 / 299792458 * slot_ms / 1000
        np.testing.assert_allclose(step @ step.T, np.eye(2), atol=1e-6 * min(turn, 1))
        found = np.array([np.linalg.matrix_power(step[:, :2], n)[0, 0] for n in lags])
        oscillator = linalg.expm(lags[:, None, None] * turn * np.array([[0, 1], [-1, -2 * zeta]]))
        np.testing.assert_allclose(found, oscillator[:, 0, 0], atol=1e-6)
        expected = jakes(lags * slot_ms, 3, ends)
        assert np.abs(found**2 - expected).max() < 0.085
        if slot_ms <= 1:
            halved = [lags[(each < 0.5).argmax()] for each in (found**2, expected)]
            assert halved[0] == pytest.approx(halved[1], rel=0.1)


def correlations(fades):
    """Of `[slot, ...]`, with the first slot."""
    return np.corrcoef(fades.reshape(len(fades), -1))[0]


def exported_fades(cell):
    return np.moveaxis(exported(cell, drops=3000)["gains"], 1, 0) * 1e6


def fades_in_the_environment(cell):
    env = jaxd2d.Environment(
        cell, observe=lambda drop: drop.power_mw / drop.full_power_mw[None] * 1e6
    )

    def episode(key):
        def step(last, _):
            return env.step(key, last[1], np.zeros(6, int))[:2], last[0]

        return jax.lax.scan(step, env.reset(key), length=cell.slots)[1]

    return np.asarray(jax.jit(jax.vmap(episode, out_axes=1))(jax.vmap(key_of)(np.arange(3000))))


@pytest.mark.parametrize(
    ("source", "fading"),
    [
        (exported_fades, "rayleigh"),
        (exported_fades, "selective"),
        (fades_in_the_environment, "rayleigh"),
    ],
)
def test_fades_stay_exponential_and_follow_jakes(source, fading):
    for slot_ms in 1, 5, 20, 70:
        cell = MOVING.replace(speed_kmh=3, slot_ms=slot_ms, fading=fading, **FLAT_LOSS)
        fades = source(cell).astype(float).reshape(cell.slots, 3000, -1, 6, 6)
        np.testing.assert_allclose(fades[..., 0, :], fades[..., 1, :], 1e-6)  # the UEs' one eNB
        for paths, ends in (fades[..., :1, :], 1), (fades[..., 2:, :], 2):
            assert stats.kstest(paths[-1].ravel(), "expon").pvalue > 1e-4
            expected = jakes(np.arange(cell.slots) * slot_ms, 3, ends)
            np.testing.assert_allclose(correlations(paths), expected, atol=0.1)
        change = np.diff(fades[-2:, :, :, 1:], axis=0).reshape(3000, -1)  # paths age apart
        assert np.abs(np.corrcoef(change.T) - np.eye(change.shape[1])).max() < 0.1


def first_fades_pick(key, drop, settings):
    """Sends at a power that records a path's fade, for a hold to carry into later slots."""
    fade = drop.signal_mw / drop.full_power_mw * 1e6
    return np.array([0, -1, 1, -1, -1, -1]), fade / 32


def uplink_product(drop, allocation):
    return 32 * allocation.signal_mw[0] / drop.full_power_mw[0] * 1e6 - 1


def pair_product(drop, allocation):
    return 32 * allocation.signal_mw[2] / drop.full_power_mw[2] * 1e6 - 1


def test_in_simulate_fades_follow_jakes():
    """The mean of a fade's power times that of slot 0 is 1 plus their correlation."""
    cell, held = MOVING.replace(speed_kmh=3, **FLAT_LOSS), jaxd2d.Settings(reallocate_every=12)
    metrics, lengths_ms = [uplink_product, pair_product], [1, 3, 5, 10, 30]
    found = jaxd2d.sweep(
        cell, held, first_fades_pick, metrics=metrics, vary={"slot_ms": lengths_ms}, drops=40_000
    )
    for name, ends in ("uplink_product", 1), ("pair_product", 2):
        expected = jakes(np.outer(lengths_ms, np.arange(12)), 3, ends).mean(axis=1)
        assert found[f"{name}_se"].max() < 0.025
        np.testing.assert_allclose(found[name][0], expected, atol=0.1)


def test_a_fade_stays_rayleigh_over_many_short_slots():
    cell = Scenario(cellular=0, pairs=6, channels=1, slots=40_000, slot_ms=0.01, **FLAT_LOSS)
    fades = exported(cell, drops=12)["gains"][:, ::10_000][:, 1:] * 1e6
    assert stats.kstest(fades.ravel(), "expon").pvalue > 1e-3


@pytest.mark.parametrize("fading", ["rayleigh", "selective"])
def test_a_given_correlation_is_that_of_one_slot_and_its_powers_the_others(fading):
    cell = MOVING.replace(fade_correlation=-0.8, fading=fading, **FLAT_LOSS)
    paths = exported_fades(cell)[..., 1:, :]
    assert stats.kstest(paths[-1].ravel(), "expon").pvalue > 1e-3
    np.testing.assert_allclose(correlations(paths), 0.64 ** np.arange(cell.slots), atol=0.03)


def test_a_given_correlation_keeps_the_released_episodes():
    with np.load(ROOT / "tests/stored/drops_set_v2_correlated.npz") as stored:
        found = exported(MOVING.replace(fade_correlation=0.9), drops=2)
        for name in "gains", "tx_m", "channel":
            np.testing.assert_allclose(found[name], stored[name], rtol=1e-3)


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
    tx_m = np.column_stack([np.full(scenario.links, 99.99), np.arange(scenario.links) / 100])
    return tx_m, tx_m + 5


def test_a_link_that_is_placed_outside_its_cell_moves_too():
    place = as_complex(exported(MOVING.replace(placement=far_out))["tx_m"])
    assert abs(place).max() <= 100
    assert np.median(abs(place[:, -1] - 100)) > 20
