"""Allocations link by link, written as they arrive so that memory stays fixed."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

from rich.console import Console

from jaxd2d.metrics.metric import RATE_UNIT
from jaxd2d.radio.drop import UNSERVED
from jaxd2d.readers.gains import Gains
from jaxd2d.report.csv_files import write_rows
from jaxd2d.report.summary import plain_table
from jaxd2d.results.rows import Allocated
from jaxd2d.system.progress import notify


def _drops(batches: Iterable[Allocated]) -> Iterator[dict[str, Any]]:
    for batch in batches:
        known = {name: array for name, array in batch._asdict().items() if array is not None}
        for index, rate in enumerate(batch.rate):
            drop = {name: array[index].tolist() for name, array in known.items()}
            yield drop | {"capacity": float(rate.sum(dtype=float))}


def _link_rows(drop: dict[str, Any], gains: Gains) -> Iterator[tuple[Any, ...]]:
    """Label, kind, channel, rate and, under power control, the share of full power."""
    columns = [drop[name] for name in ("channel", "rate", "power_share") if name in drop]
    for link, (label, *row) in enumerate(zip(gains.labels, *columns, strict=True)):
        yield label, "cellular" if link < gains.scenario.cellular else "d2d", *row


def _write_json(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    # Nothing is written before the first drop is done, so an early error leaves no stump.
    known = json.dumps({"labels": gains.labels, "cellular": gains.scenario.cellular})
    before = known.removesuffix("}") + ', "drops": [\n'
    for drop in _drops(batches):
        out.write(before + json.dumps(drop))
        before = ",\n"
    out.write("\n]}\n")


def _write_csv(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    widest = None
    for index, drop in enumerate(_drops(batches)):
        if not index:
            power = ["power_share"] * ("power_share" in drop)
            write_rows(out, [("drop", "link", "label", "kind", "channel", "rate", *power)])
        write_rows(out, ((index, link, *row) for link, row in enumerate(_link_rows(drop, gains))))
        if "bound_gap" in drop:
            widest = max(drop["bound_gap"], widest or 0)
    if widest is not None:  # a table of links has no place for it
        notify(f"optimal is within {widest:.2g}% of its bound on every drop.")


def _write_tables(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    console = Console(file=out, highlight=False)
    for index, drop in enumerate(_drops(batches)):
        bound = f", M(H) = {drop['monodegree_bound']}" if "monodegree_bound" in drop else ""
        if "upper_bound" in drop:
            gap, limit = drop["bound_gap"], drop["upper_bound"]
            bound += f", objective {gap:.2g}% under its bound of {limit:.3f}"
        console.print(f"Drop {index}: capacity {drop['capacity']:.3f} {RATE_UNIT}{bound}")
        rows = (
            (
                label,
                kind,
                "unserved" if channel == UNSERVED else str(channel),
                f"{rate:.3f}",
                *(f"{x:.3g}" for x in share),
            )
            for label, kind, channel, rate, *share in _link_rows(drop, gains)
        )
        power = ["Share of full power"] * ("power_share" in drop)
        console.print(
            plain_table(("Link", "Kind", "Channel", f"Rate ({RATE_UNIT})", *power), rows), ""
        )


WRITERS = {"json": _write_json, "csv": _write_csv, "table": _write_tables}
