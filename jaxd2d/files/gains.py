"""Opens any file of gains or positions."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError
from jaxd2d.files import binary, positions
from jaxd2d.files.meaning import DB_UNITS, Place, linear_gains, warn_unless_like_db
from jaxd2d.files.table import split_table
from jaxd2d.files.text import FALLBACK_ENCODING, first_bytes, read_text
from jaxd2d.files.text_matrix import read_matrix
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_DROPS, MAX_SEED, MAX_TEXT_BYTES
from jaxd2d.options.spec import check_count
from jaxd2d.simulation.gains import Gains, checked
from jaxd2d.system.progress import notify

# The scenario for a file of so many links, of which it may itself say how many are cellular.
Sizer = Callable[[int, int | None], Scenario]


class _Matrices(NamedTuple):
    drops: int
    links: int
    read: Callable[[np.ndarray], np.ndarray]  # [drop, row, column] at increasing indices
    place: Place
    labels: list[str] | None = None


@contextlib.contextmanager
def _naming(name: object, *, catch_damage: bool = False) -> Iterator[None]:
    """Puts the file's name on errors. Libraries report a damaged file in too many ways to list."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(name) in str(error) else f"{name}: {error}") from None
    except Exception:
        if not catch_damage:
            raise
        raise InputError(f"{name} is damaged or cut short.") from None


def _of_array(array: Any, drop_axis: str, is_matlab: bool, name: object) -> _Matrices:
    shape, whole = tuple(array.shape), slice(None)
    fits = {"first": shape[-1] == shape[-2], "last": shape[0] == shape[1]}
    if drop_axis == "auto" and is_matlab and len(shape) == 3 and all(fits.values()):
        raise InputError(
            f"Its shape is {shape}. Say which axis counts drops, with --drop-axis last or first."
        )
    if drop_axis != "auto" and not fits[drop_axis]:
        raise InputError(
            f"Its shape is {shape}, so the drop axis is not {drop_axis}. Check --drop-axis."
        )
    is_last = drop_axis == "last" or not fits["first"]
    drops = 1 if len(shape) == 2 else shape[-1 if is_last else 0]
    if drops > MAX_DROPS:
        raise InputError(f"It has {drops:,} drops; the limit is {MAX_DROPS:,}.")

    def read(index: np.ndarray) -> np.ndarray:
        with _naming(name, catch_damage=True):
            if len(shape) == 2:
                return np.asarray(array[whole, whole])[None][index]
            is_run = len(index) and index[-1] - index[0] == len(index) - 1
            some = slice(index[0], index[-1] + 1) if is_run else index
            part = (
                np.moveaxis(array[whole, whole, some], 2, 0)
                if is_last
                else array[some, whole, whole]
            )
            return np.asarray(part, complex if np.iscomplexobj(part) else float)

    def place(drop: int, row: int, column: int) -> str:
        return f"{f'drop {drop}, ' * (len(shape) == 3)}row {row}, column {column} (from 0)"

    return _Matrices(drops, shape[1], read, place)


def _with_meaning(matrices: _Matrices, format: FileFormat, scenario: Scenario) -> Gains:
    if format.fades != 1:
        raise InputError("--fades is for positions; gains have their fading in them.")

    def read(index: np.ndarray) -> np.ndarray:
        values = matrices.read(index)
        return linear_gains(values, format, scenario, lambda i, *at: matrices.place(index[i], *at))

    if format.unit in DB_UNITS:
        warn_unless_like_db(matrices.read(np.arange(1))[0])
    other = "tx-rx" if format.layout == "rx-tx" else "rx-tx"
    return checked(
        Gains(read, matrices.drops, scenario, matrices.labels), f"Pass --layout {other}."
    )


def _of_text(path: Path, format: FileFormat, sizer: Sizer, seed: int) -> Gains:
    if format.variable is not None:
        raise InputError("It is text, which has no variables. Leave out --variable.")
    text, is_guess = read_text(path, MAX_TEXT_BYTES, format.encoding)
    rows, delimiter = split_table(text)
    if (header := positions.header_of_positions(rows)) is None:
        found = read_matrix(rows, delimiter, format)
        drops, links, _ = found.values.shape
        matrices = _Matrices(drops, links, found.values.__getitem__, found.place, found.labels)
        gains = _with_meaning(matrices, format, sizer(links, None))
    elif (format.unit, format.layout, format.missing) != ("linear", "rx-tx", "refuse"):
        raise InputError(
            "It holds positions, to which --unit, --layout and --missing do not apply."
        )
    else:
        layouts = positions.read_layouts(rows, header, format.decimal)
        scenario = sizer(layouts.coordinates_m.shape[1], layouts.cellular)
        if layouts.cellular not in (None, scenario.cellular):
            raise InputError(f"It has {layouts.cellular} cellular UEs, not {scenario.cellular}.")
        gains = positions.gains_of(layouts, scenario, format.fades, seed)
    if is_guess and not "".join(gains.labels).isascii():
        notify(f"Warning: labels were read as {FALLBACK_ENCODING}. If wrong, pass --encoding.")
    return gains


def open_gains(
    path: Path, format: FileFormat, sizer: Sizer, seed: int | str, links: int | None = None
) -> Gains:
    """A file's checked gains. `links`, if known, helps to pick among a workspace's variables."""
    with _naming(path):
        start = first_bytes(path, MAX_BINARY_BYTES)
        if (reader := binary.reader_for(start)) is None:
            return _of_text(path, format, sizer, check_count("seed", seed, 0, MAX_SEED))
        with _naming(path, catch_damage=True), warnings.catch_warnings(action="ignore"):
            variable = binary.pick_variable(reader(path), format.variable, links)
            array = variable.load()
            if variable.is_sparse and format.unit in DB_UNITS:  # what is left out is not 0 dB
                array = np.where(array == 0, np.nan, array)
            if not binary.links_of(array.shape):
                raise ValueError
        matrices = _of_array(array, format.drop_axis, binary.is_matlab(start), path)
        return _with_meaning(matrices, format, sizer(matrices.links, None))


def read_gains(source: Any, scenario: Scenario, *, seed: int = 0, **format: Any) -> Gains:
    """Checked linear gains from a file of gains or positions, or from an array in another form.

    The scenario says how many links are cellular, and gives the powers that "dbm" needs and the
    radio model that positions need; the source gives the number of pairs. `seed` draws the fading
    at positions. Further keywords are the file options of docs/options.md, such as `unit="db"`.

    >>> gains = read_gains([[-70, -100], [-110, -60]], Scenario(cellular=1), unit="db")
    >>> gains.scenario.pairs, gains[0].diagonal().tolist()
    (1, [1e-07, 1e-06])
    """
    chosen = FileFormat().replace(**format)
    if not isinstance(scenario, Scenario):
        raise InputError("read_gains needs a Scenario, to say how many links are cellular.")

    def sizer(links: int, _: int | None) -> Scenario:
        if links < scenario.cellular:
            raise InputError(f"{links} links are too few for {scenario.cellular} cellular UEs.")
        return scenario.replace(pairs=links - scenario.cellular)

    if isinstance(source, str | os.PathLike):
        return open_gains(Path(source), chosen, sizer, seed)
    with _naming("The array", catch_damage=True):
        array = np.asarray(source)
        binary.pick_variable(
            {"": binary.Variable(array.shape, array.dtype.kind in "biufc", list)}, None, None
        )
        matrices = _of_array(array, chosen.drop_axis, False, "The array")
    return _with_meaning(matrices, chosen, sizer(matrices.links, None))
