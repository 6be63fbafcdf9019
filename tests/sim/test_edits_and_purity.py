"""A user's function is taken as it is now, and refused if one call cannot stand for all."""

import functools
import logging
import random
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import InputError, Scenario
from tests.drops import key_of
from tests.own_stages import STAGES

CELL = Scenario(cellular=3, pairs=5, channels=3)
OF_THE_DRAW = "placement", "path_loss", "fading"
IN_RUNS = *OF_THE_DRAW, "allocator", "metric"
ON_ONE_DROP = *OF_THE_DRAW, "allocator", "observe", "reward"


def plain(stage, number):
    return lambda *given: STAGES[stage](number(), *given)


def jitted(stage, number):
    return jax.jit(plain(stage, number))


def with_a_helper(stage, number):
    return plain(stage, jax.jit(lambda: 1.0 * number()))


def with_a_loop(stage, number):
    def body(_, total):
        return total + number()

    return plain(stage, lambda: jax.lax.fori_loop(0, 1, body, 0.0))


def with_a_method(stage, number):
    class Model:
        @functools.partial(jax.jit, static_argnums=0)
        def __call__(self, *given):
            return STAGES[stage](self.number(), *given)

    model = Model()
    model.number = number
    return model


FORMS = plain, jitted, with_a_helper, with_a_loop, with_a_method


def run(stage, function, entry=jaxd2d.simulate, **options):
    cell = CELL.replace(**{stage: function} if stage in OF_THE_DRAW else {})
    allocator = function if stage == "allocator" else plain("allocator", lambda: 0)
    metrics = {"own": function} if stage == "metric" else None
    found = entry(cell, None, {"a": allocator}, metrics=metrics, drops=2, **options)
    return found["own" if metrics else "capacity"].item()


def on_one_drop(stage, function, key=None):
    key = key_of(0) if key is None else key
    if stage in OF_THE_DRAW:
        return jaxd2d.draw_drop(key, CELL.replace(**{stage: function})).power_mw
    if stage == "allocator":
        return jaxd2d.allocate(key, jaxd2d.draw_drop(key, CELL), None, function).channel
    env = jaxd2d.Environment(CELL, **{stage: function})
    obs, state = env.reset(key)
    return obs if stage == "observe" else env.step(key, state, [-1] * 8)[2]


def assert_follows(entry, stage, form, array, read=lambda array: jnp.sum(array)):
    function = form(stage, lambda: read(array))
    for number in 1, 2, 1:
        array.flat[0] = number
        expected = entry(stage, plain(stage, functools.partial(jnp.sum, np.array([number, 0.0]))))
        np.testing.assert_allclose(entry(stage, function), expected, rtol=1e-5)


@pytest.mark.parametrize("stage", IN_RUNS)
def test_a_run_follows_an_edit_in_place(stage):
    assert_follows(run, stage, jitted, np.zeros(2))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stage", ON_ONE_DROP)
def test_one_drop_follows_an_edit_in_place(stage, form):
    assert_follows(on_one_drop, stage, form, np.zeros(2))


@pytest.mark.parametrize("form", [jitted, with_a_loop])
@pytest.mark.parametrize("stage", ["fading", "allocator"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: np.zeros(2, np.float32),
        lambda: np.zeros(2, np.int64),
        lambda: np.zeros(()),
        lambda: np.zeros((2, 3))[:, 1],
    ],
    ids=["float32", "int64", "scalar", "view"],
)
def test_any_array_is_followed(stage, form, make):
    assert_follows(on_one_drop, stage, form, make())


@pytest.mark.parametrize("stage", ["fading", "allocator"])
@pytest.mark.parametrize("read", [lambda x: jnp.asarray(x)[0], lambda x: x[0]])
def test_an_array_too_large_to_read_is_followed(monkeypatch, stage, read):
    monkeypatch.setattr("jaxd2d.plugins.edits._MOST_BYTES_READ_IF_KEPT", 100)
    assert_follows(on_one_drop, stage, jitted, np.zeros(20), read)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [jitted, with_a_loop])
@pytest.mark.parametrize("stage", ["fading", "allocator"])
def test_a_copy_from_before_an_edit_gives_the_first_result(stage, form, dtype):
    arrays = [np.array([1, 0], dtype)]
    function, saved = form(stage, lambda: jnp.sum(arrays[0])), arrays[0].copy()
    first = on_one_drop(stage, function)
    arrays[0][0] = 2
    assert (on_one_drop(stage, function) != first).any()
    arrays[0] = saved
    np.testing.assert_array_equal(on_one_drop(stage, function), first)


def test_an_environment_keeps_the_radio_that_it_was_made_with():
    array = np.ones(2, np.float32)
    env = jaxd2d.Environment(CELL.replace(fading=jitted("fading", lambda: jnp.sum(array))))
    array[0] = 5
    expected = jaxd2d.Environment(CELL.replace(fading=plain("fading", lambda: 2)))
    np.testing.assert_allclose(env.reset(key_of(0))[0], expected.reset(key_of(0))[0], atol=1e-6)


