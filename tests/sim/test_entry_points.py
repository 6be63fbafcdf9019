"""Every entry point gives the same rates on the same drops."""

import contextlib
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.run.job import make_job
from jaxd2d.run.remarks import ready
from jaxd2d.tuning.outcomes import CAPACITY
from jaxd2d.tuning.trials import Split, Trials
from tests import reference
from tests.drops import key_of
from tests.episodes import exported

CELL = Scenario(cellular=2, pairs=6, channels=2, cell_radius_m=80)
DROPS, SEED = 12, 3
# Its weights are far apart, so that no other rates give the same sum.
WEIGHTS = 1.7 ** np.arange(8)


def lucky(key, drop, settings):
    """Follows both the key and the gains that it knows."""
    link = jnp.arange(drop.links)
    turn = jax.random.randint(key, (), 0, drop.channels) + jnp.argmax(drop.signal_mw)
    return (link + turn) % drop.channels


def with_powers(key, drop, settings):
    return lucky(key, drop, settings), jnp.sqrt(drop.signal_mw.min() / drop.signal_mw)


def in_numpy(rng, drop, settings):
    return (np.arange(drop.links) + rng.integers(2) + drop.signal_mw.argmax()) % drop.channels


def weighted(drop, allocation):
    return (WEIGHTS * jaxd2d.rates(drop, allocation.channel, allocation.power_share)).sum()


def on_a_line(key, scenario):
    tx_m = jax.random.uniform(key, (scenario.links, 1), minval=10, maxval=90) * jnp.ones((1, 2))
    return tx_m, tx_m + 5


def uniform_fades(key, path):
    return 2 * jax.random.uniform(key, path.distance_m.shape)


OWN = {"placement": on_a_line, "fading": uniform_fades}
SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)  # each case compiles five programs
# Built-in allocators and users' each meet every power control, kind of fading and csi.
CASES = [
    ("hypergraph", "none", {"csi": "stale"}),
    SLOW("hypergraph", "wmmse", {"fading": "selective", "csi": "large-scale"}),
    SLOW("search", "joint", {"fading": "selective"}),
    SLOW("search", "joint", OWN | {"csi": "large-scale"}),
    SLOW("optimal", "none", {"fading": "selective", "csi": "stale"}),
    ("random", "wmmse", OWN),
    SLOW(lucky, "wmmse", {}),
    (lucky, "wmmse", {"fading": "selective", "csi": "stale"}),
    SLOW(lucky, "none", OWN | {"csi": "large-scale"}),
    SLOW(with_powers, "wmmse", {"csi": "large-scale"}),
    (with_powers, "joint", {"csi": "stale"}),
    SLOW(with_powers, "none", {"fading": "selective"}),
    SLOW(jaxd2d.from_numpy(in_numpy), "wmmse", {"fading": "selective", "csi": "large-scale"}),
]


def words(value):
    if isinstance(value, dict):
        return "-".join(map(words, value.values())) or "flat"
    return getattr(value, "__name__", value)


def plain_rates(data, drop):
    """From the exported gains, channels and powers."""
    gains, channel = data["gains"][drop].astype(float), data["channel"][drop]
    if gains.ndim == 3:
        gains = gains[np.maximum(channel, 0), np.arange(len(channel))]
    power = gains * data["full_power_mw"] * data["power_share"][drop]
    return reference.rates(power.tolist(), float(data["noise_mw"]), channel.tolist())


@pytest.mark.parametrize(("allocator", "control", "radio"), CASES, ids=words)
def test_the_same_rates(tmp_path, allocator, control, radio):
    cell, settings = CELL.replace(**radio), Settings(power_control=control)
    jaxd2d.export_drops(tmp_path / "d.npz", cell, settings, allocator, drops=DROPS, seed=SEED)
    data = np.load(tmp_path / "d.npz")
    expected = data["rate"]
    assert len(np.unique(expected.sum(axis=1))) == DROPS

    def check(found, wanted=expected, rtol=1e-6):
        np.testing.assert_allclose(np.squeeze(found), wanted, rtol=rtol, atol=1e-7)

    check([plain_rates(data, drop) for drop in range(DROPS)], rtol=1e-5)
    gains = jaxd2d.read_gains(tmp_path / "d.npz", cell.without_functions())
    given = jaxd2d.allocate_gains(gains, None, settings, allocator, seed=SEED)
    assert np.array_equal(given.channel, data["channel"])
    check(given.rate)

    options = {"metrics": weighted, "drops": DROPS, "seed": SEED, "per_drop": True}
    for run, source in (jaxd2d.simulate, cell), (jaxd2d.sweep, cell), (jaxd2d.simulate, gains):
        result = run(source, settings, allocator, **options)
        check(result.capacity_per_drop, expected.sum(axis=1))
        check(result.weighted_per_drop, expected @ WEIGHTS)

    @jax.jit
    def by_hand(key):
        drop = jaxd2d.draw_drop(key, cell)
        found = jaxd2d.allocate(key, drop, settings, allocator)
        return jaxd2d.rates(drop, found.channel, found.power_share)

    # A user's own program rounds differently, and the rounds of power control add to that.
    check([by_hand(key_of(index, SEED)) for index in range(DROPS)], rtol=1e-4)
    if allocator == "hypergraph":  # which can be tuned, on drops of their own
        job = ready(make_job(cell, settings, allocator, SEED))
        with contextlib.closing(Trials(job, None, DROPS)) as trials:
            found = trials.hard(Split.SCORING, 0, DROPS, {})[:, CAPACITY]
        keys = (jax.random.fold_in(key_of(int(Split.SCORING), SEED), i) for i in range(DROPS))
        check(found, [by_hand(key).sum() for key in keys], rtol=1e-4)


