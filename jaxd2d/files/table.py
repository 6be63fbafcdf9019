"""Splits delimited text into rows of cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxd2d.errors import InputError
from jaxd2d.files.numbers import is_blank, number_in

SPACES = " "
_DELIMITERS = "\t", ";", ",", "|", SPACES
_COMMENT = re.compile(r"\s*[#%](\s|$|[#%])|\"?sep=.\"?$")
_SAMPLED_ROWS, _SAMPLED_CELLS = 12, 64


class Row(NamedTuple):
    """A row that is not empty, and the line it ends on."""

    line: int
    cells: list[str]

    def numbers(self) -> int:
        """How many of its first cells hold a number."""
        return sum(
            not is_blank(c) and number_in(c) is not None for c in self.cells[:_SAMPLED_CELLS]
        )

    def words(self) -> int:
        """How many of its first cells, other than a label's place, hold text."""
        return sum(number_in(cell) is None for cell in self.cells[1:_SAMPLED_CELLS])


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        lines = [" ".join(line.split()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(reader.line_num, cells)


def _fit(lines: list[str], delimiter: str) -> int:
    """How much the lines look like numbers when split there."""
    try:
        return sum(row.numbers() - row.words() for row in _rows(lines, delimiter))
    except csv.Error:
        return -(10**9)


def split_table(text: str) -> tuple[list[Row], str]:
    """The rows, without comments, empty rows or empty outer columns, and their delimiter."""
    lines = ["\n" if _COMMENT.match(line) else line + "\n" for line in text.split("\n")]
    sample = [line[:4096] for line in lines if re.search(r"\d", line)][-_SAMPLED_ROWS:]
    fits = {each: _fit(sample, each) for each in _DELIMITERS}
    if fits["\t"] > 0:  # spaces split at tabs too, and would take the 2 of a label "UE 2" as data
        fits[SPACES] -= 2 * len(sample)
    delimiter = max(fits, key=fits.__getitem__)
    try:
        rows = list(_rows(lines, delimiter))
    except csv.Error as error:
        raise InputError(f"It cannot be split into cells: {error}. Check its quotes.") from None
    if not any(row.numbers() for row in rows):
        raise InputError("It holds no numbers.")
    filled = [[i for i, cell in enumerate(row.cells) if cell] for row in rows if row.numbers()]
    first = min(columns[0] for columns in filled)
    return [Row(row.line, row.cells[first:]) for row in rows if any(row.cells[first:])], delimiter


def value_at(row: Row, column: int, decimal: str) -> complex:
    """A cell that must be a number or blank."""
    cell = row.cells[column] if column < len(row.cells) else ""
    if (value := number_in(cell, decimal)) is None:
        raise InputError(f"Line {row.line}, cell {column + 1}: {cell[:40]!r} is not a number.")
    return value
