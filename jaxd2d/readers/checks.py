"""Checks that all gains pass through, a batch of drops at a time: are these the gains of links?

Plain arrays come here too, so nothing here needs xarray or pandas.
"""

import collections
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, FileFormat
from jaxd2d.options.scenario import Scenario
from jaxd2d.readers.gain_units import (
    FOR_PLACEHOLDER,
    UNITS,
    Place,
    Unit,
    first_where,
    linear_powers,
)
from jaxd2d.readers.gains import Read
from jaxd2d.readers.request import AS_KEYWORDS, FlagError, Reading, as_keyword

# Float32 reaches from 1e-38 to 1e38, and must hold gains times powers and thresholds.
_LEAST_OWN_GAIN, _MOST_GAIN = 1e-34, 1e20
# A real path loses at least this much, so gains far above it have been normalised.
_LEAST_REAL_LOSS_DB = 40
_MOST_REAL_GAIN = 10 ** (-_LEAST_REAL_LOSS_DB / 10)
_LEAST_PLACEHOLDER_DB = 999
_IF_SCALED = "If you scaled the gains to make it so, all is well."
_VALUES_AT_ONCE = 2**20


class WrittenGains(NamedTuple):
    """Drops as `[drop, channel, rx, tx, path]`, in the file's unit, with the links in order."""

    read: Read
    sizes: dict[str, int]  # of those axes in the file
    place: Place
    has_channels: bool  # or else the gains are the same on all
    is_in_file: bool = False

    def batches(self, drops: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The indices of these drops, or of all, a few megabytes at a time."""
        step = max(_VALUES_AT_ONCE // math.prod(self.sizes[axis] for axis in AXES[1:]), 1)
        count = self.sizes["drop"] if drops is None else len(drops)
        for start in range(0, count, step):
            stop = min(start + step, count)
            yield np.arange(start, stop) if drops is None else drops[start:stop]

    def sample(self) -> np.ndarray:
        """The first batch."""
        return self.read(next(self.batches()))


class Fix(NamedTuple):
    """A sentence on how to mend a fault, with a hint for Python if it names a flag."""

    text: str
    hint: str = ""


_FOR_NODES = Fix(
    "as in a node-to-node matrix; the diagonal must hold each link's own gain. For gains "
    "between nodes, say which form each link, with --links FILE.",
    AS_KEYWORDS,
)


class Batch(NamedTuple):
    """Some drops under check."""

    first_drop: int
    written: np.ndarray  # [drop, channel, rx, tx, path] in the file's unit, with NaN for blanks
    gains: np.ndarray  # [drop, channel, rx, tx], linear
    unit: Unit
    scenario: Scenario
    place: Place

    @property
    def own(self) -> np.ndarray:
        """Each link's own gain, `[drop, channel, link]`."""
        return np.diagonal(self.gains, axis1=2, axis2=3)

    def first(self, is_among: np.ndarray) -> str:
        """The first of these entries in words, with its place and its value as written."""
        index = first_where(is_among)
        scale = " in dB" if self.unit.db_sign else ""
        return f"value at {self.place(index)}, {np.ravel(self.written[index])[0]:g}{scale},"


def _check_diagonal(
    written: np.ndarray, unit: Unit, scenario: Scenario, first_link: int, fix: Fix
) -> str | None:
    """Refuses a diagonal that holds no gains from `first_link` on, or warns of a doubtful one."""
    size = np.abs(written)
    own, given = np.diagonal(size, axis1=2, axis2=3)[..., first_link:], size[np.isfinite(size)]
    if scenario.links == 1 or not own.size or not given.any():
        return None
    if ((own == 0) | ~np.isfinite(own)).all():
        is_scaled = (
            scenario.noise_dbm is not None or np.median(given[given > 0]) < _LEAST_REAL_LOSS_DB
        )
        if not (unit.db_sign and (own == 0).all() and is_scaled):
            raise FlagError(f"Its diagonal is zero or empty, {fix.text}", fix.hint)
        return f"its diagonal is 0 dB, {fix.text} {_IF_SCALED}"
    if (own == 1).all() and np.percentile(given, 25) < _MOST_REAL_GAIN:
        return f"its diagonal is 1, {fix.text} {_IF_SCALED}"
    return None


def _check_range(batch: Batch) -> None:
    """Refuses gains that float32 cannot work with."""
    is_tiny = (batch.own > 0) & (batch.own < _LEAST_OWN_GAIN)
    if batch.gains.max() <= _MOST_GAIN and not is_tiny.any():
        return
    is_bad = ~(batch.gains <= _MOST_GAIN) | (
        is_tiny[..., None] & np.eye(is_tiny.shape[-1], dtype=bool)
    )
    raise FlagError(
        f"The {batch.first(is_bad)} is out of range. No gain may be over {_MOST_GAIN:g}, and no "
        f"link's own under {_LEAST_OWN_GAIN:g}. Check the unit, or scale gains and noise "
        f"together. {FOR_PLACEHOLDER}",
        as_keyword(missing="zero"),
    )


def _agree(rows: np.ndarray) -> np.ndarray:
    """For each matrix, whether all its rows are the same."""
    return np.asarray(np.isclose(rows, rows[..., :1, :], rtol=1e-5, atol=0).all(axis=(-2, -1)))


def _check_not_transposed(batch: Batch, fix: Fix) -> None:
    """Cellular links share a receiver, so their rows agree; in a transposed drop, their columns."""
    if (cellular := batch.scenario.cellular) < 2:
        return
    rows, columns = batch.gains[..., :cellular, :], batch.gains.mT[..., :cellular, :]
    # Some files leave out the gains among cellular UEs, which never share a channel.
    to_pairs, from_pairs = columns[..., cellular:], rows[..., cellular:]
    is_telling = (to_pairs != to_pairs[..., :1, :1]).any(axis=(-2, -1))
    by_pairs = is_telling & _agree(to_pairs) & ~_agree(from_pairs)
    if (is_transposed := by_pairs | (_agree(columns) & ~_agree(rows))).any():
        raise FlagError(
            f"Drop {batch.first_drop + first_where(is_transposed)[0]} is transposed: cellular "
            f"links share the eNB, yet their columns agree and their rows do not. {fix.text}",
            fix.hint,
        )


def _rows_of_each_cell(gains: np.ndarray, scenario: Scenario) -> np.ndarray:
    """`[drop, channel, cell, UE, tx]`, without the gains among one cell's UEs, which are idle."""
    rows = gains[..., : scenario.all_cellular, :]
    rows = rows.reshape(*rows.shape[:2], scenario.cells, scenario.cellular, -1)
    is_in_cell = (
        np.arange(scenario.links) // scenario.cellular == np.arange(scenario.cells)[:, None]
    )
    return np.where(is_in_cell[:, None, :], 0, rows)


def check_equal_cells(homes: Iterable[Hashable], cells: int, kind: str = "UEs") -> None:
    """Refuses cells of unequal size, given the cell or the eNB of each link of a kind."""
    sizes = list(map(str, collections.Counter(homes).values()))
    if len(sizes) == cells and len({*sizes}) > 1:
        raise InputError(
            f"Its cells have {', '.join(sizes[:-1])} and {sizes[-1]} {kind}. Cells of unequal size "
            "are not supported: every cell needs the same N and the same M."
        )


def _check_cells(batch: Batch, fix: Fix) -> None:
    scenario, cellular = batch.scenario, batch.scenario.cellular
    order = Fix(
        f"The first {scenario.all_cellular} links must be the UEs, {cellular} of each cell in "
        "turn. Check cells, and N, which counts one cell's."
    )
    if not (do_agree := _agree(rows := _rows_of_each_cell(batch.gains, scenario))).all():
        drop, channel, cell = first_where(~do_agree)
        check_equal_cells(
            map(tuple, batch.gains[drop, channel, : scenario.all_cellular]), scenario.cells
        )
        ues = rows[drop, channel, cell]
        ue, tx = first_where(~np.isclose(ues, ues[:1], rtol=1e-5, atol=0))
        where = batch.place((drop, channel, cell * cellular + ue, tx))
        if _agree(_rows_of_each_cell(batch.gains.mT, scenario)).all():
            order = fix._replace(text=f"Their columns agree, so it seems transposed. {fix.text}")
        raise FlagError(
            f"The UEs of cell {cell} do not share an eNB: their rows must be equal, but the gain "
            f"at {where} is {ues[ue, tx]:.6g}, and the first UE's {ues[0, tx]:.6g}. {order.text}",
            order.hint,
        )
    rows = batch.gains[..., : scenario.all_cellular : cellular, :]
    is_repeated = (rows[..., 1:, :] == rows[..., :-1, :]).all(-1) & (
        np.ptp(rows[..., 1:, :], -1) > 0
    )
    if is_repeated.all(axis=(0, 1)).any():
        cell = int(is_repeated.all(axis=(0, 1)).argmax())
        raise InputError(
            f"The UEs of cells {cell} and {cell + 1} have the same rows, and so one eNB. "
            + order.text
        )


def _check_receivers(batch: Batch, if_transposed: Fix) -> None:
    """Refuses gains in which the UEs' rows cannot be those of their eNBs."""
    if batch.scenario.cells == 1:
        _check_not_transposed(batch, if_transposed)
    elif batch.scenario.cellular:
        _check_cells(batch, if_transposed)


def _several_receivers(batch: Batch) -> str | None:
    if (cellular := batch.scenario.cellular) < 2 or batch.scenario.cells > 1:
        return None
    rows = batch.gains[..., :cellular, cellular:]
    if not rows.any():
        # Only the gains among the UEs can tell, unless the file has put one filler in their place.
        rows = batch.gains[..., :cellular, :cellular]
        if not np.ptp(rows[..., ~np.eye(cellular, dtype=bool)]):
            return None
    if _agree(rows).all():
        return None
    return (
        f"The first {cellular} links, the cellular ones, do not share a receiver. "
        "Check their number, and the axes. If they are in several cells, set cells."
    )


def _losses_for_gains(batch: Batch) -> str | None:
    if batch.gains.max() <= 10:
        return None
    gains, own = batch.gains[batch.gains > 0], batch.own[batch.own > 0]  # blanks are 0 by now
    if not own.size or (median := np.median(gains)) <= 10:
        return None
    if np.median(own) < median or (gains.min() > 10 and batch.scenario.noise_dbm is None):
        fix = "" if batch.unit.db_sign < 0 else batch.unit.advice("loss-db", "they are in dB")
        return f"These look like path losses, not gains. Check the unit.{fix}"
    return None


def _linear_for_db(batch: Batch) -> str | None:
    if not batch.unit.db_sign or batch.scenario.links == 1:
        return None
    size = np.abs(batch.written)
    if (size > 0).any() and (size[np.isfinite(size)] < 0.01).all():
        return "every value is about 0 dB." + batch.unit.advice("linear", "they are linear gains")
    own = np.diagonal(size, axis1=2, axis2=3)
    if (size == 0).any() and ((own != 0).all() or (size.shape[-1] > 1 and own.any())):
        return f"the {batch.first(size == 0)} is read as 0 dB. {FOR_PLACEHOLDER}"
    return None


def _placeholder_in_db(batch: Batch) -> str | None:
    if not batch.unit.db_sign:
        return None
    is_placeholder = np.isfinite(batch.written) & (np.abs(batch.written) >= _LEAST_PLACEHOLDER_DB)
    if not is_placeholder.any():
        return None
    return f"the {batch.first(is_placeholder)} looks like a placeholder, and is taken as no signal."


def _gain_over_one(batch: Batch) -> str | None:
    if batch.gains.max() <= 1:
        return None
    # Normalised gains are often over 1, but then most links' own gains are large too.
    own = batch.own[batch.own > 0]
    if not own.size or np.percentile(own, 50, method="lower") > 10 * _MOST_REAL_GAIN:
        return None
    return (
        f"the {batch.first(batch.gains > 1)} makes a gain over 1, so more is received than was "
        f"sent. Check its unit. {FOR_PLACEHOLDER}"
    )


def _node_for_link(batch: Batch) -> str | None:
    """A base station that has a row and a column shows as a link with a made-up own gain."""
    own = batch.own.reshape(-1, batch.scenario.links)
    is_one, typical = (own == 1).all(axis=0), np.median(own, axis=0)
    if is_one.sum() == 1 and len(is_one) > 1:
        link, size = int(is_one.argmax()), "exactly 1"
    else:
        link, size = int(typical.argmax()), f"{typical.max():.2g}, far above all the others'"
        # Pairs are far shorter than uplinks, so with few others a pair must stand out more.
        pairs = np.delete(np.arange(len(typical)), link) >= batch.scenario.all_cellular
        next_best = np.delete(typical, link).max(initial=0)
        least = _MOST_REAL_GAIN / 10 if pairs.sum() > 2 else _MOST_REAL_GAIN * 100
        if not (typical[link] > least and 0 < next_best < typical[link] * _MOST_REAL_GAIN):
            return None
    return (
        f"the own gain of link {link} (from 0), at {batch.place((0, 0, link, link))}, is {size}. "
        "If that is the base station or a placeholder, it is being served as a link: take its row "
        "and its column out."
    )


#: Each gives a warning about a batch, or None. Beside it is that warning's hint for Python.
_DOUBTS: dict[Callable[[Batch], str | None], str] = {
    _linear_for_db: AS_KEYWORDS,
    _losses_for_gains: AS_KEYWORDS,
    _placeholder_in_db: "",
    _gain_over_one: AS_KEYWORDS,
    _several_receivers: "",
}


def checked_gains_reader(
    source: WrittenGains,
    unit: Unit,
    scenario: Scenario,
    reading: Reading,
    if_transposed: Fix,
    if_no_diagonal: Fix = _FOR_NODES,
    diagonal_from: int = 0,
) -> Read:
    """Goes through every drop now, so that no fault turns up in the middle of the output.

    Returns what reads linear gains. `diagonal_from` is the first link that could lack its own gain.
    """
    if unit.milliwatts and scenario.is_open_loop:
        raise InputError(
            "Received powers do not go with open_loop_p0_dbm, since what each UE sent is then "
            "unknown. Divide each column by what was sent, and give those gains."
        )

    def written_at(drops: np.ndarray) -> np.ndarray:
        with reading.reporting_damage():
            if source.is_in_file:
                reading.check_unchanged()
            return source.read(drops)

    def converted(drops: np.ndarray, written: np.ndarray) -> Batch:
        def place(index: tuple[int, ...]) -> str:
            drop, channel, rx, tx, path = (*index, 0)[:5]
            return source.place((drops[drop], channel, rx, tx, path))

        gains = linear_powers(written, unit, reading.format.missing, place)
        if unit.milliwatts:
            is_cellular = np.arange(scenario.links) < scenario.all_cellular
            then = scenario.unchecked(**reading.before_tuning)
            sent_dbm = np.where(is_cellular, then.cellular_power_dbm, then.d2d_power_dbm)
            gains = gains * (unit.milliwatts / 10 ** (sent_dbm / 10))
        return Batch(drops[0], written, gains, unit, scenario, place)

    def read(drops: np.ndarray) -> np.ndarray:
        parts = [converted(some, written_at(some)).gains for some in source.batches(drops)]
        gains = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return gains if source.has_channels else gains[:, 0]

    diagonal = odd_link = None
    doubts = dict.fromkeys(_DOUBTS, "")  # each check's first
    for drops in source.batches():
        written, is_first = written_at(drops), drops[0] == 0
        if is_first:
            diagonal = _check_diagonal(written, unit, scenario, diagonal_from, if_no_diagonal)
        batch = converted(drops, written)
        _check_range(batch)
        _check_receivers(batch, if_transposed)
        doubts = {check: doubt or check(batch) or "" for check, doubt in doubts.items()}
        if is_first and not (diagonal or any(doubts.values())):  # which explain an odd link too
            odd_link = _node_for_link(batch)
    hints = [if_no_diagonal.hint, *_DOUBTS.values(), ""]
    for doubt, hint in zip([diagonal, *doubts.values(), odd_link], hints, strict=True):
        if doubt:
            reading.warn(doubt, hint)
    return read


def as_run(drops: np.ndarray) -> slice | np.ndarray:
    """Increasing indices as a slice if they are consecutive, which copies nothing."""
    return slice(drops[0], drops[-1] + 1) if drops[-1] - drops[0] == len(drops) - 1 else drops


def as_floats(values: np.ndarray) -> np.ndarray:
    """Float32 as it is, and all else in double precision."""
    if values.dtype == np.float32:
        return values
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def place_by_axes(entry: dict[str, int]) -> str:
    """Where a value stands in an array, given its index along each axis."""
    return (
        ", ".join(f"{axis} {index}" for axis, index in entry.items()) or "entry 0"
    ) + " (from 0)"


def checked_array(
    drops: np.ndarray, scenario: Scenario, name: str = "gains"
) -> tuple[Read, list[str]]:
    """How to read `[drop, rx, tx]` or `[drop, channel, rx, tx]`, and the warnings to print."""
    is_real = drops.dtype.kind in "biuf" and not np.ma.is_masked(drops)
    if not (is_real and drops.min() >= 0 and np.isfinite(drops.max())):
        raise InputError(
            f"The {name} must be linear powers: real, finite and not negative. For dB, amplitudes "
            "or missing values, pass the array through read_gains."
        )
    has_channels = drops.ndim == 4
    full = np.asarray(drops if has_channels else drops[:, None])[..., None]

    def place(index: tuple[int, ...]) -> str:
        entry = zip(AXES[:4], index, strict=False)
        return place_by_axes({axis: i for axis, i in entry if has_channels or axis != "channel"})

    def read(indices: np.ndarray) -> np.ndarray:
        return as_floats(full[as_run(indices)])

    source = WrittenGains(read, dict(zip(AXES, full.shape, strict=True)), place, has_channels)
    reading = Reading(f"The array of {name}", FileFormat(), scenario, (), is_from_python=True)
    unit = UNITS["linear"]._replace(allowed=tuple(UNITS))
    with reading.naming_errors():
        fix = Fix("Swap the last two axes.")
        return checked_gains_reader(source, unit, scenario, reading, fix), reading.warnings
