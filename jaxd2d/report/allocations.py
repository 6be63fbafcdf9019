"""Allocations link by link, written as they arrive so that memory stays fixed."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, Any

from jaxd2d.host.notices import log
from jaxd2d.radio.draw import link_cells
from jaxd2d.radio.drop import UNSERVED
from jaxd2d.readers.gains import Gains
from jaxd2d.report.csv_files import write_rows
from jaxd2d.report.tables import Table, print_table
from jaxd2d.run.rows import Allocated
from jaxd2d.sim.metric import RATE_UNIT, a_cell


def _drops(batches: Iterable[Allocated], gains: Gains) -> Iterator[dict[str, Any]]:
    cells = gains.scenario.cells
    for batch in batches:
        known = {name: array for name, array in batch._asdict().items() if array is not None}
        for index, rate in enumerate(batch.rate):
            drop = {name: array[index].tolist() for name, array in known.items()}
            yield drop | {"capacity": float(rate.sum(dtype=float)) / cells}


def _cells(gains: Gains) -> dict[str, list[int]]:
    """The column of each link's cell, if there are several."""
    return {"cell": link_cells(gains.scenario).tolist()} if gains.scenario.cells > 1 else {}


def _link_rows(drop: dict[str, Any], gains: Gains) -> Iterator[tuple[Any, ...]]:
    """Label, kind, channel and rate; then the share of full power and the cell, if they apply."""
    columns = [drop[name] for name in ("channel", "rate", "power_share") if name in drop]
    columns += _cells(gains).values()
    for link, (label, *row) in enumerate(zip(gains.labels, *columns, strict=True)):
        yield label, "cellular" if link < gains.scenario.all_cellular else "d2d", *row


def _write_json(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    # Nothing is written before the first drop is done, so an early error leaves no stump.
    known = json.dumps(
        {"labels": gains.labels, "cellular": gains.scenario.all_cellular} | _cells(gains)
    )
    before = known.removesuffix("}") + ', "drops": [\n'
    for drop in _drops(batches, gains):
        out.write(before + json.dumps(drop))
        before = ",\n"
    out.write("\n]}\n")


def _write_csv(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    widest = None
    for index, drop in enumerate(_drops(batches, gains)):
        if not index:
            more = *["power_share"] * ("power_share" in drop), *_cells(gains)
            write_rows(out, [("drop", "link", "label", "kind", "channel", "rate", *more)])
        write_rows(out, ((index, link, *row) for link, row in enumerate(_link_rows(drop, gains))))
        if "bound_gap" in drop:
            widest = max(drop["bound_gap"], widest or 0)
    if widest is not None:  # a table of links has no place for it
        log.info(f"optimal is within {widest:.2g}% of its bound on every drop.")


def _write_tables(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    each = a_cell(gains.scenario.cells)
    for index, drop in enumerate(_drops(batches, gains)):
        bound = f", M(H) = {drop['monodegree_bound']}" if "monodegree_bound" in drop else ""
        if "upper_bound" in drop:
            gap, limit = drop["bound_gap"], drop["upper_bound"]
            bound += f", objective {gap:.2g}% under its bound of {limit:.3f}{each}"
        print(f"Drop {index}: capacity {drop['capacity']:.3f} {RATE_UNIT}{each}{bound}", file=out)
        rows = (
            (
                label,
                kind,
                "unserved" if channel == UNSERVED else str(channel),
                f"{rate:.3f}",
                *(str(x) if isinstance(x, int) else f"{x:.3g}" for x in more),
            )
            for label, kind, channel, rate, *more in _link_rows(drop, gains)
        )
        titles = *["Share of full power"] * ("power_share" in drop), *map(str.title, _cells(gains))
        print_table(Table(("Link", "Kind", "Channel", f"Rate ({RATE_UNIT})", *titles), rows), out)


WRITERS = {"json": _write_json, "csv": _write_csv, "table": _write_tables}
