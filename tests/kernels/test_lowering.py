"""What can be shown of the compiled programs without a GPU."""

import re

import jax
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import jaxd2d
from benchmarks.gpu import check, hlo, programs
from jaxd2d import Scenario, Settings
from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.kernels.target import tracing_for
from jaxd2d.run.job import make_job
from jaxd2d.tuning.outcomes import GRADIENTS
from tests.conftest import python
from tests.drops import key_of, many
from tests.networks import CENTRAL, NETWORK

CELL = Scenario(cellular=3, pairs=7, channels=3)
COLLECTIVES = r"all[-_](reduce|gather|to[-_]all)|collective[-_]|reduce[-_]scatter"


def lowered(function, *arguments, platform="cuda"):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves))))
    return jax.export.export(flat, platforms=[platform])(*leaves)


def lowered_pipeline(allocator, settings=None, scenario=CELL, batch_size=16, platform="cuda"):
    job = make_job(scenario, settings, allocator, 0)
    run, arguments = programs.of_job(job, batch_size, on_cpu=platform == "cpu")
    return lowered(run, *arguments, platform=platform)


def faults(exported):
    text = exported.mlir_module()
    # Attributes such as a padding's widths are written as 64-bit; only values matter.
    values = re.sub(r"dense<[^>]*> : tensor<[^>]*i64>(?=\s*[,}])", "", text)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", text)
    found = {
        "callback": re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text),
        "64-bit": re.search(r"tensor<(\w+x)?(f64|u?i64)>", values),
        "reduced precision": [p for p in products if "[HIGHEST, HIGHEST]" not in p],
        "collective": re.search(COLLECTIVES, text),
        "CPU attribute": "xla_cpu" in text,
    }
    return {name for name, is_there in found.items() if is_there}


def test_the_checks_notice_faults():
    def faulty(x):
        return x @ x

    assert faults(lowered(faulty, np.eye(2, dtype=np.float32))) == {"reduced precision"}
    with jax.enable_x64():
        assert faults(lowered(lambda x: x + 1, np.ones(2))) == {"64-bit"}


@pytest.mark.parametrize(
    ("allocator", "changes"),
    [(name, {}) for name in BUILT_IN]
    + [
        ("hypergraph", {"q": "all", "monodegree": "greedy"}),
        ("hypergraph", {"q": 3, "rule": "strong", "monodegree": "degree"}),
        ("graph", {"colour_choice": "best", "threshold_offsets_db": [1] * 10}),
        ("search", {"protect_sinr_db": 5, "objective": "proportional-fair"}),
    ],
)
def test_every_allocator_lowers_for_cuda(allocator, changes):
    assert not faults(lowered_pipeline(allocator, Settings(**changes)))


def has_float64(jaxpr):
    results = (str(result.aval.dtype) for equation in jaxpr.eqns for result in equation.outvars)
    return "float64" in results or any(map(has_float64, subjaxprs(jaxpr)))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_every_allocator_traces_with_64_bit_types(platform):
    hard = Settings(protect_sinr_db=5, power_control="joint")
    with jax.enable_x64(), tracing_for(platform == "cpu"):
        for cell, settings, names in (
            (CELL, None, list(BUILT_IN)),
            (CELL, Settings(colour_choice="best", threshold_offsets_db=[1] * 10), "graph"),
            (CELL.replace(fading="selective"), hard, ["search", "matching"]),
            (NETWORK.replace(fading="selective", open_loop_p0_dbm=-60), None, "graph"),
            (NETWORK, hard.replace(coordination="central"), "search"),
            (
                CELL.replace(slots=3),
                hard.replace(reallocate_every=2, fairness_window=9),
                "matching",
            ),
        ):
            job = make_job(cell, settings, names, 0)
            run, arguments = programs.of_job(job, 16, on_cpu=platform == "cpu")
            assert has_float64(jax.make_jaxpr(run)(*arguments).jaxpr)


def test_selective_fading_floors_and_power_control_lower_for_cuda():
    settings = Settings(protect_sinr_db=5, protect_d2d_sinr_db=5, power_control="wmmse")
    cell = CELL.replace(fading="selective", csi="stale", d2d_path_loss="p1411")
    assert not faults(lowered_pipeline(["optimal", "fplinq", "sisa"], settings, cell))
    joint = settings.replace(power_control="joint")
    assert not faults(lowered_pipeline(["search", "matching"], joint, cell))


def test_several_cells_lower_for_cuda():
    scenario = NETWORK.replace(fading="selective", open_loop_p0_dbm=-60)
    assert not faults(lowered_pipeline("graph", None, scenario))
    central = CENTRAL.replace(protect_sinr_db=0)
    assert not faults(lowered_pipeline("search", central, NETWORK))


def test_episodes_and_the_environment_lower_for_cuda():
    held = Settings(reallocate_every=2, fairness_window=9, colour_choice="best")
    assert not faults(lowered_pipeline("graph", held, NETWORK.replace(slots=3, csi="stale")))
    assert not faults(lowered(check.users_own_rollout, np.zeros((4, 2), np.uint32)))


