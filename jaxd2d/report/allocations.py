"""Allocations link by link, written as they arrive so that memory stays fixed."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from rich.console import Console

from jaxd2d.radio.drop import UNSERVED
from jaxd2d.report.summary import plain_table
from jaxd2d.simulation.given_gains import Allocated
from jaxd2d.simulation.metrics import RATE_UNIT


def _drops(batches: Iterable[Allocated]) -> Iterator[dict[str, Any]]:
    for batch in batches:
        known = {name: array for name, array in batch._asdict().items() if array is not None}
        for index, rate in enumerate(batch.rate):
            drop = {name: array[index].tolist() for name, array in known.items()}
            yield drop | {"capacity": float(rate.sum(dtype=float))}


def write_json(batches: Iterable[Allocated], labels: list[str], cellular: int, out: TextIO) -> None:
    """One JSON document."""
    out.write(f'{{"labels": {json.dumps(labels)}, "cellular": {cellular}, "drops": [')
    for index, drop in enumerate(_drops(batches)):
        out.write((",\n" if index else "\n") + json.dumps(drop))
    out.write("\n]}\n")


def _link_rows(drop: dict[str, Any], labels: list[str], cellular: int) -> Iterator[tuple[Any, ...]]:
    for link, row in enumerate(zip(labels, drop["channel"], drop["rate"], strict=True)):
        yield row[0], "cellular" if link < cellular else "d2d", *row[1:]


def write_tables(
    batches: Iterable[Allocated], labels: list[str], cellular: int, out: TextIO
) -> None:
    """A table for each drop."""
    console = Console(file=out, highlight=False)
    for index, drop in enumerate(_drops(batches)):
        bound = f", M(H) = {drop['monodegree_bound']}" if "monodegree_bound" in drop else ""
        console.print(f"Drop {index}: capacity {drop['capacity']:.3f} {RATE_UNIT}{bound}")
        rows = (
            (label, kind, "unserved" if channel == UNSERVED else str(channel), f"{rate:.3f}")
            for label, kind, channel, rate in _link_rows(drop, labels, cellular)
        )
        console.print(plain_table(("Link", "Kind", "Channel", f"Rate ({RATE_UNIT})"), rows), "")
