"""A table with a row for each path: who sends, who receives, and the gain."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES
from jaxd2d.readers.gain_units import GAIN_WORDS, is_amplitude
from jaxd2d.readers.labelled import check_loadable, labelled, row_place, texts_in
from jaxd2d.readers.numerals import numbers_in
from jaxd2d.readers.request import FlagError, Reading, as_keyword
from jaxd2d.readers.vocabulary import (
    are_coordinates,
    are_paths,
    axis_named,
    link_key,
    unit_named,
    words,
)

_NOT_GAINS = {*"tx transmit noise snr sinr distance dist phase delay toa unit units".split()}
_OF_A_DELAY = {*"delay toa tau s ns us µs".split()}


def holds_paths(names: list[str]) -> bool:
    """A table may name two nodes and place them too. It is one of paths if it has their gain."""
    called = ({*words(name)} for name in names)
    has_gain = any(said & GAIN_WORDS and said.isdisjoint({"tx", "transmit"}) for said in called)
    return are_paths(names) and (has_gain or not are_coordinates(names))


def _called(table: pd.DataFrame, among: list[int], wanted: set[str]) -> list[int]:
    return [column for column in among if wanted & {*words(table.columns[column])}]


def _gain_column(table: pd.DataFrame, others: list[int]) -> int:
    names = list(table.columns)
    left = [column for column in others if column not in _called(table, others, _NOT_GAINS)]
    likely = (
        _called(table, left, GAIN_WORDS | {"value", "coefficient", "g", "h"})
        or [column for column in left if unit_named(names[column])]
        or [column for column in left if names[column]]
        or left
    )
    if len(likely) == 1:
        return likely[0]
    why = f"One of its columns must hold the gains, and {len(likely)} could: it has {names}."
    if not others:
        raise InputError(why)
    advised = ["" if column in likely else name for column, name in enumerate(names)]
    advised[(likely or others)[0]] = "gain"
    fix = ",".join(advised)
    raise FlagError(
        f'{why} Call that one gain, as with --columns "{fix}".', as_keyword(columns=fix)
    )


def _values(
    table: pd.DataFrame, others: list[int], option: str
) -> tuple[np.ndarray, str | None, list[int]]:
    """Each row's value, their unit, and the columns that went into them."""
    real, imaginary = (
        _called(table, others, part) for part in ({"re", "real"}, {"im", "imag", "imaginary"})
    )
    if len(real) == len(imaginary) == 1:
        return numbers_in(table, real + imaginary)[0] @ [1, 1j], "amplitude", real + imaginary
    used, phases = [_gain_column(table, others)], _called(table, others, {"phase"})
    for column in _called(table, others, {"unit", "units"}):
        if len(units := set(texts_in(table, column))) > 1:
            raise InputError(f"Its rows have different units, {sorted(units)[:4]}.")
        table.attrs["unit"] = unit_named(f"in {units.pop()}")
        used = [*used, column]
    values, (unit,) = numbers_in(table, used[:1])
    is_one = option == "amplitude" or (option == "auto" and is_amplitude(table.columns[used[0]]))
    if not (is_one and len(phases) == 1 and unit in (None, "linear")):
        return values[:, 0], unit, used
    angle, (angle_unit,) = numbers_in(table, phases)
    said = {*words(table.columns[phases[0]])}
    is_degrees = angle_unit == "°" or said & {"deg", "degrees"} or np.nanmax(np.abs(angle)) > 7
    radians = np.radians(angle.real) if is_degrees and "rad" not in said else angle
    return (values * np.exp(1j * radians))[:, 0], "amplitude", used + phases


def _numbered(table: pd.DataFrame, column: int, is_last: bool) -> tuple[np.ndarray, list[str]]:
    """Each row's place among a column's labels. Numbers go by size, names as they first appear."""
    texts = pd.Series(texts_in(table, column), dtype=object)
    texts = texts.where(texts != "")
    texts = texts if is_last else texts.ffill()  # a spreadsheet's merged cells
    if texts.isna().any():
        raise InputError(
            f"{row_place(table, int(texts.isna().argmax()))} has no {table.columns[column]}."
        )
    index, labels = pd.factorize(texts.to_numpy(object))
    spellings: dict[str, str] = {}
    for label in labels:
        other = spellings.setdefault(label.rstrip(".").casefold(), label)
        if other != label and len(label) > 1:  # but a and A may be two nodes
            raise InputError(f"It has both {other!r} and {label!r}. Spell each node one way.")
    numbers = pd.to_numeric(labels, errors="coerce")
    if np.isnan(numbers).any():
        keys = np.array([link_key(label) or "-" for label in labels], object)
        numbers = pd.to_numeric(keys, errors="coerce")
    order = (
        np.arange(len(labels)) if np.isnan(numbers).any() else np.argsort(numbers, kind="stable")
    )
    return np.argsort(order)[index], labels[order].tolist()


