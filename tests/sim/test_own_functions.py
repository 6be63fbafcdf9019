"""Users' allocators and path losses, in every form that they come in."""

import dataclasses
import os
import site
import subprocess
import sys
import types
import venv
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import interp1d

import jaxd2d
from jaxd2d import InputError, Scenario, Settings
from jaxd2d.plugins.fingerprint import fingerprint
from jaxd2d.run import worker
from tests import reference
from tests.conftest import ROOT, python
from tests.drops import drawn, key_of

CELL = Scenario(cellular=3, pairs=9, channels=3)


def in_turn(key, drop, settings):
    link = jnp.arange(drop.links)
    return jnp.where(drop.is_cellular & (link >= drop.channels), -1, link % drop.channels)


def simulate(allocator, cell=CELL, **options):
    return jaxd2d.simulate(cell, None, allocator, drops=20, **options).squeeze(drop=True)


def test_sizes_stay_plain_under_jit_and_vmap():
    expected = [0, 1, 2] * 4
    drops = jax.jit(jax.vmap(lambda key: jaxd2d.draw_drop(key, CELL)))(jnp.stack([key_of(0)] * 2))
    assert np.zeros((drops.cellular, drops.links, drops.channels)).shape == (3, 12, 3)
    each = jax.jit(jax.vmap(lambda drop: jaxd2d.allocate(key_of(0), drop, allocator=in_turn)))
    assert each(drops).channel.tolist() == [expected] * 2
    xr.testing.assert_equal(simulate(jax.jit(in_turn)), simulate(in_turn))


def by_weight(self, key, drop, settings):
    return jnp.where(~drop.is_cellular & (self.weight + self.bias > 0), 0, -1)


@dataclasses.dataclass
class Plain:
    weight: np.ndarray
    bias: float
    __call__ = by_weight


class Named(NamedTuple):
    weight: jax.Array
    bias: jax.Array
    __call__ = by_weight


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Module:
    weight: jax.Array
    bias: jax.Array
    __call__ = jax.jit(by_weight)


@pytest.mark.parametrize(("kind", "array"), [(Plain, np), (Named, jnp), (Module, jnp)])
def test_new_weights_take_effect_and_compile_nothing(kind, array):
    assert simulate(kind(array.arange(12.0), -9.5)).d2d_outage == 7
    programs = len(worker._programs)
    assert simulate(kind(-array.arange(12.0), 6.5)).d2d_outage == 5
    assert len(worker._programs) == programs
    gains = np.eye(12) * 1e-8
    found = jaxd2d.allocate_gains(gains, CELL, None, kind(array.arange(12.0), -10.5))
    assert found.channel.values.tolist() == [[-1] * 11 + [0]]


@pytest.mark.parametrize("construct", ["fori_loop", "cond", "jit"])
def test_an_edit_is_seen_in_a_helper_whose_trace_jax_keeps(construct):
    state = {}

    def last_pairs(*_):
        return jnp.where(jnp.arange(12) >= 12 - state["served"], 0, -1)

    def mine(key, drop, settings):
        if construct == "fori_loop":
            return jax.lax.fori_loop(0, drop.links, last_pairs, jnp.zeros(12, int))
        if construct == "cond":
            return jax.lax.cond(drop.noise_mw > 0, last_pairs, last_pairs)
        return jax.jit(last_pairs)()

    for served in 2, 5:
        state["served"] = served
        assert simulate(mine).d2d_outage == 9 - served


def test_a_function_may_reach_an_array_that_is_larger_than_memory():
    huge = np.broadcast_to(np.int32(-1), (2**50, 12))
    assert simulate(lambda key, drop, settings: huge[0]).d2d_outage == 9


def strongest_pairs(rng, drop, settings):
    channel = np.full(drop.links, -1)
    pairs = np.flatnonzero(~drop.is_cellular)
    channel[pairs[np.argsort(-drop.signal_mw[pairs])[: drop.channels]]] = rng.permutation(3)
    return channel


def test_an_allocator_in_numpy():
    found = simulate(jaxd2d.from_numpy(strongest_pairs), per_drop=True)
    for index, (_, drop, power) in enumerate(drawn(CELL, 20)):
        alone = reference.rates(power, float(drop.noise_mw), range(12))
        assert found.capacity_per_drop[index] == pytest.approx(sum(sorted(alone[3:])[-3:]), 1e-5)


def test_a_numpy_allocator_s_random_numbers_follow_the_seed():
    lucky = jaxd2d.from_numpy(lambda rng, drop, _: np.r_[-1, -1, -1, rng.integers(-1, 3, 9)])
    first, again = (simulate(lucky, per_drop=True, threads=threads) for threads in (1, 2))
    xr.testing.assert_identical(first, again)
    assert first.d2d_outage_per_drop.std() > 0


