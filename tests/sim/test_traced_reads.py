"""A traced function keeps only the leaves that it reads, and finds them by name."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxd2d
from jaxd2d.plugins.tracing import trace_function, with_callbacks_only_if
from jaxd2d.sim.plugin_kinds import example_drop

CELL = jaxd2d.Scenario(cellular=2, pairs=2, channels=2)
KEY = jax.random.key(0)


def traced(function, **options):
    return trace_function(function, function, KEY, example_drop(CELL), jaxd2d.Settings(**options))


def weighted(key, drop, settings):
    unused = np.arange(4.0) * drop.noise_mw * settings.eta_c_db  # noqa: F841
    return drop.power_mw[0] * settings.delta_c_db + settings.link_weights[3]


def test_it_is_called_with_only_the_leaves_that_it_reads():
    function = traced(weighted, link_weights=[1, 2, 3, 4])
    assert function.reads == {(1, "power_mw"), (2, "delta_c_db"), (2, "link_weights", 3)}
    assert not function.weights
    settings = {"link_weights": [None, None, None, 5.0], "delta_c_db": 2}
    assert function(None, {"power_mw": jnp.ones((4, 4))}, settings).tolist() == [7] * 4


def test_only_options_that_are_read_tell_programs_apart():
    plain = traced(weighted, link_weights=[1, 2, 3, 4])
    other = traced(weighted, link_weights=[1, 2, 3, 4], q=3, protect_sinr_db=0)
    assert (plain.program, plain.digest) == (other.program, other.digest)
    first, second = traced(lambda k, d, s: s.eta_c_db), traced(lambda k, d, s: s.eta_d_db)
    assert first.program != second.program
    assert first.digest != second.digest


def test_a_callback_reads_all_that_it_is_given():
    function = jaxd2d.from_numpy(lambda rng, drop, settings: np.full(4, settings.q))
    first, second = traced(function, q=1), traced(function, q=3)
    assert {(0,), (1, "noise_mw"), (2, "eta_d_db")} <= first.reads
    assert first.program == traced(function, q=1).program != second.program
    arguments = KEY, jaxd2d.draw_drop(KEY, CELL), jaxd2d.Settings()
    for is_due in False, True:
        guarded = with_callbacks_only_if(jnp.array(is_due), second)
        assert guarded(*arguments).tolist() == [3 * is_due] * 4
