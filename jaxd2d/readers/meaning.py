"""From a labelled array to checked gains, with a line on how it was read."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, FileFormat
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_DROPS, MAX_LINKS
from jaxd2d.readers.axes import Axes, settled_axes, stated_axes
from jaxd2d.readers.checks import remarks_on_gains, remarks_on_values
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.gains import VALUES_AT_ONCE, Gains, Read, fitted
from jaxd2d.readers.labelled import Labelled, check_loadable
from jaxd2d.readers.links import Links, links_by_label, links_of_nodes
from jaxd2d.readers.units import DB_UNITS, IN_WORDS, in_base_unit, linear_gains, settled_unit


class Stated(NamedTuple):
    """What a source says of its cell; None where it is silent."""

    links: int
    cellular: int | None = None
    channels: int | None = None
    options: dict[str, Any] | None = None


@dataclasses.dataclass
class Reading:
    """How a source is to be read, and what the user is to be told once that has gone well."""

    format: FileFormat
    scenario_for: Callable[[Stated], Scenario]
    seed: int
    guarded: Callable[[], Any]  # a context that explains a library's failure to read
    told: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)

    def scenario(self, stated: Stated) -> Scenario:
        """The scenario for a source, unless that contradicts it."""
        if stated.links > MAX_LINKS:
            raise InputError(f"It has {stated.links:,} links, and V is at most {MAX_LINKS}.")
        scenario = self.scenario_for(stated)
        if stated.cellular not in (None, scenario.cellular):
            raise InputError(f"It has {stated.cellular} cellular UEs, not {scenario.cellular}.")
        return scenario


@dataclasses.dataclass(frozen=True)
class _Oriented:
    """An array read as `[drop, channel, rx, tx, path]`, with the links in their order."""

    array: Labelled
    axes: Axes
    links: Links

    def size(self, name: str) -> int:
        return self.array.shape[self.axes[name]] if name in self.axes else 1

    @property
    def drops_at_once(self) -> int:
        return max(VALUES_AT_ONCE * self.size("drop") // math.prod(self.array.shape), 1)

    def values(self, index: np.ndarray) -> tuple[np.ndarray, str | None]:
        """These drops, and their base unit."""
        is_run = index[-1] - index[0] == len(index) - 1
        some = slice(index[0], index[-1] + 1) if is_run else index
        where = tuple(
            some if i == self.axes.get("drop") else slice(None)
            for i in range(len(self.array.shape))
        )
        part = np.asarray(self.array.values[where])
        named = [self.axes[name] for name in AXES if name in self.axes]
        part = np.moveaxis(part, named, range(len(named)))
        part = part.reshape(len(index), *map(self.size, AXES[1:]))
        for axis, order in enumerate(self.links[:2], 2):
            is_straight = np.array_equal(order, np.arange(part.shape[axis]))
            part = part if is_straight else part.take(order, axis)
        if part.dtype != np.float32 or self.array.unit not in (None, "linear"):
            part = np.asarray(part, complex if np.iscomplexobj(part) else float)
        return in_base_unit(part, self.array.unit)

    def place(self, drop: int, channel: int, rx: int, tx: int, path: int) -> str:
        at = dict(
            zip(AXES, (drop, channel, self.links.rx[rx], self.links.tx[tx], path), strict=True)
        )
        names = sorted(self.axes, key=self.axes.__getitem__)
        if self.array.place is None:
            return ", ".join(f"{name} {at[name]}" for name in names) + " (from 0)"
        by_axis = {self.axes[name]: int(at[name]) for name in names}
        return self.array.place(tuple(by_axis.get(i, 0) for i in range(len(self.array.shape))))

    def reader(self, unit: str, scenario: Scenario, reading: Reading) -> Read:
        is_cellular = np.arange(scenario.links) < scenario.cellular
        sent_dbm = np.where(is_cellular, scenario.cellular_power_dbm, scenario.d2d_power_dbm)

        def read_part(index: np.ndarray) -> np.ndarray:
            with reading.guarded():
                values, _ = self.values(index)
            gains = linear_gains(
                values, unit, reading.format.missing, lambda at: self.place(index[at[0]], *at[1:])
            )
            gains = gains if "channel" in self.axes else gains[:, 0]
            return gains / 10 ** (sent_dbm / 10) if unit == "dbm" else gains

        def read(index: np.ndarray) -> np.ndarray:
            step = self.drops_at_once
            parts = [read_part(index[i : i + step]) for i in range(0, len(index), step)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return read

    def in_words(self, unit: str) -> str:
        def counted(name: str, noun: str) -> str:
            count, axis = self.size(name), self.axes.get(name)
            is_table = self.array.place is not None or len(self.array.shape) == 2
            where = ["stacked", "rows", "columns"][-len(self.array.shape) :] if is_table else None
            place = (
                ""
                if axis is None or self.array.is_by_name
                else where[axis]
                if where
                else f"axis {axis}"
            )
            return f"{count:,} {noun}{'s' * (count != 1)}" + (f" ({place})" if place else "")

        parts = [counted("drop", "drop")]
        parts += [
            counted("channel", "channel") if "channel" in self.axes else "the same on all channels"
        ]
        parts += [counted("rx", "receiver"), counted("tx", "transmitter"), IN_WORDS[unit]]
        if "path" in self.axes:
            summed = "amplitudes" if unit == "amplitude" else "powers"
            parts.append(f"{counted('path', 'ray path')} summed as {summed}")
        return ", ".join(parts)


def _if_transposed(array: Labelled, axes: Axes, format: FileFormat) -> str:
    if {"rx", "tx"} & {*stated_axes(array).values()}:
        return "Its own labels say otherwise, so check them and the number of cellular UEs."
    if format.axes:
        return "Exchange rx and tx in --axes."
    return f"Pass --layout {'tx-rx' if axes['rx'] < axes['tx'] else 'rx-tx'}."


def _check_size(array: Labelled, axes: Axes) -> None:
    drops = array.shape[axes["drop"]] if "drop" in axes else 1
    check_loadable(tuple(n for i, n in enumerate(array.shape) if i != axes.get("drop")), 16)
    if drops > MAX_DROPS or 4 * math.prod(array.shape) > MAX_BINARY_BYTES:
        raise InputError(
            f"Its shape is {array.shape}; the limits are {MAX_DROPS:,} drops and "
            f"{MAX_BINARY_BYTES:,} bytes, unpacked."
        )


def gains_of_array(array: Labelled, reading: Reading, nodes: Columns | None) -> Gains:
    """Checked gains. `nodes` is the table of links, for gains between nodes."""
    format = reading.format
    if format.fades != 1:
        raise InputError("--fades is for positions; gains have their fading in them.")
    if nodes is None and format.first_node != "auto":
        raise InputError("--first-node goes with --links.")
    axes = settled_axes(
        array, dataclasses.replace(format, axes=None) if array.is_by_name else format
    )
    _check_size(array, axes)
    if nodes is None:
        links = links_by_label(array, axes, reading.remarks.append)
    else:
        links = links_of_nodes(array, axes, nodes, format.first_node)
    oriented, options = _Oriented(array, axes, links), array.options
    channels = oriented.size("channel") if "channel" in axes else None
    cellular = options.get("cellular", links.cellular)
    scenario = reading.scenario(Stated(len(links.rx), cellular, channels, options))
    known_as = (
        options.get("csi", "perfect") if array.known else "perfect",
        options.get("csi_correlation", 0),
    )
    scenario = fitted(scenario, channels, known_as)

    with reading.guarded():
        first, written = oriented.values(
            np.arange(min(oriented.drops_at_once, oriented.size("drop")))
        )
    unit = settled_unit(format.unit, written, array.quantity, first)
    if array.is_sparse and unit in DB_UNITS:  # what is left out is not 0 dB
        array = dataclasses.replace(array, values=np.where(array.values == 0, np.nan, array.values))
        oriented, first = _Oriented(array, axes, links), np.where(first == 0, np.nan, first)
    is_guess = not (format.axes or nodes or stated_axes(array))
    strongest = np.fmax.reduce(np.abs(first), axis=-1) if "path" in axes else first[..., 0]
    reading.remarks += remarks_on_values(strongest, unit, scenario, is_guess)

    read_known = None
    if array.known and scenario.csi != "perfect":
        known = _Oriented(array.known, settled_axes(array.known, FileFormat()), links)
        read_known = known.reader(unit, scenario, reading)
    read = oriented.reader(unit, scenario, reading)
    gains = Gains(read, oriented.size("drop"), scenario, links.labels, read_known)
    reading.remarks += remarks_on_gains(gains, _if_transposed(array, axes, format))
    reading.told.append(oriented.in_words(unit))
    if nodes is not None:
        reading.told.append(
            f"{scenario.links} links among those nodes, {scenario.cellular} cellular"
        )
    elif not np.array_equal(links.rx, links.tx):
        reading.told.append("put in one order by their labels")
    if options:
        reading.told.append(f"exported with N = {cellular} and K = {options['channels']}")
    return gains