def test_numpy_code_may_call_rates_on_selective_fading():
    metric = jaxd2d.from_numpy(lambda drop, found: float(jaxd2d.rates(drop, found.channel).sum()))
    found = simulate("random", CELL.replace(fading="selective"), metrics={"again": metric})
    assert found.again == pytest.approx(found.capacity.item(), rel=1e-5)


def test_a_path_loss_in_scipy():
    table = interp1d([-9, 9], [38 - 270, 38 + 270])
    in_scipy = jaxd2d.from_numpy(lambda path: table(np.log10(path.distance_m)))
    in_jax = lambda path: 38 + 30 * jnp.log10(path.distance_m)  # noqa: E731
    found, expected = (simulate("random", CELL.replace(path_loss=f)) for f in (in_scipy, in_jax))
    assert found.capacity == pytest.approx(expected.capacity.item(), rel=1e-5)


def fills_in(key, drop, settings):
    channel = np.zeros(drop.links)
    channel[0] = drop.signal_mw[0]


@pytest.mark.parametrize(
    "allocator",
    [
        strongest_pairs,
        fills_in,
        lambda rng, drop, _: rng.integers(3, size=drop.links),
        lambda key, drop, _: np.fill_diagonal(drop.power_mw.copy(), 0),
        lambda key, drop, _: 0 if drop.signal_mw[0] > 1 else 1,
    ],
)
def test_numpy_code_is_pointed_to_from_numpy(allocator):
    with pytest.raises(InputError, match="from_numpy"):
        simulate(allocator)
    with pytest.raises(InputError, match="from_numpy"):
        simulate("graph", CELL.replace(path_loss=lambda path: np.log10(path.distance_m)))


@pytest.mark.parametrize(
    ("channel", "words"), [([0.0] * 12, "12 integers"), ([2**32] * 12, "broke the constraints")]
)
def test_a_faulty_numpy_allocator_is_stopped(channel, words):
    with pytest.raises(InputError, match=words):
        simulate(jaxd2d.from_numpy(lambda *_: channel))


def test_a_plain_call_names_a_numpy_function_s_failure():
    failing, key = jaxd2d.from_numpy(lambda *_: {}["absent"]), jax.random.key(0)
    for call in (
        lambda: jaxd2d.allocate(key, jaxd2d.draw_drop(key, CELL), None, failing),
        lambda: jaxd2d.draw_positions(key, CELL.replace(placement=failing)),
        lambda: jaxd2d.draw_drop(key, CELL.replace(fading=failing)),
    ):
        with pytest.raises(InputError, match=r"^<lambda> failed: KeyError: 'absent'"):
            call()


def test_an_edit_behind_a_callback_is_seen(tmp_path):
    state = {"channel": 0}

    def on_host(is_cellular):
        return np.where(is_cellular, -1, state["channel"]).astype(np.int32)

    def mine(key, drop, settings):
        shape = jax.ShapeDtypeStruct((drop.links,), np.int32)
        return jax.pure_callback(on_host, shape, drop.is_cellular, vmap_method="sequential")

    options = {"scenario": CELL, "allocators": mine, "out": tmp_path / "r.nc"}
    assert jaxd2d.sweep(**options, drops=5).capacity > 10
    assert jaxd2d.sweep(**options, drops=10).drops == 10
    state["channel"] = -1
    for drops in 10, 20:
        with pytest.raises(InputError, match="another configuration"):
            jaxd2d.sweep(**options, drops=drops)
    assert jaxd2d.sweep(**options, drops=20, force=True).capacity == 0


SOURCE = """
import functools, numpy as np, helpers
TABLE = {"gain": np.array([1.0, 2.0])}
class Model:
    scale = 3
    def __init__(self): self.offset = 4
    def apply(self, x): return x * self.scale + self.offset
@functools.cache
def inner(x, power=5): return x**power + helpers.SHIFT
def made(step): return lambda x: Model().apply(inner(x)) + TABLE["gain"][1] + step + 8
function = functools.partial(made(7), x={"a", "b", 9})
"""


def test_a_fingerprint_sees_every_edit_and_nothing_else(monkeypatch):
    helpers = types.ModuleType("helpers")
    monkeypatch.setitem(sys.modules, "helpers", helpers)

    def of(source, shift=6):
        helpers.SHIFT, module = shift, types.ModuleType("mine")
        monkeypatch.setitem(sys.modules, "mine", module)
        exec(source, vars(module))
        return fingerprint(module.function)

    edits = [of(SOURCE.replace(digit, "0")) for digit in "2345789"]
    edits += [of(SOURCE, shift=0), of(SOURCE.replace("+ step", "- step")), of(SOURCE)]
    assert len(set(edits)) == 10
    assert of("# a comment\n\nUNUSED = 1" + SOURCE) == of(SOURCE)


