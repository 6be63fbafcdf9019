"""Makes a table of a grid whose header names columns, and a matrix of any other.

A matrix is first told from what stands around it: titles, a header, labels and notes.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.readers.gain_units import GAIN_WORDS
from jaxd2d.readers.interpret.links import nodes_of
from jaxd2d.readers.interpret.positions import COORDINATES, LINKS_NEEDED, look_like_positions
from jaxd2d.readers.labelled import Row, labelled, padded_cells, rows_of, table_of
from jaxd2d.readers.load.text_files import SPACES
from jaxd2d.readers.numerals import (
    count_numbers,
    count_words,
    decimal_mark,
    is_text,
    number_in,
    values_of,
)
from jaxd2d.readers.request import AS_KEYWORDS, FlagError, Reading, as_keyword
from jaxd2d.readers.vocabulary import (
    OPPOSITE,
    are_coordinates,
    are_paths,
    axis_named,
    coordinate_named,
    end_of_labels,
    end_of_rows,
    ends_named,
    is_blank,
    link_key,
    unit_named,
    words,
)

_NOTES = re.compile(r"(?i)(note|comment|remark|description)s?")
_MOST_COLUMNS, _MOST_TITLES, _MOST_PATH_COLUMNS = 64, 20, 8


def _width_of(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _counts_up(cells: list[str]) -> bool:
    """Whether they count from 0 or from 1."""
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))


def _with_labels_first(rows: list[Row]) -> list[Row]:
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


def _without_notes(rows: list[Row], reading: Reading) -> list[Row]:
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


def _body_of(rows: list[Row]) -> tuple[Row | None, list[Row], int]:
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
    if header and first > 1 and _width_of(header) == 1 and end_of_rows(header.cells[0]):
        names = rows[first - 2].cells  # pandas prints the index's name under the header
        header = Row(header.line, [header.cells[0], *names[1:]]) if names[1:] else header
    body = [row for row in rows[first : last + 1] if not (header and row.cells == header.cells)]
    return header, body, max(map(_width_of, body))


def _are_ids(cells: list[str]) -> bool:
    are_whole = all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells)
    return are_whole and len(set(cells)) == len(cells)


def _once(cells: list[str]) -> list[str]:
    """The first matrix's cells, if those under it only repeat them."""
    once = list(dict.fromkeys(cells))
    return once if all(map(str.__eq__, cells, itertools.cycle(once))) else cells


def _has_numbered_header(body: list[Row], width: int, is_stacked: bool, is_oblong: bool) -> bool:
    """Whether the top row names the columns by number, as pandas and spreadsheets do."""
    top, side = body[0].cells[:width], [row.cells[0] for row in body[1:width]]
    side = _once(side) if is_stacked and is_oblong else side
    is_corner = is_blank(top[0]) or is_text(top[0])
    if (
        is_oblong
        and body[1:]
        and (_counts_up(top) or (is_corner and _are_ids(top[1:]) and _are_ids(side)))
    ):
        return True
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
    links = width - is_text(body[-1].cells[0])
    while len(body) > links > 0 and _width_of(body[0]) < width:
        body = body[1:]
    return body


