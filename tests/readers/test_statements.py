"""What counts as a file's word about itself, and what is only a title."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import jaxd2d
from jaxd2d import InputError
from tests.readers.test_cases import IN_DB
from tests.readers.test_containers import PAIRS, POINTS, STILL
from tests.readers.test_readers import text_of

GAINS, ABC = 10 ** (IN_DB / 10), list("abc")
ROWS = [(tx, rx, IN_DB[rx, tx]) for rx in range(3) for tx in range(3)]
NODES = pd.DataFrame(-70.5 - np.arange(24.0).reshape(4, 6))


@pytest.fixture
def read(tmp_path):
    def run(source, scenario=PAIRS, links=None, **options):
        if isinstance(source, str):
            (tmp_path / "f").write_text(source, encoding="utf-8")
        elif isinstance(source, dict):
            scipy.io.savemat(tmp_path / "f", source, appendmat=False)
        if links:
            (tmp_path / "links").write_text(links)
            options["links"] = tmp_path / "links"
        source = tmp_path / "f" if isinstance(source, str | dict) else source
        return np.squeeze(jaxd2d.read_gains(source, scenario, **options))

    return run


def cornered(corner, values=IN_DB):
    return text_of(values, ";", ABC, [corner, *ABC])


def paths(header, rows=ROWS):
    return text_of(rows, header=header.split(","))


AS_IT_STANDS = [
    *map(cornered, ["Gains from run 3", "Source: ray tracer", "Tx power (dBm)", "n\\m"]),
    cornered("Tx (columns) / Rx (rows)"),
    cornered("Rx \\ Tx").replace(";", "\t"),
    text_of(IN_DB, header=["UE1 to eNB", "UE2 to UE3", "UE4 to UE5"]),
    *(
        f"{title}\n{text_of(IN_DB, ' ')}"
        for title in ("# rx x tx", "Gain Tx Rx", "From us to them")
    ),
    text_of(
        [[*row[::-1], name] for row, name in zip(IN_DB, ABC, strict=True)], header=[*"cba", "link"]
    ),
    pd.DataFrame(IN_DB, *[["UE 1", "UE 2", "UE 3"]] * 2).to_string(),
    paths("tx,rx,S21 (dB)"),
    "# tx rx gain\n" + "".join("{:.18e} {:.18e} {}\n".format(*row) for row in ROWS),
]
TURNED = [
    cornered("Rx→ Tx↓", IN_DB.T),
    "# rows: transmitters, columns: receivers\n" + text_of(IN_DB.T),
    text_of(IN_DB.T, labels=["CU1", "Tx1", "Tx2"], header=["", "eNB", "Rx1", "Rx2"]),
    pd.DataFrame(IN_DB.T, ABC, ABC).rename_axis(index="tx", columns="rx").to_string(),
    json.dumps({"dims": ["tx", "rx"], "gains": IN_DB.T.tolist(), "other": [[0, 1], [2]]}),
    json.dumps({"rows": "tx", "columns": "rx", "data": IN_DB.T.tolist()}),
    json.dumps(xr.Dataset({"g": (("tx_ant", "rx_ant"), IN_DB.T)}).to_dict()),
]


@pytest.mark.parametrize("text", AS_IT_STANDS + TURNED, ids=lambda text: text[:24])
def test_orientation(read, text):
    np.testing.assert_allclose(read(text, unit="db"), GAINS)


def test_an_attribute_names_the_axes(tmp_path):
    with h5py.File(tmp_path / "h", "w") as file:
        file.create_dataset("g", data=GAINS.T).attrs["dims"] = ["tx", "rx"]
    np.testing.assert_allclose(jaxd2d.read_gains(tmp_path / "h", PAIRS)[0], GAINS)


def test_units(read):
    in_mw = GAINS * 10**1.3
    rays = [(t, r, n, 10 ** (g / 20) * (2 - n), np.pi * n) for t, r, g in ROWS for n in (0, 1)]
    for text in (
        text_of(in_mw, labels=ABC, header=["", *(f"{name} (mW)" for name in ABC)]),
        json.dumps({"unit": "mW", "runs": [{"g": in_mw.tolist()}]}),
        paths("tx,rx,power,unit", [(t, r, in_mw[r, t], "mW") for t, r, _ in ROWS]),
        paths("tx,rx,pathloss", [(t, r, -g) for t, r, g in ROWS]),
        paths("tx,rx,|h|", [(t, r, 10 ** (g / 20)) for t, r, g in ROWS]),
        paths("tx,rx,path,amplitude,phase", rays),
    ):
        np.testing.assert_allclose(read(text), GAINS, 1e-4, err_msg=text)
    in_cm = text_of(100 * POINTS, header=[f"{e}_{c} (cm)" for e in ("tx", "rx") for c in "xy"])
    in_km = {"tx_km": POINTS[:, :2] / 1e3, "rx_km": POINTS[:, 2:] / 1e3, "dist": np.ones((4, 4))}
    np.testing.assert_allclose(read(in_cm, STILL), read(in_km, STILL), 1e-4)


def test_repeated_measurements_are_not_summed(read):
    twice = [(run, t, r, 1e-7, g - run) for run in (0, 1) for t, r, g in ROWS]
    np.testing.assert_allclose(read(paths("run,tx,rx,delay,gain_db", twice))[0], GAINS)
    with pytest.raises(InputError, match="repeats"):
        read(paths("trip,tx,rx,delay,gain_db", twice))
    with pytest.raises(InputError, match="each row's drop"):
        read(paths("trip,tx,rx,delay,gain_db", twice[1:]), axes="drop,rx,tx", missing="zero")


def test_nodes_without_names(read):
    expected = 10 ** (NODES.to_numpy()[np.ix_([0, 2], [1, 3])] / 10)
    for text in NODES.to_csv(), NODES.to_csv(index=False), NODES.to_csv(index=False, header=False):
        np.testing.assert_allclose(read(text, links="tx,rx\n1,0\n3,2\n", unit="db"), expected)
    names = ["eNB", "u1", "u2", "u3"]
    square = pd.DataFrame(NODES.to_numpy()[:, :4], names, names).mask(np.eye(4, dtype=bool))
    found = read(
        square.to_string(na_rep=""),
        links="tx,rx\nu1,eNB\nu3,u2\n",
        unit="db",
        scenario=PAIRS.replace(cellular=1),
    )
    np.testing.assert_allclose(found, expected)


def test_positions_that_also_name_their_nodes(read):
    header = ["tx_x", "tx_y", "rx_x", "rx_y"]
    named = [[f"t{i}", f"r{i}", "d2d", *row] for i, row in enumerate(POINTS)]
    found = read(text_of(named, header=["tx", "rx", "kind", *header]), STILL)
    assert np.array_equal(found, read(text_of(POINTS, header=header), STILL))


def test_workspaces(read):
    rays = np.empty((3, 3), object)
    for index in np.ndindex(3, 3):
        rays[index] = GAINS[index] * np.array([0.25, 0.75])
    np.testing.assert_allclose(read({"H": rays}, axes="rx,tx,path"), GAINS)
    np.testing.assert_allclose(read({"G": GAINS, "params": {"R": np.eye(2)}}), GAINS)
    stacked = pd.DataFrame(IN_DB).to_csv() * 2
    np.testing.assert_allclose(read(stacked, unit="db", drop_axis="first"), [GAINS] * 2)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (np.array([(0, *row) for row in ROWS]), "--columns"),
        (np.stack([POINTS[:3]] * 3), "look like positions"),
        (np.vstack([[[30, 40, 250, 250], [400, 90, 250, 250]], POINTS[2:]]), "look like positions"),
        ("tx_x,tx_y,rx_x,rx_y\n11.57,48.13,0,0\n11.58,48.14,11.581,48.141\n", "degrees"),
        (
            paths("tx,rx,gain_db", [("u1", "u1", -60), ("U1", "u2", -90), ("u2", "u2", -60)]),
            "one way",
        ),
    ],
)
def test_refusals(read, source, words):
    with pytest.raises(InputError, match=words):
        read(source)


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (np.stack([IN_DB, 0 * IN_DB], -1), {"unit": "db", "axes": "rx,tx,path"}, "read as 0 dB"),
        (np.where(np.eye(3), 1, GAINS), {}, "diagonal is 1"),
        ("8,50,52\n45,12,48\n58,49,15\n", {}, "path losses"),
        (
            np.where(np.tri(4), np.nan, 1e-9),
            {"links": "tx,rx\n1,0\n3,2\n", "missing": "zero"},
            "other way round",
        ),
    ],
)
def test_warnings(read, capsys, source, options, words):
    read(source, **options)
    assert words in capsys.readouterr().err
