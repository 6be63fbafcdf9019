"""Tables of device positions, with a row for each link, and the checks that they pass through."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxd2d.errors import InputError
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.shape import link_cells
from jaxd2d.readers.checks import check_equal_cells
from jaxd2d.readers.interpret.links import are_cellular, role_of
from jaxd2d.readers.labelled import row_place, texts_in
from jaxd2d.readers.numerals import numbers_in
from jaxd2d.readers.request import FlagError, Reading
from jaxd2d.readers.vocabulary import METRES, are_degrees, coordinate_named, words

COORDINATES = "tx_x", "tx_y", "rx_x", "rx_y"
_KNOWN = (*COORDINATES, "label", "kind", "cell", "drop")
_LEAST_SPREAD_M, _PLACEHOLDERS = 3, (9999, 99999, 999999)
_LONGEST_LIKELY_M, _FARTHEST_M = 2e4, 1e6
_WIDEST_CELL_DEGREES = 0.5
LINKS_NEEDED = (
    "Positions need a row for each link, with both its ends, in columns called "
    f"{', '.join(COORDINATES)}. A trace or a list of devices is not a table of links: pair the "
    "devices first."
)
_IN_DEGREES = "degrees of latitude and longitude. Project them to metres, as UTM does."


class Layouts(NamedTuple):
    """Coordinates `[layout, link, 4]`, with NaN for a receiver left blank."""

    coordinates_m: np.ndarray
    labels: list[str] | None
    cellular: int | None  # if the file says
    columns: list[str]  # what the file calls the coordinates
    cells: list[str] | None  # each link's in the first layout, if the file says


def could_be_positions(shape: tuple[int, ...]) -> bool:
    """Whether an array could be `[link, 4]` or `[drop, link, 4]`."""
    return len(shape) in (2, 3) and shape[-1] == 4 and all(shape)


@np.errstate(all="ignore")
def look_like_positions(rows: np.ndarray) -> bool:
    """Whether `[link, 4]` are points metres apart, each link short or else into the first's eNB."""
    if np.iscomplexobj(rows) or not np.isfinite(rows[:, :2]).all():
        return False
    tx, rx = rows[:, :2], np.nan_to_num(rows[:, 2:])
    spread = np.ptp(tx, axis=0)
    is_uplink = (rx == rx[0]).all(axis=1)
    is_uplink &= is_uplink.sum() > 1 or not rx[0].any()
    is_short = np.abs(tx - rx).max(axis=1) < np.hypot(*spread) / 3
    are_apart = len(np.unique(tx, axis=0)) == len(tx) and spread.min() > _LEAST_SPREAD_M
    return bool(are_apart and (is_short | is_uplink).all())


def _other_role(name: str) -> str | None:
    if words(name) in (["cell"], ["cell", "id"]):
        return "cell"
    return "drop" if words(name)[:1] in (["drop"], ["layout"]) else role_of(name)


def _roles(names: list[str]) -> list[str | None]:
    # Beside ty, the column tx is a coordinate; otherwise it names a node.
    has_ty = "ty" in map(str.lower, names)
    said = [coordinate_named(n) if has_ty or n.lower() not in ("tx", "rx") else None for n in names]
    numbers = sorted({end for end, _ in filter(None, said) if end.isdigit()})
    ends = dict(zip(numbers, ("tx", "rx"), strict=True)) if len(numbers) == 2 else {}
    return [
        f"{ends.get(parts[0], parts[0])}_{parts[1]}" if parts else _other_role(name)
        for name, parts in zip(names, said, strict=True)
    ]


def _columns(table: pd.DataFrame, reading: Reading) -> dict[str, int]:
    names = list(table.columns)
    roles = _roles(names)
    if are_degrees(names) and not {*COORDINATES} <= {*roles}:
        raise InputError(f"It holds positions in {_IN_DEGREES}")
    for name in (name for name in COORDINATES if roles.count(name) != 1):
        raise FlagError(
            f"Its columns are {names}; check {name}. {LINKS_NEEDED} If it does have both "
            "ends, --columns gives its columns other names."
        )
    if ignored := [name for name, role in zip(names, roles, strict=True) if role not in _KNOWN]:
        reading.warn(f"the columns {ignored} are ignored. Known are {', '.join(_KNOWN)}.")
    columns = {name: roles.index(name) for name in _KNOWN if name in roles}
    # A column with a name of its own goes before an index without one.
    named = [i for i, role in enumerate(roles) if role == "label" and names[i]]
    return columns | ({"label": named[0]} if named else {})


