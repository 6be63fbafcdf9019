"""Excel's .xlsx: each sheet is a table, read as its CSV would be."""

import functools
import zipfile
from pathlib import Path
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_CELLS, MAX_TEXT_BYTES
from jaxd2d.plugins.libraries import check_installed
from jaxd2d.readers.columns import as_label
from jaxd2d.readers.containers.variables import Variable, Variables
from jaxd2d.readers.text.table import Row, table_of


def _rows(sheet: Any) -> list[Row]:
    rows, cells = [], 0
    sheet.reset_dimensions()  # those that a file declares are often wrong
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (cells := cells + len(values) + 1) > MAX_CELLS:
            raise InputError(f"The sheet {sheet.title!r} spans over {MAX_CELLS:,} cells.")
        if any(texts := list(map(as_label, values))):
            rows.append(Row(line, texts))
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"The sheet {sheet.title!r} spans over {MAX_CELLS:,} cells.")
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def xlsx(path: Path, asked: list[str]) -> Variables:
    """The sheets that hold anything, with the values that their formulas last had."""
    check_installed("Reading a workbook", "openpyxl")
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if (size := sum(info.file_size for info in archive.infolist())) > MAX_TEXT_BYTES:
            raise InputError(f"Unpacked, it has {size:,} bytes; the limit is {MAX_TEXT_BYTES:,}.")
    found = {}
    with path.open("rb") as file:  # by name, openpyxl would insist on the ending
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            rows = _rows(sheet) if not asked or sheet.title in asked else []
            shape = len(rows), len(rows[0].cells) if rows else 0
            is_table = len(book.worksheets) == 1 or asked or any(row.numbers() > 1 for row in rows)
            if rows or asked:
                load = functools.partial(table_of, rows) if is_table else None
                found[sheet.title] = Variable(shape, load, bool(is_table))
    return found