def test_a_fingerprint_is_the_same_in_another_process():
    code = (
        "import numpy as np, scipy.optimize as so, jaxd2d\n"
        "from jaxd2d.run.job import make_job\n"
        "from jaxd2d.run.job import with_traced_functions\n"
        "names = {'a', 'b', 'c'}\n"
        "f = lambda rng, drop, _: so.linear_sum_assignment(np.eye(len(names)))[1]\n"
        "job = make_job(None, None, jaxd2d.from_numpy(f), 0)\n"
        "print(with_traced_functions(job).functions[0].digest)"
    )
    assert python(code, PYTHONHASHSEED="1") == python(code, PYTHONHASHSEED="2")


def test_functions_are_traced_at_every_point(tmp_path):
    channel_at = {2: 0, 3: 0}

    def mine(key, drop, settings):
        return jnp.where(drop.is_cellular, -1, channel_at[drop.channels])

    options = {"scenario": CELL, "allocators": mine, "vary": {"channels": [2, 3]}, "drops": 3}
    assert jaxd2d.sweep(**options, out=tmp_path / "r.nc").d2d_outage.values.tolist() == [[0, 0]]
    channel_at[3] = -1
    assert jaxd2d.sweep(**options).d2d_outage.values.tolist() == [[0, 9]]
    with pytest.raises(InputError, match="another configuration"):
        jaxd2d.sweep(**options, out=tmp_path / "r.nc")


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda d: -38 - 30 * jnp.log10(d), "a gain"),
        (lambda d: 1e-4 * d**-3, "a gain"),
        (lambda d: 1e4 * d**3, "a linear loss"),
        (lambda d: 31 + 35 * jnp.log10(d), None),
    ],
)
def test_a_path_loss_that_is_no_loss_in_db_is_warned_of(capsys, loss, words):
    cell = CELL.replace(path_loss=lambda path: loss(path.distance_m))
    jax.eval_shape(lambda: [jaxd2d.draw_drop(key_of(i), cell) for i in range(2)])
    said = capsys.readouterr().err
    assert said.count(f"looks like {words}") == 1 if words else not said


def test_64_bit_mode_reaches_the_threads():
    def serves_in_64_bits(key, drop, settings):
        is_fine = (drop.signal_mw.astype(float) * 0 + 1) + 1e-12 > 1
        return jnp.where(is_fine & ~drop.is_cellular, 0, -1)

    with jax.enable_x64():
        assert simulate(serves_in_64_bits).d2d_outage == 0
    assert simulate(serves_in_64_bits).d2d_outage == 9


def test_settings_reach_a_numpy_allocator_as_numbers():
    def by_threshold(rng, drop, settings):
        return [-1] * 11 + [0 if settings.delta_d_db > 25 else -1]

    options = {"vary": {"delta_d_db": [20, 30]}, "drops": 2}
    found = jaxd2d.sweep(CELL, Settings(), jaxd2d.from_numpy(by_threshold), **options)
    assert found.d2d_outage.values.tolist() == [[9, 8]]


@pytest.mark.parametrize(
    "source",
    [
        "def function():\n    import lazy_helpers\n    return lazy_helpers.SHIFT",
        "def function():\n    from lazy_helpers import SHIFT\n    return SHIFT",
        "import lazy_helpers\ndef function(own=lazy_helpers): return getattr(own, 'SHI' + 'FT')",
        "import functools, lazy_helpers\nclass Timed:\n    __call__ = print\n"
        "function = functools.update_wrapper(Timed(), len)\nfunction.shift = lazy_helpers.SHIFT",
    ],
)
def test_a_fingerprint_follows_modules_however_they_are_reached(tmp_path, monkeypatch, source):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for shift in 1, 2, 1:
        (tmp_path / "lazy_helpers.py").write_text(f"SHIFT = {shift}")
        exec(source, scope := {"__name__": "__main__"})
        found.append(fingerprint(scope["function"]))
        del sys.modules["lazy_helpers"]
    assert found[0] == found[2] != found[1]


def test_a_fingerprint_ends_on_a_set_that_its_member_reaches():
    def of(shift):
        registry = set()
        registry.add(lambda: len(registry) + shift)
        return fingerprint(registry)

    assert of(1) == of(1) != of(2)


@pytest.mark.slow
def test_libraries_may_come_from_anywhere_on_the_path(tmp_path):
    """Python is started without its own folder of packages, and is given that as PYTHONPATH."""
    code = """
import jaxd2d.run.job, xarray
from jaxd2d.plugins.libraries import library_of
from tests import stored_functions as own
for each in own.in_turn, jaxd2d.from_numpy(own.lucky):
    job = jaxd2d.run.job.make_job(None, None, each, 0)
    print(jaxd2d.run.job.with_traced_functions(job).functions[0].digest)
print(library_of("xarray"), library_of(own.__name__))
"""
    venv.create(tmp_path, symlinks=True)
    path = os.pathsep.join([str(ROOT), *site.getsitepackages()])
    found = subprocess.check_output(
        [tmp_path / "bin/python", "-c", code], env=os.environ | {"PYTHONPATH": path}, text=True
    )
    assert found == python(code)
