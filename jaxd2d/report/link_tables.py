"""Allocations link by link, written as they arrive so that memory stays fixed."""

import json
from collections.abc import Iterable, Iterator
from typing import IO, NotRequired, TypedDict, cast

from jaxd2d.host.notices import log
from jaxd2d.radio.network import UNSERVED
from jaxd2d.radio.shape import link_cells
from jaxd2d.readers.gains import Gains
from jaxd2d.report.tables import Table, print_table, write_csv_rows
from jaxd2d.run.link_rows import Allocated
from jaxd2d.sim.built_in_metrics import RATE_UNIT
from jaxd2d.sim.metric import a_cell

_OPTIONAL_TITLES = {"power_share": "Share of full power", "cell": "Cell"}


class _DropRecord(TypedDict):
    """One drop of `Allocated` in Python's types, without what the allocator does not give."""

    channel: list[int]
    rate: list[float]
    power_share: NotRequired[list[float]]
    order: NotRequired[list[int]]
    monodegree_bound: NotRequired[int]
    upper_bound: NotRequired[float]
    bound_gap: NotRequired[float]
    capacity: float


def _drops(batches: Iterable[Allocated], gains: Gains) -> Iterator[_DropRecord]:
    for batch in batches:
        arrays = {name: array for name, array in batch._asdict().items() if array is not None}
        for index, rate in enumerate(batch.rate):
            drop = {name: array[index].tolist() for name, array in arrays.items()}
            drop["capacity"] = float(rate.sum(dtype=float)) / gains.scenario.cells
            yield cast(_DropRecord, drop)


def _cell_column(gains: Gains) -> dict[str, list[int]]:
    """Each link's cell, if there are several."""
    return {"cell": link_cells(gains.scenario).tolist()} if gains.scenario.cells > 1 else {}


def _optional_columns(drop: _DropRecord, gains: Gains) -> dict[str, list[float] | list[int]]:
    """Each link's share of its full power and its cell, where those apply."""
    power_column = {"power_share": drop["power_share"]} if "power_share" in drop else {}
    return {**power_column, **_cell_column(gains)}


def _kinds(gains: Gains) -> list[str]:
    ues = gains.scenario.all_cellular
    return ["cellular" if link < ues else "d2d" for link in range(len(gains.labels))]


def _write_json(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    # Nothing is written before the first drop is done, so an early error leaves the output empty.
    links = {"labels": gains.labels, "cellular": gains.scenario.all_cellular} | _cell_column(gains)
    prefix = json.dumps(links).removesuffix("}") + ', "drops": [\n'
    for drop in _drops(batches, gains):
        out.write(prefix + json.dumps(drop))
        prefix = ",\n"
    out.write("\n]}\n")


def _write_csv(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    kinds, widest_gap = _kinds(gains), None
    for index, drop in enumerate(_drops(batches, gains)):
        optional = _optional_columns(drop, gains)
        if index == 0:
            write_csv_rows(out, [("drop", "link", "label", "kind", "channel", "rate", *optional)])
        columns = gains.labels, kinds, drop["channel"], drop["rate"], *optional.values()
        rows = enumerate(zip(*columns, strict=True))
        write_csv_rows(out, ((index, link, *row) for link, row in rows))
        if "bound_gap" in drop:
            widest_gap = max(drop["bound_gap"], widest_gap or 0)
    if widest_gap is not None:  # a table of links has no place for it
        log.info(f"optimal is within {widest_gap:.2g}% of its bound on every drop.")


def _heading(index: int, drop: _DropRecord, cells: int) -> str:
    per_cell = a_cell(cells)
    heading = f"Drop {index}: capacity {drop['capacity']:.3f} {RATE_UNIT}{per_cell}"
    if "monodegree_bound" in drop:
        heading += f", M(H) = {drop['monodegree_bound']}"
    if "upper_bound" in drop:
        gap, bound = drop["bound_gap"], drop["upper_bound"]
        heading += f", objective {gap:.2g}% under its bound of {bound:.3f}{per_cell}"
    return heading


def _write_tables(batches: Iterable[Allocated], gains: Gains, out: IO[str]) -> None:
    kinds = _kinds(gains)
    for index, drop in enumerate(_drops(batches, gains)):
        columns = {
            "Link": gains.labels,
            "Kind": kinds,
            "Channel": ["unserved" if k == UNSERVED else str(k) for k in drop["channel"]],
            f"Rate ({RATE_UNIT})": [f"{rate:.3f}" for rate in drop["rate"]],
        }
        for name, values in _optional_columns(drop, gains).items():
            style = "d" if name == "cell" else ".3g"
            columns[_OPTIONAL_TITLES[name]] = [format(value, style) for value in values]
        print(_heading(index, drop, gains.scenario.cells), file=out)
        print_table(Table(list(columns), zip(*columns.values(), strict=True)), out)


WRITERS = {"json": _write_json, "csv": _write_csv, "table": _write_tables}
