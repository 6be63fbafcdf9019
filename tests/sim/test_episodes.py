"""Holding, fairness and the means over slots, through every entry point."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import special

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.run.job import make_job
from jaxd2d.run.remarks import ready
from jaxd2d.tuning.trials import Split, Trials
from tests.conftest import ROOT
from tests.drops import key_of
from tests.episodes import MOVING, exported
from tests.networks import NETWORK, sinrs

HELD = Settings(reallocate_every=5, fairness_window=4, power_control="wmmse")
# Eight UEs on one channel, whose mean SNR in dB is minus 20 log10 of their distance, plus 60.
UES = Scenario(
    cellular=8,
    pairs=0,
    channels=1,
    path_loss="log-distance",
    path_loss_exponent=2,
    path_loss_at_1m_db=40,
    cellular_power_dbm=0,
    noise_dbm=-100,
    slots=1000,
    speed_kmh=0,
    fade_correlation=0,
)
AT_10_DB = {"inner_radius_m": 10**2.5, "cell_radius_m": 10**2.5}


def from_0_to_30_db(key, scenario):
    tx_m = np.outer(np.geomspace(1000, 10**1.5, 8), [1, 0])
    return tx_m, 0 * tx_m


def best_of(ues, snr):
    terms = ((k, (-1) ** (k + 1) * math.comb(ues, k)) for k in range(1, ues + 1))
    return sum(x * np.exp(k / snr) * special.exp1(k / snr) for k, x in terms) / math.log(2)


@pytest.mark.parametrize(
    ("options", "window", "capacity", "jain_index"),
    [
        (AT_10_DB | {"cellular": 1}, None, best_of(1, 10), 1),
        (AT_10_DB, None, best_of(8, 10), None),
        (AT_10_DB, 100, 4.585, None),
        ({"placement": from_0_to_30_db}, None, 9.648, 0.22),
        ({"placement": from_0_to_30_db}, 100, 6.414, 0.79),
    ],
)
def test_multi_user_diversity_and_the_fair_scheduler(options, window, capacity, jain_index):
    assert (best_of(1, 10), best_of(8, 10)) == pytest.approx((2.9065, 4.6865), abs=1e-4)
    settings = Settings(fairness_window=window)
    result = jaxd2d.simulate(UES.replace(**options), settings, "matching", drops=100)
    assert (error := result.capacity_se.item()) < 0.005
    assert result.capacity.item() == pytest.approx(capacity, abs=4 * error + 0.002)
    assert jain_index is None or result.jain_index.item() == pytest.approx(jain_index, abs=0.006)


@pytest.mark.parametrize(
    "scenario",
    [
        MOVING,
        pytest.param(
            NETWORK.replace(
                slots=12, speed_kmh=300, slot_ms=100, fading="selective", open_loop_p0_dbm=-60
            ),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_allocator_with_no_memory_has_one_mean_for_any_slots(scenario):
    drops = 20_000 // scenario.cells
    one, many = (
        jaxd2d.simulate(scenario.replace(slots=slots), None, "graph", drops=drops)
        for slots in (1, scenario.slots)
    )
    assert many.capacity_se < 0.8 * one.capacity_se
    for name in "capacity", "cellular_rate", "d2d_outage", "cellular_tx_power":
        error = np.hypot(one[f"{name}_se"], many[f"{name}_se"]).item()
        assert many[name].item() == pytest.approx(one[name].item(), abs=4 * error), name


def test_in_a_still_episode_the_error_counts_episodes():
    still = MOVING.replace(speed_kmh=0)
    one, many = (
        jaxd2d.simulate(each, None, "no-d2d", drops=50) for each in (still.replace(slots=1), still)
    )
    for name in "capacity", "capacity_se", "jain_index", "rate_cdf", "drops":
        np.testing.assert_allclose(many[name], one[name], rtol=1e-5)
    assert many.d2d_outage.item() == 4


def weight_of_the_first(drop, allocation, settings):
    return settings.link_weights[0]


def loudest(drop, allocation):
    return drop.signal_mw.max()


@pytest.fixture(scope="module")
def held():
    return exported(MOVING, HELD, "graph")


def test_an_allocation_is_held_with_its_powers_and_scored_on_each_slot(held):
    for name in "channel", "power_share":
        is_changed = (np.diff(held[name], axis=1) != 0).any(axis=(0, 2))
        assert np.flatnonzero(is_changed).tolist() == [4, 9]
    for at in np.ndindex(3, MOVING.slots):
        power = held["gains"][at] * held["full_power_mw"]
        sinr = sinrs(power, held["noise_mw"], held["channel"][at], held["power_share"][at])
        np.testing.assert_allclose(held["rate"][at], np.log2(1 + sinr), rtol=1e-4, atol=1e-6)


def test_a_result_follows_from_the_exported_slots(held):
    metrics = [loudest, jaxd2d.Metric(weight_of_the_first, takes_settings=True)]
    found = jaxd2d.simulate(MOVING, HELD, "graph", metrics=metrics, drops=8, per_drop=True)
    rate, is_served = held["rate"].astype(float), held["power_share"] > 0
    mean, recent, weights = rate.mean(axis=1), 0, []
    signal_mw = held["gains"].diagonal(0, 2, 3) * held["full_power_mw"]
    for slot in range(MOVING.slots):
        weights.append(1 / (recent + np.log2(1 + signal_mw[:, slot, 0] / held["noise_mw"]) / 1000))
        recent += (rate[:, slot, 0] - recent) / 4
    for name, expected in {
        "capacity": mean.sum(1),
        "jain_index": mean.sum(1) ** 2 / (6 * (mean**2).sum(1)),
        "d2d_outage": (~is_served[..., 2:]).sum(2).mean(1),
        "d2d_tx_power": held["power_share"][..., 2:].mean((1, 2)) * 10**1.3,
        "loudest": signal_mw.max(2).mean(1),
        "weight_of_the_first": np.mean(weights, axis=0),
    }.items():
        np.testing.assert_allclose(found[f"{name}_per_drop"][0], expected, 1e-4, err_msg=name)
    cdf = (mean[:, 2:, None] <= found.rate.values).mean(axis=(0, 1))
    np.testing.assert_allclose(found.rate_cdf.sel(kind="d2d")[0], cdf)


@pytest.mark.slow
def test_tuning_scores_the_same_episodes():
    job = ready(make_job(MOVING, HELD, "graph", 0))
    trials = Trials(job, None, 4)
    _, capacity, _, outage = trials.hard(Split.SCORING, 0, 4, {}).T
    trials.close()

    def alone(key):
        return jaxd2d.perturbed_capacity(key, MOVING, HELD, "graph", sigma_db=1e-4, samples=1)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(key_of(Split.SCORING.value), np.arange(4))
    np.testing.assert_allclose(jax.jit(jax.vmap(alone))(keys), capacity, rtol=1e-3)
    np.testing.assert_allclose(outage * 12, np.round(outage * 12), atol=1e-4)
    tuned = jaxd2d.tune(MOVING, HELD, "graph", steps=15, drops_per_step=4)
    found = jaxd2d.simulate(MOVING, tuned.settings, "graph", drops=2000)
    for name in "capacity", "cellular_outage":
        score = tuned.scores[name]
        error = np.hypot(score["after_se"], found[f"{name}_se"].item())
        assert score["after"] == pytest.approx(found[name].item(), abs=4 * error)
    assert tuned.improved


def neediest(key, drop, settings):
    """Serves the one link that has the largest weight."""
    return jnp.where(jnp.arange(drop.links) == jnp.argmax(settings.link_weights), 0, -1)


def test_a_user_s_allocator_gets_the_fair_weights_of_its_cell():
    scenario = NETWORK.replace(slots=12, fading="none", speed_kmh=0)
    settings = Settings(fairness_window=100, link_weights=1 + np.arange(35) / 1000)
    data = exported(scenario, settings, neediest, drops=1)
    channel, rate, cell = data["channel"][0], data["rate"][0].astype(float), data["cell"]
    snr = data["gains"][0, 0].diagonal() * data["full_power_mw"] / data["noise_mw"]
    recent = np.zeros(35)
    for slot in range(12):
        weight = np.array(settings.link_weights) / (recent + np.log2(1 + snr) / 1000)
        expected = [np.where(cell == each, weight, 0).argmax() for each in range(7)]
        assert np.flatnonzero(channel[slot] == 0).tolist() == sorted(expected)
        recent += (rate[slot] - recent) / 100


def test_links_share_given_gains_over_time():
    cell = Scenario(cellular=2, pairs=0, channels=1, slots=1000, speed_kmh=0)
    gains = jaxd2d.read_gains(np.array([[1e-9, 1e-11]] * 2), cell)
    alone = [
        jaxd2d.rates(jaxd2d.drop_from_gains(gains[0], cell), x).sum() for x in ([0, -1], [-1, 0])
    ]
    result = jaxd2d.simulate(gains, Settings(fairness_window=20), "matching")
    assert result.capacity.item() == pytest.approx(np.mean(alone), rel=0.01)


@pytest.mark.parametrize("allocator", ["search", "matching", "fplinq"])
@pytest.mark.parametrize("weakest_db", [-150, -250])
@pytest.mark.usefixtures("without_pulse")
def test_on_still_channels_each_ue_gets_its_share_of_the_slots(allocator, weakest_db):
    cell = Scenario(cellular=4, pairs=0, channels=1, slots=2000, speed_kmh=0)
    gains_db = np.array([-80, -100, -140, weakest_db])
    gains = jaxd2d.read_gains(np.tile(gains_db, (4, 1)), cell, unit="db")
    shares = {f"share_{i}": lambda drop, found, i=i: found.is_sending[i] for i in range(4)}
    result = jaxd2d.simulate(gains, Settings(fairness_window=100), allocator, metrics=shares)
    np.testing.assert_allclose([result[name].item() for name in shares], 0.25, atol=0.003)
    assert result.capacity.item() == pytest.approx(4.823, abs=0.01)


@pytest.mark.parametrize("allocator", ["matching", "search"])
@pytest.mark.parametrize(("window", "every"), [(1, 1), (2, 1), (10, 10), (100, 100)])
@pytest.mark.usefixtures("without_pulse")
def test_ues_take_turns_though_the_window_is_shorter_than_a_round(allocator, window, every):
    cell = Scenario(cellular=30, pairs=0, channels=1, slots=6000, speed_kmh=0)
    settings = Settings(fairness_window=window, reallocate_every=every)
    slots = (exported(cell, settings, allocator, drops=1)["channel"][0] >= 0).sum(axis=0)
    np.testing.assert_allclose(slots, 200, rtol=0.1)


def test_a_link_that_has_no_rate_gets_no_weight():
    cell = Scenario(cellular=0, pairs=2, channels=1, slots=5, speed_kmh=0)
    gains = np.array([[[1e-8, 0], [0, 1e-8]], [[0, 0], [0, 1e-8]]])
    weight = jaxd2d.Metric(weight_of_the_first, takes_settings=True)
    given = jaxd2d.read_gains(gains, cell), Settings(fairness_window=9), "search"
    found = jaxd2d.simulate(*given, metrics=weight, per_drop=True)
    assert (found.weight_of_the_first_per_drop[0] > 0).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("allocator", "cells", "coordination", "every"),
    [
        ("no-d2d", 1, "per-cell", 1),
        ("random", 1, "per-cell", 5),
        ("sisa", 1, "per-cell", 1),
        ("random", 7, "per-cell", 1),
        ("random", 7, "central", 1),
    ],
)
def test_the_baselines_take_turns(allocator, cells, coordination, every):
    scenario = MOVING.replace(cells=cells, cellular=5, pairs=1, channels=2)
    settings = Settings(reallocate_every=every, coordination=coordination)
    channel = exported(scenario, settings, allocator, drops=1)["channel"][0, :, : 5 * cells]
    for slot, by_cell in enumerate(channel.reshape(-1, cells, 5)):
        turn = slot // every
        for own in by_cell:
            assert {*np.flatnonzero(own >= 0)} == {2 * turn % 5, (2 * turn + 1) % 5}
            assert sorted(own) == [-1, -1, -1, 0, 1]


@pytest.mark.slow
def test_what_holding_an_allocation_costs_does_not_depend_on_the_slot():
    cell = Scenario(cellular=4, pairs=8, channels=4, fading="selective")
    for slot_ms, slots in (1, 100), (4, 25):
        found = jaxd2d.sweep(
            cell.replace(slot_ms=slot_ms, slots=slots),
            None,
            "search",
            vary={"reallocate_every": [1, slots]},
            drops=600,
            per_drop=True,
        ).capacity_per_drop[0]
        lost = (found[0] - found[1]).values.astype(float)
        assert lost.mean() == pytest.approx(11.6, abs=3 * np.hypot(0.2, lost.std() / 600**0.5))


def test_a_mean_over_many_slots_loses_no_digits():
    cell = Scenario(cellular=1, pairs=0, channels=1, slots=300_000, speed_kmh=0)
    gains = jaxd2d.read_gains(np.array([[1e-9]]), cell)
    metrics = {"huge": lambda drop, allocation: 3e38}
    result = jaxd2d.simulate(gains, None, "no-d2d", metrics=metrics)
    expected = jaxd2d.rates(jaxd2d.drop_from_gains(gains[0], cell), [0]).item()
    assert result.capacity.item() == pytest.approx(expected, rel=3e-7)
    assert result.huge.item() == pytest.approx(3e38, rel=3e-7)


def test_a_fault_in_a_later_slot_stops_the_run():
    def late(key, drop, settings):
        return jnp.full(drop.links, jnp.where(settings.link_weights.min() < 9, 7, 1)).at[0].set(0)

    with pytest.raises(InputError, match="'late' broke the constraints on drop 0"):
        jaxd2d.simulate(MOVING, Settings(fairness_window=9), late, drops=2)


def test_a_sweep_of_episodes_extends_to_the_same_numbers(tmp_path, capsys):
    study = {"allocators": "optimal", "vary": {"reallocate_every": [1, 2, 12]}}
    slow = MOVING.replace(speed_kmh=30, slot_ms=1)
    jaxd2d.sweep(slow, **study, drops=70, out=tmp_path / "r.nc", batch_size=3)
    assert "left out under reallocate_every" in capsys.readouterr().err
    extended = jaxd2d.sweep(slow, **study, drops=200, out=tmp_path / "r.nc")
    xr.testing.assert_identical(extended, jaxd2d.sweep(slow, **study, drops=200))
    assert (np.diff(extended.capacity[0]) < 0).all()
    assert extended.upper_bound[0].notnull().values.tolist() == [True, False, False]
    np.testing.assert_allclose(extended.upper_bound[0, 0], extended.capacity[0, 0], rtol=1e-4)


def test_a_picture_says_that_it_shows_the_first_slot():
    title = jaxd2d.plot_drop(key_of(0), MOVING, None, "random").axes[0].get_title()
    assert title.startswith("random, in slot 0 of 12:")


@pytest.mark.parametrize("name", ["sweep_v1.nc", "sweep_v2.nc"])
def test_a_released_file_is_of_one_slot(name):
    study = jaxd2d.read_study(ROOT / "tests/stored" / name)
    assert (study["scenario"].slots, study["settings"].fairness_window) == (1, None)


def test_an_export_of_episodes_is_read_one_slot_at_a_time(cli, tmp_path):
    stored = ROOT / "tests/stored/drops_set_v2_slots.npz"
    assert cli("run", stored).refuses("episodes of 3 slots", "--slot 0")
    assert cli("run --slot 3", stored).refuses("0 to 2")
    assert cli("run --slot 0 -N 2", ROOT / "examples/gains_db.csv").refuses("--slot", "export")
    np.testing.assert_array_equal(jaxd2d.read_gains(stored, slot=2), np.load(stored)["gains"][:, 2])
    cell = MOVING.replace(fading="selective", csi="stale", open_loop_p0_dbm=-70, noise_dbm=-90)
    jaxd2d.export_drops(path := tmp_path / "e.npz", cell, None, "matching", drops=5)
    for source in path, np.load(path):
        found = jaxd2d.allocate_gains(jaxd2d.read_gains(source, slot=7), allocator="matching")
        np.testing.assert_allclose(found.rate, np.load(path)["rate"][:, 7], rtol=1e-4)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run --slots 1000001", ["slots", "1,000,000"]),
        ("run --slots 0", ["slots"]),
        ("run --slots 2 --speed-kmh 1001", ["--speed-kmh", "1000"]),
        ("run --slots 2 --fade-correlation 1.1", ["--fade-correlation"]),
        ("run --slots 2 --fairness-window 0.5", ["--fairness-window"]),
        ("run --slots 2 --reallocate-every 0", ["--reallocate-every"]),
        ("run --slots 2 --allocator optimal", ["slots", "optimal", "16 links"]),
        ("run --slots 2 --fading {examples}/street_grid.py:nakagami", ["slots", "fading"]),
        ("sweep --vary slots=1,2 --allocator optimal --out {tmp}/r.nc", ["slots", "optimal"]),
        ("export --slots 100000 --out {tmp}/r.npz", ["slots may be up to"]),
        ("run {tmp}/g.npy -N 1 --slots 2", ["slots", "speed_kmh", "gains"]),
        ("tune {tmp}/g.npy -N 1 --slots 2 --speed-kmh 0 --fade-correlation 0", ["slots", "gains"]),
        ("allocate {tmp}/g.npy -N 1 --slots 2 --speed-kmh 0", ["slots"]),
        ("tune -N 1 -M 2 --slots 2 --gradient soft", ["slots", "perturbed"]),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(cli, tmp_path, line, words):
    np.save(tmp_path / "g.npy", [[1e-8, 1e-11], [1e-11, 1e-7]])
    outcome = cli(line.format(tmp=tmp_path, examples=ROOT / "examples"))
    assert outcome.code == 2
    assert all(word in outcome.err.splitlines()[-1] for word in words), outcome.err
    assert [each.name for each in tmp_path.iterdir()] == ["g.npy"]
