"""Allocators on several cells: each cell alone, or all at once."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario, Settings
from tests import networks, reference
from tests.drops import key_of
from tests.networks import CENTRAL, NETWORK

CELL_OF = networks.cell_of_links(NETWORK)
RNG = np.random.default_rng(0)
WEIGHTS, OFFSETS_DB = RNG.uniform(0.2, 5, 35), RNG.uniform(-15, 15, 35)
LISTED = Settings(link_weights=WEIGHTS, threshold_offsets_db=OFFSETS_DB, colour_choice="best")
HARD = NETWORK.replace(
    fading="selective", csi="stale", shadowing="log-normal", open_loop_p0_dbm=-60, channels=3
)


def own(key, drop, settings):
    """It reads its key, the gains and a list over the links, and sets powers."""
    assert (drop.cells, drop.cellular, drop.links, len(settings.link_weights)) == (1, 2, 5, 5)
    ues = jnp.where(jnp.arange(5) == jnp.argmax(drop.signal_mw[:2]), 0, -1)
    channel = jnp.where(drop.is_cellular, ues, jax.random.randint(key, (5,), 0, 2))
    return channel, jnp.array(settings.link_weights) / 5


def alone(key, drop, settings, allocator):
    """Each cell's block as a drop of its own: the channels, and the powers."""
    channel, share = np.zeros(drop.links, int), np.ones(drop.links)
    known = drop.known or drop
    power_mw = known.power_mw if known.channel_power_mw is None else known.channel_power_mw
    one = Scenario(
        cellular=2, pairs=3, channels=drop.channels, cellular_power_dbm=0, d2d_power_dbm=0
    )
    for cell in range(7):
        links = np.flatnonzero(cell == CELL_OF)
        block = jaxd2d.drop_from_gains(np.asarray(power_mw)[..., links[:, None], links], one)
        lists = ("link_weights", "threshold_offsets_db") if settings.link_weights else ()
        part = settings.replace(**{k: np.array(getattr(settings, k))[links] for k in lists})
        found = jaxd2d.allocate(jax.random.fold_in(key, cell), block, part, allocator)
        channel[links] = found.channel
        share[links] = 1 if found.power_share is None else found.power_share
    return channel, share


def rates_of(drop, channel, share):
    power_mw = drop.power_mw if drop.channel_power_mw is None else drop.channel_power_mw
    return np.log2(1 + networks.sinrs(power_mw, float(drop.noise_mw), channel, share))


@pytest.mark.parametrize(
    ("scenario", "settings", "allocators"),
    [
        (NETWORK, Settings(), ["graph", "hypergraph", "random", "no-d2d"]),
        (NETWORK, LISTED, ["hypergraph", own]),
        (HARD, Settings(power_control="wmmse", protect_sinr_db=3), ["matching"]),
        pytest.param(
            NETWORK, Settings(), ["search", "optimal", "fplinq", "sisa"], marks=pytest.mark.slow
        ),
    ],
    ids=["plain", "lists", "hard", "others"],
)
def test_per_cell_is_each_block_alone_scored_with_every_interferer(scenario, settings, allocators):
    result = jaxd2d.simulate(scenario, settings, allocators, drops=3, per_drop=True)
    for index, (row, allocator) in itertools.product(range(3), enumerate(allocators)):
        drop = jaxd2d.draw_drop(key := key_of(index), scenario)
        channel, share = alone(key, drop, settings, allocator)
        np.testing.assert_array_equal(
            jaxd2d.allocate(key, drop, settings, allocator).channel, channel
        )
        rate, found = rates_of(drop, channel, share), result.isel({"allocator": row, "drop": index})
        expected = {
            "capacity": rate.sum() / 7,
            "cellular_rate": rate[:14].mean(),
            "cellular_outage": (rate[:14] == 0).sum() / 7,
            "d2d_outage": (rate[14:] == 0).sum() / 7,
        }
        for name, value in expected.items():
            assert found[f"{name}_per_drop"].item() == pytest.approx(value, rel=1e-4)


