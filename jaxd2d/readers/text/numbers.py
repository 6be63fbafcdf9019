"""Numbers as people and programs write them."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.readers.units import WRITTEN_UNITS, in_base_unit

_BLANKS = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"])
_TIDY = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None, "∞": "inf"})
UNIT = rf"(?i:{'|'.join(WRITTEN_UNITS)})"
_ENDING_UNIT = re.compile(rf"(?:(?<=[\d.])|(?<=[Ii]nf))\s*({UNIT})$")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def is_blank(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in _BLANKS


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


def decimal_mark(cells: Iterable[tuple[int, str]], given: str) -> str:
    """The one mark that a file's cells use; each comes with its line number."""
    if given != "auto":
        return given
    point = comma = None
    is_sure = False
    for line, cell in cells:
        if "," in cell and (
            number_in(cell) is not None
            or number_in(cell, "point") is not None
            or number_in(cell, "comma") is not None
        ):
            comma = comma or f"{cell} on line {line}"
            is_sure |= not _COULD_BE_THOUSANDS.fullmatch(_ENDING_UNIT.sub("", cell))
        if (
            "." in cell
            and not point
            and any(number_in(cell, mark) is not None for mark in _GROUPED)
        ):
            point = f"{cell} on line {line}"
    fix = "Say which is the decimal mark, with --decimal point or --decimal comma."
    if comma and point:
        raise InputError(f"Both marks are used: {point} and {comma}. {fix}")
    if comma and not is_sure:
        raise InputError(f"The comma in {comma} could mark decimals or thousands. {fix}")
    return "comma" if comma else "point"


def values_of(
    cells: list[str], decimal: str, place: Callable[[int], str]
) -> tuple[np.ndarray, str | None]:
    """Cells that must be numbers or blank, in the base unit that they carry, if any."""
    if decimal == "point" and not any("_" in cell for cell in cells):
        with contextlib.suppress(ValueError):  # plain numbers are the usual case, and far quicker
            return np.array(list(map(float, cells))), None
    numbers = [number_in(cell, decimal) for cell in cells]
    if None in numbers:
        index = numbers.index(None)
        raise InputError(f"{place(index)}: {cells[index][:40]!r} is not a number.")
    values, bases = np.array(numbers), set()
    endings = (_ENDING_UNIT.search(cell.translate(_TIDY)) for cell in cells)
    units = np.array([ending[1].lower() if ending else "" for ending in endings])
    for unit in (written := {*units.tolist()} - {""}):
        values[units == unit], base = in_base_unit(values[units == unit], unit)
        bases.add(base)
    is_bare = (units == "") & np.isfinite(values)
    if len(bases) > 1 or (is_bare.any() and written != bases):
        other = int(np.argmax((units != units[0]) & ((units != "") | is_bare)))
        raise InputError(f"{place(other)}: {cells[other][:40]!r} has another unit than the rest.")
    return values, bases.pop() if bases else None
