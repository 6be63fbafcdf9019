"""Settles what each axis of an array is, and reads its drops with their axes in one order."""

import itertools

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, FileFormat
from jaxd2d.readers.checks import WrittenGains, as_floats, as_run, place_by_axes
from jaxd2d.readers.gain_units import Unit
from jaxd2d.readers.labelled import axes_of, labels_of, with_axes
from jaxd2d.readers.request import AS_KEYWORDS, FlagError, as_keyword
from jaxd2d.readers.vocabulary import OPPOSITE, end_of_labels

AxisNumbers = dict[str, int]  # by name; an axis that is left out has one entry
_NAME_THEM = f"Name its axes in order with --axes, from {', '.join(AXES)}."
IN_SEVERAL_ARRAYS = (
    "For gains in several arrays, name them with --blocks; for positions in two, the "
    "transmitters' and the receivers', with --variable TX,RX."
)


def stated_axes(array: xr.DataArray) -> dict[int, str]:
    """What the file says its axes are. Labels such as tx1 count for more than a corner cell."""
    stated = {axis: name for name, axis in axes_of(array).items()}
    if array.attrs.get("is_from_table"):
        return stated
    labels = labels_of(array)
    free = [i for i, dim in enumerate(array.dims) if str(dim).startswith(("dim", "rx", "tx"))]
    for axis, other in itertools.permutations(free[-2:], 2):
        end = end_of_labels(labels.get(axis), labels.get(other))
        if end and end != end_of_labels(labels.get(other), labels.get(axis)):
            return stated | {axis: end, other: OPPOSITE[end]}
    return stated


def _assignments(
    shape: tuple[int, ...], names: tuple[str, ...], taken: AxisNumbers
) -> list[AxisNumbers]:
    """Each way to give the free axes these names in order, those of size one falling away."""
    free = [axis for axis in range(len(shape)) if axis not in taken.values()]
    needed = {axis for axis in free if shape[axis] != 1}
    kept = (axes for axes in itertools.combinations(free, len(names)) if needed <= set(axes))
    return [taken | dict(zip(names, axes, strict=True)) for axes in itertools.islice(kept, 1000)]


def _candidates(
    shape: tuple[int, ...], format: FileFormat, stated: dict[int, str]
) -> list[AxisNumbers]:
    if len(shape) > 12:
        return []
    if format.axes is not None:
        return _assignments(shape, format.axes, {})
    taken = {name: axis for axis, name in stated.items()}
    usual = ("tx", "rx") if format.layout == "tx-rx" else ("rx", "tx")
    ends = tuple(end for end in usual if end not in taken)
    orders = [ends] if "drop" in taken else [ends, ("drop", *ends), (*ends, "drop")]
    return [axes for names in orders for axes in _assignments(shape, names, taken)]


def _is_square(shape: tuple[int, ...], axes: AxisNumbers) -> bool:
    return shape[axes["rx"]] == shape[axes["tx"]]


def could_be_gains(shape: tuple[int, ...], format: FileFormat) -> int:
    """How many receivers an array of this shape would have as gains; 0 if it cannot be those."""
    ways = _candidates(shape, format, {}) if all(shape) else []
    fitting = [axes for axes in ways if format.links or _is_square(shape, axes)]
    return min(shape[fitting[0]["rx"]], shape[fitting[0]["tx"]]) if fitting else 0


def _contradicted(axes: AxisNumbers, format: FileFormat) -> str | None:
    """Which of --layout and --drop-axis, if either, these axes do not agree with."""
    if format.layout != "auto" and (axes["rx"] < axes["tx"]) != (format.layout == "rx-tx"):
        return f"--layout {format.layout}"
    end = min if format.drop_axis == "first" else max
    is_wrong = "drop" in axes and axes["drop"] != end(axes[name] for name in ("drop", "rx", "tx"))
    return f"--drop-axis {format.drop_axis}" if format.drop_axis != "auto" and is_wrong else None


