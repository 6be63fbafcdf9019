import itertools
from unittest import mock

import jax
import numpy as np
import pytest

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.allocators.optimal.bounded import bounded_optimum
from jaxd2d.allocators.optimal.pricing import best_groups
from jaxd2d.allocators.problem import problem_of
from jaxd2d.radio.network import Network
from tests import reference
from tests.drops import drawn, key_of, many, one_by_one

WEIGHTS = (3, 1, 0.5, 2, 0, 1, 1.5)
SETTINGS = {
    "capacity": Settings(),
    "weighted": Settings(link_weights=WEIGHTS, cellular_weight=4),
    "fair": Settings(objective="proportional-fair"),
    "protected": Settings(protect_sinr_db=25),
}


def run(scenario, settings, count, *names, over=one_by_one):
    """Power matrices, the noise, and each allocator's channels."""

    def one(key, drop):
        found = [jaxd2d.allocate(key, drop, settings, name).channel for name in names]
        return drop.power_mw, drop.noise_mw, found

    power, noise, channels = over(scenario, count, one)
    return power.astype(float), float(noise[0]), channels


def sinrs(power, noise, channel):
    shares = (channel[..., :, None] == channel[..., None, :]) & ~np.eye(power.shape[-1], dtype=bool)
    signal = np.diagonal(power, axis1=-2, axis2=-1)
    return np.where(channel < 0, 0, signal / (noise + (power * shares).sum(-1)))


def objective(power, noise, channel, scenario, settings):
    """In float64 and from the definitions; -inf where a constraint is broken."""
    n, k = scenario.cellular, scenario.channels
    sinr = sinrs(power, noise, channel)
    rate = np.log2(1 + sinr)
    weight = np.where(np.arange(scenario.links) < n, settings.cellular_weight, 1)
    utility = rate if settings.objective == "capacity" else np.log(rate + 0.01) - np.log(0.01)
    is_feasible = ((channel[..., :n, None] == np.arange(k)).sum(-2) <= 1).all(-1) & (
        channel < k
    ).all(-1)
    if settings.protect_sinr_db is not None:
        floor = 10 ** (settings.protect_sinr_db / 10)
        able = (np.diagonal(power, axis1=-2, axis2=-1)[..., :n] >= floor * noise).sum(-1)
        is_feasible &= (channel[..., :n] >= 0).sum(-1) == np.minimum(able, k)
        is_feasible &= (sinr[..., :n] >= floor).sum(-1) == np.minimum(able, k)
    return np.where(is_feasible, (utility * weight * (settings.link_weights or 1)).sum(-1), -np.inf)


@pytest.mark.parametrize("kind", SETTINGS)
def test_optimal_equals_brute_force(kind):
    settings = SETTINGS[kind]
    for n, k, radius_m in (3, 2, 300), (0, 1, 60), (4, 3, 200), (7, 2, 400):
        scenario = Scenario(cellular=n, pairs=7 - n, channels=k, cell_radius_m=radius_m)
        every = np.array(list(itertools.product(range(-1, k), repeat=7)))
        for index in range(8):
            key = key_of(index)
            drop = jaxd2d.draw_drop(key, scenario)
            facts = np.asarray(drop.power_mw, float), float(drop.noise_mw)
            channel = np.asarray(jaxd2d.allocate(key, drop, settings, "optimal").channel)
            best = objective(*facts, every, scenario, settings).max()
            assert objective(*facts, channel, scenario, settings) == pytest.approx(best, rel=1e-5)


def test_optimal_equals_brute_force_past_its_vectorised_bits():
    scenario = Scenario(cellular=2, pairs=8, channels=2, cell_radius_m=100)
    every = np.array(list(itertools.product(range(-1, 2), repeat=10)))
    power, noise, (channel,) = run(scenario, Settings(), 6, "optimal", over=many)
    best = [objective(one, noise, every, scenario, Settings()).max() for one in power]
    np.testing.assert_allclose(objective(power, noise, channel, scenario, Settings()), best, 1e-5)


def test_with_a_channel_for_every_link_the_optimum_shares_none():
    scenario = Scenario(cellular=5, pairs=11, channels=40, cell_radius_m=80)
    power, noise, (channel,) = run(scenario, Settings(), 2, "optimal")
    alone = np.log2(1 + np.diagonal(power, axis1=1, axis2=2) / noise).sum(1)
    np.testing.assert_allclose(objective(power, noise, channel, scenario, Settings()), alone, 1e-5)


