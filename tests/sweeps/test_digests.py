"""A stored digest notices any change to a user's function, and outlasts changes to jaxd2d."""

import ast
import functools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxd2d
from jaxd2d.plugins.digests import stored_digest
from jaxd2d.plugins.references import Named
from jaxd2d.plugins.tracing import trace_function
from jaxd2d.run.job import make_job, with_traced_functions
from tests import stored_functions
from tests.conftest import ROOT, python

CELL = stored_functions.CELL
lucky = jaxd2d.from_numpy(stored_functions.lucky)


def calls_jaxd2d(key, drop, settings):
    channel = jaxd2d.allocate(key, drop, settings.replace(power_control="wmmse")).channel
    return jnp.where(jaxd2d.rates(drop, channel) > 1, channel, -1)


def carries_its_arguments(key, drop, settings):
    def step(_, carried):
        drop, settings, total = carried
        return drop, settings, total + drop.signal_mw * settings.eta_c_db

    *_, total = lax.fori_loop(0, 3, step, (drop, settings, drop.signal_mw))
    return jnp.where(total > 1, 0, -1)


def partly_on_the_host(key, drop, settings):
    return jnp.minimum(lucky(key, drop, settings), 0)


def calls_jaxd2d_on_the_host(rng, drop, settings, allocate=jaxd2d.allocate):
    return allocate(jax.random.key(0), drop, jaxd2d.Settings(q=1), "graph").channel


def digests():
    """Of a function for each stage, and of each kind."""
    allocators = [stored_functions.in_turn, calls_jaxd2d, carries_its_arguments, partly_on_the_host]
    allocators += map(
        jaxd2d.from_numpy, [stored_functions.reads_the_cell, calls_jaxd2d_on_the_host]
    )
    study = stored_functions.STUDIES[3]
    job = make_job(study["scenario"], None, allocators, 0, metrics=study["metrics"])
    return {f.__name__: stored_digest(f) for f in with_traced_functions(job).functions}


