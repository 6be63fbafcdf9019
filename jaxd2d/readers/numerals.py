"""Numbers as people and programs write them."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxd2d.errors import InputError
from jaxd2d.readers.gain_units import in_base_unit
from jaxd2d.readers.labelled import Row, row_place
from jaxd2d.readers.request import FlagError, as_keyword
from jaxd2d.readers.vocabulary import WRITTEN_UNITS, is_blank, unit_named

_SAMPLED_CELLS = 64
_TIDY = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None, "∞": "inf"})
UNIT = rf"(?i:{'|'.join(WRITTEN_UNITS)})"
_ENDING_UNIT = re.compile(rf"(?:(?<=[\d.])|(?<=[Ii]nf))\s*({UNIT})$")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def number_in(cell: str, decimal: str = "auto") -> complex | None:
    """A cell's value: NaN if it is blank, None if it is text. "auto" takes either mark."""
    if is_blank(cell):
        return math.nan
    cell = _ENDING_UNIT.sub("", cell.translate(_TIDY))
    ends_in_comma = cell.endswith(",")
    mark, other = (",", ".") if decimal == "comma" else (".", ",")
    if decimal != "auto" and other in cell:
        if not _GROUPED[decimal].fullmatch(cell):
            return None
        cell = cell.replace(other, "")
    cell = cell.replace(",", ".") if decimal == "auto" else cell.replace(mark, ".")
    if "_" in cell or ends_in_comma:  # Python would read 1_0 as 10
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    try:
        # Only a complex number may stand in brackets: (5) is how accountants write -5.
        if re.search(r"[\d.][ij]\)?$", cell):
            return complex(re.sub(r" ?([+-]) ?", r"\1", cell).replace("+-", "-").replace("i", "j"))
        return float(re.sub(r"(?<=[\d.])[dD](?=[+-]\d)", "e", cell))  # Fortran's exponents
    except ValueError:
        return None


def is_text(cell: str) -> bool:
    """Whether a cell is neither blank nor a number, with either decimal mark."""
    return all(number_in(cell, mark) is None for mark in ("auto", "point", "comma"))


def count_numbers(row: Row) -> int:
    """How many of a row's first cells hold a number."""
    cells = row.cells[:_SAMPLED_CELLS]
    return sum(not is_blank(cell) and number_in(cell) is not None for cell in cells)


def count_words(row: Row) -> int:
    """How many of a row's first cells, other than a label's place, hold text."""
    return sum(number_in(cell) is None for cell in row.cells[1:_SAMPLED_CELLS])


def decimal_mark(cells: Iterable[tuple[int, str]], given: str) -> str:
    """The one mark that a file's cells use; each comes with its line number."""
    if given != "auto":
        return given
    marked = [(line, cell) for line, cell in cells if "," in cell or "." in cell]

    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        some = ((line, cell) for line, cell in marked if mark in cell)
        return ((line, cell) for line, cell in some if not is_text(cell))

    if not (commas := list(numbers_with(","))):
        return "point"
    comma = "{1} on line {0}".format(*commas[0])
    fix = "Say which is the decimal mark, with --decimal point or --decimal comma."
    for line, cell in numbers_with("."):
        numbers = [cell for _, cell in (*commas, *numbers_with("."))]
        fitting = [mark for mark in _GROUPED if None not in (number_in(x, mark) for x in numbers)]
        both = f"Both marks are used: {cell} on line {line} and {comma}."
        if not fitting:
            raise InputError(f"{both} Use one.")
        if len(fitting) == 1:
            fix = f"If one groups thousands, pass --decimal {fitting[0]}."
        raise FlagError(f"{both} {fix}", as_keyword(decimal=fitting[0]))
    if all(_COULD_BE_THOUSANDS.fullmatch(_ENDING_UNIT.sub("", cell)) for _, cell in commas):
        raise FlagError(f"The comma in {comma} could mark decimals or thousands. {fix}")
    return "comma"


def values_of(
    cells: list[str], decimal: str, place: Callable[[int], str]
) -> tuple[np.ndarray, str | None]:
    """Cells that must be numbers or blank, and their unit. Mixed units become dBm or metres."""
    if decimal == "point" and not any("_" in cell for cell in cells):
        with contextlib.suppress(ValueError):  # plain numbers are the usual case, and far quicker
            return np.array(list(map(float, cells))), None
    numbers = [number_in(cell, decimal) for cell in cells]
    if None in numbers:
        index = numbers.index(None)
        raise InputError(f"{place(index)}: {cells[index][:40]!r} is not a number.")
    endings = (_ENDING_UNIT.search(cell.translate(_TIDY)) for cell in cells)
    values, units = np.array(numbers), np.array([x[1].lower() if x else "" for x in endings])
    written, is_bare = {*units.tolist()} - {""}, (units == "") & np.isfinite(values)
    if len(written) == 1 and not is_bare.any():
        return values, written.pop()
    bases = set()
    for unit in written:
        values[units == unit], base = in_base_unit(values[units == unit], unit)
        bases.add(base)
    if len(bases) > 1 or (is_bare.any() and written != bases):
        other = int(np.argmax((units != units[0]) & ((units != "") | is_bare)))
        raise InputError(f"{place(other)}: {cells[other][:40]!r} has another unit than the rest.")
    return values, bases.pop() if bases else None


def numbers_in(table: pd.DataFrame, columns: Sequence[int]) -> tuple[np.ndarray, list[str | None]]:
    """A table's `[row, column]` with NaN for blanks, and the unit that each column states."""
    cells = {column: table.iloc[:, column].to_numpy() for column in columns}
    texts = {column: x.tolist() for column, x in cells.items() if x.dtype.kind not in "iufc"}
    on_lines = (
        pair for written in texts.values() for pair in zip(table.index, written, strict=True)
    )
    mark = decimal_mark(on_lines, table.attrs.get("decimal", "point"))

    def read(column: int) -> tuple[np.ndarray, str | None]:
        values, unit = cells[column], None
        if column in texts:
            values, unit = values_of(
                texts[column], mark, lambda row: f"{row_place(table, row)}, cell {column + 1}"
            )
        return values + 0.0, unit or unit_named(table.columns[column]) or table.attrs.get("unit")

    values, units = zip(*map(read, columns), strict=True)
    return np.stack(values, axis=1), list(units)