def test_a_sweep_is_not_extended_after_an_edit_in_place(tmp_path):
    array, options = np.ones(2), {"entry": jaxd2d.sweep, "out": tmp_path / "r.nc"}
    run("allocator", function := jitted("allocator", lambda: jnp.sum(array)), **options)
    array[0] = 2
    with pytest.raises(InputError, match="has changed"):
        run("allocator", function, **options)


def test_a_sweep_notices_a_file_that_a_function_in_jax_reads(tmp_path):
    (file := tmp_path / "number").write_text("1")
    options = {"entry": jaxd2d.sweep, "out": tmp_path / "r.nc"}
    run("allocator", function := plain("allocator", lambda: int(file.read_text())), **options)
    file.write_text("2")
    with pytest.raises(InputError, match="has changed"):
        run("allocator", function, **options)


def test_new_weights_that_are_arguments_are_not_traced_again_by_allocate():
    traces, weights = [], np.zeros(2)

    @jax.jit
    def network(weights, *given):
        traces.append(None)
        return STAGES["allocator"](weights.sum(), *given)

    counts = []
    for weights[0] in 1, 2, 3:
        channel = on_one_drop("allocator", lambda *given: network(weights, *given))
        assert (channel == 0).sum() == 5 - weights[0]
        counts.append(len(traces))
    assert counts[0] == counts[2]


def counter():
    calls = []
    return lambda: calls.append(None) or len(calls) - 1


IMPURE = {
    "a new generator": lambda: lambda: np.random.default_rng().random(),
    "a kept generator": lambda: lambda rng=np.random.default_rng(0): rng.random() < 2,  # noqa: B008
    "a kept Random": lambda: lambda rng=random.Random(0): rng.random() < 2,  # noqa: B008
    "NumPy's state": lambda: lambda: np.random.rand() < 2,
    "Python's state": lambda: lambda: random.random() < 2,
    "a count": counter,
    "the time": lambda: lambda: time.perf_counter() % 1,
    "whole seconds": lambda: lambda: jax.random.uniform(jax.random.key(int(time.time()))),
}


@pytest.mark.parametrize("form", [plain, jitted, with_a_loop])
@pytest.mark.parametrize("name", IMPURE)
def test_what_would_be_frozen_is_refused(name, form):
    with pytest.raises(InputError, match=r"not a pure function.*from_numpy"):
        run("allocator", form("allocator", IMPURE[name]()))


@pytest.mark.parametrize("stage", STAGES)
def test_every_stage_is_refused_every_time(stage):
    draw = IMPURE["a new generator"]()
    calls = [lambda: run(stage, plain(stage, draw))] if stage in IN_RUNS else []
    if stage in ON_ONE_DROP:
        calls.append(functools.partial(on_one_drop, stage, jitted(stage, draw)))
        calls.append(
            lambda: jax.jit(lambda k: on_one_drop(stage, plain(stage, draw), k))(key_of(0))
        )
    for call in calls * 2:
        with pytest.raises(InputError, match="not a pure function"):
            call()


def test_allocate_calls_a_plain_function_afresh():
    count, helper = counter(), jax.jit(lambda x: x)
    function = plain("allocator", lambda: helper(count()))
    assert [(on_one_drop("allocator", function) == 0).sum() for _ in range(3)] == [5, 4, 3]


def logged():
    calls = []

    def number():
        calls.append(time.time())
        logging.getLogger(__name__).info("call %d", len(calls))
        return 1

    return number


def reseeded():
    np.random.seed(0)
    return np.random.randint(1, 2) + 0 * np.random.rand()


PURE = {
    "a log": logged,
    "a draw that is cached": lambda: functools.cache(lambda: 1 + 0 * np.random.rand()),
    "a cached JAX array": lambda: functools.cache(lambda: jnp.ones(2).mean()),
    "a seeded generator": lambda: lambda: np.ceil(np.random.default_rng(0).random()),
    "a seed": lambda: reseeded,
}


@pytest.mark.parametrize("form", [plain, jitted])
@pytest.mark.parametrize("name", PURE)
def test_a_pure_function_may_log_cache_and_seed(name, form):
    expected = run("allocator", plain("allocator", lambda: 1))
    assert run("allocator", form("allocator", PURE[name]())) == expected
    function = form("allocator", PURE[name]())
    for _ in range(2):
        assert (on_one_drop("allocator", function) == 0).sum() == 4


def test_another_thread_s_draws_are_not_held_against_a_function():
    stop = threading.Event()

    def draw():
        while not stop.wait(0.0001):
            random.random()

    (thread := threading.Thread(target=draw)).start()
    try:
        on_one_drop("fading", plain("fading", lambda: 1.25))
    finally:
        stop.set()
        thread.join()
