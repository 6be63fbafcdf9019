"""Tables of text, printed so that no name or number is broken or cut short."""

import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from jaxd2d.host.encoding import as_printed

_GAP, _ANY_WIDTH = 3, 10**9


class Table(NamedTuple):
    """Rows of text, whose first `keys` columns say what a row is about."""

    header: Sequence[str]
    rows: Iterable[Sequence[str]]
    keys: int = 1


def as_plain(text: str) -> str:
    """Text as it will be printed, with nothing in it that a terminal would obey."""
    return as_printed("".join(c if c.isprintable() else " " for c in text))


def _parts(columns: list[tuple[str, ...]], keys: int, room: int) -> Iterator[dict[int, int]]:
    """The widths, by column, of each part that fits the room. Every part repeats the keys.

    The keys give up to half of the room by wrapping between words, or more if a column needs it.
    """
    widths = [max(map(cell_len, column)) for column in columns]
    others = [width + _GAP for width in widths[keys:]]
    for_keys = max(room - sum(others), min(room // 2, room - max(others))) - _GAP * (keys - 1)
    for key in sorted(range(keys), key=lambda key: -widths[key]):
        word = max(map(cell_len, " ".join(columns[key]).split()), default=1)
        widths[key] = max(word, widths[key] - max(sum(widths[:keys]) - for_keys, 0))
    part = repeated = dict(enumerate(widths[:keys]))
    for index, width in list(enumerate(widths))[keys:]:
        if part != repeated and sum(part.values()) + _GAP * len(part) + width > room:
            yield part
            part = repeated
        part = part | {index: width}
    yield part


def print_table(table: Table, out: IO[str] | None = None) -> None:
    """Prints a table and an empty line. A file gets whole rows; a terminal, parts that fit it."""
    out = out or sys.stdout
    room = shutil.get_terminal_size().columns if out.isatty() else _ANY_WIDTH
    header, *rows = ([as_plain(cell) for cell in row] for row in (table.header, *table.rows))
    console = Console(file=out, width=_ANY_WIDTH, height=1)  # without a height it may take neither
    for part in _parts(list(zip(header, *rows, strict=True)), table.keys, room):
        shown = rich.table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for i, width in part.items():
            shown.add_column(Text(header[i]), justify="right" if i else "left", max_width=width)
        for row in rows:
            shown.add_row(*(Text(row[i]) for i in part))
        console.print(shown, "")
