"""A table with a row for each path: who sends, who receives, and the gain."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, FileFormat
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.labelled import Labelled, check_loadable
from jaxd2d.readers.names import axis_named, link_key, words
from jaxd2d.readers.units import unit_named

_GAIN_WORDS = {
    *"gain loss pathloss pl attenuation power rss rssi rsrp value amplitude coefficient g h".split()
}
_OF_RAYS = {"delay", "toa", "aoa", "aod", "doa", "dod"}
_PARTS = {"re", "real"}, {"im", "imag", "imaginary"}


def _value_columns(table: Columns, others: list[int]) -> list[int]:
    """The column of gains, or those of their real and imaginary parts."""

    def called(wanted: set[str]) -> list[int]:
        return [each for each in others if wanted & {*words(table.names[each])}]

    real, imaginary = map(called, _PARTS)
    if len(real) == len(imaginary) == 1:
        return real + imaginary
    not_gains = called(
        {"tx", "transmit", "noise", "snr", "sinr", "distance", "dist", "phase", *_OF_RAYS}
    )
    found = [each for each in called(_GAIN_WORDS) or others if each not in not_gains]
    if len(found) != 1:
        raise InputError(
            f"One of its columns must hold the gains, and {len(found)} could: it has "
            f"{table.names}. With --columns, call that one gain, and leave the others' names empty."
        )
    return found


def _numbered(table: Columns, column: int) -> tuple[np.ndarray, list[str]]:
    """Each row's place among a column's labels. Numbers go by size, names as they first appear."""
    texts = table.texts(column)
    if "" in texts:
        raise InputError(f"{table.place(texts.index(''))} has no {table.names[column]}.")
    index, labels = pd.factorize(np.array(texts, object))
    numbers = pd.to_numeric(labels, errors="coerce")
    if np.isnan(numbers).any():
        numbers = pd.to_numeric(
            np.array([link_key(x) or "-" for x in labels], object), errors="coerce"
        )
    order = (
        np.arange(len(labels)) if np.isnan(numbers).any() else np.argsort(numbers, kind="stable")
    )
    return np.argsort(order)[index], labels[order].tolist()


def _repeats_are(table: Columns, format: FileFormat, keys: dict[str, int]) -> str | None:
    """The axis along which rows for the same two ends lie, if anything says so."""
    added = [name for name in format.axes or () if name not in keys]
    has_rays = any(_OF_RAYS & {*words(name)} for name in table.names)
    return added[0] if added else "path" if has_rays or "path" in keys else None


def labelled_paths(table: Columns, format: FileFormat, remark: Callable[[str], None]) -> Labelled:
    """The gains as an array, with NaN where there is no row."""
    roles = list(map(axis_named, table.names))
    for column in (i for i, role in enumerate(roles) if role == "drop" and len(table) > 1):
        if len(set(table.texts(column))) == len(table):  # such as the time of each measurement
            roles[column] = None
    keys = {name: roles.index(name) for name in AXES if name in roles}
    for name in (name for name in keys if roles.count(name) > 1):
        raise InputError(f"Several columns count its {name}s. With --columns, name only one.")
    if format.layout != "auto" or format.drop_axis != "auto":
        raise InputError(
            "Its columns say who sends and who receives. Leave out --layout and --drop-axis."
        )
    others = [each for each, role in enumerate(roles) if role is None]
    chosen = _value_columns(table, others)
    if ignored := [
        table.names[each] for each in others if each not in chosen and table.names[each]
    ]:
        remark(f"the columns {ignored} are ignored.")
    numbers, units = table.numbers(chosen)
    value = numbers[:, 0] if len(chosen) == 1 else numbers[:, 0] + 1j * numbers[:, 1]

    repeats = _repeats_are(table, format, keys)
    found = {name: _numbered(table, column) for name, column in keys.items() if name != "path"}
    index = {name: each[0] for name, each in found.items()}
    # A ray's own number may be any, so rays are counted afresh.
    turn = pd.DataFrame(index).groupby(list(index)).cumcount().to_numpy()
    if repeats:
        index[repeats] = turn
    elif turn.any():
        raise InputError(
            f"{table.place(int(np.argmax(turn > 0)))} repeats an earlier row's two ends. "
            "If such rows are rays to be summed, pass --axes rx,tx,path; if they are drops, "
            "--axes drop,rx,tx."
        )
    names = [name for name in AXES if name in index]
    where = tuple(index[name] for name in names)
    shape = tuple(int(each.max()) + 1 for each in where)
    check_loadable(shape, value.itemsize)
    values = np.full(shape, np.nan, value.dtype)
    values[where] = value

    def place(entry: tuple[int, ...]) -> str:
        rows = np.flatnonzero(
            np.all([each == at for each, at in zip(where, entry, strict=True)], axis=0)
        )
        at = (f"{n} {found[n][1][i]}" for n, i in zip(names, entry, strict=True) if n in found)
        return table.place(rows[0]).lower() if rows.size else f"{', '.join(at)}, which has no row,"

    name = table.names[chosen[0]]
    is_amplitude = len(chosen) == 2 or ("amplitude" in words(name) and not unit_named(name))
    return Labelled(
        values,
        dict(enumerate(names)),
        {names.index(name): each[1] for name, each in found.items()},
        "amplitude" if is_amplitude else units[0],
        name,
        place,
        is_by_name=True,
    )
