import os
import subprocess
import sys

import numpy as np
import pytest

import jaxd2d
from tests import reference
from tests.conftest import ROOT, python

SMALL = "-N 5 -M 20 -K 4"


def test_run_json_is_the_library_s_result(cli):
    printed = cli("run --json --drops 1e2 --seed 3 --eta-d-db 25", SMALL).json
    scenario = jaxd2d.Scenario(cellular=5, pairs=20, channels=4)
    result = jaxd2d.simulate(scenario, jaxd2d.Settings(eta_d_db=25), drops=100, seed=3)
    own = result.sel(allocator="hypergraph", baseline="graph")
    for name in "capacity", "capacity_se", "cellular_outage", "d2d_outage", "rate_p5":
        assert printed["results"]["hypergraph"][name] == own[name]
    assert printed["differences"]["hypergraph"]["graph"]["capacity_se"] == own.capacity_diff_se
    assert printed["results"]["graph"]["monodegree_bound"] is None


def test_run_table(cli, tmp_path):
    out = cli("run --drops 50", SMALL, "--out", tmp_path / "r.csv").out
    assert (tmp_path / "r.csv").read_text().startswith("allocator,capacity,capacity_se,")
    assert all(word in out for word in ("50 drops", "hypergraph", "±", "Minus graph", "Jain"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run -K 0", ["--channels", "from 1"]),
        ("run --q many", ["--q", "all"]),
        ("run --allocator hypergrph", ["'hypergraph'?"]),
        ("run --chanels 3", ["--channels"]),
        ("run --drops -4", ["drops"]),
        ("run --delta-c-db nan", ["--delta-c-db"]),
        ("allocate nowhere.npy", ["nowhere.npy"]),
    ],
)
def test_bad_input(cli, line, words):
    assert cli(line).refuses(*words)


def test_a_function_is_advised_only_where_one_is_taken(cli):
    for group in jaxd2d.Scenario, jaxd2d.Settings:
        for name, spec in group.specs().items():
            with pytest.raises(jaxd2d.InputError) as caught:
                group(**{name: "f.py:g"})
            assert ("pass the function" in str(caught.value)) == spec.takes_function, name
    with pytest.raises(jaxd2d.InputError, match="pass the function"):
        jaxd2d.simulate(allocators="f.py:g")
    for flag in "--objective", "--preset", "--device":
        assert "function" not in cli("run", flag, "f.py:g").err


def test_allocate(cli, tmp_path):
    gains = 10 ** np.random.default_rng(0).uniform(-12, -9, (3, 7, 7)) + 3e-8 * np.eye(7)
    gains[:, 1] = gains[:, 0]
    np.save(tmp_path / "g.npy", gains)
    np.savetxt(tmp_path / "g.csv", gains[0], delimiter=",")
    drops = cli("allocate --json -N 2 -K 2 --batch-size 2", tmp_path / "g.npy").json["drops"]
    assert cli("allocate --json -M 5 -K 2", tmp_path / "g.csv").json["drops"] == drops[:1]
    for gain, drop in zip(gains, drops, strict=True):
        power = gain * reference.per_link(2, 7, 23, 13)
        sets = reference.hypergraph(power, 2, [100] * 7, [100] * 7, 2)
        assert (drop["order"], drop["monodegree_bound"]) == reference.smallest_last(7, sets)
        reference.confirm_colouring(drop["order"], drop["channel"], sets, 2)
        expected = reference.rates(power, 10 ** (-16.9) * 1e7, drop["channel"])
        assert drop["rate"] == pytest.approx(expected, rel=1e-5)
        assert drop["capacity"] == pytest.approx(sum(expected), rel=1e-5)
    assert "Drop 2: capacity" in cli("allocate -N 2 -K 2 --batch-size 2", tmp_path / "g.npy").out
    assert cli("allocate", tmp_path / "g.npy").refuses("7 links", "-N")
    assert cli("allocate -N 2 -M 2", tmp_path / "g.npy").refuses("7 links")


def test_help_imports_no_jax():
    code = "import sys; from jaxd2d.cli.main import main; main(['run', '--help'])"
    assert python(code + "; print(bool({'jax', 'numpy'} & {*sys.modules}))").endswith("False\n")


def test_a_run_imports_no_library_that_only_other_commands_need():
    code = (
        "import sys; from jaxd2d.cli.main import main\n"
        "main('run -N 2 -M 3 -K 2 --allocator no-d2d --drops 2'.split())\n"
        "print({'xarray', 'pandas', 'matplotlib'} & {*sys.modules})"
    )
    assert python(code).endswith("set()\n")


def test_importing_starts_no_backend_and_changes_no_setting():
    code = (
        "import jax; before = dict(jax.config.values)\n"
        "from jaxd2d import *\n"
        "from jax._src.xla_bridge import backends_are_initialized\n"
        "print(backends_are_initialized(), before.items() <= jax.config.values.items())"
    )
    assert python(code) == "False True\n"


def command(line, folder, **environment):
    words = [sys.executable, ROOT / "cli.py", *line.split()]
    return subprocess.run(words, env=os.environ | environment, cwd=folder, capture_output=True)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_output_encoding_loses_a_result(tmp_path, encoding):
    done = command(f"run --drops 50 {SMALL}", tmp_path, PYTHONIOENCODING=encoding)
    assert (done.returncode, b"under eta" in done.stdout) == (0, True)
    (tmp_path / "g.csv").write_text(",α,β\nα,1e-8,0\nβ,0,1e-8\n", encoding="utf-8")
    done = command("allocate g.csv -N 0 --allocator random", tmp_path, PYTHONIOENCODING=encoding)
    assert (done.returncode, b"\\u03b2" in done.stdout) == (0, True)


@pytest.mark.parametrize(
    ("platforms", "line"),
    [("cuda", "run"), ("cuda", "plot --drop 0"), ("nonsense", "run"), ("cpu", "run --device gpu")],
)
def test_jax_platforms_is_named(tmp_path, platforms, line):
    done = command(line, tmp_path, JAX_PLATFORMS=platforms, CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 2
    assert f"JAX_PLATFORMS is {platforms!r}" in done.stderr.decode().splitlines()[-1]


def test_a_preset_wins_over_files_and_flags_win_over_it(cli, tmp_path):
    tuned = ROOT / "tests/stored/tuned_v1.json"
    line = "run --allocator no-d2d --drops 2 --json --preset fitted --los drawn --tuned"
    options = cli(line, tuned).json["options"]
    assert (options["los"], options["enb_los"], options["pairs"]) == ("drawn", "always", 8)
    (tmp_path / "s.toml").write_text('[options]\npreset = "fitted"\npairs = 4')
    study = jaxd2d.read_study(tmp_path / "s.toml")
    assert study["scenario"] == jaxd2d.Scenario.preset("fitted", pairs=4)
    line = "--allocator no-d2d --drops 1 --preset default --out"
    assert cli("sweep", tmp_path / "s.toml", line, tmp_path / "r.nc").code == 0
    assert jaxd2d.read_study(tmp_path / "r.nc")["scenario"] == jaxd2d.Scenario(pairs=4)
    line = "run --allocator no-d2d --drops 1 --preset fitted --noise-figure-db 9"
    assert "noise_figure_db has no effect" in cli(line).err
    for name in "run", "sweep", "plot", "tune", "allocate g.npy", f"paper --out {tmp_path}":
        assert cli(name, "--preset fited").refuses("'fitted'?")