def _with_repeats(
    table: pd.DataFrame, index: pd.DataFrame, rays: list[int], axes: tuple[str, ...]
) -> pd.DataFrame:
    """Puts rows for the same two ends along an axis: that of --axes, or of rays if they differ."""
    groups = index.groupby(list(index))
    turn, added = groups.cumcount(), [axis for axis in axes if axis not in index]
    if not turn.any():
        return index
    if added[:1] not in ([], ["path"]):
        if groups.size().nunique() > 1:
            raise InputError(
                f"Paths differ in their rows, so a column must give each row's {added[0]}."
            )
        return index.assign(**{added[0]: turn})
    is_repeat = index.assign(ray=texts_in(table, rays[0]) if rays else 0).duplicated()
    if is_repeat.any() and not added:
        axis = "channel" if "drop" in index else "drop"
        raise FlagError(
            f"{row_place(table, int(is_repeat.argmax()))} repeats an earlier row's two ends. If "
            f"such rows are rays to be summed, pass --axes rx,tx,path; if they are {axis}s, --axes "
            f"{axis},rx,tx.",
            as_keyword(axes="rx,tx,path"),
        )
    return index.assign(path=turn)


def _rows_of_gains(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Some logs tag each row, as gain or as noise. This gives the gains' rows, without the tag."""
    for column, (name, cells) in enumerate(table.items()):
        if cells.dtype.kind in "iufc" or axis_named(str(name)):
            continue
        tags = {*cells.unique()}
        gains = {tag for tag in tags if tag.lower() in GAIN_WORDS}
        if len(gains) == 1 and all(tag.lower() in _NOT_GAINS for tag in tags - gains):
            if others := sorted(tags - gains):
                reading.warn(f"the rows tagged {', '.join(others)} are ignored.")
            return table.loc[cells.isin(gains), np.arange(table.shape[1]) != column]
    return table


def array_of_paths(table: pd.DataFrame, reading: Reading) -> xr.DataArray:
    """The gains as an array, with NaN where there is no row."""
    table, format = _rows_of_gains(table, reading), reading.format
    names = list(table.columns)
    roles = list(map(axis_named, names))
    for column in (i for i, role in enumerate(roles) if role == "drop" and len(table) > 1):
        if len(set(texts_in(table, column))) == len(table):  # such as the time of each measurement
            roles[column] = None
    keys = {axis: roles.index(axis) for axis in AXES if axis in roles}
    for axis in (axis for axis in keys if roles.count(axis) > 1):
        raise FlagError(f"Several columns count its {axis}s. With --columns, name only one.")
    if format.flags_among("layout", "drop_axis"):
        why = "Its columns say who sends and who receives."
        raise FlagError(f"{why} Leave out --layout and --drop-axis.")
    others = [column for column, role in enumerate(roles) if role is None]
    gains, unit, used = _values(table, others, format.unit)
    if np.isnan(gains).all():
        raise InputError(f"Its column {names[used[0]]!r} holds no numbers.")
    if ignored := [names[i] for i in others if i not in used and names[i]]:
        reading.warn(f"the columns {ignored} are ignored.")

    delays = [i for i in others if names[i] and {*words(names[i])} <= _OF_A_DELAY]
    last, rays = max(keys.values()), [keys.pop("path")] if "path" in keys else delays
    index, labels = pd.DataFrame(), {}
    for axis, column in keys.items():
        index[axis], labels[axis] = _numbered(table, column, column == last)
    index = _with_repeats(table, index, rays, format.axes or ())
    axes = [axis for axis in AXES if axis in index]
    where = index[axes].to_numpy()
    shape = tuple((where.max(axis=0) + 1).tolist())
    check_loadable(shape, gains.itemsize)
    values = np.full(shape, np.nan, gains.dtype)
    values[tuple(where.T)] = gains

    def place(entry: tuple[int, ...]) -> str:
        if (rows := np.flatnonzero((where == entry).all(axis=1))).size:
            return row_place(table, rows[0]).lower()
        at = (f"{x} {labels[x][i]}" for x, i in zip(axes, entry, strict=True) if x in labels)
        return f"{', '.join(at)}, which has no row,"

    return labelled(
        values,
        dict(enumerate(axes)),
        {axes.index(axis): texts for axis, texts in labels.items()},
        unit=unit,
        quantity=names[used[0]],
        place=place,
        is_from_table=True,
    )
