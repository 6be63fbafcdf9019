"""Finds a square matrix among a table's title, header and labels."""

import re
from typing import NamedTuple

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.files.numbers import decimal_mark, is_blank, number_in
from jaxd2d.files.table import SPACES, Row, value_at
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_LINKS


class TextMatrix(NamedTuple):
    """Values `[drop, row, column]`, and where they stood."""

    values: np.ndarray
    labels: list[str] | None
    lines: list[int]
    first_column: int

    def place(self, drop: int, row: int, column: int) -> str:
        """Where a value is in the file."""
        line = self.lines[drop * self.values.shape[1] + row]
        return f"line {line}, cell {self.first_column + column + 1}"


def _width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _is_text(cell: str) -> bool:
    return (
        number_in(cell) is None
        and number_in(cell, "point") is None
        and number_in(cell, "comma") is None
    )


def _body(rows: list[Row]) -> tuple[Row | None, list[Row], int]:
    """The row above the numbers, the rows of numbers, and their width."""

    def is_data(row: Row) -> bool:
        return row.numbers() > row.words() or (
            not row.words() and len(row.cells) > 1 and not _is_text(row.cells[0])
        )

    widest = max((len(row.cells) for row in rows if is_data(row)), default=0)
    # A short row on top, such as a title with a number in it, is no row of the matrix.
    data = [i for i, row in enumerate(rows) if is_data(row) and (2 * len(row.cells) > widest)]
    if not data:
        raise InputError("It holds no row of numbers.")
    header = rows[data[0] - 1] if data[0] else None
    last = max(i for i, row in enumerate(rows) if is_data(row))
    body = [row for row in rows[data[0] : last + 1] if not (header and row.cells == header.cells)]
    return header, body, max(map(_width, body))


def _are_ids(cells: list[str]) -> bool:
    return all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells) and len(set(cells)) == len(
        cells
    )


def _has_numbered_header(body: list[Row], width: int, is_stacked: bool) -> bool:
    """Whether the top row names the columns by number, as pandas and spreadsheets do."""
    top, side = body[0].cells[:width], [row.cells[0] for row in body[1:width]]
    is_corner = is_blank(top[0]) or _is_text(top[0])
    if width > 1 and (len(body) == width or (is_stacked and (len(body) - 1) % (width - 1) == 0)):
        inner = (cell for row in body[1:] for cell in row.cells[1:width])
        stand_out = _are_ids(top[1:]) and _are_ids(side) and not all(map(str.isdigit, inner))
        if (is_corner or number_in(top[0]) == 0) and stand_out:
            return True
        if is_corner and (top[1:] == side or _counts_up(top[1:])):
            return True
    is_one_more = len(body) == width + 1 or (is_stacked and len(body) % width == 1)
    return is_one_more and _counts_up(top)


def _without_titles(body: list[Row], width: int) -> list[Row]:
    """Drops surplus rows on top that stop short, such as a spreadsheet's "Run,3,,"."""
    links = width - _is_text(body[-1].cells[0])
    while len(body) > links > 0 and _width(body[0]) < width:
        body = body[1:]
    return body


def _label_columns(body: list[Row], width: int, delimiter: str, has_corner: bool) -> int:
    side = [row.cells[0] for row in body]
    texts = sum(map(_is_text, side))
    if delimiter == SPACES and texts == len(body) < width:
        extra = width - len(body)  # a label such as UE 1 takes two cells
        if all(c.isdigit() or _is_text(c) for row in body for c in row.cells[:extra]):
            return extra
    if width == len(body) + 1:
        return int(texts > 0 or has_corner or _counts_up(side))
    ids = side[: width - 1]
    is_index = len(body) > width > 2 and _are_ids(ids) and side == ids * (len(body) // len(ids))
    return int(is_index or 2 * texts > len(body))


def _labels(header: Row | None, body: list[Row], skipped: int, links: int) -> list[str] | None:
    above = header.cells[: _width(header)] if header else []
    above = above[-links:] if links <= len(above) <= links + 1 else []
    if any(re.fullmatch(r"\d+[.,]\d*[1-9]", cell) for cell in above):  # a title, not names
        above = []
    every = [" ".join(row.cells[:skipped]) for row in body] if skipped else []
    beside = every[:links]
    if every != beside * (len(body) // links):
        raise InputError("Every drop must list the same links in the same order.")
    numbers = ([re.sub(r"\D", "", name) for name in names] for names in (above, beside))
    for columns, rows in (above, beside), tuple(numbers):  # tx2 goes with rx2
        if columns != rows and sorted(columns) == sorted(rows):
            raise InputError(
                "Its rows and columns name the links in different orders. Make them agree."
            )
    return beside or above or None


def read_matrix(rows: list[Row], delimiter: str, format: FileFormat) -> TextMatrix:
    """One matrix or, if the drop axis is given as first, several one under another."""
    for row in (row for row in rows if row.cells[-1].endswith("*") and row.cells[0][:1].isdigit()):
        raise InputError(
            f"Line {row.line} is a scale factor, as MATLAB displays one. Use writematrix."
        )
    header, body, width = _body(rows)
    if not (is_stacked := format.drop_axis == "first"):
        body = _without_titles(body, width)
    if width > MAX_LINKS + 2:
        raise InputError(f"It has {width:,} columns; the limit is {MAX_LINKS} links.")
    if is_numbered := _has_numbered_header(body, width, is_stacked):
        header, body = body[0], body[1:]
    has_corner = (
        header is not None and (is_numbered or not header.cells[0]) and _width(header) == width
    )
    skipped = _label_columns(body, width, delimiter, has_corner)
    links = width - skipped
    for row in body:
        if len(row.cells) < width:
            raise InputError(
                f"Line {row.line} has {len(row.cells)} cells, and others have {width}."
            )
    cells = ((row.line, cell) for row in body for cell in row.cells[skipped:width])
    decimal = decimal_mark(cells, format.decimal)
    values = [np.array([value_at(row, c, decimal) for c in range(skipped, width)]) for row in body]
    could_stack = links > 0 and len(body) % links == 0
    if len(body) != links and not (could_stack and is_stacked):
        fix = (
            "If these are several drops, one under another, pass --drop-axis first."
            if could_stack
            else "Gains need a row and a column for each link; positions need a header."
        )
        raise InputError(
            f"It has {len(body)} rows of {links} numbers, from line {body[0].line}. {fix}"
        )
    return TextMatrix(
        np.stack(values).reshape(-1, links, links),
        _labels(header, body, skipped, links),
        [row.line for row in body],
        skipped,
    )
