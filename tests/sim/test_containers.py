"""Users' functions that are also tuples, lists, dicts or sets."""

import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario
from tests.drops import key_of
from tests.own_stages import KINDS, held

CELL = Scenario(cellular=3, pairs=5, channels=3)
pytestmark = pytest.mark.parametrize("kind", KINDS)


def cell_of(kind):
    return CELL.replace(**{x: held(kind, x) for x in ("placement", "path_loss", "fading")})


def test_a_sweep_runs_resumes_and_sees_an_edit(tmp_path, capsys, kind):
    def sweep(number=1, **options):
        vary = {"path_loss": [held(kind, "path_loss"), held(kind, "path_loss", 2)]}
        vary["fading"] = held(kind, "fading")
        allocator, metric = held(kind, "allocator", number), held(kind, "metric")
        return jaxd2d.sweep(cell_of(kind), None, allocator, metrics=metric, vary=vary, **options)

    sweep(drops=3, out=(out := tmp_path / "r.nc"))
    found = sweep(drops=5, out=out)
    assert "from 6 drops" in capsys.readouterr().err
    xr.testing.assert_identical(found, sweep(drops=5))
    alone = jaxd2d.simulate(
        cell_of(kind), None, [held(kind, "allocator")], metrics=[held(kind, "metric")], drops=5
    )
    assert alone.custom.item() == found.custom.values.flat[0]
    assert alone.d2d_outage == 1
    with pytest.raises(InputError, match="has changed"):
        sweep(2, drops=5, out=out)


def test_a_tuning_and_an_export_hold_their_names(tmp_path, kind):
    cell = cell_of(kind)
    jaxd2d.tune(cell, None, "graph", steps=1).save(tmp_path / "t.json")
    with pytest.raises(InputError, match="tuned with your function custom"):
        jaxd2d.read_tuned(tmp_path / "t.json")
    assert jaxd2d.read_tuned(tmp_path / "t.json", **cell.functions)[0].fading is cell.fading
    jaxd2d.export_drops(tmp_path / "d.npz", cell, None, held(kind, "allocator"), drops=2)
    assert np.shape(jaxd2d.read_gains(tmp_path / "d.npz")) == (2, 8, 8)


def test_on_one_drop(kind):
    drop = jaxd2d.draw_drop(key_of(0), cell_of(kind))
    found = jaxd2d.allocate(key_of(0), drop, None, held(kind, "allocator"))
    assert found.channel.tolist() == [-1] * 4 + [0] * 4
    env = jaxd2d.Environment(cell_of(kind), held(kind, "observe"), held(kind, "reward"))
    obs, state = env.reset(key_of(0))
    assert (obs >= 1).all() and env.step(key_of(0), state, [-1] * 8)[2] == 1