def with_settled_axes(array: xr.DataArray, format: FileFormat) -> xr.DataArray:
    """The array with rx, tx and its longer axes named: by the file, the options, then its shape."""
    shape, stated, facts = array.shape, stated_axes(array), array.attrs
    said = ", ".join(stated.get(axis, "?") for axis in range(len(shape)))
    if not all(shape):
        raise InputError(f"Its shape is {shape}, so it is empty.")
    if not (ways := _candidates(shape, format, stated)):
        count = f", and --axes names {len(format.axes)} axes" if format.axes else ""
        fix = _NAME_THEM if len(shape) > 1 else "Gains need a row and a column for each link."
        raise FlagError(
            f"Its shape is {shape}{count}. {fix}", AS_KEYWORDS if count or shape[1:] else ""
        )
    ways = [axes for axes in ways if all(stated.get(i, name) == name for name, i in axes.items())]
    if not ways:
        raise FlagError(f"It says that its axes are {said}, and --axes contradicts that.")
    square = [axes for axes in ways if _is_square(shape, axes)]
    if not (square or format.links or facts.get("is_from_table")):
        why = (
            f"Its shape is {shape}, and gains need a receiver and a transmitter for each link. "
            "If these are gains between nodes, say which form each link, with --links FILE."
        )
        raise FlagError(f"{why} {IN_SEVERAL_ARRAYS}" if array.name else why)
    ways = ways if format.links else square or ways
    if not (agreed := [axes for axes in ways if not _contradicted(axes, format)]):
        if not (format.axes or stated):
            raise InputError(f"Its shape is {shape}, so the drop axis is not {format.drop_axis}.")
        source = "--axes" if format.axes else f"its own word that its axes are {said}"
        raise FlagError(f"{_contradicted(ways[0], format)} contradicts {source}. Leave it out.")
    agreed = [axes for axes in agreed if axes in square] or agreed
    long = {tuple(item for item in axes.items() if shape[item[1]] > 1) for axes in agreed}
    if len(long) > 1 and min(shape) > 1 and (facts.get("is_matlab") or not square):
        raise FlagError(
            f"Its shape is {shape}. Say which axis counts drops, with --drop-axis last or first, "
            "or name them all with --axes.",
            as_keyword(drop_axis="last"),
        )
    if facts.get("needs_layout") and not (stated or format.axes or format.layout != "auto"):
        raise FlagError(
            "It does not say whether its outer keys are receivers or transmitters. Say so with "
            "--layout rx-tx or tx-rx. In what pandas writes, they are the columns.",
            as_keyword(layout="rx-tx"),
        )
    named = agreed[0].items()
    return with_axes(array, {i: name for name, i in named if shape[i] > 1 or name in OPPOSITE})


def written_gains(
    array: xr.DataArray, rx: np.ndarray, tx: np.ndarray, unit: Unit | None = None
) -> WrittenGains:
    """How to read an array with settled axes, given each link's index along rx and tx.

    Only the drops are picked through xarray, which would load all of a mapped file for the links.
    """
    axes, variable = axes_of(array), array.variable
    named = [axes[name] for name in AXES if name in axes]
    order = [*named, *(axis for axis in range(array.ndim) if axis not in named)]
    sizes = {name: array.sizes.get(name, 1) for name in AXES}
    _, *shape = sizes.values()
    moves = [(i, x) for i, x in ((2, rx), (3, tx)) if not np.array_equal(x, range(shape[i - 1]))]
    # What a sparse matrix in dB leaves out is not 0 dB.
    is_zero_blank = unit and unit.db_sign and array.attrs.get("is_sparse")

    def read(indices: np.ndarray) -> np.ndarray:
        part = variable[{"drop": as_run(indices)}] if "drop" in axes else variable
        values = part.values.transpose(order).reshape(len(indices), *shape)
        for axis, links in moves:
            values = values.take(links, axis)
        values = as_floats(values)
        return np.where(values == 0, np.nan, values) if is_zero_blank else values

    def place(index: tuple[int, ...]) -> str:
        drop, channel, receiver, sender, path = index
        entry = dict(zip(AXES, (drop, channel, rx[receiver], tx[sender], path), strict=True))
        if "place" not in array.attrs:
            return place_by_axes({name: entry[name] for name in axes})
        return str(array.attrs["place"](tuple(int(entry.get(str(dim), 0)) for dim in array.dims)))

    return WrittenGains(read, sizes, place, "channel" in axes, array.attrs.get("is_in_file", False))
