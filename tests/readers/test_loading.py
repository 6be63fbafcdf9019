"""What loading promises whatever the numbers mean: versions, encodings, packing and laziness."""

import io
import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxd2d
from jaxd2d import InputError, Scenario
from jaxd2d.readers.load.data_sets import DATA_SET_VERSION
from tests.conftest import ROOT, python
from tests.readers.test_containers import IN_DB, PAIRS, PATHS, save_hdf5
from tests.readers.test_readers import CELL, GAINS, STACK, text_of

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize("path", sorted(STORED.glob("drops_set_*.npz")), ids=lambda path: path.stem)
def test_data_sets_of_every_version(path):
    stored = dict(np.load(path))
    options = json.loads(str(stored["configuration"]))["options"]
    expected = stored["gains"][:, 0] if options.get("slots", 1) > 1 else stored["gains"]
    for source in path, stored:
        gains = jaxd2d.read_gains(source, slot=0)
        assert np.array_equal(gains, expected)
        assert gains.scenario.cells == options.get("cells", 1)
        assert gains.scenario.open_loop_p0_dbm == options.get("open_loop_p0_dbm")


def test_one_cell_and_one_slot_in_the_current_version(tmp_path):
    stored = dict(np.load(STORED / "drops_set_v1.npz"))
    configuration = json.loads(str(stored["configuration"]))
    configuration["options"] |= {"cells": 1, "slots": 1}
    configuration["options"] |= {"open_loop_p0_dbm": None, "open_loop_alpha": 0.8}
    current = stored | {"configuration": json.dumps(configuration)}
    np.savez(path := tmp_path / "d.npz", **current | {"format_version": DATA_SET_VERSION})
    gains = jaxd2d.read_gains(path)
    assert np.array_equal(gains, stored["gains"])
    assert gains.scenario == jaxd2d.read_gains(stored).scenario
    with pytest.raises(InputError, match="newer jaxd2d"):
        jaxd2d.read_gains(current | {"format_version": DATA_SET_VERSION + 1})


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
def test_a_short_file_keeps_its_unit_and_labels(tmp_path, encoding):
    text = "power (µW),é,ü\r\né,2,1\r\nü,1,4\r\n\x1a"
    (path := tmp_path / "g").write_bytes(text.encode(encoding))
    gains = jaxd2d.read_gains(path, PAIRS.replace(d2d_power_dbm=0))
    np.testing.assert_allclose(gains[0], [[2e-3, 1e-3], [1e-3, 4e-3]])
    assert gains.labels == ["é", "ü"]


def test_a_mark_goes_before_the_option_and_that_before_a_guess(tmp_path):
    text, path = text_of(header=list("éabc")), tmp_path / "g"
    for encoding, label in ("utf-8-sig", "é"), ("utf-8", "Ã©"):
        path.write_text(text, encoding=encoding)
        assert jaxd2d.read_gains(path, CELL, encoding="cp1252").labels[0] == label
    with pytest.raises(InputError, match="Unknown encoding"):
        jaxd2d.read_gains(path, CELL, encoding="klingon")


def test_json_lines_are_refused_with_a_fix_that_works(tmp_path):
    text = PATHS.to_json(orient="records", lines=True, double_precision=15)
    (path := tmp_path / "g").write_text(text)
    with pytest.raises(InputError, match=r"JSON lines.*read_json\(path, lines=True\)"):
        jaxd2d.read_gains(path, CELL)
    frame = pd.read_json(io.StringIO(text), lines=True)
    np.testing.assert_allclose(jaxd2d.read_gains(frame, CELL), STACK, 1e-2)


def test_packed_values(tmp_path):
    packed = np.round((IN_DB + 100) * 100).astype("i2")
    expected = 10 ** ((packed / 100 - 100) / 10)
    packed[2, 0], expected[2, 0] = -9999, 0
    with h5py.File(path := tmp_path / "g", "w") as file:
        packing = {"scale_factor": 0.01, "add_offset": -100, "_FillValue": -9999}
        file.create_dataset("g", data=packed).attrs.update(packing, units="dB")
    np.testing.assert_allclose(jaxd2d.read_gains(path, CELL, missing="zero")[0], expected)


def test_one_row_of_nodes_in_a_struct_stays_a_row(tmp_path):
    scipy.io.savemat(path := tmp_path / "w.mat", {"chan": {"g": GAINS[:1, :3]}})
    (links := tmp_path / "links").write_text("tx,rx\n1,0\n2,0\n")
    gains = jaxd2d.read_gains(path, Scenario(cellular=2), links=links, first_node=0)
    assert np.array_equal(gains[0], GAINS[:2, 1:3])


@pytest.mark.parametrize("name", ["g.npy", "g.npz", "export.npz", "g.h5"])
def test_large_files_are_not_loaded_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr("jaxd2d.readers.checks._VALUES_AT_ONCE", 2**15)
    stored, path = dict(np.load(STORED / "drops_set_v1.npz")), tmp_path / name
    drops = np.tile(stored["gains"][:1], (300_000, 1, 1, 1))
    savers = {
        "g.npy": lambda: np.save(path, drops),
        "g.npz": lambda: np.savez(path, g=drops),
        "export.npz": lambda: np.savez(path, **stored | {"gains": drops, "known_gains": drops}),
        "g.h5": lambda: save_hdf5(path, g=drops),
    }
    savers[name]()
    read_gains = jaxd2d.read_gains  # imports the readers
    tracemalloc.start()
    try:
        gains = read_gains(path, Scenario(cellular=1), axes="drop,channel,rx,tx")
        assert np.array_equal(gains[[5, 299_999]], drops[:2])
        assert tracemalloc.get_traced_memory()[1] < drops.nbytes / 2
    finally:
        tracemalloc.stop()


def test_only_reading_imports_the_readers_libraries():
    modules = "cli.gain_file, jaxd2d.run.export, jaxd2d.readers.given_drop, jaxd2d.host.text"
    heavy = {"xarray", "pandas", "chardet"}
    code = f"import sys, jaxd2d.{modules}; print({heavy} & set(sys.modules))"
    assert python(code).strip() == "set()"
