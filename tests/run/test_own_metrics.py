"""A user's metric has all that a built-in one has."""

import csv
import math
from fractions import Fraction
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Metric, Scenario, Settings
from jaxd2d.plugins.references import resolved
from jaxd2d.radio.network import Network
from jaxd2d.report.tables import with_error
from jaxd2d.sim.built_in_metrics import BUILT_IN, SlotService
from jaxd2d.sweeps import result_file
from tests import reference
from tests.conftest import ROOT
from tests.drops import drawn

CELL = Scenario(cellular=3, pairs=9, channels=3)
TWO = ["no-d2d", "random"]


def scaled(factor):
    return lambda drop, allocation: factor * allocation.rate.sum()


SCALES = {"tiny": scaled(1e-19), "huge": scaled(-1e13)}
SCALES["mixed"] = lambda drop, found: jnp.where(found.rate[0] > 3, 1e30, -1e-30) * found.rate[1]


def sweep(**changes):
    usual = {"allocators": TWO, "metrics": SCALES, "vary": {"d2d_power_dbm": [0, 13]}, "drops": 60}
    return jaxd2d.sweep(CELL, **usual | changes)


def test_energy_efficiency_against_a_plain_reference():
    metric = resolved("street_grid.py:energy_efficiency", ROOT / "examples")
    settings = Settings(power_control="wmmse")
    result = jaxd2d.simulate(CELL, settings, "random", metrics=metric, drops=20, per_drop=True)
    sent_mw, expected = np.array(reference.per_link(3, 12, 23, 13)), []
    for key, drop, power in drawn(CELL, 20):
        found = jaxd2d.allocate(key, drop, settings, "random")
        share, channel = np.asarray(found.power_share, float), found.channel.tolist()
        rates = reference.rates((power * share).tolist(), float(drop.noise_mw), channel)
        expected.append(1000 * sum(rates) / (share @ sent_mw + 50 * np.count_nonzero(share)))
    np.testing.assert_allclose(result.energy_efficiency_per_drop[0], expected, rtol=1e-5)
    assert result.energy_efficiency.attrs == {"long_name": "Energy efficiency", "units": "bit/J/Hz"}


@pytest.mark.parametrize("name", SCALES)
def test_statistics_are_exact_at_any_scale_and_sign(name):
    result = sweep(per_drop=True).isel(d2d_power_dbm=1)
    first, second = ([*map(Fraction, x)] for x in result[f"{name}_per_drop"].values.tolist())
    for values, suffix, where in (
        (second, "", 1),
        ([b - a for a, b in zip(first, second, strict=True)], "_diff", (1, 0)),
    ):
        mean = sum(values) / 60
        error = math.sqrt(sum((x - mean) ** 2 for x in values) / 59 / 60)
        assert result[name + suffix].values[where] == float(mean) != 0
        assert result[f"{name}{suffix}_se"].values[where] == error


def test_batches_and_restarts_change_nothing(tmp_path, monkeypatch, capsys):
    options = {"out": tmp_path / "r.nc", "per_drop": True}
    sweep(drops=7, batch_size=3, **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(result_file, "save_result", mock.Mock(side_effect=KeyboardInterrupt))
        sweep(drops=20, metrics=dict(reversed(SCALES.items())), **options)
    xr.testing.assert_identical(sweep(threads=1, **options), sweep(per_drop=True))
    assert "from 40 drops" in capsys.readouterr().err


def test_a_built_in_metric_s_function_serves_as_a_user_s():
    """All but those that are NaN here, as only a built-in one may be."""
    names = BUILT_IN.keys() - {"upper_bound", "bound_gap"}
    cell, settings = CELL.replace(pairs=29), Settings(protect_sinr_db=5)  # it has no padding

    def as_a_user_s(name):
        def measure(drop, outcome, settings):
            served = Network.of(drop), outcome.rate, outcome.power_share
            return BUILT_IN[name].function(SlotService(*served, None, outcome, settings))

        return Metric(measure, takes_settings=True)

    own = {f"my_{name}": as_a_user_s(name) for name in names}
    result = jaxd2d.simulate(cell, settings, "hypergraph", metrics=own, drops=9)
    for name in names:
        np.testing.assert_allclose(result[f"my_{name}"], result[name], rtol=1e-6)


def test_a_metric_gets_the_true_drop_and_the_settings():
    metrics = {
        "true": lambda drop, _: drop.signal_mw[0],
        "level": Metric(lambda drop, _, settings: settings.delta_d_db, takes_settings=True),
        "in_numpy": jaxd2d.from_numpy(Metric(lambda _, found: np.median(found.sinr), unit="W")),
        "in_jax": lambda drop, found: jnp.median(jaxd2d.sinr(drop, found.channel)),
    }
    result = jaxd2d.simulate(
        CELL.replace(csi="stale"), Settings(delta_d_db=7), "random", metrics=metrics, drops=5
    )
    expected = np.mean([power[0][0] for _, _, power in drawn(CELL, 5)])
    assert result.true.item() == pytest.approx(expected, rel=1e-5, abs=0)
    assert (result.level, result.in_numpy.units) == (7, "W")
    assert result.in_numpy.item() == pytest.approx(result.in_jax.item(), rel=1e-5)


def test_a_target_on_any_metric():
    by_capacity = sweep(target_se=0.3, drops=None)
    by_tiny = sweep(target_se={"tiny": 0.3e-19}, drops=None)
    assert by_tiny.drops.min() > 256
    assert by_tiny.drops.equals(by_capacity.drops)
    both = sweep(target_se={"capacity": 0.3, "huge": 0.15e13}, drops=None)
    assert 0.1e13 < both.huge_se.max() <= 0.15e13
    with pytest.raises(InputError, match="'tiny'"):
        sweep(target_se={"tin": 1})


@pytest.mark.parametrize("name", ["total_power", "sum_se", "up_diff", "=1+1 [$x$]", "seed"])
def test_any_name_reaches_files_and_plots(tmp_path, name):
    options = {"metrics": {name: SCALES["tiny"]}, "out": tmp_path / "r.nc"}
    sweep(drops=5, **options)
    result = sweep(**options)
    jaxd2d.tidy_csv(result, tmp_path / "r.csv")
    with (tmp_path / "r.csv").open() as file:
        row = list(csv.DictReader(file))[-1]
    column = "'" * name.startswith("=") + name
    assert [float(row[column + end]) for end in ("", "_se")] == [
        result[name + end][1, 1] for end in ("", "_se")
    ]
    for baseline, expected in (None, result[name][1]), ("no-d2d", result[f"{name}_diff"][1, :, 0]):
        (panel,) = jaxd2d.plot_sweep(result, name, baseline=baseline).axes
        line = next(each for each in panel.lines if each.get_label() == "random")
        assert np.array_equal(line.get_ydata(), expected)


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (492.81, 0.123, "492.81 ± 0.12"),
        (5e-4, 1.2e-8, "(5.00000 ± 0.00012)e-4"),
        (1.234e-17, 5.6e-20, "(1.2340 ± 0.0056)e-17"),
        (-4.9e15, 1.2e13, "(-4.900 ± 0.012)e15"),
    ],
)
def test_tables_show_any_scale(mean, error, text):
    assert with_error(mean, error) == text


