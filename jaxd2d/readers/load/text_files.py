"""Splits delimited or aligned text, and the sheets of a workbook, into grids of cells."""

import bisect
import csv
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_CELLS, MAX_TEXT_BYTES
from jaxd2d.plugins.libraries import check_installed
from jaxd2d.readers.labelled import Row, Variables, as_label, grid_of, unreadable
from jaxd2d.readers.numerals import UNIT, count_numbers, count_words, is_text
from jaxd2d.readers.vocabulary import are_paths, are_table_columns, unit_named, units_in

SPACES = " "
_DELIMITERS = "\t", ";", ",", "|", SPACES
_COMMENT = re.compile(r"```|\s*[#%](\s|$|[#%])|\"?sep=.\"?$")
_RULE = re.compile(r"(?=.*[-=─]{3})[-=+|:─┼\s]*$")
_ENDING_REMARK = re.compile(r"\s+#\s[^\",;\t]*$")
_SPACED_UNIT = re.compile(rf"(?<=\d) (?={UNIT}(?:\s|$))")
_SAMPLED_ROWS, _MOST_COMMENTS = 12, 20


def _spaced(line: str) -> str:
    """With only spaces between cells and none before a unit, and every character in its place."""
    return _SPACED_UNIT.sub("\u200b", line.expandtabs().replace("|", " "))