def _stated_cellular(table: pd.DataFrame, kind: int | None, is_blank: np.ndarray) -> int | None:
    if kind is None and not is_blank.any():
        return None
    is_cellular = is_blank if kind is None else are_cellular(table, kind).reshape(is_blank.shape)
    cellular = int(is_cellular[0].sum())
    is_wrong = (is_cellular != (np.arange(is_blank.shape[1]) < cellular)) | (
        is_blank & ~is_cellular
    )
    if is_wrong.any():
        raise InputError(
            f"{row_place(table, int(is_wrong.argmax()))}: the cellular UEs must come first, as "
            "many in every drop, and each pair needs a receiver."
        )
    return cellular


def read_layouts(table: pd.DataFrame, reading: Reading) -> Layouts:
    """The layouts in a table."""
    column = _columns(table, reading)
    values, units = numbers_in(table, [column[name] for name in COORDINATES])
    for unit in {*units} - {None, *METRES}:
        raise InputError(
            f"Its positions are in {_IN_DEGREES if unit == '°' else f'{unit}, not metres.'}"
        )
    values = values * [METRES[unit or "m"] for unit in units]
    is_blank = np.isnan(values[:, 2:]).all(axis=1)
    is_usable = np.isfinite(values) & (values.imag == 0)
    if (is_bad := ~(is_usable[:, :2].all(1) & (is_blank | is_usable[:, 2:].all(1)))).any():
        raise InputError(f"{row_place(table, int(is_bad.argmax()))} lacks a coordinate.")
    if (is_odd := np.isin(np.abs(values), _PLACEHOLDERS)).any():
        reading.warn(
            f"{row_place(table, int(is_odd.any(axis=1).argmax())).lower()} has the coordinate "
            f"{values.real[is_odd][0]:g}, which looks like a placeholder but is read as metres."
        )

    drops = texts_in(table, column["drop"]) if "drop" in column else [""] * len(table)
    links = drops.count(drops[0])
    if drops != [drop for drop in dict.fromkeys(drops) for _ in range(links)]:
        raise InputError("Each drop's rows must stand together, and every drop needs as many.")
    labels = texts_in(table, column["label"]) if "label" in column else []
    if labels != labels[:links] * (len(table) // links):
        if table.columns[column["label"]]:
            raise InputError("Every drop must list the same links in the same order.")
        labels = []  # a running index
    return Layouts(
        values.real.reshape(-1, links, 4),
        labels[:links] if any(labels) else None,
        _stated_cellular(table, column.get("kind"), is_blank.reshape(-1, links)),
        [table.columns[column[name]] for name in COORDINATES],
        texts_in(table, column["cell"])[:links] if "cell" in column else None,
    )


def lengths_of(coordinates_m: np.ndarray) -> np.ndarray:
    """Each link's length, `[link, layout]`."""
    return np.asarray(np.hypot(*(coordinates_m[..., :2] - coordinates_m[..., 2:]).T))


def _check_not_degrees(coordinates: np.ndarray, scenario: Scenario) -> None:
    """Devices that all but touch, far from the origin. An eNB left empty or at 0 has no say."""
    points = coordinates.reshape(len(coordinates), -1, 2)
    points = np.where((points == 0).all(axis=-1, keepdims=True), np.nan, points)
    if np.isnan(points).all(axis=1).any():
        return
    spread = (np.nanmax(points, axis=1) - np.nanmin(points, axis=1)).max()
    is_tiny = 0 < spread < min(_WIDEST_CELL_DEGREES, scenario.min_distance_m)
    if is_tiny and 10 * spread < np.nanmax(np.abs(points)) <= 360:
        raise InputError(
            f"Its devices are within {spread:.2g} of each other, so these look like {_IN_DEGREES}"
        )


def _warn_of_lengths(coordinates_m: np.ndarray, scenario: Scenario, reading: Reading) -> None:
    lengths_m = lengths_of(coordinates_m)
    if lengths_m.any() and (is_point := (lengths_m == 0).any(axis=1)).any():
        reading.warn(
            f"link {is_point.argmax()} (from 0) has both its ends at one place. If that is the "
            "base station or a placeholder, it is being served as a link: take its row out."
        )
    if lengths_m.max() > _LONGEST_LIKELY_M:
        reading.warn(
            f"the longest link is {lengths_m.max():g} m. Positions must be in metres, and an empty "
            "receiver is an eNB at (0, 0)."
        )
    # In km, uplinks may still pass for a few metres, but pairs do not.
    longest_m = lengths_m[scenario.all_cellular if scenario.pairs else 0 :].max()
    if longest_m < scenario.min_distance_m:
        link = "D2D link" if scenario.pairs else "link"
        reading.warn(
            f"the longest {link} is {longest_m:g} m, and "
            f"min_distance_m raises every path to {scenario.min_distance_m:g} m. If the positions "
            "are in km, say so in the columns' names, as in tx_x_km."
        )


def enbs_of(coordinates_m: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Each cell's eNB as a complex number, `[layout, cell]`; none without UEs."""
    cells, cellular = scenario.cells, scenario.cellular
    places_m = coordinates_m[:, : scenario.all_cellular, 2:] @ np.array([1, 1j])
    enbs_m = places_m[:, :: max(cellular, 1)]
    if (places_m != enbs_m.repeat(cellular, axis=1)).any():
        if cells > 1:
            check_equal_cells(places_m[0], cells)
            raise InputError(
                f"The first {scenario.all_cellular} links must be the UEs, {cellular} of each cell "
                "in turn, with that cell's eNB as their receiver."
            )
        raise InputError(
            f"The first {cellular} links are cellular, so their receivers must be one eNB. If they "
            "are in several cells, set cells."
        )
    if (np.diff(np.sort(enbs_m), axis=1) == 0).any():
        raise InputError(f"Two of its {cells} cells have one eNB. Give each UE its eNB's position.")
    return enbs_m


def _warn_of_strays(
    coordinates_m: np.ndarray, enbs_m: np.ndarray, scenario: Scenario, reading: Reading
) -> None:
    """A pair's cell follows from its row alone, so rows in another order would pass unnoticed."""
    first = scenario.all_cellular
    if not (enbs_m.size and scenario.pairs):
        return
    apart_m = np.abs((coordinates_m[0, first:, :2] @ np.array([1, 1j]))[:, None] - enbs_m[0])
    cell = link_cells(scenario)[first:]
    if (is_stray := apart_m[range(len(cell)), cell] > 2 * apart_m.min(axis=1)).any():
        pair = int(is_stray.argmax())
        reading.warn(
            f"link {first + pair} (from 0) is in cell {cell[pair]} by its row, but is far nearer "
            f"the eNB of cell {apart_m[pair].argmin()}. The pairs must come cell by cell."
        )


def _check_named_cells(cells: list[str], scenario: Scenario) -> None:
    """A `cell` column must agree with the cells that the order of the rows gives."""
    names, first = list(dict.fromkeys(cells)), scenario.all_cellular
    if len(names) != scenario.cells:
        raise InputError(
            f"Its column of cells names {len(names)}, but cells is {scenario.cells}. Set cells to "
            "match, or take that column out."
        )
    check_equal_cells(cells[:first], scenario.cells)
    check_equal_cells(cells[first:], scenario.cells, "pairs")
    if cells != [names[cell] for cell in link_cells(scenario)]:
        raise InputError(
            "By its column of cells, the rows are out of order, or the cells differ in size. List "
            "the UEs cell by cell, and then the pairs, with the same N and M in every cell."
        )


def checked_coordinates_m(layouts: Layouts, scenario: Scenario, reading: Reading) -> np.ndarray:
    """Measured from the first receiver, since float32 would round a map's to half a metre."""
    _check_not_degrees(layouts.coordinates_m, scenario)
    coordinates_m = np.nan_to_num(layouts.coordinates_m)
    enbs_m = enbs_of(coordinates_m, scenario)
    if layouts.cells:
        _check_named_cells(layouts.cells, scenario)
    else:
        _warn_of_strays(coordinates_m, enbs_m, scenario, reading)
    coordinates_m = coordinates_m - np.tile(coordinates_m[:, :1, 2:], 2)
    if not np.abs(coordinates_m).max() <= _FARTHEST_M:
        raise InputError(
            f"Devices are over {_FARTHEST_M / 1000:g} km apart. Give metres, and the eNB as "
            "each cellular UE's receiver unless it is (0, 0)."
        )
    _warn_of_lengths(coordinates_m, scenario, reading)
    return np.asarray(coordinates_m)