def test_no_name_in_a_result_can_be_taken():
    result = sweep(per_drop=True)
    for name in [*result.variables, *result.dims, "gap", "rate_p5_se", "a/b", ""]:
        with pytest.raises(InputError, match="metric"):
            sweep(metrics=SCALES | {name: scaled(1)} if name not in SCALES else [name])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("wrap", [lambda f: f, jaxd2d.from_numpy], ids=["jax", "numpy"])
def test_a_metric_that_is_not_finite_names_its_first_drop(tmp_path, bad, wrap):
    signals = [power[5][5] for _, _, power in drawn(CELL, 60)]
    level = np.sort(signals)[-3:-1].mean()
    first = next(index for index, signal in enumerate(signals) if signal > level)

    def fragile(drop, allocation):
        is_high = drop.signal_mw[5] > level
        return (np if isinstance(is_high, np.bool) else jnp).where(is_high, bad, 1.0)

    with pytest.raises(InputError, match=f"metric fragile is NaN or infinite on drop {first},"):
        sweep(metrics=[SCALES["tiny"], wrap(fragile)], vary={}, out=tmp_path / "r.nc")
    assert not (tmp_path / "r.nc").exists()


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda found: found.rate, r"metric mine must return one real number.*shape \(12,\)"),
        (lambda found: None, "metric mine must return one real number.*NoneType"),
        (lambda found: 1j, "metric mine must return one real number.*complex"),
        (lambda found: found.rats, r"mine failed: AttributeError.*test_own_metrics.py, line \d+"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda f: f, jaxd2d.from_numpy], ids=["jax", "numpy"])
def test_a_faulty_metric_is_named(body, words, wrap):
    def mine(drop, allocation):
        return body(allocation)

    with pytest.raises(InputError, match=words):
        sweep(metrics=wrap(mine))


@pytest.mark.parametrize("ending", ["", ".partial"])
@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        (SCALES | {"tiny": scaled(2e-19)}, "has changed"),
        (SCALES | {"more": scaled(1)}, "lacks the metric more"),
        (None, "has the metric huge"),
    ],
)
def test_other_metrics_never_blend_with_stored_ones(tmp_path, monkeypatch, ending, metrics, words):
    out, stopped = tmp_path / "r.nc", mock.Mock(side_effect=KeyboardInterrupt)
    if ending:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(result_file, "save_result", stopped)
            sweep(out=out, drops=30)
    else:
        sweep(out=out, drops=30)
    with pytest.raises(InputError, match=f"r.nc{ending} is from another.*{words}.*--force"):
        sweep(out=out, metrics=metrics)
    xr.testing.assert_identical(sweep(out=out, metrics=metrics, force=True), sweep(metrics=metrics))


def test_a_newer_built_in_metric_is_undefined_in_a_stored_result(tmp_path, monkeypatch, capsys):
    out, options = tmp_path / "r.nc", {"metrics": None, "per_drop": True}
    old, before = sweep(out=out, **options), out.read_bytes()
    newer = BUILT_IN["d2d_rate"]._replace(
        function=lambda slot: 2 * slot.sums.rate, long_name="Newer"
    )
    monkeypatch.setitem(BUILT_IN, "newer", newer)
    kept = sweep(out=out, **options)
    assert out.read_bytes() == before
    xr.testing.assert_identical(kept[[*old]], old)
    extended, fresh = sweep(out=out, drops=70, **options), sweep(drops=70, **options)
    assert "from drop 0" not in capsys.readouterr().err
    for result in kept, extended:
        assert all(result[f"newer{end}"].isnull().all() for end in ("", "_se", "_diff", "_diff_se"))
        assert result.newer.attrs == fresh.newer.attrs
    xr.testing.assert_identical(extended.capacity_se, fresh.capacity_se)
    assert extended.newer_per_drop.count("drop").values.tolist() == [[10, 10]] * 2
    np.testing.assert_allclose(fresh.newer, 2 * fresh.capacity, rtol=1e-6)
