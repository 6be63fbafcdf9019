"""Drops for tests, in the package's form and in the reference's."""

import jax
import numpy as np

import jaxd2d
from tests import reference


def key_of(index, seed=0):
    return jax.random.fold_in(jax.random.key(seed), index)


def drawn(scenario, count, seed=0):
    """Yields (key, drop, power matrix as lists)."""
    for index in range(count):
        key = key_of(index, seed)
        drop = jaxd2d.draw_drop(key, scenario)
        yield key, drop, np.asarray(drop.power_mw, float).tolist()


def thresholds(power, scenario, settings):
    """Each link's δ, and each link's η."""
    noise_dbm = -174 + 5 + 10 * np.log10(20e6 / scenario.channels)
    noise = 10 ** ((noise_dbm if scenario.noise_dbm is None else scenario.noise_dbm) / 10)
    own = (settings.snr_slope_c, settings.snr_slope_d), settings.threshold_offsets_db
    levels_db = (settings.delta_c_db, settings.delta_d_db), (settings.eta_c_db, settings.eta_d_db)
    return [reference.thresholds(power, noise, scenario.cellular, each, *own) for each in levels_db]


def reference_sets(power, scenario, settings, allocator="hypergraph"):
    delta, eta = thresholds(power, scenario, settings)
    if allocator == "graph":
        return reference.edges(power, scenario.cellular, delta)
    return reference.hypergraph(power, scenario.cellular, delta, eta, settings.q)


def many(scenario, count, run, seed=0):
    """`run(key, drop)` over `count` drops, under the user's own jit and vmap."""
    keys = jax.vmap(lambda index: key_of(index, seed))(np.arange(count))
    return jax.device_get(jax.jit(jax.vmap(lambda k: run(k, jaxd2d.draw_drop(k, scenario))))(keys))


def one_by_one(scenario, count, run, seed=0):
    """The same by plain calls, which share their compilations with all other tests."""
    keys = (key_of(index, seed) for index in range(count))
    found = jax.device_get([run(key, jaxd2d.draw_drop(key, scenario)) for key in keys])
    return jax.tree.map(lambda *each: np.stack(each), *found)
