"""Finds a matrix among a table's title, header, labels and notes."""

import re
from collections.abc import Callable

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.readers.labelled import Labelled
from jaxd2d.readers.names import end_of_labels, end_of_rows
from jaxd2d.readers.text.numbers import decimal_mark, is_blank, number_in, values_of
from jaxd2d.readers.text.table import SPACES, Row, Table
from jaxd2d.readers.units import unit_named

_NOTES = re.compile(r"(?i)(note|comment|remark|description)s?")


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


def _without_notes(rows: list[Row], remark: Callable[[str], None]) -> list[Row]:
    """Empties the columns on the right that are called notes, or hold words and no number."""
    data = [row for row in rows if row.numbers() > 1]
    called = [
        i for row in rows[:20] for i, c in enumerate(row.cells) if i > 1 and _NOTES.fullmatch(c)
    ]
    end = min(called, default=None)
    if end is None and data:

        def last_number(row: Row) -> int:
            cells = reversed(list(enumerate(row.cells)))
            return next(i for i, cell in cells if not (is_blank(cell) or _is_text(cell)))

        end = max(map(last_number, data)) + 1
    if not any(_is_text(cell) for row in (rows if called else data) for cell in row.cells[end:]):
        return rows
    remark(f"the cells from number {end and end + 1} on are taken as notes, and ignored.")
    return [Row(row.line, row.cells[:end]) for row in rows if any(row.cells[:end])]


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
    first, last = data[0], max(i for i, row in enumerate(rows) if is_data(row))

    # Rows with a label and only blanks belong to it if the header has their label too.
    def is_bare(row: Row) -> bool:
        return len(row.cells) > 1 and all(map(is_blank, row.cells[1:]))

    top = next((i for i in range(first - 1, -1, -1) if not is_bare(rows[i])), None)
    names = rows[top].cells if top is not None else []
    while first and is_bare(rows[first - 1]) and rows[first - 1].cells[0] in names:
        first -= 1
    while last + 1 < len(rows) and is_bare(rows[last + 1]) and rows[last + 1].cells[0] in names:
        last += 1
    header = rows[first - 1] if first else None
    body = [row for row in rows[first : last + 1] if not (header and row.cells == header.cells)]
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


def _labels(
    header: Row | None, body: list[Row], skipped: int, rows: int, columns: int
) -> tuple[list[str], list[str]]:
    above = header.cells[: _width(header)] if header else []
    if len(above) > columns + 1 and end_of_rows(" ".join(above[:-columns])):  # a corner in words
        above = above[-columns:]
    above = above[-columns:] if columns <= len(above) <= columns + 1 else []
    if any(re.fullmatch(r"\d+[.,]\d*[1-9]", cell) for cell in above):  # a title, not names
        above = []
    every = [" ".join(row.cells[:skipped]) for row in body] if skipped else []
    if every != every[:rows] * (len(body) // rows):
        raise InputError("Every drop must list the same links in the same order.")
    return every[:rows], above


def _why_not_square(values: np.ndarray, line: int) -> InputError:
    """Advises on what the numbers could be, and on nothing that they could not."""
    rows, links = values.shape
    ends = values.real[:, :2]
    fix = "Gains need a row and a column for each link; between nodes, they need --links FILE."
    if (
        links > 2
        and (ends % 1 == 0).all()
        and ends.min() >= 0
        and len(np.unique(ends)) <= rows // 2
    ):
        fix = "If it has a row for each path, name its columns, as with --columns tx,rx,gain."
    elif links > 1 and rows % links == 0 and _own_gains_stand_out(values.reshape(-1, links, links)):
        fix = "If these are several drops, one under another, pass --drop-axis first."
    elif links == 4:
        fix += " Positions need a header, such as tx_x,tx_y,rx_x,rx_y."
    return InputError(f"It has {rows} rows of {links} numbers, from line {line}. {fix}")


def _own_gains_stand_out(drops: np.ndarray) -> bool:
    size = np.abs(drops)
    own = np.diagonal(size, axis1=1, axis2=2)[:, :, None]
    above, below = (own > size).sum(), (own < size).sum()
    return bool(max(above, below) > 2.5 * min(above, below))


def read_matrix(table: Table, format: FileFormat, remark: Callable[[str], None]) -> Labelled:
    """One matrix or, if the options say so, several one under another."""
    if not any(row.numbers() for row in table.rows):
        raise InputError("It holds no numbers.")
    for row in (r for r in table.rows if r.cells[-1].endswith("*") and r.cells[0][:1].isdigit()):
        raise InputError(
            f"Line {row.line} is a scale factor, as MATLAB displays one. Use writematrix."
        )
    header, body, width = _body(_without_notes(table.rows, remark))
    stacks = len(format.axes or ()) == 3 and {*format.axes[1:]} == {"rx", "tx"}  # type: ignore[index]
    if not (is_stacked := format.drop_axis == "first" or stacks) and not format.links:
        body = _without_titles(body, width)
    if width > MAX_LINKS + 2 and not format.links:
        raise InputError(f"It has {width:,} columns; the limit is {MAX_LINKS} links.")
    if is_numbered := _has_numbered_header(body, width, is_stacked):
        header, body = body[0], body[1:]
    if header is not None and (format.links or 0 <= _width(header) - len(body) <= 1):
        # The last columns may be blank throughout.
        width = max(width, min(_width(header), *(len(row.cells) for row in body)))
    is_full = header is not None and _width(header) == width
    corner = " ".join(header.cells[: max(_width(header) - width + 1, 0)]) if header else ""
    has_corner = is_full and bool(is_numbered or not corner or end_of_rows(corner))
    skipped = _label_columns(body, width, table.delimiter, has_corner)
    if not (links := width - skipped):
        raise InputError("It holds no numbers beside its labels.")
    for row in (row for row in body if len(row.cells) < width):
        raise InputError(f"Line {row.line} has {len(row.cells)} cells, and others have {width}.")

    def place(entry: tuple[int, ...]) -> str:
        row = entry[-2] + (entry[0] * links if len(entry) == 3 else 0)
        return f"line {body[row].line}, cell {skipped + entry[-1] + 1}"

    cells = [cell for row in body for cell in row.cells[skipped:width]]
    numbered = ((body[i // links].line, cell) for i, cell in enumerate(cells))
    mark = (
        decimal_mark(numbered, format.decimal)
        if "," in "".join(cells) or format.decimal != "auto"
        else "point"
    )
    values, unit = values_of(cells, mark, lambda i: place(divmod(i, links)).capitalize())
    values = values.reshape(-1, links)
    if is_stacked and len(body) % links == 0:
        values = values.reshape(-1, links, links)
    elif len(body) != links and not format.links:
        raise _why_not_square(values, body[0].line)

    beside, above = _labels(header, body, skipped, *values.shape[-2:])
    if header is None and table.comments and end_of_labels(table.comments[-1].cells, None):
        above = table.comments[-1].cells if len(table.comments[-1].cells) == links else []
    corner, rows = corner if skipped else "", values.ndim - 2
    end = end_of_rows(corner)
    return Labelled(
        values,
        {rows: end, rows + 1: "rx" if end == "tx" else "tx"} if end else {},
        {axis: labels for axis, labels in ((rows, beside), (rows + 1, above)) if labels},
        unit or unit_named(corner),
        corner,
        place,
    )