def test_per_cell_stays_native_on_a_cpu_and_never_draws_the_whole_matrix():
    scenario = Scenario(cells=7, cellular=10, pairs=20, channels=10)
    run, arguments = programs.of_job(make_job(scenario, None, "random", 0), 16, on_cpu=True)
    program = jax.jit(run).trace(*arguments)
    assert "[256,256]" in str(program.jaxpr)
    assert "[256,256]" not in program.lower().compile().as_text()
    text = lowered_pipeline("hypergraph", scenario=scenario, platform="cpu").mlir_module()
    is_left_to_xla = "256x256" in text  # newer JAX drops the whole matrix's stage itself
    assert text.count("xla_cpu_small_call") == 9 + is_left_to_xla


@pytest.mark.parametrize("method", GRADIENTS)
def test_the_tuning_gradient_lowers_for_cuda(method):
    run, given = programs.sloped_gradient(method, 4, CELL)
    assert not faults(lowered(run, *given))


def test_only_statistics_return_to_the_host():
    small, large = (lowered_pipeline("graph", batch_size=size).out_avals for size in (8, 4096))
    assert small == large


@pytest.mark.parametrize(
    ("allocator", "stages"), [("hypergraph", 8), ("search", 10), ("fplinq", 4), ("matching", 5)]
)
def test_on_a_cpu_every_stage_is_one_native_function(allocator, stages):
    """And so is the loop over drops."""
    text = lowered_pipeline(allocator, scenario=Scenario(), platform="cpu").mlir_module()
    assert text.count("xla_cpu_small_call") == stages


def test_on_a_cpu_the_best_colour_stays_within_those_functions():
    exported = lowered_pipeline("hypergraph", check.EXTENDED, Scenario(), platform="cpu")
    assert exported.mlir_module().count("xla_cpu_small_call") == 8


@pytest.mark.slow
def test_the_accelerator_program_gives_the_same_allocations():
    code = """
from jaxd2d import *
cell = Scenario(cellular=3, pairs=7, channels=3, cell_radius_m=100)
strong = Settings(q=3, rule="strong")
for settings, names in (None, ["search", "optimal", "fplinq"]), (strong, "hypergraph"):
    print(*simulate(cell, settings, names, drops=16, batch_size=16).capacity.values)
cell, settings = cell.replace(fading="selective", csi="stale"), Settings(power_control="wmmse")
print(*simulate(cell, settings, ["sisa", "matching"], drops=16, batch_size=16).capacity.values)
network = cell.replace(cells=7, channels=2, open_loop_p0_dbm=-60)
for settings in settings, Settings(coordination="central"):
    print(*simulate(network, settings, "graph", drops=16, batch_size=16).capacity.values)
"""
    usual, portable = (python(code, JAXD2D_PORTABLE=value).split() for value in "01")
    np.testing.assert_allclose(np.array(portable, float), np.array(usual, float), rtol=1e-4)


@pytest.mark.slow
def test_several_devices_each_work_alone():
    code = f"""
import re, jaxd2d
from jaxd2d.run import worker
jaxd2d.simulate(allocators="random", drops=2000)
texts = [part.as_text() for program in worker._programs.values() for part in program.ready[1]]
print(len(texts), any(re.search({COLLECTIVES!r}, text) for text in texts))
"""
    assert python(code, JAX_NUM_CPU_DEVICES="4") == "8 False\n"


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_a_missing_gpu(cli):
    assert cli("run --device gpu").refuses("cuda12")


@pytest.mark.slow
def test_a_thousand_links_on_275_channels():
    cell = Scenario(cellular=200, pairs=800, channels=275)
    result = jaxd2d.simulate(cell, None, "hypergraph", drops=2, per_drop=True)
    assert (result.monodegree_bound_per_drop >= 199).all()
    assert (result.monodegree_bound_per_drop < 275).all()
    assert result.cellular_outage + result.d2d_outage == 0


@pytest.mark.parametrize("monodegree", ["exact", "greedy"])
@pytest.mark.slow
def test_an_accelerator_s_flat_loop_gives_the_cpu_s_orders(monodegree):
    """Under two vmaps, and in a batch large enough to finish its stragglers apart."""
    cell = Scenario(cellular=4, pairs=27, channels=6, cell_radius_m=200)
    drops = many(cell, 512, lambda key, drop: drop)
    wide = Settings(delta_c_db=-5, delta_d_db=5, eta_c_db=10, eta_d_db=28)
    both = jax.tree.map(lambda *each: np.array(each), Settings(), wide)
    both = jax.tree.unflatten(
        jax.tree.structure(Settings(monodegree=monodegree)), jax.tree.leaves(both)
    )

    def allocated(on_cpu):
        each = jax.vmap(lambda drop, s: jaxd2d.allocate(key_of(0), drop, s), (None, 0))
        with tracing_for(on_cpu):
            return jax.jit(jax.vmap(each, (0, None)))(drops, both)

    jax.tree.map(np.testing.assert_array_equal, allocated(False), allocated(True))


def test_the_estimate_tells_two_loops_of_one_function_apart():
    def two_loops(turns):
        total = jax.lax.fori_loop(0, turns, lambda i, total: 3 * total + i, 0)
        return jax.lax.fori_loop(0, total, lambda i, total: 5 * total - i, 0)

    program = hlo.parse(jax.jit(two_loops).lower(2).compile().as_text())
    lines = [line for body in program.values() for line in body.values()]
    assert len({line.source for line in lines if line.op == "while"}) == 2
