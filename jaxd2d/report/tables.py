"""Numbers and rows as text: for a terminal, as Markdown and as CSV."""

import csv
import math
import shutil
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import IO, NamedTuple

import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_COLUMN_GAP, _ANY_WIDTH = 3, 10**9
_SPELLINGS = {"η": "eta", "δ": "delta", "±": "+/-", "−": "-", "×": "x"}


class Table(NamedTuple):
    """Rows of text, whose first `keys` columns say what a row is about."""

    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    keys: int = 1


def with_error(mean: float, error: float) -> str:
    """A mean and its standard error, to two digits of the error."""
    if math.isnan(mean):
        return "-"
    if not error > 0:
        return f"{mean:.5g}"
    digits, largest = 1 - math.floor(math.log10(error)), max(abs(mean), error)
    power = 0
    if largest >= 1e7 or (digits > 6 and largest < 1):
        power = math.floor(math.log10(largest))
    digits = min(max(digits + power, 0), 6)
    text = f"{mean / 10.0**power:.{digits}f} ± {error / 10.0**power:.{digits}f}"
    return f"({text})e{power}" if power else text


def title_of(attributes: Mapping[Hashable, str] | Mapping[str, str]) -> str:
    """A variable's name in words, with its unit."""
    units = attributes["units"]
    return attributes["long_name"] + ("" if units == "1" else f" ({units})")


def as_plain(text: str, out: IO[str] | None = None) -> str:
    """Text as `out` will show it, so that a table can measure its cells.

    Control characters become spaces. What the stream's encoding lacks is spelt out or escaped.
    """
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if text.isascii():
        return text
    encoding = getattr(out or sys.stdout, "encoding", None) or "utf-8"
    for symbol, spelling in _SPELLINGS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _parts_that_fit(
    columns: list[tuple[str, ...]], keys: int, room: int
) -> Iterator[dict[int, int]]:
    """Splits a table into parts that fit the room, and gives each part's widths by column.

    Every part repeats the key columns. These give up to half of the room by wrapping between
    words, or more if another column needs it.
    """
    widths = [max(map(cell_len, column)) for column in columns]
    value_widths = [width + _COLUMN_GAP for width in widths[keys:]]
    room_for_keys = max(room - sum(value_widths), min(room // 2, room - max(value_widths)))
    room_for_keys -= _COLUMN_GAP * (keys - 1)
    for key in sorted(range(keys), key=lambda key: -widths[key]):
        longest_word = max(map(cell_len, " ".join(columns[key]).split()), default=1)
        excess = max(sum(widths[:keys]) - room_for_keys, 0)
        widths[key] = max(longest_word, widths[key] - excess)
    part = key_widths = dict(enumerate(widths[:keys]))
    for index, width in list(enumerate(widths))[keys:]:
        if part != key_widths and sum(part.values()) + _COLUMN_GAP * len(part) + width > room:
            yield part
            part = key_widths
        part = part | {index: width}
    yield part


def print_table(table: Table, out: IO[str] | None = None) -> None:
    """Prints a table and an empty line, with no name or number broken or cut short.

    A file gets whole rows. A terminal gets the table in parts that fit its width.
    """
    out = out or sys.stdout
    room = shutil.get_terminal_size().columns if out.isatty() else _ANY_WIDTH
    header, *rows = ([as_plain(cell, out) for cell in row] for row in (table.header, *table.rows))
    # Rich may ignore a width that comes without a height.
    console = Console(file=out, width=_ANY_WIDTH, height=1)
    for part in _parts_that_fit(list(zip(header, *rows, strict=True)), table.keys, room):
        shown = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for i, width in part.items():
            shown.add_column(Text(header[i]), justify="right" if i else "left", max_width=width)
        for row in rows:
            shown.add_row(*(Text(row[i]) for i in part))
        console.print(shown, "")


def markdown_table(header: list[str], rows: Iterable[list[str]]) -> str:
    """A Markdown table whose cells are written as they are, with nothing escaped."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _csv_cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run these as a formula; an apostrophe makes them text.
    if isinstance(value, str) and (
        value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    ):
        return "'" + value
    return value


def write_csv_rows(out: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """Writes rows that a spreadsheet can open safely. NaN becomes an empty cell."""
    csv.writer(out, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
