"""FILE.py:NAME and package.module:NAME, in flags and in study files."""

import json
import sys

import numpy as np
import pytest
import xarray as xr

import jaxd2d
from jaxd2d.plugins.references import resolved
from jaxd2d.sweeps.record import checksum
from tests.conftest import ROOT

SIZES = "-N 2 -M 4 -K 2"
SOURCE = """
import pathlib
import jax.numpy as jnp
import numpy as np
import jaxd2d

print("imported")
pathlib.Path("imported").touch()

def shared(key, drop, settings):
    return jnp.where(drop.is_cellular, -1, 0)

def _served(drop, allocation):
    return np.count_nonzero(allocation.rate)

served = jaxd2d.from_numpy(_served)
level = lambda path: 80.0
steady = lambda key, path: jnp.full_like(path.distance_m, 2)
spot = lambda key, cell: (jnp.ones((cell.links, 2)), jnp.zeros((cell.links, 2)))
NUMBER = 3
"""
RADIO = "--placement mine.py:spot --fading mine.py:steady --path-loss mine.py:level"
OWN = f"{SIZES} {RADIO} --allocator mine.py:shared"
# Four pairs that hear each other as loudly as themselves, far above the noise.
CAPACITY = pytest.approx(4 * np.log2(1 + 1 / 3), rel=1e-3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_every_command_takes_them(cli, folder):
    printed = cli(f"run {OWN} --metric mine.py:served --drops 3 --json").json
    assert printed["results"]["shared"]["capacity"] == CAPACITY
    assert printed["results"]["shared"]["served"] == 4
    assert printed["options"]["placement"] == "function spot"
    assert "served" in cli(f"run {OWN} --metric mine.py:served --drops 3").out
    assert cli(f"export {OWN} --drops 3 --out d.npz").code == 0
    assert np.load("d.npz")["rate"][0].sum() == CAPACITY
    found = cli("allocate d.npz --allocator mine.py:shared --json").json
    assert found["drops"][2]["capacity"] == CAPACITY
    found = cli("run d.npz --allocator mine.py:shared --json").json
    assert found["results"]["shared"]["capacity"] == CAPACITY
    assert cli(f"plot --drop 0 {OWN}").code == 0
    assert cli(f"tune {SIZES} --allocator mine.py:shared").refuses("thresholds", "'shared'")


@pytest.mark.slow
def test_a_tuning_asks_for_its_functions_again(cli):
    assert cli(f"tune {SIZES} {RADIO} --allocator graph --steps 2 --out t.json").code == 0
    assert cli("run --tuned t.json").refuses("spot", "placement again")
    assert cli(f"run --tuned t.json {RADIO} --allocator no-d2d --drops 2").code == 0


def test_a_module_in_a_package(cli, folder):
    (folder / "own_package").mkdir()
    (folder / "mine.py").rename(folder / "own_package/stages.py")
    line = f"run {OWN} --drops 3 --json".replace("mine.py", "own_package.stages")
    assert cli(line).json["results"]["shared"]["capacity"] == CAPACITY


def test_each_file_has_its_own_neighbours_as_they_are_now(cli, folder):
    line = f"run {SIZES} --allocator no-d2d --drops 1 --json --metric a/f.py:a --metric b/f.py:b"
    for values in (1, 2), (3, 2):
        for name, value in zip("ab", values, strict=True):
            (folder / name).mkdir(exist_ok=True)
            (folder / name / "f.py").write_text(f"import knobs\n{name} = lambda *_: knobs.VALUE")
            (folder / name / "knobs.py").write_text(f"VALUE = {value}")
        found = cli(line).json["results"]["no-d2d"]
        assert (found["a"], found["b"]) == values


def test_a_result_from_python_takes_its_functions_under_any_of_their_names(cli):
    cell = jaxd2d.Scenario(cellular=2, pairs=4)
    jaxd2d.sweep(
        cell, None, "random", metrics=resolved("mine.py:served").function, drops=2, out="r.nc"
    )
    rows = cli("sweep r.nc --drops 4 --json --metric mine.py:served").json["rows"]
    assert (rows[0]["drops"], rows[0]["_served"]) == (4, 6)


def test_a_study_finds_its_files_beside_itself(cli, folder):
    (folder / "far").mkdir()
    (folder / "mine.py").rename(folder / "far/mine.py")
    (folder / "far/s.toml").write_text(
        'allocators = {all = "mine.py:shared"}\nmetrics = ["mine.py:served"]\n'
        "target_se = {served = 0.1}\n[options]\ncellular = 2\npairs = 4\n"
        '[vary]\nd2d_path_loss = "p1411, mine.py:level"\nfading = ["mine.py:steady"]\n'
    )
    rows = cli("sweep far/s.toml --out r.nc --json").json["rows"]
    assert [(row["d2d_path_loss"], row["fading"], row["drops"]) for row in rows] == [
        ("p1411", "steady", 256),
        ("level", "steady", 256),
    ]
    assert (rows[1]["allocator"], rows[1]["capacity"], rows[1]["served"]) == ("all", CAPACITY, 4)


def test_a_result_plots_without_its_functions_and_asks_for_them_to_go_on(cli, folder):
    own = "--allocator mine.py:shared --metric mine.py:served --vary placement=area,mine.py:spot"
    assert cli(f"sweep {SIZES} --allocator random {own} --drops 3 --out r.nc").code == 0
    (folder / "mine.py").rename("away.py")
    assert cli("plot r.nc --metric served --baseline shared").code == 0
    advice = cli("sweep r.nc --drops 5").err.partition("or add ")[2].removesuffix(".\n")
    assert advice == own.replace("mine", "FILE")
    more = cli("sweep r.nc --drops 5", advice.replace("FILE", "away"))
    assert "from 6 drops" in more.err
    assert xr.load_dataset("r.nc").allocator.values.tolist() == ["random", "shared"]
    for old, new in ("-1, 0", "-1, 1"), ("allocation.rate", "allocation.sinr"), ("ones", "zeros"):
        (folder / "mine.py").write_text(SOURCE.replace(old, new))
        edited = cli("sweep r.nc --drops 9", own)
        assert (edited.code, "has changed" in edited.err) == (2, True)


def test_no_stored_file_imports_code(cli, folder):
    result = xr.load_dataset(ROOT / "tests/stored/sweep_v2.nc")
    record = json.loads(result.configuration)
    for change in (
        {"options": record["options"] | {"placement": "mine.py:spot"}},
        {"allocators": {"hypergraph": "mine.py:shared"}},
        {"metrics": {"served": "mine:served"}},
    ):
        text = json.dumps(record | change)
        result.assign_attrs(configuration=text, configuration_checksum=checksum(text)).to_netcdf(
            "r.toml"
        )
        assert cli("sweep r.toml --drops 30").refuses("mine")
        assert cli("plot r.toml").code == 0
    tuning = json.loads((ROOT / "tests/stored/tuned_v1.json").read_text())
    tuning["options"]["fading"] = "mine.py:steady"
    (folder / "t.json").write_text(json.dumps(tuning))
    assert cli("run --tuned t.json").refuses("mine.py:steady")
    data = dict(np.load(ROOT / "tests/stored/drops_set_v1.npz"))
    data["configuration"] = str(data["configuration"]).replace('"m2135"', '"mine.py:level"')
    np.savez("d.npz", **data)
    assert cli("allocate d.npz --allocator random").code == 0
    with pytest.raises(jaxd2d.InputError, match="flags, and study files"):
        jaxd2d.simulate(allocators="mine.py:shared")
    assert not (folder / "imported").exists()


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--allocator gone.py:f", ["gone.py:f", "no file"]),
        ("--allocator mine.py", ["FILE.py:NAME"]),
        ("--metric mine.py:serves", ["mine.py:serves", "'served'?"]),
        ("--metric mine.py:NUMBER", ["NUMBER", "a function was expected"]),
        ("--metric served", ["'served'", "FILE.py:NAME"]),
        ("--metric capacity", ["built in"]),
        ("--metric mine.py:shared", ["shared failed", "given (drop, allocation)"]),
        ("--fading no_such.module:f", ["no_such.module:f", "ModuleNotFoundError"]),
        ("--placement raises.py:f", ["raises.py:f", "ZeroDivisionError", "line 2"]),
        ("--path-loss syntax.py:f", ["syntax.py:f", "SyntaxError", "line 1"]),
        ("--d2d-path-loss exits.py:f", ["exits.py:f", "SystemExit"]),
    ],
)
def test_what_cannot_be_loaded_is_named(cli, folder, flag, words):
    for name, text in ("raises", "\n1 / 0"), ("syntax", "def"), ("exits", "raise SystemExit(0)"):
        (folder / f"{name}.py").write_text(text)
    assert cli("run", flag).refuses(*words)