def test_per_cell_under_a_user_s_jit_and_its_hypergraph():
    keys = jax.vmap(key_of)(np.arange(3))

    def allocated(key):
        return jaxd2d.allocate(key, jaxd2d.draw_drop(key, NETWORK), LISTED)

    batch = jax.jit(jax.vmap(allocated))(keys)
    for index, key in enumerate(keys):
        found = allocated(key)
        assert found == jax.tree.map(lambda each, i=index: each[i], batch)
        listed = jaxd2d.build_hypergraph(jaxd2d.draw_drop(key, NETWORK), LISTED)
        sets = set(map(frozenset, listed.edges + listed.hyperedges))
        assert all(len({*CELL_OF[list(members)]}) == 1 for members in sets)
        assert (CELL_OF[found.order] == np.arange(35) // 5).all()
        reference.confirm_colouring(found.order.tolist(), found.channel.tolist(), sets, 2)
        assert found.monodegree_bound == reference.smallest_last(35, sets)[1]


@pytest.mark.parametrize("allocator", ["graph", "hypergraph"])
def test_central_colouring_against_the_reference(allocator):
    settings, ues_together = CENTRAL.replace(delta_c_db=0, delta_d_db=5, eta_c_db=3, eta_d_db=12), 0
    for key in map(key_of, range(4)):
        drop = jaxd2d.draw_drop(key, NETWORK)
        power = np.asarray(drop.power_mw, float).tolist()
        delta, eta = (reference.per_link(14, 35, *levels) for levels in ((0, 5), (3, 12)))
        q = 2 if allocator == "hypergraph" else 0
        sets = reference.hypergraph(power, 14, delta, eta, q, CELL_OF)
        order = reference.smallest_last(35, sets)[0] if q else reference.largest_first(35, sets)
        found = jaxd2d.allocate(key, drop, settings, allocator)
        assert found.order.tolist() == order
        reference.confirm_colouring(order, found.channel.tolist(), sets, 2)
        ues_together += (found.channel[:14] == 0).sum() > 1
    assert ues_together


def test_central_baselines_give_each_cell_its_channels():
    drop = jaxd2d.draw_drop(key_of(0), scenario := NETWORK.replace(cellular=3, pairs=2))
    for allocator in "no-d2d", "random", "sisa":
        channel = np.asarray(jaxd2d.allocate(key_of(0), drop, CENTRAL, allocator).channel)
        assert (np.sort(channel[:21].reshape(7, 3)) == [-1, 0, 1]).all()
        assert ((channel[21:] >= 0) == (allocator != "no-d2d")).all()
        assert not networks.has_two_ues_of_a_cell(scenario, channel)


def tiny_network(rng, scenario, is_selective):
    """Gains within 40 dB of each other, so that every choice matters."""
    shape = (scenario.channels,) * is_selective + (scenario.links,) * 2
    gains = 10 ** rng.uniform(-13, -10, shape) * (1 + 30 * np.eye(scenario.links))
    for ues in np.split(np.arange(scenario.cells * scenario.cellular), scenario.cells):
        gains[..., ues[0], ues] = gains[..., ues, ues]
        gains[..., ues, :] = gains[..., ues[:1], :]
    return jaxd2d.drop_from_gains(gains, scenario)


@pytest.mark.parametrize(
    ("sizes", "floor_db", "is_selective"),
    [
        ((2, 2, 1), None, False),
        ((2, 1, 2), None, False),
        ((2, 3, 0), None, False),
        ((2, 2, 1), 12, False),
        pytest.param((3, 1, 1), None, True, marks=pytest.mark.slow),
        pytest.param((3, 1, 1), 12, True, marks=pytest.mark.slow),
    ],
)
def test_central_search_against_brute_force(sizes, floor_db, is_selective):
    scenario = Scenario(**dict(zip(("cells", "cellular", "pairs"), sizes, strict=True)), channels=2)
    ues, floor = sizes[0] * sizes[1], 0 if floor_db is None else 10 ** (floor_db / 10)
    every = map(np.array, itertools.product(range(-1, 2), repeat=6))
    allowed = [x for x in every if not networks.has_two_ues_of_a_cell(scenario, x)]
    rng, settings = np.random.default_rng(1), CENTRAL.replace(protect_sinr_db=floor_db)
    settings = settings.replace(effort=10 if floor else 1)  # floors bar most moves
    for key in map(key_of, range(12)):
        drop = tiny_network(rng, scenario, is_selective)
        power = np.asarray(drop.channel_power_mw if is_selective else drop.power_mw)

        def merit(channel, power=power, noise=float(drop.noise_mw)):
            sinr, is_served = networks.sinrs(power, noise, channel), channel[:ues] >= 0
            is_kept = (sinr[:ues] >= floor)[is_served].all()
            return is_kept, is_served.sum() * (floor > 0), np.log2(1 + sinr).sum()

        channel = np.asarray(jaxd2d.allocate(key, drop, settings, "search").channel)
        assert not networks.has_two_ues_of_a_cell(scenario, channel)
        assert merit(channel) == pytest.approx(max(map(merit, allowed)), rel=1e-5)


def test_the_cells_bounds_hold_for_the_network_and_floors_void_them():
    scenario = Scenario(cells=2, cellular=1, pairs=2, channels=2)
    every = list(map(np.array, itertools.product(range(-1, 2), repeat=6)))
    drop = tiny_network(np.random.default_rng(2), scenario, False)
    found = jaxd2d.allocate(key_of(0), drop, None, "optimal")
    assert found.upper_bound > max(rates_of(drop, channel, 1).sum() / 2 for channel in every)
    cell = networks.cell_of_links(scenario)
    gains = np.asarray(drop.power_mw / drop.full_power_mw[None]) * (cell[:, None] == cell)
    apart = jaxd2d.allocate_gains(gains, scenario, None, "optimal")
    assert apart.upper_bound.item() == pytest.approx(float(found.upper_bound), rel=1e-5)
    assert apart.capacity.item() == pytest.approx(apart.upper_bound.item(), rel=1e-4)
    floored = jaxd2d.allocate(key_of(0), drop, Settings(protect_sinr_db=0), "optimal")
    assert floored.upper_bound is None


@pytest.mark.slow
def test_optimal_solves_each_large_cell_on_the_host():
    scenario = Scenario(cells=2, cellular=4, pairs=13, channels=4)
    rng = np.random.default_rng(3)
    drops = [tiny_network(rng, scenario, False) for _ in range(2)]
    gains = np.array([each.power_mw / each.full_power_mw[None] for each in drops])
    result = jaxd2d.allocate_gains(gains, scenario, None, "optimal")
    for index, gain in enumerate(gains):
        found = jaxd2d.allocate(
            key_of(index), jaxd2d.drop_from_gains(gain, scenario), None, "optimal"
        )
        np.testing.assert_array_equal(result.channel[index], found.channel)
        assert result.upper_bound[index] == pytest.approx(float(found.upper_bound))
        assert result.capacity[index] < result.upper_bound[index]
    with pytest.raises(jaxd2d.InputError, match="Under jit or vmap"):
        jax.jit(lambda drop: jaxd2d.allocate(key_of(0), drop, None, "optimal"))(drops[0])


@pytest.mark.slow
def test_only_central_search_keeps_a_floor_against_other_cells(capsys):
    floors = Settings(protect_sinr_db=5, protect_d2d_sinr_db=5, power_control="joint", effort=0.1)
    blind = jaxd2d.simulate(NETWORK, floors, "search", drops=20)
    assert "only against the cell's own links" in capsys.readouterr().err
    central = jaxd2d.simulate(NETWORK, floors.replace(coordination="central"), "search", drops=20)
    assert "own links" not in capsys.readouterr().err
    assert blind.share_under_floor > 0.1
    assert central.share_under_floor == 0
    assert central.cellular_outage < 1.5


def by_cell(key, drop, settings):
    """The first UE of each cell on channel 0, and the pairs by their cell."""
    is_first = jnp.arange(drop.links) == drop.cell * (drop.cellular // drop.cells)
    return jnp.where(drop.is_cellular, jnp.where(is_first, 0, -1), drop.cell % 2)


def test_a_user_s_central_allocator_with_wmmse_after_it():
    @jaxd2d.from_numpy
    def in_numpy(rng, drop, settings):
        assert type(drop.cell) is np.ndarray
        return np.where(drop.is_cellular, np.arange(35) % 2 * -1, drop.cell % 2)

    settings = CENTRAL.replace(power_control="wmmse")
    result = jaxd2d.simulate(NETWORK, settings, [by_cell, in_numpy], drops=2, per_drop=True)
    for index in range(2):
        drop = jaxd2d.draw_drop(key_of(index), NETWORK)
        channel = np.r_[[0, -1] * 7, CELL_OF[14:] % 2]
        shares = (channel[:, None] == channel) & (channel >= 0) | np.eye(35, dtype=bool)
        power = np.asarray(drop.power_mw / drop.noise_mw, float) * shares
        share = reference.wmmse_shares(power[None])[0]
        expected = rates_of(drop, channel, share).sum() / 7
        np.testing.assert_allclose(result.capacity_per_drop[:, index], expected, rtol=1e-3)


def test_two_ues_of_one_cell_may_not_share_a_channel(capsys):
    with pytest.raises(jaxd2d.InputError, match="at most one UE of a cell"):
        jaxd2d.simulate(NETWORK, CENTRAL, lambda key, drop, _: 0 * drop.cell, drops=1)
    drop, channel = jaxd2d.draw_drop(key_of(0), NETWORK), np.r_[[0, 1] * 7, [0] * 21]
    capsys.readouterr()
    np.testing.assert_allclose(jaxd2d.rates(drop, channel), rates_of(drop, channel, 1), rtol=1e-4)
    assert not capsys.readouterr().err
    channel[7] = 0
    jaxd2d.rates(drop, channel)
    assert "more than one UE of cell 3" in capsys.readouterr().err


@pytest.mark.parametrize("allocator", ["optimal", "matching", "fplinq"])
def test_an_allocator_that_cannot_run_centrally_is_refused(cli, allocator):
    line = f"run --cells 7 -N 1 -M 1 --coordination central --allocator {allocator}"
    assert cli(line).refuses(allocator, "central")
