"""Tells a grid's numbers from what stands around them: titles, a header, labels and notes."""

import itertools
import re

from jaxd2d.errors import InputError
from jaxd2d.readers.labelled import Row
from jaxd2d.readers.load.text_files import SPACES
from jaxd2d.readers.numerals import count_numbers, count_words, is_text, number_in
from jaxd2d.readers.request import Reading
from jaxd2d.readers.vocabulary import end_of_rows, is_blank, link_key

_NOTES = re.compile(r"(?i)(note|comment|remark|description)s?")


def width_of(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def counts_up(cells: list[str]) -> bool:
    """Whether they count from 0 or from 1."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def with_labels_first(rows: list[Row]) -> list[Row]:
    """Moves a column further right to the front, if it names the links that the header names."""
    header, body = rows[0].cells, rows[1:]
    if len({len(row.cells) for row in rows}) > 1 or not body:
        return rows
    names = set(map(link_key, header))
    for column in (i for i, cell in enumerate(body[0].cells) if i and is_text(cell)):
        labels = {link_key(row.cells[column]) for row in body}
        if len(labels) == len(body) and labels <= names:
            kept = [
                i for i, name in enumerate(header) if i != column and not _NOTES.fullmatch(name)
            ]
            return [Row(row.line, [row.cells[i] for i in (column, *kept)]) for row in rows]
    return rows


def without_notes(rows: list[Row], reading: Reading) -> list[Row]:
    """Empties the columns on the right that are called notes, or hold words and no number."""
    data = [row for row in rows if count_numbers(row) > 1]
    called = [
        i for row in rows[:20] for i, c in enumerate(row.cells) if i > 1 and _NOTES.fullmatch(c)
    ]
    end = min(called, default=None)
    if end is None and data:

        def last_number(row: Row) -> int:
            cells = reversed(list(enumerate(row.cells)))
            return next(i for i, cell in cells if not (is_blank(cell) or is_text(cell)))

        end = max(map(last_number, data)) + 1
    if not any(is_text(cell) for row in (rows if called else data) for cell in row.cells[end:]):
        return rows
    reading.warn(f"the cells from number {end and end + 1} on are taken as notes, and ignored.")
    return [Row(row.line, row.cells[:end]) for row in rows if any(row.cells[:end])]


def body_of(rows: list[Row]) -> tuple[Row | None, list[Row], int]:
    """The row above the numbers, the rows of numbers, and their width."""

    def is_data(row: Row) -> bool:
        return count_numbers(row) > count_words(row) or (
            not count_words(row) and len(row.cells) > 1 and not is_text(row.cells[0])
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
    if header and first > 1 and width_of(header) == 1 and end_of_rows(header.cells[0]):
        names = rows[first - 2].cells  # pandas prints the index's name under the header
        header = Row(header.line, [header.cells[0], *names[1:]]) if names[1:] else header
    body = [row for row in rows[first : last + 1] if not (header and row.cells == header.cells)]
    return header, body, max(map(width_of, body))


def _are_ids(cells: list[str]) -> bool:
    are_whole = all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells)
    return are_whole and len(set(cells)) == len(cells)


def _once(cells: list[str]) -> list[str]:
    """The first matrix's cells, if those under it only repeat them."""
    once = list(dict.fromkeys(cells))
    return once if all(map(str.__eq__, cells, itertools.cycle(once))) else cells


def has_numbered_header(body: list[Row], width: int, is_stacked: bool, is_oblong: bool) -> bool:
    """Whether the top row names the columns by number, as pandas and spreadsheets do."""
    top, side = body[0].cells[:width], [row.cells[0] for row in body[1:width]]
    side = _once(side) if is_stacked and is_oblong else side
    is_corner = is_blank(top[0]) or is_text(top[0])
    if (
        is_oblong
        and body[1:]
        and (counts_up(top) or (is_corner and _are_ids(top[1:]) and _are_ids(side)))
    ):
        return True
    if width > 1 and (len(body) == width or (is_stacked and (len(body) - 1) % (width - 1) == 0)):
        inner = (cell for row in body[1:] for cell in row.cells[1:width])
        stand_out = _are_ids(top[1:]) and _are_ids(side) and not all(map(str.isdigit, inner))
        if (is_corner or number_in(top[0]) == 0) and stand_out:
            return True
        if is_corner and (top[1:] == side or counts_up(top[1:])):
            return True
    is_one_more = len(body) == width + 1 or (is_stacked and len(body) % width == 1)
    return is_one_more and counts_up(top)


def without_titles(body: list[Row], width: int) -> list[Row]:
    """Drops surplus rows on top that stop short, such as a spreadsheet's "Run,3,,"."""
    links = width - is_text(body[-1].cells[0])
    while len(body) > links > 0 and width_of(body[0]) < width:
        body = body[1:]
    return body


def label_columns(
    body: list[Row], width: int, delimiter: str, has_corner: bool, is_oblong: bool
) -> int:
    """How many cells on the left hold a row's label. `is_oblong` if it need not be square."""
    side = [row.cells[0] for row in body]
    if is_oblong and (has_corner or (len({*side}) > 1 and counts_up(_once(side)))):
        return 1
    texts = sum(map(is_text, side))
    if delimiter == SPACES and texts == len(body) < width:
        extra = width - len(body)  # a label such as UE 1 takes two cells
        if all(c.isdigit() or is_text(c) for row in body for c in row.cells[:extra]):
            return extra
    if width == len(body) + 1:
        return int(texts > 0 or has_corner or counts_up(side))
    ids = side[: width - 1]
    is_index = len(body) > width > 2 and _are_ids(ids) and side == ids * (len(body) // len(ids))
    return int(is_index or 2 * texts > len(body))
