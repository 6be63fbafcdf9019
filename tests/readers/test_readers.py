import io
import pickle
import re
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxd2d
from jaxd2d import InputError, Scenario

CELL = Scenario(cellular=2)
GAINS = np.array(
    [
        [2.5e-10, 1.25e-11, 3.5e-13, 4.5e-14],
        [2.5e-10, 1.25e-11, 3.5e-13, 4.5e-14],
        [6.5e-12, 7.5e-13, 8.5e-08, 9.5e-12],
        [1.5e-13, 5.5e-11, 2.25e-12, 3.25e-07],
    ]
)
STACK = np.stack([GAINS, 2 * GAINS, 3 * GAINS])
LABELS = ["UE é", "UE 2", "=A1", "pair, b"]


def text_of(values=GAINS, delimiter=",", labels=None, header=None):
    rows = [[f"{x:g}" if not isinstance(x, str) else x for x in row] for row in values]
    rows = [[label, *row] for label, row in zip(labels, rows, strict=True)] if labels else rows
    quoted = ([f'"{c}"' if delimiter in c else c for c in row] for row in [header or [], *rows])
    return "".join(delimiter.join(row) + "\n" for row in quoted if row)


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_(
                "char" if value.dtype == np.uint16 else "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "npz": lambda path, **variables: np.savez_compressed(path, **variables),
    "v5.mat": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.MAT": save_v73,
}


@pytest.fixture
def read(tmp_path):
    def run(content, scenario=CELL, **options):
        path = tmp_path / "G.CSV"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxd2d.read_gains(path, scenario, **options)

    return run


