"""Finds the header that makes a table one of positions, paths or links, rather than a matrix."""

import re

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.names import are_coordinates, are_paths, axis_named, coordinate_named
from jaxd2d.readers.text.numbers import number_in
from jaxd2d.readers.text.table import SPACES, Row, Table

_MOST_COLUMNS, _MOST_TITLE_ROWS = 64, 20


def _names(row: Row, width: int, delimiter: str) -> list[str]:
    """A header's cells. It may be a comment, be split otherwise than the numbers, or have units."""
    names = row.cells
    if len(names) != width and (delimiter == SPACES or len(names) == 1):
        text = re.sub(r"^[\s#%/!]*([^,;\t]*:)?", "", " ".join(names)).strip()  # as in "# columns:"
        cells = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", text) else r"\s+(?![\s(\[])", text)
        names = [cell.strip(" \"'") for cell in cells]
    if delimiter == SPACES and len(names) == width - 1:  # an index, as pandas prints one
        names = ["", *names]
    return names


def _could_name_a_node(cell: str) -> bool:
    value = number_in(cell)
    return value is None or value != value or (value.real >= 0 and value.real % 1 == 0)


def _is_header(names: list[str], body: list[Row], is_prose: bool) -> bool:
    """`is_prose` for a comment or a title, which may speak of tx and rx or x and y above gains."""
    if len(names) > _MOST_COLUMNS:
        return False
    if [row.cells[0] for row in body[: len(names) - 1]] == names[1:]:  # links called x and y
        return False
    width = max((len(row.cells) for row in body[:_MOST_TITLE_ROWS]), default=len(names))
    if is_prose and len(names) != width:
        placed = [each for each in map(coordinate_named, names) if each and each[0]]
        return width <= 8 and len(placed) > 2 and are_coordinates(names)
    ends = [i for i, name in enumerate(names) if axis_named(name) in ("rx", "tx")]
    nodes = (cell for row in body[:_MOST_TITLE_ROWS] for i in ends for cell in row.cells[i : i + 1])
    is_of_paths = are_paths(names) and (not is_prose or all(map(_could_name_a_node, nodes)))
    return is_of_paths or are_coordinates(names)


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
    tops = [(row, rows[i + 1 :]) for i, row in enumerate(rows[:_MOST_TITLE_ROWS])]
    tops += [(row, [x for x in rows if x.line > row.line]) for row in table.comments[::-1]]
    for top, body in tops:
        names = _names(top, width, table.delimiter)
        if _is_header(names, body, len(top.cells) == 1 or table.delimiter == SPACES):
            if format.columns and len(names) != len(format.columns):
                names = [""] * len(format.columns)
            return _columns(names, body, format.decimal).renamed(format.columns)
    if format.columns is None:
        return None
    first = next((i for i, row in enumerate(rows) if row.numbers()), 0)
    above = rows[first - 1].cells if first else []
    names = above if len(above) == len(format.columns) else list(format.columns)
    return _columns(names, rows[first:], format.decimal).renamed(format.columns)
