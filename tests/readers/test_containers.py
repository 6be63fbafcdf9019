"""The same gains in every container, and what each says about itself."""

import io
import itertools
import json
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import jaxd2d
from jaxd2d import InputError, Scenario
from jaxd2d.readers.load import matlab_files, text_files
from tests.readers.test_cases import CASES
from tests.readers.test_readers import CELL, GAINS, STACK, save_v73, text_of

NAMES = ["u", "v", "p", "q"]
SHUFFLED = pd.DataFrame(GAINS, NAMES, NAMES)[["q", "u", "p", "v"]]
BY_NAME = xr.DataArray(STACK, {"tx": NAMES, "rx": NAMES}, ("drop", "rx", "tx"), "g")
TURNED = BY_NAME.transpose("tx", "drop", "rx").isel(rx=[3, 1, 0, 2])
PATHS = BY_NAME.to_dataframe("gain").reset_index()
IN_DB = 10 * np.log10(GAINS)
PAIRS = Scenario(cellular=0)


def save_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Made up for a test"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None, *row])
    book.save(path)


def save_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(f"run/{name}", data=values, compression="gzip")


def as_text(write):
    return lambda path: path.write_text(write(), encoding="utf-8")


def cells(*arrays):
    found = np.empty(len(arrays), object)
    found[:] = list(arrays)
    return found


WRITERS = {
    "xlsx": (lambda p: save_xlsx(p, G=GAINS.tolist()), GAINS),
    "xlsx of pandas": (lambda p: SHUFFLED.to_excel(p, engine="openpyxl"), GAINS),
    "csv of pandas": (lambda p: SHUFFLED.to_csv(p), GAINS),
    "a pivot": (
        lambda p: SHUFFLED.rename_axis(index="rx", columns="tx").T.loc[NAMES].to_csv(p),
        GAINS,
    ),
    "markdown": (
        as_text(
            lambda: (
                "|"
                + text_of(delimiter="|", header=NAMES)
                .replace("\n", "|\n|")
                .replace("q|", "q|\n|---|:--|--:|---|")
            )
        ),
        GAINS,
    ),
    "hdf5": (lambda p: save_hdf5(p, G=STACK, powers=np.ones(4)), STACK),
    "netcdf": (lambda p: TURNED.to_netcdf(p, engine="h5netcdf"), STACK),
    "json": (as_text(lambda: json.dumps({"meta": {"K": 2}, "g": STACK.tolist()})), STACK),
    "json of xarray": (as_text(lambda: json.dumps(TURNED.to_dict())), STACK),
    "json split": (as_text(lambda: json.dumps(SHUFFLED.to_dict("split"))), GAINS),
    "json records": (as_text(lambda: json.dumps(PATHS.to_dict("records"))), STACK),
    "json columns": (as_text(lambda: json.dumps(PATHS.to_dict())), STACK),
    "json lists": (as_text(lambda: json.dumps(PATHS.to_dict("list"))), STACK),
    "paths": (lambda p: PATHS.to_csv(p), STACK),
    "paths in xlsx": (lambda p: PATHS.to_excel(p, engine="openpyxl", index=False), STACK),
    "a cell of drops": (lambda p: scipy.io.savemat(p, {"H": cells(*STACK)}), STACK),
    "deep in a struct": (
        lambda p: scipy.io.savemat(p, {"a": {"b": cells("x", {"G": GAINS})}}),
        GAINS,
    ),
    "cells with a unit": (
        as_text(lambda: text_of([[f"{x} dB" for x in r] for r in IN_DB], " ")),
        GAINS,
    ),
    "a unit in the corner": (
        as_text(lambda: text_of(-IN_DB, ";", NAMES, ["Loss (dB)", *NAMES])),
        GAINS,
    ),
    "a commented header": (as_text(lambda: "# rx1,rx2,rx3,rx4\n" + text_of(GAINS.T)), GAINS),
}