def test_optimal_refuses_large_cells_at_once(cli, tmp_path):
    assert cli("run -M 71 --allocator optimal").refuses("at most 100", "search")
    line = "sweep --allocator optimal -N 2 --vary pairs=2,99 --out"
    assert cli(line, tmp_path / "r.nc").refuses("has 101")
    assert cli("run --link-weights 1,2").refuses("2 weights for 60 links")
    with pytest.raises(InputError, match="search"):
        jaxd2d.allocate_gains(np.eye(101), Scenario(pairs=71), allocator="optimal")
    with pytest.raises(InputError, match="Under jit or vmap"):
        run(Scenario(cellular=2, pairs=15), None, 2, "optimal", over=many)


def on_host(key, drop, settings, effort=1.0):
    """The method for large cells, from a poor start where protection allows one."""
    problem, start = jax.jit(problem_of)(Network.of(drop).padded(), settings), np.full(32, -1)
    if settings.protect_sinr_db is not None:
        start[: drop.links] = jaxd2d.allocate(key, drop, settings, "search").channel
    channel, bound = bounded_optimum(problem, start, settings.objective, effort)
    return channel[: drop.links], bound


@pytest.mark.parametrize("kind", SETTINGS)
def test_the_bound_against_brute_force(kind):
    settings, ratios = SETTINGS[kind], []
    for n, k, radius_m in (3, 2, 300), (0, 1, 60), (4, 3, 200), (7, 2, 400), (2, 3, 20):
        scenario = Scenario(cellular=n, pairs=7 - n, channels=k, cell_radius_m=radius_m)
        every = np.array(list(itertools.product(range(-1, k), repeat=7)))
        for key, drop, power in drawn(scenario, 5):
            facts = np.array(power), float(drop.noise_mw)
            best = objective(*facts, every, scenario, settings).max()
            for effort in 1e-7, 1e-6, 1:  # 3 nodes, 30, and enough
                channel, bound = on_host(key, drop, settings, effort)
                found = objective(*facts, channel, scenario, settings)
                assert 0 <= found <= best <= bound
            ratios.append([found / best, best / bound] if best else [1, 1])
    assert (np.mean(ratios, axis=0) > 0.995).all()


@pytest.mark.parametrize("radius_m", [500, 30])
def test_the_bound_against_the_exact_method(radius_m):
    scenario = Scenario(cellular=4, pairs=10, channels=3, cell_radius_m=radius_m)
    for key, drop, _ in drawn(scenario, 10):
        exact = jaxd2d.allocate(key, drop, allocator="optimal")
        best = jaxd2d.rates(drop, exact.channel).sum()
        assert best <= exact.upper_bound <= best * 1.00001
        assert tuple(exact)[-1] is exact.upper_bound
        each = [
            lambda n=n, k=key, d=drop: jaxd2d.allocate(k, d, None, n) for n in ("optimal", "no-d2d")
        ]
        assert jax.eval_shape(lambda each=each: jax.lax.switch(0, each)).channel.shape == (14,)
        channel, bound = on_host(key, drop, Settings())
        assert 0.98 * best <= jaxd2d.rates(drop, channel).sum() <= best * 1.000001
        assert best <= bound <= 1.02 * best


def test_pricing_that_is_cut_short_still_bounds():
    scenario, rng = Scenario(cellular=2, pairs=10, cell_radius_m=200), np.random.default_rng(0)
    every = np.array(list(itertools.product([-1, 0], repeat=12)))
    for _, drop, power in drawn(scenario, 5):
        price = np.pad(rng.uniform(-1, 9, 12), (0, 20)).astype(np.float32)
        utility = objective(np.array(power), float(drop.noise_mw), every, scenario, Settings())
        best = (utility - (every == 0) @ price[:12]).max()
        problem = problem_of(Network.of(drop).padded(), Settings())
        for nodes in 0, 1, 7, 40, 10**6:
            found = best_groups(problem, price, np.float32(0), nodes, objective="capacity")
            assert found.bound >= best * 0.99999
        assert found.bound == found.totals.max() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("size", "radius_m", "search_share"),
    [((30, 30, 20), 500, 0.995), ((10, 50, 10), 500, 0.995), ((0, 50, 10), 50, 0.98)],
)
@pytest.mark.slow
def test_search_and_the_optimum_at_full_size(size, radius_m, search_share):
    cell = Scenario(cellular=size[0], pairs=size[1], channels=size[2], cell_radius_m=radius_m)
    result = jaxd2d.simulate(cell, None, ["search", "optimal"], drops=6, per_drop=True)
    (found, best), bound = result.capacity_per_drop.values, result.upper_bound_per_drop.values[1]
    assert ((found <= best) & (best <= bound)).all()
    assert found.mean() >= search_share * best.mean()
    assert result.bound_gap[1] == pytest.approx(100 * (1 - best / bound).mean(), abs=1e-4)
    assert result.bound_gap[1] < 0.1
    assert result.upper_bound[0].isnull()