TEXTS = {
    "semicolons and decimal commas": text_of(delimiter=";").replace(".", ","),
    "spaces and decimal commas": text_of(delimiter=" ").replace(".", ","),
    "quoted decimal commas": text_of([[f"{x:g}".replace(".", ",") for x in row] for row in GAINS]),
    "tabs": text_of(delimiter="\t"),
    "tabs and numbered labels": text_of(delimiter="\t", labels=["UE 1", "UE 2", "p", "q"]),
    "matlab ids": text_of(
        labels=["101", "102", "205", "7"], header=["0", "101", "102", "205", "7"]
    ),
    "other ids for receivers": text_of(
        labels=["21", "22", "23", "24"], header=["NaN", "1.0", "2.0", "3.0", "4.0"]
    ),
    "spreadsheet title": "Run,3,,\n2024,,,\n" + text_of(),
    "numbered labels, comma and space": text_of(labels=["UE 1", "UE 2", "D 1", "D 2"]).replace(
        ",", ", "
    ),
    "aligned": "  " + text_of(delimiter=" ").replace(" ", "   "),
    "comma and space": text_of().replace(",", ", "),
    "title and empty rows": "Gains at 2.3 GHz, run 7\n\n"
    + text_of().replace("\n", "\n,,,\n")
    + "End\n",
    "title with spaces": "Run 7\n" + text_of(delimiter=" "),
    "comments": "# 4 4\n% by a script\n" + text_of(),
    "excel hint": "sep=;\n" + text_of(delimiter=";"),
    "outer empty columns": "".join(f",{line},,\n" for line in text_of().splitlines()),
    "pandas": text_of(labels=list("0123"), header=["", *"0123"]),
    "pandas without index": text_of(header=list("0123")),
    "numbered rows": text_of(labels=list("1234")),
    "numbered with a corner": text_of(labels=list("1234"), header=["rx/tx", *"1234"]),
    "labels with spaces": "".join(
        f"UE {i} {x}\n" for i, x in enumerate(text_of(delimiter=" ").splitlines())
    ),
    "fortran and unicode": text_of().replace("e-1", "D-1").replace("e-0", "E−0"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(read, form):
    assert np.array_equal(read(TEXTS[form])[0], GAINS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_labels(read, encoding, line_end):
    text = text_of(labels=LABELS, header=["", *LABELS]).replace("\n", line_end)
    gains = read(text.encode(encoding))
    assert np.array_equal(gains[0], GAINS)
    assert gains.labels == LABELS


def test_another_code_page(read, capsys):
    content = text_of(header=list("абвг")).encode("cp1251")
    assert np.array_equal(read(content)[0], GAINS)
    assert "--encoding" in capsys.readouterr().err
    assert read(content, encoding="cp1251").labels == list("абвг")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (text_of().replace("7.5e-13", ""), "line 3, cell 2 is empty.*--missing"),
        (text_of().replace("7.5e-13", "NaN"), "line 3, cell 2"),
        (text_of().replace("7.5e-13", "7.5e-l3"), "Line 3, cell 2"),
        (text_of().replace("6.5e-12", "oops"), "Line 3, cell 1"),
        (text_of().replace("7.5e-13,", ""), "Line 3 has 3 cells"),
        (text_of().replace("7.5e-13", "inf"), "infinite"),
        (text_of().replace("7.5e-13", "1+2i"), "--unit amplitude"),
        (text_of(10 * np.log10(GAINS)), "negative.*dB"),
        (text_of(GAINS.T), "transposed.*--layout tx-rx"),
        (text_of(GAINS * 1e-30), "scale"),
        (text_of(GAINS[:3]), "3 rows of 4"),
        (text_of(STACK.reshape(-1, 4)), "--drop-axis first"),
        (text_of(labels=list("aabd"), header=["", *"abad"]), "different orders"),
        ("1.0e-06 *\n\n1.0 0.001\n0.002 0.5\n", "scale factor"),
        ("1,234;5\n6;7,500\n", "1,234 on line 1.*--decimal"),
        ("1.5;5\n6;7,5\n", "Both marks"),
        ("just words\n", "no numbers"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_options_settle_it(read):
    none = Scenario(cellular=0)
    assert read("1,234;5\n6;7\n", none, decimal="comma")[0][0, 0] == 1.234
    assert read("1,234;5\n6;7\n", none, decimal="point")[0][0, 0] == 1234
    assert read("1,\nNaN,7\n", none, missing="zero", unit="db")[0][[0, 1], [1, 0]].tolist() == [
        0,
        0,
    ]
    np.testing.assert_allclose(read(text_of(STACK.reshape(-1, 4)), drop_axis="first"), STACK)
    with pytest.raises(InputError, match="--layout rx-tx"):
        read(text_of(), layout="tx-rx")


def test_stacked_drops(read):
    three = STACK[:, 1:, 1:].reshape(-1, 3)
    options = {"scenario": Scenario(cellular=1), "drop_axis": "first"}
    for text in (
        text_of(np.vstack([three, three[:3]]), labels=list("123") * 4),
        text_of(three, header=list("012")),
        text_of(three, labels=list("012") * 3, header=["", *"012"]),
    ):
        np.testing.assert_allclose(read(text, **options)[:3], STACK[:, 1:, 1:])
    with pytest.raises(InputError, match="same order"):
        read(text_of(three, labels=list("abcbacabc")), **options)


def test_gains_index_like_an_array():
    gains = jaxd2d.read_gains(STACK, CELL)
    for index in np.array([True, False, True]), np.int64(-1), [-1, 0], slice(None, None, -2):
        assert np.array_equal(gains[index], STACK[index])


def test_suspicious_files_get_a_warning(read, capsys):
    read(text_of(-10 * np.log10(GAINS)))
    assert "path losses" in capsys.readouterr().err
    read(text_of(), Scenario(cellular=3))
    assert "do not share a receiver" in capsys.readouterr().err
    read(POSITIONS.replace("label", "frame").replace("30,40", "500100,5100"), STEADY)
    assert re.search(r"(?s)'frame'.* ignored.*longest link", capsys.readouterr().err)


@pytest.mark.parametrize("layout", ["rx-tx", "tx-rx"])
@pytest.mark.parametrize(
    ("unit", "values"),
    [
        ("db", 10 * np.log10(GAINS)),
        ("loss-db", -10 * np.log10(GAINS)),
        ("dbm", 10 * np.log10(GAINS) + [23, 23, 13, 13]),
        ("amplitude", np.sqrt(GAINS) * np.exp(1j * np.arange(4))),
    ],
)
def test_units(read, unit, values, layout):
    values = values.T if layout == "tx-rx" else values
    as_text = io.StringIO()
    np.savetxt(as_text, values)
    for gains in (
        jaxd2d.read_gains(values, CELL, unit=unit, layout=layout),
        read(as_text.getvalue(), unit=unit, layout=layout),
    ):
        np.testing.assert_allclose(gains[0], GAINS)


@pytest.mark.parametrize("kind", SAVERS)
def test_workspaces(tmp_path, kind):
    path, others = tmp_path / f"w.{kind}", {"K": 3.0, "powers": np.arange(4.0)}
    SAVERS[kind](path, H=np.moveaxis(np.sqrt(STACK) * 1j, 0, 2), **others)
    gains = jaxd2d.read_gains(path, CELL, unit="amplitude")
    np.testing.assert_allclose(gains, STACK)
    np.testing.assert_allclose(gains[np.array([2, 0, 2])], STACK[[2, 0, 2]])
    with pytest.raises(InputError, match="drop axis is not first"):
        jaxd2d.read_gains(path, CELL, drop_axis="first")
    del gains
    path = tmp_path / f"two.{kind}"
    SAVERS[kind](path, G=GAINS, old=GAINS * 2, **others)
    with pytest.raises(InputError, match=r"'G' \(4, 4\), 'old' \(4, 4\).*--variable"):
        jaxd2d.read_gains(path, CELL)
    assert np.array_equal(jaxd2d.read_gains(path, CELL, variable="G")[0], GAINS)
    with pytest.raises(InputError, match="Did you mean 'old'"):
        jaxd2d.read_gains(path, CELL, variable="olde")


def test_a_matlab_cube_is_ambiguous_and_sparse_matrices_are_read(tmp_path):
    cube = np.stack([GAINS * n for n in range(1, 5)])
    scipy.io.savemat(tmp_path / "c.mat", {"G": np.moveaxis(cube, 0, 2)})
    with pytest.raises(InputError, match="--drop-axis"):
        jaxd2d.read_gains(tmp_path / "c.mat", CELL)
    assert np.array_equal(jaxd2d.read_gains(tmp_path / "c.mat", CELL, drop_axis="last"), cube)
    sparse = scipy.sparse.csc_array(GAINS)
    scipy.io.savemat(tmp_path / "s.mat", {"G": sparse, "note": "text"})
    save_v73(tmp_path / "s73.mat", note=np.uint16([[65, 66], [67, 68]]))
    with h5py.File(tmp_path / "s73.mat", "a") as file:
        file.create_group("G").attrs["MATLAB_sparse"] = 4
        file["G"].update(
            data=sparse.data, ir=np.uint64(sparse.indices), jc=np.uint64(sparse.indptr)
        )
    for name in "s.mat", "s73.mat":
        assert np.array_equal(jaxd2d.read_gains(tmp_path / name, CELL)[0], GAINS)


def test_nothing_is_unpickled(read, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    content = io.BytesIO()
    np.save(content, np.full((2, 2), Trap()))
    for bad in content.getvalue(), pickle.dumps(Trap()):
        with pytest.raises(InputError):
            read(bad)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("shape", "words"), [((10**5, 10**5), "at most 2048"), ((10**9, 9, 9), "too large")]
)
def test_huge_arrays_are_refused_from_their_header(read, shape, words):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive, archive.open("G.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
    with pytest.raises(InputError, match=words):
        read(content.getvalue())


POSITIONS = "label,tx_x,tx_y,rx_x,rx_y\nue,30,40,,\nnear,100,0,100,10\nfar,-200,0,-201,0\n"
STEADY = Scenario(cellular=1, fading="none", los="never")


def test_positions(read):
    tx, rx = np.array([30 + 40j, 100, -200]), np.array([0, 100 + 10j, -201])
    loss_db = 36.7 * np.log10(np.maximum(abs(rx[:, None] - tx), 3)) + 22.7 + 26 * np.log10(2.3)
    on_a_map = "Kind;TX x (m);TX y (m);RX x (m);RX y (m)\n" + "".join(
        f"{kind};{t.real + 6e5};{t.imag + 5e6 + 0.25};{r.real + 6e5};{r.imag + 5e6 + 0.25}\n"
        for kind, t, r in zip(["Cellular", "D2D", "D2D"], tx, rx, strict=True)
    )
    for text in POSITIONS, on_a_map.replace(".", ","):
        np.testing.assert_allclose(read(text, STEADY)[0], 10 ** (-loss_db / 10), rtol=1e-4)
    faded = read(POSITIONS, STEADY.replace(fading="rayleigh"), fades=400)
    assert faded.labels == ["ue", "near", "far"]
    np.testing.assert_allclose(np.mean(faded, axis=0), 10 ** (-loss_db / 10), rtol=0.2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rx_y", "rx_z", "rx_y"),
        ("-200", "(200)", "not a number"),
        ("100,10", "100,", "Line 3 lacks"),
        ("-201,0", ",", "must come first"),
        ("100,10", ",", "2 cellular UEs, not 1"),
        ("-201,0", "-201,0,5", "more cells"),
    ],
)
def test_faulty_positions(read, old, new, words):
    with pytest.raises(InputError, match=words):
        read(POSITIONS.replace(old, new), STEADY)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("drops", "drop", "Did you mean 'drops'"),
        ("pairs", "pair", "Did you mean 'pairs'"),
        ("[options]", "", r"under \[options\]"),
        ("pairs", "seed", "at the top"),
        ("= 5", '= "5"', "drops"),
        ("= 5", "= 5,0", "line 2"),
        ("[1, 2]", "[1, true]", "whole number"),
    ],
)
def test_study_files(tmp_path, old, new, words):
    text, path = "# é\ndrops = 5\n[options]\npairs = 7\n[vary]\nK = [1, 2]\n", tmp_path / "s.TOML"
    for encoding in "utf-8-sig", "utf-16", "cp1252":
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        study = jaxd2d.read_study(path)
        assert (study["drops"], study["scenario"].pairs, study["vary"]) == (
            5,
            7,
            {"channels": [1, 2]},
        )
    path.write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=words):
        jaxd2d.read_study(path)


def test_a_workspace_names_its_choice_and_is_refused_if_cut(tmp_path, capsys):
    path = tmp_path / "w.mat"
    scipy.io.savemat(path, {"near": GAINS, "pad": np.ones(500), "G": np.ones((4, 4, 3, 2))})
    jaxd2d.read_gains(path, CELL)
    assert re.search("Using 'near'.*not.*'G'", capsys.readouterr().err)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cut short"):
        jaxd2d.read_gains(path, CELL)


def test_a_sparse_logical_mask_is_not_gains(tmp_path):
    save_v73(tmp_path / "w.mat", G=GAINS)
    with h5py.File(tmp_path / "w.mat", "a") as file:
        file.create_group("A").attrs.update(MATLAB_sparse=4, MATLAB_class=np.bytes_("logical"))
        file["A"]["jc"] = np.zeros(5, np.uint64)
    assert np.array_equal(jaxd2d.read_gains(tmp_path / "w.mat", CELL)[0], GAINS)


def test_nothing_passes_silently_for_zero_db(tmp_path, capsys):
    is_kept = GAINS > 1e-13
    in_db = np.where(is_kept, 10 * np.log10(GAINS), 0)
    scipy.io.savemat(tmp_path / "s.mat", {"G": scipy.sparse.csc_array(in_db)})
    with pytest.raises(InputError, match="--missing zero"):
        jaxd2d.read_gains(tmp_path / "s.mat", CELL, unit="db")
    read = jaxd2d.read_gains(tmp_path / "s.mat", CELL, unit="db", missing="zero")
    np.testing.assert_allclose(read[0], GAINS * is_kept)
    for values, words in (in_db, "read as 0 dB"), (GAINS, "--unit linear"):
        jaxd2d.read_gains(values, CELL, unit="db")
        assert words in capsys.readouterr().err


def test_arrays_saved_in_a_row_are_refused(tmp_path):
    with (tmp_path / "g.npy").open("wb") as file:
        for drop in STACK:
            np.save(file, drop)
    with pytest.raises(InputError, match="several arrays"):
        jaxd2d.read_gains(tmp_path / "g.npy", CELL)