@pytest.mark.parametrize("form", WRITERS)
def test_containers(tmp_path, form):
    write, expected = WRITERS[form]
    write(path := tmp_path / "g.xlsx")  # whatever it is called
    np.testing.assert_allclose(np.squeeze(jaxd2d.read_gains(path, CELL)), expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("source", "expected"),
    [(SHUFFLED, GAINS), (TURNED, STACK), (TURNED.to_dataset(), STACK), (PATHS, STACK)],
)
def test_labelled_objects(source, expected):
    gains = jaxd2d.read_gains(source, CELL)
    assert np.array_equal(np.squeeze(gains), expected)
    assert gains.labels == NAMES
    cell = CELL.replace(pairs=2)
    assert jaxd2d.allocate_gains(source, cell).rate.equals(jaxd2d.allocate_gains(gains).rate)


def test_options_may_not_contradict_a_source():
    for options in {"layout": "rx-tx"}, {"axes": "rx,drop,tx"}, {"drop_axis": "first"}:
        with pytest.raises(InputError, match="contradicts"):
            jaxd2d.read_gains(TURNED, CELL, **options)
    with pytest.raises(InputError, match="received powers in mW, and --unit db contradicts"):
        jaxd2d.read_gains(TURNED.assign_attrs(units="mW"), CELL, unit="db")
    received = jaxd2d.read_gains(TURNED.assign_attrs(units="mW"), CELL)
    np.testing.assert_allclose(received, STACK / 10 ** np.array([2.3, 2.3, 1.3, 1.3]))


@pytest.mark.parametrize("seed", range(30))
def test_any_order_of_axes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    sizes = dict(
        zip(["drop", "channel", "rx", "tx", "path"], [*rng.integers(1, 4, 2), 3, 3, 2], strict=True)
    )
    rays = rng.normal(size=(*sizes.values(), 2)) @ [1e-4, 1e-4j]
    order = rng.permutation(5)
    stored = np.expand_dims(rays.transpose(order), rng.integers(6))
    axes = [name for name in np.array(list(sizes))[order].tolist() if sizes[name] > 1]
    (save_v73 if seed % 2 else save_hdf5)(tmp_path / "h", H=stored, P=abs(stored) ** 2)
    for name, unit, expected in (
        ("H", "amplitude", abs(rays.sum(-1)) ** 2),
        ("P", "linear", (abs(rays) ** 2).sum(-1)),
    ):
        variable = name if seed % 2 else f"run/{name}"
        gains = jaxd2d.read_gains(tmp_path / "h", PAIRS, axes=axes, unit=unit, variable=variable)
        np.testing.assert_allclose(np.reshape(gains, expected.shape), expected)
        assert gains.scenario.channels == (sizes["channel"] if "channel" in axes else 20)


@pytest.mark.parametrize("name", ["octave_kinds.txt", "octave_kinds_v7.mat"])
def test_what_octave_wrote(name):
    g = np.array([[9, 1, 0], [2, 8, 3], [0, 4, 7]])
    for variable, options, expected in (
        ("cube", {}, [g, 2 * g]),
        ("waves", {"unit": "amplitude"}, [2 * g**2, 8 * g**2]),
        ("thin", {}, [g]),
        ("whole", {}, [g]),
        ("apart", {}, [np.diag([9, 8, 7])]),
        ("chan.inner.g", {}, [g]),
        ("runs.g", {}, [g, 3 * g]),
        ("bag{3}", {}, [4 * g]),
    ):
        gains = jaxd2d.read_gains(CASES / name, PAIRS, variable=variable, **options)
        np.testing.assert_allclose(gains, expected, err_msg=variable)