@pytest.mark.slow
def test_the_optimum_is_the_same_by_every_route(cli, tmp_path):
    cell, heavy = Scenario(cellular=4, pairs=16, channels=3), Settings(cellular_weight=1e5)
    options = {"drops": 2, "per_drop": True, "out": tmp_path / "r.nc"}
    jaxd2d.sweep(cell, heavy, ["search", "optimal"], **options)
    result = jaxd2d.sweep(cell, heavy, ["search", "optimal"], **options | {"drops": 3})
    drops = [drop for _, drop, _ in drawn(cell, 3)]
    bounds = [jaxd2d.allocate(key_of(i), drops[i], heavy, "optimal").upper_bound for i in range(3)]
    np.testing.assert_allclose(result.upper_bound_per_drop[1], bounds, rtol=2e-4)
    assert result.upper_bound[1] == pytest.approx(np.mean(bounds), rel=2e-4)
    sent_mw = np.array(reference.per_link(4, 20, 23, 13))
    np.save(tmp_path / "g.npy", [np.asarray(drop.power_mw) / sent_mw for drop in drops])
    line = "allocate -N 4 -K 3 --cellular-weight 1e5 --allocator optimal --json"
    printed = cli(line, tmp_path / "g.npy", "--out", tmp_path / "a.csv").json["drops"]
    np.testing.assert_allclose([drop["upper_bound"] for drop in printed], bounds, rtol=2e-4)


