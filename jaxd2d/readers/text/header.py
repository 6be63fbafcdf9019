"""Finds the header that makes a table one of positions, paths or links, rather than a matrix."""

import re

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.names import are_coordinates, are_paths, coordinate_named
from jaxd2d.readers.text.table import SPACES, Row, Table

_MOST_COLUMNS, _MOST_TITLE_ROWS = 64, 20


def _names(row: Row, width: int, delimiter: str) -> list[str]:
    """A header's cells. It may be split otherwise than the numbers, and units may stand apart."""
    names = row.cells
    if len(names) != width and (delimiter == SPACES or len(names) == 1):
        text = " ".join(names).lstrip("#%/! ")
        names = re.split(r"\s*[,;]\s*" if re.search("[,;]", text) else r"\s+(?![\s(\[])", text)
    if delimiter == SPACES and len(names) == width - 1:  # an index, as pandas prints one
        names = ["", *names]
    return names


def _is_header(names: list[str], body: list[Row], is_comment: bool) -> bool:
    if len(names) > _MOST_COLUMNS:
        return False
    if [row.cells[0] for row in body[: len(names) - 1]] == names[1:]:  # links called x and y
        return False
    # Prose may speak of tx and rx, or of x and y, above gains.
    if is_comment and body and len(names) != len(body[-1].cells):
        placed = [each for each in map(coordinate_named, names) if each and each[0]]
        return len(body[-1].cells) <= 8 and len(placed) > 2 and are_coordinates(names)
    return are_paths(names) or are_coordinates(names)


def _columns(names: list[str], body: list[Row], decimal: str) -> Columns:
    body = [row for row in body if row.cells != names]
    if not body:
        raise InputError("It has a header and nothing under it.")
    for row in (row for row in body if any(row.cells[len(names) :])):
        raise InputError(f"Line {row.line} has more cells than the header, {names}.")
    cells = [
        [row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(names))
    ]
    kept = [i for i, name in enumerate(names) if name or any(cells[i])]
    lines = [row.line for row in body]
    return Columns([names[i] for i in kept], [cells[i] for i in kept], lines, decimal)


def named_columns(table: Table, format: FileFormat) -> Columns | None:
    """The table by its columns, if its header or --columns makes it no matrix."""
    rows, width = table.rows, len(table.rows[-1].cells) if table.rows else 0
    tops = [(row, rows[i + 1 :], False) for i, row in enumerate(rows[:_MOST_TITLE_ROWS])]
    tops += [(row, [x for x in rows if x.line > row.line], True) for row in table.comments[::-1]]
    for top, body, is_comment in tops:
        names = _names(top, width, table.delimiter)
        if _is_header(names, body, is_comment):
            if format.columns and len(names) != len(format.columns):
                names = [""] * len(format.columns)
            return _columns(names, body, format.decimal).renamed(format.columns)
    if format.columns is None:
        return None
    first = next((i for i, row in enumerate(rows) if row.numbers()), 0)
    above = rows[first - 1].cells if first else []
    names = above if len(above) == len(format.columns) else list(format.columns)
    return _columns(names, rows[first:], format.decimal).renamed(format.columns)