def test_structs_and_cells_of_v73(tmp_path):
    save_v73(
        path := tmp_path / "w.mat", **{"chan/g": GAINS, "#refs#/a": GAINS, "#refs#/b": 2 * GAINS}
    )
    with h5py.File(path, "a") as file:
        file["H"] = np.array([[file[f"#refs#/{name}"].ref] for name in "ab"], h5py.ref_dtype)
        file["H"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["loop"] = file["/"]["chan"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    for variable, expected in ("chan.g", STACK[:1]), ("H", STACK[:2]), ("H{2}", STACK[1:2]):
        assert np.array_equal(jaxd2d.read_gains(path, CELL, variable=variable), expected)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")


def test_a_workspace_with_an_object(tmp_path):
    scipy.io.savemat(saved := io.BytesIO(), {"G": GAINS})
    names = b"".join(element(1, name) for name in (b"title", b"MCOS", b"string"))
    ids = (
        element(6, struct.pack("<II", 13, 0))
        + element(5, struct.pack("<ii", 1, 1))
        + element(1, b"")
    )
    string = element(6, struct.pack("<II", 17, 0)) + names + element(14, ids + element(6, bytes(4)))
    content = saved.getvalue()
    (tmp_path / "w.mat").write_bytes(content[:128] + element(14, string) + content[128:])
    assert np.array_equal(jaxd2d.read_gains(tmp_path / "w.mat", CELL)[0], GAINS)


def test_limits_hold_once_unpacked(tmp_path, monkeypatch):
    def refuses(words):
        with pytest.raises(InputError, match=words):
            jaxd2d.read_gains(path, CELL)

    scipy.io.savemat(
        path := tmp_path / "f", {"s": {"G": np.zeros((400, 400))}}, do_compression=True
    )
    monkeypatch.setattr(matlab_files, "MAX_LOADED_BYTES", 10**6)
    assert len(zlib.compress(path.read_bytes())) < 10**4
    refuses("Unpacked")
    save_xlsx(path, G=GAINS.tolist())
    monkeypatch.setattr(text_files, "MAX_CELLS", 10)
    refuses("spans over")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2 * 10**6))
    monkeypatch.setattr(text_files, "MAX_TEXT_BYTES", 10**6)
    refuses("Unpacked")
    with h5py.File(path, "w") as file:
        file.create_dataset("G", (10**9, 2000, 2000), "f4", chunks=(1, 10, 10))
    refuses("limits")
    path.write_text("# name: G\n# type: sparse matrix\n# nnz: 0\n# rows: 99999\n# columns: 99999\n")
    refuses("at most 2048")
    path.write_text("tx,rx,gain\n" + "".join(f"{i},{i},1\n" for i in range(30_000)))
    refuses("too large")


def test_rays_and_repeats_in_a_table_of_paths(tmp_path):
    rows = [
        (t, r, n, 1e-4 * (t + r), 1e-5 * n) for t, r, n in itertools.product((1, 2), (1, 2), (5, 7))
    ]
    table = pd.DataFrame(rows[:-1], columns=["Tx ID", "Rx ID", "ray", "re", "im"])
    expected = abs(np.array([[4e-4 + 12e-5j, 6e-4 + 12e-5j], [6e-4 + 12e-5j, 4e-4 + 5e-5j]])) ** 2
    np.testing.assert_allclose(jaxd2d.read_gains(table, PAIRS)[0], expected)
    with pytest.raises(InputError, match="repeats"):
        jaxd2d.read_gains(table.drop(columns="ray"), PAIRS)
    np.testing.assert_allclose(
        jaxd2d.read_gains(table.drop(columns="ray"), PAIRS, axes="rx,tx,path")[0], expected
    )
    bare = PATHS[PATHS["drop"] == 0].replace({name: i for i, name in enumerate(NAMES)})
    bare[["tx", "rx", "gain"]].to_csv(path := tmp_path / "p.csv", header=False, index=False)
    with pytest.raises(InputError, match="--columns tx,rx,gain"):
        jaxd2d.read_gains(path, CELL)
    assert np.array_equal(jaxd2d.read_gains(path, CELL, columns="tx,rx,gain")[0], GAINS)


def test_gains_between_nodes(cli, tmp_path):
    nodes = ["eNB", "u", "v", "p", "p2", "q", "q2", "idle"]
    matrix = pd.DataFrame(np.nan, nodes, nodes)
    matrix.loc[["eNB", "p2", "q2"], NAMES] = GAINS[1:]
    (links := tmp_path / "links.csv").write_text("tx,rx\nu,eNB\nv,eNB\np,p2\nq,q2\n")
    paths = matrix.rename_axis(index="to", columns="from").stack().dropna()
    for source in matrix, paths:
        source.to_csv(path := tmp_path / "nodes.csv")
        gains = jaxd2d.read_gains(path, CELL, links=links)
        np.testing.assert_allclose(gains[0], GAINS)
    printed = cli("allocate --json", path, "--links", links).json
    assert (printed["cellular"], printed["labels"][2]) == (2, "p->p2")
    assert cli("allocate -N 0", path).refuses("--links")
    assert cli("allocate", path, "--links", links, "--out", links).refuses("another name")
    links.write_text("kind,tx,rx\ncellular,2,1\ncellular,3,1\nd2d,4,5\nd2d,6,7\n")
    with pytest.raises(InputError, match="--first-node"):
        jaxd2d.read_gains(matrix.to_numpy(), CELL, links=links)
    np.testing.assert_allclose(
        jaxd2d.read_gains(matrix.to_numpy(), CELL, links=links, first_node=1)[0], GAINS
    )


