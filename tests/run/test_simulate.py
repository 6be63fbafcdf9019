import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from tests import reference
from tests.conftest import python
from tests.drops import drawn

CELL = Scenario(cellular=5, pairs=20, channels=4)


def test_statistics_equal_those_of_the_single_drops():
    result = jaxd2d.simulate(CELL, drops=300, seed=7, per_drop=True)
    capacity = {}
    for name in "graph", "hypergraph":
        rate, served, under = [], [], []
        for key, drop, power in drawn(CELL, 300, seed=7):
            channel = jaxd2d.allocate(key, drop, allocator=name).channel.tolist()
            rate.append(reference.rates(power, float(drop.noise_mw), channel))
            served.append([k >= 0 for k in channel])
            under.append(
                [power[v][v] < 100 * reference.interference(power, channel, v) for v in range(25)]
            )
        rate, served, under = map(np.array, (rate, served, under))
        expected = {
            "capacity": rate.sum(1),
            "cellular_rate": rate[:, :5].mean(1),
            "d2d_rate": rate[:, 5:].mean(1),
            "cellular_outage": (~served[:, :5]).sum(1),
            "d2d_outage": (~served[:, 5:]).sum(1),
            "jain_index": rate.sum(1) ** 2 / (25 * (rate**2).sum(1)),
            "share_under_eta": (under & served).sum(1) / served.sum(1),
        }
        own = result.sel(allocator=name)
        for metric, values in expected.items():
            np.testing.assert_allclose(own[f"{metric}_per_drop"], values, rtol=1e-5, atol=1e-6)
            assert own[metric] == pytest.approx(values.mean(), rel=1e-5)
            assert own[f"{metric}_se"] == pytest.approx(values.std(ddof=1) / 300**0.5, rel=1e-4)
        assert own.rate_p5 == pytest.approx(np.percentile(rate, 5), abs=0.03)
        assert own.served_rate_p5 == pytest.approx(np.percentile(rate[served], 5), abs=0.03)
        cdf = (rate[:, 5:].reshape(-1, 1) <= own.rate.values).mean(0)
        np.testing.assert_allclose(own.rate_cdf.sel(kind="d2d"), cdf, atol=2e-4)
        capacity[name] = expected["capacity"]
    gap = capacity["hypergraph"] - capacity["graph"]
    paired = result.sel(allocator="hypergraph", baseline="graph")
    assert paired.capacity_diff == pytest.approx(gap.mean(), rel=1e-5)
    assert paired.capacity_diff_se == pytest.approx(gap.std(ddof=1) / 300**0.5, rel=1e-5)


def test_batch_size_and_other_allocators_change_nothing():
    usual = jaxd2d.simulate(CELL, drops=333)
    for batch_size in 1, 37:
        xr.testing.assert_identical(jaxd2d.simulate(CELL, drops=333, batch_size=batch_size), usual)
    alone = jaxd2d.simulate(CELL, allocators="hypergraph", drops=333)
    xr.testing.assert_identical(alone, usual.isel(allocator=[1], baseline=[1]))


def capacities_elsewhere(**environment):
    code = (
        "from jaxd2d import *\n"
        "r = simulate(Scenario(cellular=5, pairs=20, channels=4), drops=333, per_drop=True)\n"
        "print(r.capacity_per_drop.values.tolist())"
    )
    return np.array(json.loads(python(code, **environment)))


@pytest.mark.slow
def test_device_count_changes_nothing():
    here = jaxd2d.simulate(CELL, drops=333, per_drop=True).capacity_per_drop
    assert np.array_equal(capacities_elsewhere(JAX_NUM_CPU_DEVICES="3"), here)


@pytest.mark.parametrize("setting", ["JAXD2D_PORTABLE", "JAX_ENABLE_X64"])
@pytest.mark.slow
def test_the_accelerator_program_and_64_bit_mode_agree_up_to_rounding(setting):
    here = jaxd2d.simulate(CELL, drops=333, per_drop=True).capacity_per_drop
    np.testing.assert_allclose(capacities_elsewhere(**{setting: "1"}), here, rtol=1e-4)


def test_what_is_undefined_is_nan():
    result = jaxd2d.simulate(CELL.replace(cellular=0), drops=1)
    assert result.cellular_rate.isnull().all()
    assert result.capacity_se.isnull().all()
    assert result.monodegree_bound.isnull().values.tolist() == [True, False]
    assert jaxd2d.simulate(CELL.replace(cellular=0, pairs=0), drops=3).capacity.sum() == 0


def test_own_allocator_sees_the_drop_unpadded():
    def cellular_only(key, drop, settings):
        assert drop.power_mw.shape == (25, 25)
        return jnp.array([*range(drop.channels)] + [-1] * (drop.links - drop.channels))

    result = jaxd2d.simulate(CELL, allocators=["no-d2d", cellular_only], drops=50)
    assert result.capacity_diff.sel(allocator="cellular_only", baseline="no-d2d") == 0


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        (np.zeros(25, int), "broke the constraints"),
        (np.array([-1] * 24 + [4]), "broke the constraints"),
        (np.zeros(24, int), "25 integers"),
        (np.zeros(25), "25 integers"),
    ],
)
def test_a_faulty_allocator_is_stopped(channel, words):
    with pytest.raises(InputError, match=words):
        jaxd2d.simulate(CELL, allocators=lambda *_: channel, drops=4)


def test_a_path_loss_that_gives_nan_is_stopped():
    with pytest.raises(InputError, match="not finite"):
        jaxd2d.simulate(CELL.replace(path_loss=lambda p: jnp.log(-p.distance_m)), None, "no-d2d")


@pytest.mark.parametrize(
    "bad",
    [
        lambda: Scenario(channels=0),
        lambda: Scenario(pairs=2.5),
        lambda: Scenario(cellular=True),
        lambda: Scenario(cellular=2000, pairs=2000),
        lambda: Scenario(inner_radius_m=600),
        lambda: Scenario(fading="rician"),
        lambda: Scenario().replace(chanels=3),
        lambda: Settings(q=0),
        lambda: Settings(eta_d_db=float("nan")),
        lambda: Settings(q="all", rule="strong"),
        lambda: jaxd2d.simulate(drops=0),
        lambda: jaxd2d.simulate(seed=-1),
        lambda: jaxd2d.simulate(Settings()),
        lambda: jaxd2d.simulate(allocators=[]),
        lambda: jaxd2d.simulate(allocators=[lambda *_: 0, lambda *_: 1]),
    ],
)
def test_bad_input(bad):
    with pytest.raises(InputError):
        bad()