def as_in_a_later_release(source):
    """With other private names, more options, and another field in a drop."""
    tree = ast.parse(source)
    defined = [node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    private = {node.name for node in defined if node.name[0] == "_" != node.name[1]}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in private:
            node.id += "_renamed"
        elif isinstance(node, ast.arg) and node.arg in private:
            node.arg += "_renamed"
    for node in defined:
        node.name += "_renamed" if node.name in private else ""
        fields = {ast.unparse(x.target): x for x in node.body if isinstance(x, ast.AnnAssign)}
        like = {"Settings": ["delta_c_db", "rule"], "Scenario": ["cell_radius_m", "noise_band"]}
        for name in like.get(node.name, ()):  # a number and a choice, ahead of all the others
            node.body[1:1] = ast.parse(f"a_new_{ast.unparse(fields[name])}").body
        if node.name == "Drop":
            node.body += ast.parse("a_new_field: float = 1.0").body
    return ast.unparse(tree)


def test_new_options_new_fields_and_other_private_names_move_no_digest(tmp_path):
    later = shutil.copytree(
        ROOT / "jaxd2d", tmp_path / "jaxd2d", ignore=shutil.ignore_patterns("__pycache__")
    )
    for path in later.rglob("*.py"):
        path.write_text(as_in_a_later_release(path.read_text(encoding="utf-8")), encoding="utf-8")
    code = f"""
import json, sys
sys.path.insert(0, {str(tmp_path)!r})
import jaxd2d
from {__name__} import digests
assert jaxd2d.Settings().a_new_delta_c_db and jaxd2d.Scenario().a_new_noise_band
assert jaxd2d.Drop.a_new_field
print(json.dumps(digests()))
"""
    assert json.loads(python(code)) == digests()


def digest_of_numbers(function):
    arguments = {"x": jnp.ones(3), "y": jnp.ones(3)}
    return stored_digest(trace_function(function, lambda given: function(**given), arguments))


def with_a_reference(x, y, is_early):
    total = jax.new_ref(x)
    before = total[...]
    total[...] += y
    after = total[...]
    return before - after if is_early else after - before


def in_a_loop(step, *start):
    return lax.while_loop(lambda both: both[0].sum() < 9, lambda both: step(*both), start)[0]


def on_the_host(function, x):
    return jax.pure_callback(function, x, x)


def test_functions_that_compute_something_else_have_other_digests():
    functions = [
        lambda x, y: x,
        lambda x, y: y,
        lambda x, y: (x, y),
        lambda x, y: (y, x),
        lambda x, y: x - y,
        lambda x, y: y - x,
        lambda x, y: x + 1,
        lambda x, y: x + 1.0000001,
        lambda x, y: x + np.arange(3),
        lambda x, y: x + np.arange(3)[::-1],
        lambda x, y: jax.jit(lambda x: x + np.ones(3))(x),
        lambda x, y: x**2,
        lambda x, y: x**3,
        lambda x, y: x.astype(int),
        lambda x, y: x.astype(jnp.float16).astype(x.dtype),
        lambda x, y: x[:2],
        lambda x, y: x[1:],
        lambda x, y: jnp.split(x, 3)[0],
        lambda x, y: jnp.split(x, 3)[1],
        lambda x, y: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, [0]),
        lambda x, y: lax.reduce(x, 0.0, lambda a, b: 2 * a + b, [0]),
        lambda x, y: lax.cond(x[0] > 0, lambda: x, lambda: y),
        lambda x, y: lax.cond(x[0] > 0, lambda: y, lambda: x),
        lambda x, y: lax.cond(y[0] > 0, lambda: y, lambda: x),
        lambda x, y: in_a_loop(lambda a, b: (a + b, 2 * b), x, y),
        lambda x, y: in_a_loop(lambda a, b: (a + b, 2 * a), x, y),
        lambda x, y: in_a_loop(lambda a, b: (a + b, 2 * b), y, x),
        lambda x, y: in_a_loop(lambda a, b: (in_a_loop(lambda c, d: (c + a, -d), a, b), -b), x, y),
        lambda x, y: in_a_loop(lambda a, b: (in_a_loop(lambda c, d: (c + c, -d), a, b), -b), x, y),
        lambda x, y: lax.scan(lambda total, part: (total / part, total), 1.0, x),
        lambda x, y: lax.scan(lambda total, part: (total / part, total), 2.0, x),
        lambda x, y: lax.scan(lambda total, part: (total / part, total), 1.0, y),
        lambda x, y: lax.scan(lambda total, part: (total / part, total), 1.0, x, reverse=True),
        lambda x, y: lax.fori_loop(0, 2, lambda _, total: total * y, x),
        lambda x, y: lax.fori_loop(0, 3, lambda _, total: total * y, x),
        lambda x, y: jax.random.normal(jax.random.key(0)),
        lambda x, y: jax.random.normal(jax.random.key(1)),
        lambda x, y: jax.random.normal(jax.random.key(1, impl="rbg")),
        functools.partial(with_a_reference, is_early=True),
        functools.partial(with_a_reference, is_early=False),
        lambda x, y: on_the_host(np.sin, x),
        lambda x, y: on_the_host(np.cos, x),
        lambda x, y: on_the_host(np.cos, y),
    ]
    hashes = [*map(digest_of_numbers, functions)]
    assert [i for i, digest in enumerate(hashes) if hashes.count(digest) > 1] == []


def test_helpers_and_unused_work_do_not_count():
    @jax.jit
    def helper(both):
        return jnp.sin(both["y"]), both["x"] * 2

    plain = digest_of_numbers(lambda x, y: x * 2)
    assert digest_of_numbers(lambda x, y: helper({"x": x, "y": y})[1]) == plain


def digest_of_allocator(function):
    return stored_digest(with_traced_functions(make_job(CELL, None, function, 0)).functions[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda q: lambda key, drop, settings: lucky(key, drop, settings.replace(q=q)),
        lambda q: lambda key, drop, s: jaxd2d.allocate(key, drop, s.replace(q=q)).channel,
        lambda q: jaxd2d.from_numpy(lambda *_, mine=jaxd2d.Settings(q=q): [mine.q] * 6),  # noqa: B008
        lambda q: jaxd2d.from_numpy(lambda *_, f=[jaxd2d.rates, jaxd2d.sinr][q - 1]: [0] * 6),
    ],
)
def test_what_a_function_hands_to_jaxd2d_or_takes_from_it_counts(make):
    assert digest_of_allocator(make(1)) == digest_of_allocator(make(1))
    assert digest_of_allocator(make(1)) != digest_of_allocator(make(2))


def test_a_file_that_is_read_beside_a_callback_counts(tmp_path):
    path = str(tmp_path / "most.txt")

    def capped(key, drop, settings):
        return jnp.minimum(lucky(key, drop, settings), int(np.loadtxt(path)))

    seen = set()
    for most in 0, 1:
        np.savetxt(path, [most])
        seen.add(digest_of_allocator(capped))
    assert len(seen) == 2


def test_a_function_in_numpy_counts_by_its_code_and_not_by_its_name():
    assert digest_of_allocator(Named(lucky, "other")) == digest_of_allocator(lucky)