POINTS = np.array([[10, 20, 18, 26], [200, 40, 190, 52], [90, 300, 99, 310], [350, 330, 340, 318]])
STILL = Scenario(cellular=0, fading="none", los="always")


@pytest.fixture(scope="module")
def at_points():
    return jaxd2d.read_gains(CASES / "ref_positions.csv", STILL)[0]


@pytest.mark.parametrize(
    "header",
    ["#tx_x,tx_y,rx_x,rx_y", "% xt yt xr yr", "# columns: x1, y1, x2, y2", "TxX;TxY;RxX;RxY",
     "# src_x (m) src_y (m) dst_x (m) dst_y (m)",
     "tx,ty,rx,ry", "// x_tx y_tx x_rx y_rx"],
)  # fmt: skip
@pytest.mark.parametrize("delimiter", ", ")
def test_positions_however_their_header_is_spelt(tmp_path, at_points, header, delimiter):
    (path := tmp_path / "p").write_text(f"{header}\n{text_of(POINTS, delimiter)}")
    assert np.array_equal(jaxd2d.read_gains(path, STILL)[0], at_points)


@pytest.mark.parametrize("header", ["", "a,b,c,d\n", "sx,sy,dx,dy\n", "lat1,lon1,lat2,lon2\n"])
def test_positions_are_never_gains(tmp_path, header):
    (path := tmp_path / "p").write_text(header + text_of(POINTS))
    with pytest.raises(InputError, match="positions"):
        jaxd2d.read_gains(path, STILL)


def test_positions_in_arrays(tmp_path, at_points):
    tx, rx = POINTS[:, :2], POINTS[:, 2:]
    for variables in (
        {"txPosition": tx @ [1, 1j], "rxPosition": rx @ [1, 1j]},
        {"net": {"tx": tx, "rx": rx}, "fc": 2.3},
        dict(zip(["tx_x", "tx_y", "rx_x", "rx_y"], POINTS.T, strict=True)),
        {"P": np.stack([POINTS] * 2)[:, :3]},
    ):
        scipy.io.savemat(tmp_path / "p.mat", variables)
        found = jaxd2d.read_gains(tmp_path / "p.mat", STILL)[-1]
        np.testing.assert_allclose(found, at_points[: len(found), : len(found)], rtol=1e-5)
    np.save(tmp_path / "p.npy", POINTS)
    named = jaxd2d.read_gains(tmp_path / "p.npy", STILL, columns="tx_x,tx_y,rx_x,rx_y")
    assert np.array_equal(named[0], at_points)


@pytest.mark.parametrize("seed", range(40))
def test_blanks_in_fixed_width_tables(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = -rng.uniform(60, 140, (5, 5)).round(seed % 3)
    values[(rng.random((5, 5)) < 0.3) & ~np.eye(5, dtype=bool)] = np.nan
    frame = pd.DataFrame(values, list("abcde"), list("abcde"))
    (path := tmp_path / "t").write_text(
        frame.to_string(na_rep="", index=seed % 2, header=seed % 4 < 2)
    )
    gains = jaxd2d.read_gains(path, PAIRS, unit="db", missing="zero")
    np.testing.assert_allclose(gains[0], np.nan_to_num(10 ** (values / 10)))


def test_hdf5_is_read_without_locks(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    save_hdf5(path := tmp_path / "g.h5", g=STACK)
    with path.open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)  # any further lock now fails, as it does without locks
        assert np.array_equal(jaxd2d.read_gains(path, CELL), STACK)


def test_hdf5_may_be_open_in_the_program_too(tmp_path):
    save_hdf5(path := tmp_path / "g.h5", g=STACK)
    with h5py.File(path):
        gains = jaxd2d.read_gains(path, CELL)
    with h5py.File(path):
        assert np.array_equal(gains, STACK)
