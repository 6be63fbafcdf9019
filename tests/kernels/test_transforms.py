"""The functions of one drop under JAX's transformations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxd2d
from jaxd2d import Scenario
from jaxd2d.kernels import native
from jaxd2d.run import worker
from tests.conftest import python
from tests.drops import key_of

CELL = Scenario(cellular=3, pairs=7, channels=3, cell_radius_m=150)


def level_db(exponent, cell=CELL):
    cell = cell.replace(path_loss=lambda path: 38 + 10 * exponent * jnp.log10(path.distance_m))
    return 10 * jnp.log10(jaxd2d.draw_drop(key_of(0), cell).power_mw)


def test_grad_and_vmap_over_a_path_loss_s_parameter():
    tx_m, rx_m = jaxd2d.draw_positions(key_of(0), CELL)
    slope_db = -10 * np.log10(np.maximum(np.linalg.norm(rx_m[:, None] - tx_m[None], axis=-1), 3))
    np.testing.assert_allclose(jax.jacfwd(level_db)(3.0), slope_db, rtol=1e-4)
    total = jax.grad(jax.jit(lambda exponent: level_db(exponent).sum()))(3.0)
    assert total == pytest.approx(slope_db.sum(), rel=1e-4)
    expected = [level_db(3.0) - slope_db, level_db(3.0)]
    np.testing.assert_allclose(jax.vmap(level_db)(jnp.array([2.0, 3.0])), expected, atol=1e-3)


def test_a_path_loss_that_cannot_be_hashed():
    @dataclasses.dataclass
    class Table:
        loss_db: np.ndarray

        def __call__(self, path):
            return jnp.interp(jnp.log10(path.distance_m), np.array([0, 4]), self.loss_db)

    cell = CELL.replace(path_loss=Table(np.array([38.0, 158])))
    found = jax.jit(jaxd2d.draw_drop)(key_of(0), cell).power_mw
    np.testing.assert_allclose(10 * np.log10(found), level_db(3.0), atol=1e-3)


def test_values_that_a_function_closes_over_and_leaves_unused():
    """In a process of its own, since getting this wrong aborts it."""
    code = """
import jax, jax.numpy as jnp, jaxd2d
cell = jaxd2d.Scenario(cellular=1, pairs=2, los="never")
def drop(a):
    near = lambda path: jnp.where(path.is_los, a[0], 40.) + a[:0].sum()
    loss = lambda path: near(path) + 30 * jnp.log10(path.distance_m)
    return cell.replace(path_loss=loss)
draw = lambda a: jaxd2d.draw_drop(jax.random.key(0), drop(a)).power_mw
a = jnp.ones(2)
print(jnp.allclose(jax.jit(draw)(a), draw(2 * a), rtol=1e-4, atol=0))
unused = lambda key, drop, _: jnp.where(jnp.zeros(3, bool), a[0], -1).astype(int)
print(jaxd2d.simulate(drop(a), None, unused, drops=2).capacity.item())
"""
    assert python(code).split() == ["True", "0.0"]


@pytest.mark.slow
def test_shard_map_and_sharded_keys():
    code = """
import jax, numpy as np, jaxd2d
from jax import P
cell = jaxd2d.Scenario(cellular=3, pairs=7, channels=3, cell_radius_m=150)
def outcome(key):
    drop = jaxd2d.draw_drop(key, cell)
    found = [jaxd2d.allocate(key, drop, None, name).channel for name in NAMES]
    slopes = [slope(each, key) for each in GRADIENTS]
    return [jaxd2d.rates(drop, each).sum() for each in found] + slopes
def slope(capacity, key):
    own_db = 20 + jax.random.uniform(key)
    colour = "random" if capacity is jaxd2d.soft_capacity else "best"
    def at(db):
        own = {"snr_slope_d": db / 500, "threshold_offsets_db": db / 50 * np.arange(10)}
        return jaxd2d.Settings(delta_d_db=db, colour_choice=colour, **own)
    return jax.grad(lambda db: capacity(key, cell, at(db), "graph"))(own_db)
GRADIENTS = jaxd2d.soft_capacity, jaxd2d.perturbed_capacity
NAMES = "search", "fplinq"
keys, each = jax.random.split(jax.random.key(0), 4), jax.vmap(outcome)
mesh = jax.make_mesh((2,), ("drops",))
sharded = jax.device_put(keys, jax.NamedSharding(mesh, P("drops")))
by_hand = jax.shard_map(each, mesh=mesh, in_specs=P("drops"), out_specs=P("drops"))
expected = jax.jit(each)(keys)
for found in jax.jit(by_hand)(sharded), jax.jit(each)(sharded):
    print(np.allclose(found, expected, rtol=1e-3, atol=1e-4), len(found[0].sharding.device_set))
"""
    assert python(code, JAX_NUM_CPU_DEVICES="2").split() == ["True", "2"] * 2


@pytest.mark.parametrize("ignored", ["xla_cpu_small_call", "both"])
@pytest.mark.slow
def test_results_do_not_rest_on_the_cpu_attributes(monkeypatch, ignored):
    def capacities():
        worker._programs.clear()
        jax.clear_caches()
        cell = CELL.replace(pairs=29)
        return jaxd2d.simulate(cell, None, ["search"], drops=40, per_drop=True).capacity_per_drop

    expected, mark = capacities(), native.set_xla_metadata

    def weakened(value, **attributes):
        kept = {k: v for k, v in attributes.items() if ignored not in (k, "both")}
        return mark(value, **kept, unknown="true")

    monkeypatch.setattr(native, "set_xla_metadata", weakened)
    np.testing.assert_allclose(capacities(), expected, rtol=1e-4)