def test_slow_drops_are_announced(monkeypatch, capsys):
    monkeypatch.setattr("jaxd2d.run.driver.chunks_of", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        jaxd2d.simulate(allocators="optimal", threads=1)
    assert "between 0:16:40 and 1 day, 17:40:00 for 10,000 drops" in capsys.readouterr().err


def test_fplinq_seldom_beats_search_on_one_channel():
    cell = Scenario(cellular=0, pairs=50, channels=1)
    power, noise, channels = run(cell, Settings(), 200, "search", "fplinq")
    found, peer = (objective(power, noise, each, cell, Settings()) for each in channels)
    assert (peer > found * 1.00001).mean() < 0.03


@pytest.mark.parametrize(
    ("cellular", "pairs", "channels", "radius_m"),
    [(4, 10, 3, 500), (4, 10, 3, 40), (2, 12, 5, 20), (0, 14, 1, 40), (7, 6, 2, 100)],
)
def test_search_comes_close_to_the_optimum(cellular, pairs, channels, radius_m):
    scenario = Scenario(cellular=cellular, pairs=pairs, channels=channels, cell_radius_m=radius_m)
    power, noise, channels = run(scenario, Settings(), 200, "search", "optimal")
    found, best = (objective(power, noise, each, scenario, Settings()) for each in channels)
    assert (found <= best * (1 + 1e-5)).all()
    assert found.mean() >= 0.995 * best.mean()


def test_search_still_shares_channels_where_there_is_next_to_no_noise():
    rng, link = np.random.default_rng(0), np.arange(20)
    gain_db = rng.uniform(-140, -90, (64, 20, 20))
    gain_db[:, link, link] = rng.uniform(-60, -30, (64, 20))
    gain_db[:, :6] = gain_db[:, :1]
    cell = Scenario(cellular=6, pairs=14, channels=4, noise_dbm=-300)
    gains = jaxd2d.read_gains(gain_db, cell, unit="db")
    found, best = jaxd2d.simulate(gains, allocators=["search", "optimal"]).capacity
    assert found >= 0.97 * best


@pytest.mark.parametrize("size", [(30, 30, 20), (10, 50, 10)])
@pytest.mark.slow
def test_search_beats_algorithm_two(size):
    scenario = Scenario(cellular=size[0], pairs=size[1], channels=size[2])
    result = jaxd2d.simulate(scenario, None, ["hypergraph", "search"], drops=1500)
    assert result.capacity[1] >= 1.28 * result.capacity[0]


@pytest.mark.slow
def test_search_on_two_channels_is_no_worse_than_revision_3():
    revision_3 = 411.89  # on the same drops
    found = jaxd2d.simulate(Scenario(channels=2), None, "search", drops=4000)
    assert found.capacity.item() >= revision_3


@pytest.mark.slow
def test_search_at_the_least_effort_is_within_a_hundredth_of_the_default():
    found = jaxd2d.sweep(None, None, "search", vary={"effort": [0.01, 1]}, drops=500).capacity
    assert found.sel(effort=0.01) >= 0.99 * found.sel(effort=1)


@pytest.mark.parametrize("kind", SETTINGS)
def test_search_is_never_worse_than_algorithm_two_even_at_the_least_effort(kind):
    scenario = Scenario(cellular=2, pairs=5, channels=3, cell_radius_m=200)
    settings = SETTINGS[kind].replace(effort=0.01)
    power, noise, channels = run(scenario, settings, 300, "hypergraph", "search")
    before, after = (objective(power, noise, each, scenario, settings) for each in channels)
    assert np.isfinite(before).any()
    assert np.isfinite(after).all()
    assert (after >= before * (1 - 1e-6)).all()


@pytest.mark.parametrize(("cellular", "channels"), [(10, 10), (30, 8)])
@pytest.mark.slow
def test_protection_holds_on_every_drop(cellular, channels):
    scenario = Scenario(cellular=cellular, pairs=60 - cellular, channels=channels)
    settings = Settings(protect_sinr_db=10, effort=0.3)
    power, noise, (channel,) = run(scenario, settings, 300, "search", over=many)
    assert np.isfinite(objective(power, noise, channel, scenario, settings)).all()
    assert (channel[:, cellular:] >= 0).mean() > 0.3


@pytest.mark.parametrize("kind", ["capacity", "protected"])
@pytest.mark.parametrize(
    "size", [(50, 10, 30), pytest.param((140, 20, 130), marks=pytest.mark.slow)], ids=str
)
def test_allocations_are_feasible_with_more_ues_than_a_word_or_a_byte_holds(size, kind):
    scenario = Scenario(cellular=size[0], pairs=size[1], channels=size[2])
    settings = SETTINGS[kind].replace(effort=0.1)
    power, noise, channels = run(scenario, settings, 100, "matching", "search")
    matched, found = (objective(power, noise, each, scenario, settings) for each in channels)
    assert np.isfinite([matched, found]).all()
    assert found.mean() >= 0.999 * matched.mean()


def plain_fplinq(power, noise, cellular, channels, weight, rounds):
    """Shen and Yu's updates as they are written, in float64."""
    signal = np.diag(power)

    def relax(x):
        for _ in range(rounds):
            z = signal * x / ((power - np.diag(signal)) @ x + noise)
            y = np.sqrt(weight * (1 + z) * signal * x) / (power @ x + noise)
            a, b = y * np.sqrt(weight * (1 + z) * signal), y**2 @ power
            x = np.minimum(1, (a / np.maximum(b, 1e-300)) ** 2)
        return x, 2 * a > b

    channel = np.full(len(power), -1)
    for k in range(channels):
        waiting = channel < 0
        x, _ = relax(waiting * 1.0)
        utility = weight * signal * x / ((power - np.diag(signal)) @ x + noise)
        kept = np.argmax(np.where(waiting, utility, -1)[:cellular])
        waiting[:cellular] &= np.arange(cellular) == kept
        channel[relax(waiting * 1.0)[1]] = k
    return channel


@pytest.mark.parametrize("rounds", [25, 4])
def test_fplinq_follows_its_equations(rounds):
    scenario = Scenario(cellular=5, pairs=15, channels=4, cell_radius_m=120)
    settings, weight = (
        Settings(cellular_weight=3, fplinq_rounds=rounds),
        np.array([3] * 5 + [1] * 15),
    )
    power, noise, (channel,) = run(scenario, settings, 40, "fplinq")
    assert np.isfinite(objective(power, noise, channel, scenario, settings)).all()
    assert np.array_equal(
        channel, [plain_fplinq(one, noise, 5, 4, weight, rounds) for one in power]
    )


def test_empty_cells_and_zero_gains():
    names = ["search", "optimal", "fplinq"]
    result = jaxd2d.sweep(
        Scenario(channels=2), None, names, vary={"N": [0, 3], "M": [0, 1]}, drops=3
    )
    assert (result.capacity.sel(cellular=0, pairs=0) == 0).all()
    assert (result.d2d_outage.sel(cellular=0, pairs=1) == 0).all()
    drop = jaxd2d.drop_from_gains(np.zeros((7, 7)), Scenario(cellular=3, pairs=4))
    for name in names:
        assert not jaxd2d.rates(drop, jaxd2d.allocate(key_of(0), drop, None, name).channel).any()
    nothing = jaxd2d.allocate_gains(
        np.zeros((20, 20)), Scenario(cellular=3, pairs=17), None, "optimal"
    )
    assert nothing.upper_bound == nothing.capacity == 0


def test_the_mean_bound_is_not_rounded_under_the_capacity():
    cell = Scenario(cellular=0, pairs=7, channels=4)
    result = jaxd2d.simulate(cell, Settings(cellular_weight=1e6), "optimal", drops=3)
    assert result.capacity <= result.upper_bound <= result.capacity + 0.02
