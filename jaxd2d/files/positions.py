"""Tables of device positions, and the gains that follow from them."""

import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxd2d.backend.kernels import kernel
from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.files.numbers import decimal_mark
from jaxd2d.files.table import Row, value_at
from jaxd2d.radio.draw import size_of
from jaxd2d.radio.path_loss import pinned
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.propagation import gains
from jaxd2d.radio.randomness import key_words
from jaxd2d.simulation.gains import Gains
from jaxd2d.system.progress import notify

_COORDINATES = "tx_x", "tx_y", "rx_x", "rx_y"
_COLUMNS = (*_COORDINATES, "label", "kind", "drop")
_OTHER_NAMES = {"name": "label", "link": "label", "id": "label", "type": "kind", "": "label"}
_KINDS = "cellular", "d2d"
_LONGEST_LIKELY_M, _FARTHEST_M = 2e4, 1e6


class Layouts(NamedTuple):
    """Coordinates `[layout, link, 4]`, with NaN for a receiver left blank."""

    coordinates_m: np.ndarray
    labels: list[str] | None
    cellular: int | None  # if the file says


def _column_name(cell: str) -> str:
    name = re.sub(r"[\W_]+", "_", cell.lower()).strip("_").removesuffix("_m")
    return _OTHER_NAMES.get(name, name)


def header_of_positions(rows: list[Row]) -> int | None:
    """Which row names the columns, if this is a table of positions."""
    named = (
        i
        for i, row in enumerate(rows[:20])
        if {*map(_column_name, row.cells[:20])} & {*_COORDINATES}
    )
    return next(named, None)


def _columns(header: Row) -> dict[str, int]:
    names = [_column_name(cell) for cell in header.cells]
    for name in _COORDINATES:
        if names.count(name) != 1:
            raise InputError(
                f"Positions need each of {', '.join(_COORDINATES)} once, in metres; check {name}."
            )
    if ignored := [c for c, name in zip(header.cells, names, strict=True) if name not in _COLUMNS]:
        notify(f"Warning: the columns {ignored} are ignored. Known are {', '.join(_COLUMNS)}.")
    return {name: names.index(name) for name in _COLUMNS if name in names}


def _stated_cellular(kinds: list[str] | None, is_blank: np.ndarray, body: list[Row]) -> int | None:
    for row, kind in zip(body, kinds or [], strict=False):
        if kind not in _KINDS:
            raise unknown_name(f"kind on line {row.line},", kind, _KINDS)
    is_cellular = is_blank if kinds is None else np.reshape(kinds, is_blank.shape) == _KINDS[0]
    if kinds is None and not is_blank.any():
        return None
    cellular = int(is_cellular[0].sum())
    is_wrong = (is_cellular != (np.arange(is_blank.shape[1]) < cellular)) | (
        is_blank & ~is_cellular
    )
    if is_wrong.any():
        raise InputError(
            f"Line {body[is_wrong.argmax()].line}: the cellular UEs must come first, as many in "
            "every drop, and each pair needs a receiver."
        )
    return cellular


def read_layouts(rows: list[Row], header: int, decimal: str) -> Layouts:
    """The layouts in a table with a row for each link."""
    column, body = _columns(rows[header]), rows[header + 1 :]
    if not body:
        raise InputError("It has a header and no positions.")

    def cells(name: str) -> list[str]:
        return [row.cells[column[name]] if column[name] < len(row.cells) else "" for row in body]

    for row in body:
        if any(row.cells[len(rows[header].cells) :]):
            raise InputError(f"Line {row.line} has more cells than the header.")
    numbered = (
        (row.line, c) for name in _COORDINATES for row, c in zip(body, cells(name), strict=True)
    )
    decimal = decimal_mark(numbered, decimal)
    values = np.array(
        [[value_at(row, column[name], decimal) for name in _COORDINATES] for row in body]
    )
    is_blank = np.isnan(values[:, 2:]).all(axis=1)
    is_usable = np.isfinite(values) & (values.imag == 0)
    if (is_bad := ~(is_usable[:, :2].all(1) & (is_blank | is_usable[:, 2:].all(1)))).any():
        raise InputError(f"Line {body[is_bad.argmax()].line} lacks a coordinate.")

    drops = cells("drop") if "drop" in column else [""] * len(body)
    links = drops.count(drops[0])
    if drops != [drop for drop in dict.fromkeys(drops) for _ in range(links)]:
        raise InputError("Each drop's rows must stand together, and every drop needs as many.")
    kinds = [kind.lower() for kind in cells("kind")] if "kind" in column else None
    labels = cells("label")[:links] if "label" in column else None
    if labels and cells("label") != labels * (len(body) // links):
        raise InputError("Every drop must list the same links in the same order.")
    cellular = _stated_cellular(kinds, is_blank.reshape(-1, links), body)
    return Layouts(
        values.real.reshape(-1, links, 4), labels if labels and any(labels) else None, cellular
    )


@kernel
def _gains_at(seed: Any, drop: Any, coordinates_m: jax.Array, scenario: Scenario) -> jax.Array:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), drop)
    positions = Positions(coordinates_m[:, :2], coordinates_m[:, 2:])
    return gains(key_words(key), scenario, size_of(scenario), positions)


def gains_of(layouts: Layouts, scenario: Scenario, fades: int, seed: int) -> Gains:
    """Drops through the scenario's path loss, shadowing and fading, `fades` for each layout."""
    coordinates_m, cellular = np.nan_to_num(layouts.coordinates_m), scenario.cellular
    if (coordinates_m[:, :cellular, 2:] != coordinates_m[:, :1, 2:]).any():
        raise InputError(
            f"The first {cellular} links are cellular, so their receivers must be one eNB."
        )
    # Measured from the first receiver, since float32 would round map coordinates to half a metre.
    coordinates_m = coordinates_m - np.tile(coordinates_m[:, :1, 2:], 2)
    if not np.abs(coordinates_m).max() <= _FARTHEST_M:
        raise InputError(
            f"Devices are over {_FARTHEST_M / 1000:g} km apart. Give metres, and the eNB as "
            "each cellular UE's receiver unless it is (0, 0)."
        )

    lengths_m = np.hypot(*(coordinates_m[..., :2] - coordinates_m[..., 2:]).T)
    if np.ptp(coordinates_m) < scenario.min_distance_m or lengths_m.max() > _LONGEST_LIKELY_M:
        notify(
            f"Warning: the longest link is {lengths_m.max():g} m. Positions must be in metres, and "
            "an empty receiver is an eNB at (0, 0)."
        )
    pinned(scenario.path_loss, 32)  # for its warning, which needs more paths than a small cell has
    model = scenario.replace(path_loss=pinned(scenario.path_loss, scenario.links))

    def read(index: np.ndarray) -> np.ndarray:
        each = (
            _gains_at(np.uint32(seed), np.uint32(i), coordinates_m[i // fades], model)
            for i in index
        )
        return np.array(list(each), float).reshape(len(index), scenario.links, scenario.links)

    return Gains(read, len(coordinates_m) * fades, scenario, layouts.labels)