def test_wmmse_runs_once_after_a_user_s_allocator(tmp_path):
    cell = Scenario(cellular=0, pairs=10, channels=1, cell_radius_m=60)
    model = cell, Settings(power_control="wmmse"), lambda key, drop, _: jnp.zeros(10, int)
    jaxd2d.export_drops(tmp_path / "d.npz", *model, drops=500)
    data = np.load(tmp_path / "d.npz")
    found = [
        jaxd2d.simulate(*model, drops=500).capacity.item(),
        data["rate"].sum(axis=1).mean(),
        jaxd2d.allocate_gains(data["gains"], *model).capacity.mean(),
    ]
    np.testing.assert_allclose(found, 42.119, atol=1e-3)


@pytest.mark.slow
def test_no_bound_is_clipped(cli):
    line = "run -N 0 -M 100 -K 100 --noise-dbm -330 --allocator optimal --effort 0.01 --drops 2"
    found = cli(line, "--json").json["results"]["optimal"]
    assert found["capacity"] == pytest.approx(9235.4, abs=0.05)
    assert found["capacity"] <= found["upper_bound"] <= found["capacity"] * (1 + 1e-4)


def test_tiny_shares_give_their_mean_power():
    def faint(key, drop, settings):
        return jnp.arange(8) % 2, jnp.where(drop.is_cellular, 1e-7, 1e-8)

    cell = CELL.replace(cellular_power_dbm=30, d2d_power_dbm=30)
    result = jaxd2d.simulate(cell, None, faint, drops=10, per_drop=True)
    for name, expected in ("cellular_tx_power", 1e-4), ("d2d_tx_power", 1e-5):
        for found in result[name], result[f"{name}_per_drop"]:
            np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert result[f"{name}_se"] == 0


def test_run_on_an_export_is_the_run_that_made_it(cli, tmp_path):
    radio, file = "-N 2 -M 6 -K 2 --noise-dbm -80 --csi stale", tmp_path / "d.npz"
    assert cli(f"export {radio} --drops 40 --out", file).code == 0
    drawn, given = cli(f"run --json {radio} --drops 40").json, cli("run --json", file).json
    assert (given["drops"], given["options"]) == (40, drawn["options"])
    for name, expected in drawn["results"].items():
        found, expected = (
            np.array([*x.values()], float) for x in (given["results"][name], expected)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert cli("run --json --drops 7", file).json["drops"] == 7
    assert cli("run --drops 41", file).refuses("only 40")
    assert cli("run --unit db").refuses("--unit", "FILE")
    (tmp_path / "g.json").write_text(json.dumps(np.eye(8).tolist()))
    assert cli("run -N 2", tmp_path / "g.json", "--out", tmp_path / "g.json").refuses(
        "another name"
    )


def test_given_gains_give_the_same_totals_in_any_batches():
    rng = np.random.default_rng(0)
    gains = jaxd2d.read_gains(1e-9 * rng.exponential(size=(50, 8, 8)), CELL.replace(cellular=1))
    usual = jaxd2d.simulate(gains)
    assert usual.drops == 50
    xr.testing.assert_identical(jaxd2d.simulate(gains, batch_size=7, threads=1), usual)
    with pytest.raises(InputError, match="read_gains"):
        jaxd2d.simulate(np.asarray(gains))


@pytest.mark.slow
def test_the_host_s_optimum_is_the_same_on_given_gains(tmp_path):
    cell = Scenario(cellular=3, pairs=14, channels=3)
    jaxd2d.export_drops(tmp_path / "d.npz", cell, None, "optimal", drops=2)
    data, gains = np.load(tmp_path / "d.npz"), jaxd2d.read_gains(tmp_path / "d.npz", cell)
    for source in cell, gains:
        result = jaxd2d.simulate(source, None, "optimal", drops=2, per_drop=True).squeeze()
        np.testing.assert_allclose(result.capacity_per_drop, data["rate"].sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(result.upper_bound_per_drop, data["upper_bound"], rtol=1e-5)


@pytest.mark.parametrize(("option", "kind"), [("protect_sinr_db", 0), ("protect_d2d_sinr_db", 1)])
def test_the_share_under_a_floor_is_of_the_links_that_have_one(option, kind):
    cell = jaxd2d.Scenario(cellular=5, pairs=20, channels=5)
    found = jaxd2d.simulate(cell, jaxd2d.Settings(**{option: 25}), "hypergraph", drops=200)
    data = exported(cell, None, "hypergraph", drops=200)
    rate, channel = (np.split(data[name], [5], axis=1)[kind] for name in ("rate", "channel"))
    under = ((channel >= 0) & (rate < np.log2(1 + 10**2.5))).sum(1) / (channel >= 0).sum(1)
    assert found.share_under_floor.item() == pytest.approx(under.mean(), rel=1e-5)