def _label_columns(
    body: list[Row], width: int, delimiter: str, has_corner: bool, is_oblong: bool
) -> int:
    """How many cells on the left hold a row's label. `is_oblong` if it need not be square."""
    side = [row.cells[0] for row in body]
    if is_oblong and (has_corner or (len({*side}) > 1 and _counts_up(_once(side)))):
        return 1
    texts = sum(map(is_text, side))
    if delimiter == SPACES and texts == len(body) < width:
        extra = width - len(body)  # a label such as UE 1 takes two cells
        if all(c.isdigit() or is_text(c) for row in body for c in row.cells[:extra]):
            return extra
    if width == len(body) + 1:
        return int(texts > 0 or has_corner or _counts_up(side))
    ids = side[: width - 1]
    is_index = len(body) > width > 2 and _are_ids(ids) and side == ids * (len(body) // len(ids))
    return int(is_index or 2 * texts > len(body))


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
    width = max((len(row.cells) for row in body[:_MOST_TITLES]), default=len(names))
    if is_prose and len(names) != width:
        placed = [end for end, _ in filter(None, map(coordinate_named, names)) if end]
        return width <= 8 and len(placed) > 2 and are_coordinates(names)
    ends = [i for i, name in enumerate(names) if axis_named(name) in ("rx", "tx")]
    nodes = (cell for row in body[:_MOST_TITLES] for i in ends for cell in row.cells[i : i + 1])
    is_of_paths = are_paths(names) and (not is_prose or all(map(_could_name_a_node, nodes)))
    return is_of_paths or are_coordinates(names)


def _end_of(name: str) -> str | None:
    """Which end, or which coordinate of one, a column is said to hold."""
    said = "_".join(coordinate_named(name) or [axis_named(name) or ""])
    return said if said.startswith(("tx", "rx")) else None


def renamed(table: pd.DataFrame, names: Sequence[str] | None) -> pd.DataFrame:
    """The table under the names of --columns, unless those contradict the file's."""
    if names is None:
        return table
    if len(names) != table.shape[1]:
        raise FlagError(f"It has {table.shape[1]} columns, and --columns names {len(names)}.")
    with_units = []
    for old, new in zip(table.columns, names, strict=True):
        if _end_of(old) and _end_of(new) not in (None, _end_of(old)):
            raise FlagError(f"It calls a column {old!r}, and --columns contradicts that.")
        unit = None if unit_named(new) else unit_named(old)  # which still holds
        with_units.append(f"{new} {unit}" if unit else new)
    return table.set_axis(with_units, axis="columns")


def _table_under(names: list[str], body: list[Row], format: FileFormat) -> pd.DataFrame:
    body = [row for row in body if row.cells != names]
    if not body:
        raise InputError("It has a header and nothing under it.")
    for row in (row for row in body if any(row.cells[len(names) :])):
        raise InputError(f"Line {row.line} has more cells than the header, {names}.")
    cells = padded_cells(body, len(names), "")
    kept = [
        (name, column) for name, column in zip(names, cells.T, strict=True) if name or any(column)
    ]
    table = table_of(kept, [row.line for row in body])
    table.attrs["decimal"] = format.decimal
    return renamed(table, format.columns)


def table_in(grid: pd.DataFrame, format: FileFormat) -> pd.DataFrame | None:
    """A grid by its columns, if its header or --columns makes it no matrix."""
    rows, delimiter = rows_of(grid), grid.attrs["delimiter"]
    width = len(rows[-1].cells) if rows else 0
    for top in *rows[:_MOST_TITLES], *reversed(grid.attrs["comments"]):
        body, names = (
            rows[grid.index.searchsorted(top.line, "right") :],
            _names(top, width, delimiter),
        )
        if _is_header(names, body, len(top.cells) == 1 or delimiter == SPACES):
            if format.columns and len(names) != len(format.columns):
                names = [""] * len(format.columns)
            return _table_under(names, body, format)
    if format.columns is None:
        return None
    first = next((i for i, row in enumerate(rows) if count_numbers(row)), 0)
    above = rows[first - 1].cells if first else []
    names = above if len(above) == len(format.columns) else list(format.columns)
    return _table_under(names, rows[first:], format)


def _labels(
    header: Row | None, every: list[str], rows: int, columns: int
) -> tuple[list[str], list[str]]:
    above = header.cells[: _width_of(header)] if header else []
    if len(above) > columns + 1 and end_of_rows(" ".join(above[:-columns])):  # a corner in words
        above = above[-columns:]
    above = above[-columns:] if columns <= len(above) <= columns + 1 else []
    if any(re.fullmatch(r"\d+[.,]\d*[1-9]", cell) for cell in above):  # a title, not names
        above = []
    if every != every[:rows] * (len(every) // rows):
        raise InputError("Every drop must list the same links in the same order.")
    return every[:rows], above


def _unit_of_header(corner: str, labels: list[str]) -> str | None:
    """That of a corner such as "Path loss (dB)", or of every column."""
    unit, said = unit_named(corner), {*words(corner)}
    if (
        unit
        and (said == {unit} or said & GAIN_WORDS)
        and said.isdisjoint({"tx", "transmit", "noise"})
    ):
        return unit
    units = {unit_named(label) if label.endswith((")", "]")) else None for label in labels}
    return units.pop() if len(units) == 1 else None


@np.errstate(invalid="ignore")
def _check_not_paths(values: np.ndarray, labels: list[str], skipped: int, line: int) -> None:
    """Refuses a table without a header whose rows each hold two nodes' numbers and their gain."""
    tags = np.array(labels)
    if skipped == 1 and len({*labels}) < len(labels) and all(map(str.isdecimal, labels)):
        values, skipped = np.column_stack([tags.astype(float), values]), 0  # nodes, not labels
    is_tagged = skipped and 2 * (tags == tags[0]).sum() > len(tags)  # as "gain" over "noise"
    rows = (values[tags == tags[0]] if is_tagged else values).real
    are_nodes = ((rows % 1 == 0) & (rows >= 0)).all(axis=0)
    if not (2 < len(are_nodes) <= _MOST_PATH_COLUMNS and are_nodes[:2].all()):
        return
    # Each node is in several rows, where a matrix of whole numbers would have more variety.
    ends = [rows[:, :2]] if are_nodes.all() else [rows[:, 0], rows[:, 1]]
    if rows[:, :2].any() and all(len(np.unique(nodes)) <= len(rows) // 2 for nodes in ends):
        has_drop = len(are_nodes) == 4 and are_nodes[2]
        names = ["drop", "tx", "rx", "gain"] if has_drop else ["tx", "rx", "gain"]
        columns = ",".join([""] * skipped + names + [""] * (len(are_nodes) - len(names)))
        why = (
            f"It has {len(values)} rows of {len(are_nodes)} numbers, from line {line}. If it has "
            f"a row for each path, name its columns, as with --columns {columns} (an empty name "
            "skips one). If it is a matrix between nodes, pass --axes rx,tx with --links FILE."
        )
        raise FlagError(
            f"{why} {LINKS_NEEDED}" if len(are_nodes) > 3 else why, as_keyword(columns=columns)
        )


def _why_not_square(values: np.ndarray, line: int) -> InputError:
    """Advises on what the numbers could be, and on nothing that they could not."""
    rows, links = values.shape
    why = f"It has {rows} rows of {links} numbers, from line {line}."
    if links > 1 and rows % links == 0 and _own_gains_stand_out(values.reshape(-1, links, links)):
        fix = "If these are several drops, one under another, pass --drop-axis first."
        return FlagError(f"{why} {fix}", as_keyword(drop_axis="first"))
    why += " Gains need a row and a column for each link; between nodes, they need --links FILE."
    if links == 4 and look_like_positions(values):
        columns = ",".join(COORDINATES)
        return FlagError(
            f"{why} For positions, pass --columns {columns}.", as_keyword(columns=columns)
        )
    return FlagError(f"{why} {LINKS_NEEDED}" if links > 1 else why)


def _own_gains_stand_out(drops: np.ndarray) -> bool:
    size = np.abs(drops)
    own = np.diagonal(size, axis1=1, axis2=2)[:, :, None]
    above, below = (own > size).sum(), (own < size).sum()
    return bool(max(above, below) > 2.5 * min(above, below))


def _rows_of_each(
    body: list[Row],
    labels: list[str],
    columns: int,
    nodes: dict[str, list[str]],
    end: str,
    reading: Reading,
) -> int:
    """The height of matrices between nodes, one under another, whose rows are the links' `end`."""
    if labels and not _counts_up(labels):  # a running index says nothing
        return len({*labels})
    gaps = np.diff([row.line for row in body])
    starts = (np.flatnonzero(gaps > gaps.min(initial=body[-1].line)) + 1).tolist()
    if starts and [*starts, len(body)] == list(range(starts[0], len(body) + 1, starts[0])):
        return int(starts[0])
    if {*nodes["rx"]}.isdisjoint(nodes["tx"]) and len(body) % columns == 0:
        return columns  # one set of nodes
    used = sorted({*nodes[end]}, key=lambda node: (len(node), node))
    fix = "Put an empty line between the matrices, or label their rows."
    if len(body) % len(used) or not _counts_up(used):
        raise InputError(f"It does not say how many of its {len(body)} rows make a matrix. {fix}")
    doubt = f"each matrix is taken to have {len(used)} row(s), one for each {end} in --links."
    reading.warn(f"{doubt} {fix}", AS_KEYWORDS)
    return len(used)


def _parts(
    rows: list[Row], delimiter: str, is_stacked: bool, is_oblong: bool, reading: Reading
) -> tuple[Row | None, str, list[Row], slice]:
    """A matrix's header, its corner, its rows, and which of their cells hold the numbers."""
    if not any(map(count_numbers, rows)):
        raise InputError("It holds no numbers.")
    for row in (row for row in rows if row.cells[-1].endswith("*") and row.cells[0][:1].isdigit()):
        raise InputError(
            f"Line {row.line} is a scale factor, as MATLAB displays one. Use writematrix."
        )
    rows = _without_notes(_with_labels_first(rows), reading)
    header, body, width = _body_of(rows)
    if not is_stacked and not is_oblong:
        body = _without_titles(body, width)
    if width > MAX_LINKS + 2 and not is_oblong:
        raise InputError(f"It has {width:,} columns; the limit is {MAX_LINKS} links.")
    if _counts_up(top := body[0].cells[:width]) or (is_blank(top[0]) and _counts_up(top[1:])):
        body = [body[0], *(row for row in body if row.cells != body[0].cells)]  # above each drop
    if is_numbered := _has_numbered_header(body, width, is_stacked, is_oblong):
        header, body = body[0], body[1:]
    if header is not None and (is_oblong or 0 <= _width_of(header) - len(body) <= 1):
        # The last columns may be blank throughout.
        width = max(width, min(_width_of(header), *(len(row.cells) for row in body)))
    is_full = header is not None and _width_of(header) == width
    corner = " ".join(header.cells[: max(_width_of(header) - width + 1, 0)]) if header else ""
    has_corner = is_full and bool(is_numbered or not corner or end_of_rows(corner))
    if is_oblong and header and _counts_up(header.cells[:width]):
        has_corner = False  # its first number is a column's
    skipped = _label_columns(body, width, delimiter, has_corner, is_oblong)
    if width == skipped:
        raise InputError("It holds no numbers beside its labels.")
    for row in (row for row in body if len(row.cells) < width):
        raise InputError(f"Line {row.line} has {len(row.cells)} cells, and others have {width}.")
    return header, corner if skipped else "", body, slice(skipped, width)


def matrix_in(
    grid: pd.DataFrame,
    format: FileFormat,
    reading: Reading,
    is_oblong: bool,
    nodes: pd.DataFrame | None = None,
) -> xr.DataArray:
    """One matrix or, if `format` says so, several one under another.

    `is_oblong` if the matrix need not be square. `nodes` is the table of links, if there is one.
    """
    rows, delimiter = rows_of(grid), grid.attrs["delimiter"]
    is_stacked = format.drop_axis == "first" or {*(format.axes or ())[1:]} == {"rx", "tx"}
    header, corner, body, span = _parts(rows, delimiter, is_stacked, is_oblong, reading)
    skipped, links = span.start, span.stop - span.start

    def place(entry: tuple[int, ...]) -> str:
        row = entry[-2] + (entry[0] * values.shape[1] if len(entry) == 3 else 0)
        return f"line {body[row].line}, cell {skipped + entry[-1] + 1}"

    cells = [cell for row in body for cell in row.cells[span]]
    numbered = ((body[i // links].line, cell) for i, cell in enumerate(cells))
    mark = decimal_mark(numbered if "," in "".join(cells) else (), format.decimal)
    values, unit = values_of(cells, mark, lambda i: place(divmod(i, links)).capitalize())
    values = values.reshape(-1, links)
    labels = [" ".join(row.cells[:skipped]) for row in body] if skipped else []
    if len(body) % links if is_stacked else len(body) != links:
        if not (is_oblong and (format.axes or header)):
            _check_not_paths(values, labels, skipped, body[0].line)
        if not is_oblong:
            raise _why_not_square(values, body[0].line)

    above_all = [row for row in (*grid.attrs["comments"], *rows) if row.line < body[0].line]
    texts = [" ".join(row.cells) for row in above_all[-_MOST_TITLES:]]
    height = links if is_stacked else len(body)
    said = [corner, *(text for text in texts if len(ends_named(text)) == 2)]
    end = next(filter(None, map(end_of_rows, said)), None)
    if is_stacked and nodes is not None:
        given = format.axes[1] if format.axes else "tx" if format.layout == "tx-rx" else "rx"
        height = _rows_of_each(body, labels, links, nodes_of(nodes), end or given, reading)
    beside, above = _labels(header, labels, height, links)
    if header is None and texts:
        names = re.split(r"[,;\s]+", texts[-1].lstrip("#% "))
        above = names if len(names) == links and end_of_labels(names, None) else []
    values = values.reshape(-1, height, links) if is_stacked else values
    down, across = values.ndim - 2, values.ndim - 1
    return labelled(
        values,
        {down: end, across: OPPOSITE[end]} if end else {},
        {axis: labels for axis, labels in ((down, beside), (across, above)) if labels},
        unit=unit or _unit_of_header(corner, above),
        quantity=corner,
        place=place,
    )
