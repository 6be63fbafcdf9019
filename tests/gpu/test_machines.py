"""New processes, on machines unlike this one: with a second back end, or with few libraries."""

import pytest

from tests.conftest import python

# A second back end, which JAX prefers. `touched` tells whether anything was ever put on it.
WITH_A_CARD = """
import jax, numpy as np
from jax._src import xla_bridge
from jax._src.interpreters import pxla
xla_bridge.register_backend_factory("card", xla_bridge.make_cpu_client, priority=999)
seen, put = [], pxla.batched_device_put

def noting(aval, sharding, *rest, **more):
    seen.extend(each.client for each in sharding.device_set)
    return put(aval, sharding, *rest, **more)

pxla.batched_device_put = noting

def touched():
    card = xla_bridge.backends()["card"]
    return bool(card.live_executables() or card.live_buffers() or card in seen)

import jaxd2d
cell = jaxd2d.Scenario(cellular=3, pairs=7, channels=3)
"""
pytestmark = pytest.mark.slow


def test_device_cpu_never_touches_the_card(tmp_path):
    code = f"""{WITH_A_CARD}
import jax.numpy as jnp
own = cell.replace(path_loss=lambda path: 40 + 30 * jnp.log10(path.distance_m))
on_cpu, many = {{"device": "cpu"}}, cell.replace(pairs=15)
positions = "examples/positions.csv", jaxd2d.Scenario(path_loss=lambda p: 41 + p.distance_m)
for run in (
    lambda: jaxd2d.simulate(own, None, "graph", drops=9, **on_cpu),
    lambda: jaxd2d.sweep(own, None, "graph", vary={{"channels": [2]}}, drops=9, **on_cpu),
    lambda: jaxd2d.tune(own, None, "graph", steps=1, **on_cpu),
    lambda: jaxd2d.export_drops({str(tmp_path / "a.npz")!r}, own, None, "graph", drops=9, **on_cpu),
    lambda: jaxd2d.allocate_gains(jaxd2d.read_gains(*positions), None, None, "graph", **on_cpu),
    lambda: jaxd2d.simulate(many, None, "optimal", drops=1, **on_cpu),
    lambda: jaxd2d.simulate(cell, None, "random", drops=9),
):
    run()
    print(touched())
"""
    assert python(code, JAX_PLATFORMS="").split() == ["False"] * 6 + ["True"]


def test_the_flag_keeps_jax_from_starting_a_card():
    code = """
from jaxd2d.cli.main import main
main("run -N 3 -M 7 -K 3 --allocator random --drops 9 --device cpu".split())
from jax._src import xla_bridge
print(*xla_bridge.backends())
"""
    assert python(code, JAX_PLATFORMS="cuda").endswith("\ncpu\n")


@pytest.mark.parametrize(
    ("platforms", "said"), [("card", "Set JAX_PLATFORMS=card,cpu."), ("card,cpu", "7.0")]
)
def test_numpy_stages_need_the_cpu_s_back_end(platforms, said):
    code = f"""{WITH_A_CARD}
own = jaxd2d.from_numpy(lambda rng, drop, settings: [0, 1, 2, *[-1] * 7])
try:
    print(jaxd2d.simulate(cell, None, own, drops=9).d2d_outage.item())
except jaxd2d.InputError as error:
    print(error)
"""
    assert python(code, JAX_PLATFORMS=platforms).strip().endswith(said)


def test_only_the_files_that_need_a_library_ask_for_it(tmp_path):
    code = f"""
import contextlib, io, os, sys, zipfile
sys.modules.update(dict.fromkeys(["pydantic", "h5netcdf", "h5py", "openpyxl", "distributed"]))
import jaxd2d
assert jaxd2d.read_study("examples/channels.toml")["vary"]
assert len(jaxd2d.read_gains("examples/positions.csv"))
cell = jaxd2d.Scenario(cellular=3, pairs=7, channels=3)
assert jaxd2d.sweep(cell, None, "random", vary={{"channels": [2]}}, drops=9).drops == 9
del sys.modules["pydantic"]  # which some versions of typer need themselves
from jaxd2d.cli.main import main
old = os.path.abspath("tests/stored/sweep_v3.nc")
os.chdir({str(tmp_path)!r})
with zipfile.ZipFile("a.xlsx", "w") as book:
    book.writestr("xl/workbook.xml", "")
small = "run -N 3 -M 7 -K 3 --allocator random --drops 9"
for line in small, "sweep --out r.nc", f"plot {{old}} --out a.png", "run a.xlsx", f"run {{old}}":
    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        code = main(line.split())
    print(code, said.getvalue().partition("pip install ")[2].strip("`.\\n"))
"""
    expected = ["0 ", "2 h5netcdf h5py", "2 h5netcdf h5py", "2 openpyxl", "2 h5py"]
    assert python(code).splitlines() == expected
    assert [each.name for each in tmp_path.iterdir()] == ["a.xlsx"]


def test_a_run_needs_neither_xarray_nor_optax_and_tuning_names_what_it_lacks():
    code = """
import contextlib, sys
sys.modules.update(dict.fromkeys(["xarray", "pandas", "optax", "matplotlib"]))
from jaxd2d.cli.main import main
with contextlib.redirect_stderr(sys.stdout):
    print(main("run -N 3 -M 7 -K 3 --allocator random --drops 9".split()), main(["tune"]))
"""
    *_, said, codes = python(code).splitlines()
    assert said.startswith("Error: This needs a library that is missing. Run `pip install ")
    assert codes == "0 2"
