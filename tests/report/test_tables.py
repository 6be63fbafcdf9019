import io
import re

import pytest
from rich.cells import cell_len

from jaxd2d.report.tables import Table, print_table

LABELS = [
    "graph",
    "hypergraph",
    "[red]a long label[/red]",
    ":smile:",
    "名前の長い割り当て",
    "no-d2d",
]
TITLES = ["5th-percentile rate of served links (bit/s/Hz)", "[bold]Mine[/bold] (bit/J/Hz)"]
NUMBERS = [[f"-{row}{column}.125 ± 0.011" for column in range(6)] for row in (1, 2)]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def printed(out, keys):
    rows = [[*[title] * keys, *numbers] for title, numbers in zip(TITLES, NUMBERS, strict=True)]
    print_table(Table([*["Mean"] * keys, *LABELS], rows, keys), out)
    return re.sub(r"\x1b\[\d*m", "", out.getvalue())


@pytest.mark.parametrize("keys", [0, 1, 2])
def test_a_file_gets_each_row_on_one_line(monkeypatch, keys):
    monkeypatch.setenv("COLUMNS", "30")
    header, _, *rows = printed(io.StringIO(), keys).strip().splitlines()
    assert re.split(r"  +", header)[keys:] == LABELS
    for row, title, numbers in zip(rows, TITLES, NUMBERS, strict=True):
        assert re.split(r"  +", row.strip()) == [title] * keys + numbers


@pytest.mark.parametrize("term", ["xterm", "dumb"])
@pytest.mark.parametrize(
    ("columns", "keys"), [(5, 1), (44, 1), (80, 1), (64, 2), (30, 0), (300, 1)]
)
def test_a_terminal_gets_whole_names_and_numbers(monkeypatch, term, columns, keys):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setenv("TERM", term)
    text = printed(Terminal(), keys)
    assert all(text.count(cell) == 1 for row in NUMBERS for cell in row)
    assert all(label in text for label in LABELS)
    assert not keys or set(" ".join(TITLES).split()) <= set(text.split())
    assert columns == 5 or max(map(cell_len, text.splitlines())) <= columns


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_columns_stay_aligned_where_letters_are_spelt_out(encoding):
    out = io.TextIOWrapper(io.BytesIO(), encoding)
    print_table(Table(["Under η", "β"], [["名前", "1 ± 2"], ["é", "3"]]), out)
    out.seek(0)
    lines = out.read().rstrip("\n").splitlines()
    assert lines[0].startswith("Under eta") and lines[0].endswith("\\u03b2")
    assert len(set(map(len, lines))) == 1