def _with_whole_labels(line: str) -> str:
    """A header such as "UE 1  UE 2" with each label in quotes."""
    is_header = len(line) < 2**15 and re.fullmatch(r"\s*[^\W\d]+ \d+(\s+[^\W\d]+ \d+)+\s*", line)
    return re.sub(r"\S+ \d+", r'"\g<0>"', line) if is_header else line


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        lines = [" ".join(_spaced(_with_whole_labels(line)).split()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(reader.line_num, cells)


def _in_columns(data: list[Row], lines: list[str]) -> dict[int, Row] | None:
    """Rows with their blanks put in, by line, if each cell stands clearly in one column."""
    texts = {row.line: _spaced(lines[row.line - 1]).rstrip() for row in data}
    if not any("  " in text for text in texts.values()) or '"' in "".join(texts.values()):
        return None
    spans = {line: [m.span() for m in re.finditer(r"\S+", text)] for line, text in texts.items()}
    every, starts, reach = sorted({*itertools.chain(*spans.values())}), [], -1
    for start, end in every:
        if start > reach:
            starts.append(start)
        reach = max(reach, end)
    # Rows of one length need no blanks, however they wander, unless their cells are flush.
    by_column = itertools.groupby(every, lambda span: bisect.bisect(starts, span[0]))
    edges = (zip(*column, strict=True) for _, column in by_column)
    is_flush = all(1 in (len({*lefts}), len({*rights})) for lefts, rights in edges)
    if len({len(row.cells) for row in data}) == 1 and not is_flush:
        return None
    filled = {}
    for row in data:
        columns = [bisect.bisect(starts, start) - 1 for start, _ in spans[row.line]]
        if len(set(columns)) != len(row.cells):
            return None
        cells = dict(zip(columns, row.cells, strict=True))
        filled[row.line] = Row(row.line, [cells.get(i, "") for i in range(len(starts))])
    return filled


def _aligned(rows: list[Row], lines: list[str]) -> list[Row]:
    """Puts in the blanks of a fixed-width table. Short rows on top that do not fit are titles."""
    data = [row for row in rows if count_numbers(row) > count_words(row)]
    widest = max((len(row.cells) for row in data), default=0)
    for first, top in enumerate(data[:_SAMPLED_ROWS]):
        if filled := _in_columns(data[first:], lines):
            return [filled.get(row.line, row) for row in rows]
        if len(top.cells) == widest:
            break
    return rows


def _fit(lines: list[str], delimiter: str) -> int:
    """How much the lines look like numbers when split there."""
    try:
        return sum(count_numbers(row) - count_words(row) for row in _rows(lines, delimiter))
    except csv.Error:
        return -(10**9)


def _delimiter_of(lines: list[str]) -> str:
    sample = [line for line in lines if re.search(r"\d", line)][-_SAMPLED_ROWS:]
    # A table of paths may have more names than numbers, but then its header tells.
    for delimiter in _DELIMITERS:
        separator = None if delimiter == SPACES else delimiter
        for index, line in enumerate(lines[:_SAMPLED_ROWS]):
            names = [name.strip() for name in line.split(separator)]
            below = [later.split(separator) for later in lines[index + 1 : index + 4]]
            is_whole = delimiter != SPACES or not re.search(r"[,;\t\\]", line)
            if is_whole and are_paths(names) and len(names) in map(len, below):
                return delimiter
    fits = {delimiter: _fit(sample, delimiter) for delimiter in _DELIMITERS}
    # Spaces split at these too, and would take the 2 of a label "UE 2" as data.
    if fits["\t"] > 0 or fits["|"] > 0:
        fits[SPACES] -= 2 * len(sample)
    return max(fits, key=fits.__getitem__)


def _with_units_in_header(rows: list[Row]) -> list[Row]:
    """Joins a row of units to the header above it, so that "x" over "km" becomes "x (km)"."""
    top = next((i for i, row in enumerate(rows) if count_numbers(row)), 0)
    if top < 2 or (units := units_in(rows[top - 1].cells)) is None:
        return rows
    header, names = rows[top - 2], []
    if len(units) > len(header.cells) or sum(map(bool, header.cells)) < 2:
        return rows
    is_named = are_table_columns(header.cells)
    if not (any(units) or is_named or is_text(rows[top].cells[0])):
        return rows  # only blanks, which may be the first row of a matrix without labels
    for name, unit in itertools.zip_longest(header.cells, units, fillvalue=""):
        names.append(f"{name} ({unit})" if unit and not unit_named(name) else name)
        if unit and unit_named(names[-1]) != unit_named(f"in {unit}"):
            return rows
    return [*rows[: top - 2], Row(header.line, names), *rows[top:]]


def trimmed_grid(
    rows: list[Row], delimiter: str = ",", comments: Iterable[Row] = ()
) -> pd.DataFrame:
    """The grid of these rows, without empty columns on the left, and with units in its header."""

    def indent(row: Row) -> int:
        return next(i for i, cell in enumerate(row.cells) if cell)

    first = None
    for row in rows:
        if (first is None or indent(row) < first) and count_numbers(row):
            first = indent(row)
    first = min(map(indent, rows), default=0) if first is None else first
    kept = [Row(row.line, row.cells[first:]) for row in rows if any(row.cells[first:])]
    return grid_of(_with_units_in_header(kept), delimiter, list(comments)[-_MOST_COMMENTS:])


def load_text(text: str) -> pd.DataFrame:
    """A text's cells."""
    written = text.split("\n")
    lines = [
        "\n" if _COMMENT.match(line) or _RULE.match(line) else _ENDING_REMARK.sub("", line) + "\n"
        for line in written
    ]
    delimiter = _delimiter_of([line[:4096] for line in lines if line.strip()])
    try:
        rows = list(_rows(lines, delimiter))
    except csv.Error as error:
        raise InputError(f"It cannot be split into cells: {error}. Check its quotes.") from None
    top = next((row.line for row in rows if count_numbers(row)), len(lines))
    comments = (Row(i, [x.strip()]) for i, x in enumerate(written[:top], 1) if _COMMENT.match(x))
    rows = _aligned(rows, lines) if delimiter == SPACES else rows
    return trimmed_grid(rows, delimiter, comments)


def _sheet_rows(title: str, written: Iterable[tuple[object, ...]]) -> list[Row]:
    rows, cells = [], 0
    too_many = InputError(f"The sheet {title!r} spans over {MAX_CELLS:,} cells.")
    for line, values in enumerate(written, 1):
        if (cells := cells + len(values) + 1) > MAX_CELLS:
            raise too_many
        if any(texts := list(map(as_label, values))):
            rows.append(Row(line, texts))
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise too_many
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def load_xlsx(path: Path, asked: list[str]) -> Variables:
    """The sheets that hold anything, with the values that their formulas last had."""
    check_installed("Reading a workbook", "openpyxl")
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if (size := sum(info.file_size for info in archive.infolist())) > MAX_TEXT_BYTES:
            raise InputError(f"Unpacked, it has {size:,} bytes; the limit is {MAX_TEXT_BYTES:,}.")
    sheets: Variables = {}
    with path.open("rb") as file:  # by name, openpyxl would insist on the ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # those that a file declares are often wrong
            is_wanted = not asked or sheet.title in asked
            rows = _sheet_rows(sheet.title, sheet.values) if is_wanted else []
            if asked or any(len(book.worksheets) == 1 or count_numbers(row) > 1 for row in rows):
                sheets[sheet.title] = trimmed_grid(rows)
            elif rows:
                sheets[sheet.title] = unreadable((len(rows), len(rows[0].cells)))
    return sheets
