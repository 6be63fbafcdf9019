"""The forms that every source is brought to.

- An array is a DataArray. A dimension is called drop, channel, rx, tx or path if the file says so.
  Its coordinates are the file's labels, as text, and its attributes are `Facts`.
- A table is a DataFrame whose columns have the file's names, and hold numbers or text. The
  attributes "decimal" and "unit" apply to the columns that do not say otherwise.
- A grid is a DataFrame of the cells of a text or a sheet, in which the header is yet to be found.
  Its attributes are "delimiter" and "comments".

The index of a table or a grid that comes from a text or a sheet is the line number.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike
from xarray.core import indexing

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_DROPS, MAX_LOADED_BYTES, MAX_VARIABLES
from jaxd2d.readers.gain_units import Place
from jaxd2d.readers.vocabulary import axes_named, unit_named

Content: TypeAlias = xr.DataArray | pd.DataFrame
Variables = dict[str, Content]
Index = tuple[int | slice | np.ndarray, ...]
MOST_DEPTH = 8  # of structs, cells and groups within each other
UNFIT_NAMES = "Its data do not fit the names that it gives their axes."
_DECIMAL = re.compile(r"[+-]?\d+(\.\d*(e[+-]?\d+)?|e[+-]\d+)", re.IGNORECASE)


class Facts(TypedDict, total=False):
    """What a file says about an array."""

    unit: str | None  # as written, such as dbm
    quantity: str  # the file's heading for the values, such as "Path loss"
    place: Place  # where an entry stands in the file
    is_matlab: bool  # whose habit is to put the drops last
    is_sparse: bool
    is_from_table: bool  # from a table of paths, whose order says nothing
    needs_layout: bool  # where neither way round is the usual one
    is_self_describing: bool  # as a table is, or an array that names its receivers
    is_deferred: bool  # to be loaded, or mapped into memory, once it is picked
    is_in_file: bool  # and so read from there for each batch


def as_label(value: object) -> str:
    """A label or a cell as text; a whole number has no decimals."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    is_nothing = value is None or str(value) in ("nan", "<NA>", "NaT")
    text = "" if is_nothing else str(value).strip()
    is_decimal = _DECIMAL.fullmatch(text) and abs(float(text)) < 1e15
    return str(int(float(text))) if is_decimal and float(text).is_integer() else text


def labelled(
    values: np.ndarray | xr.Variable,
    axes: Mapping[int, str] | None = None,
    labels: Mapping[int, Sequence[str]] | None = None,
    **facts: Unpack[Facts],
) -> xr.DataArray:
    """An array with these names and labels, by axis. Two axes of one name are numbered apart."""
    names = [(axes or {}).get(axis, "dim") for axis in range(values.ndim)]
    dims = [
        name if name in AXES and names.count(name) == 1 else f"{name}_{axis}"
        for axis, name in enumerate(names)
    ]
    coordinates = {
        dims[axis]: (dims[axis], np.array(texts, object)) for axis, texts in (labels or {}).items()
    }
    # Without an index, since labels may repeat, and are matched more loosely than xarray would.
    unindexed = xr.Coordinates(coordinates, indexes={}) if coordinates else None
    return xr.DataArray(values, unindexed, dims, attrs=facts)


def with_dimensions(
    values: np.ndarray | xr.Variable,
    dims: Sequence[Hashable],
    labels: Sequence[Iterable[object] | None],
    attributes: Mapping[Hashable, object],
    name: Hashable = "",
) -> xr.DataArray:
    """An array whose source has its own name for each axis, and None or labels for each."""
    texts = {i: list(map(as_label, side)) for i, side in enumerate(labels) if side is not None}
    if len(dims) != values.ndim or any(len(texts[i]) != values.shape[i] for i in texts):
        raise InputError(UNFIT_NAMES)
    axes = axes_named(list(map(as_label, dims)))
    return labelled(
        values,
        axes,
        texts,
        unit=unit_named(f"in {attributes.get('units', '')}"),
        quantity=f"{name} {attributes.get('long_name', '')}",
        is_self_describing={"rx", "tx"} <= {*axes.values()},
    )


def axes_of(array: xr.DataArray) -> dict[str, int]:
    """The number of each axis whose meaning is known, in their order."""
    return {str(dim): axis for axis, dim in enumerate(array.dims) if dim in AXES}


def labels_of(array: xr.DataArray) -> dict[int, list[str]]:
    """The labels along each axis that has them, by its number."""
    given = array.coords.variables
    return {axis: given[dim].values.tolist() for axis, dim in enumerate(array.dims) if dim in given}


def with_axes(array: xr.DataArray, axes: Mapping[int, str]) -> xr.DataArray:
    """The same array with only these axes named."""
    return labelled(array.variable, axes, labels_of(array), **array.attrs).rename(array.name)


class _Fetched(xr.backends.BackendArray):
    """What xarray asks of values that it reads lazily."""

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, fetch: Callable[[Index], ArrayLike]
    ) -> None:
        self.shape, self.dtype, self._fetch = shape, np.dtype(dtype), fetch

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._fetch))


def lazy_values(
    shape: tuple[int, ...], dtype: DTypeLike, fetch: Callable[[Index], ArrayLike]
) -> xr.Variable:
    """Values that are fetched when they are used: by slices, or increasing indices on one axis."""
    dims = [f"dim_{axis}" for axis in range(len(shape))]
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Fetched(shape, dtype, fetch)))


def deferred(
    shape: tuple[int, ...],
    load: Callable[[], np.ndarray],
    dtype: DTypeLike = float,
    **facts: Unpack[Facts],
) -> xr.DataArray:
    """An array of which only the shape is known until it is picked."""
    facts["is_deferred"] = True
    return labelled(lazy_values(shape, dtype, lambda index: load()[index]), **facts)


def unreadable(
    shape: tuple[int, ...],
    why: str = "It holds objects or text, not an array of numbers.",
    dtype: DTypeLike = object,
) -> xr.DataArray:
    """A variable that is listed, but refused if it is picked."""

    def refuse() -> np.ndarray:
        raise InputError(why)

    return deferred(shape, refuse, dtype)


def is_readable(dtype: np.dtype) -> bool:
    """Whether it is that of numbers, or of the rows of a table."""
    fields = dtype.names or ()
    return dtype.kind in "biufc" or (bool(fields) and not any(dtype[x].shape for x in fields))


def of_array(array: np.ndarray, **facts: Unpack[Facts]) -> xr.DataArray:
    """A variable for an array of any type."""
    return labelled(array, **facts) if is_readable(array.dtype) else unreadable(array.shape)


def listed(variables: Iterable[tuple[str, Content]]) -> Variables:
    """The variables by name, unless there are too many."""
    by_name = {}
    for count, (name, content) in enumerate(variables, 1):
        if count > MAX_VARIABLES:
            raise InputError(f"It holds over {MAX_VARIABLES:,} variables, cells and fields.")
        by_name[name] = content
    return by_name


def too_large(shape: tuple[int, ...]) -> str:
    """Why an array cannot be held."""
    return (
        f"An array of shape {shape} is over {MAX_LOADED_BYTES:,} bytes, too large to load "
        "whole. Many drops can be read in batches from .npy, HDF5 or .mat -v7.3."
    )


def check_loadable(shape: tuple[int, ...], item_bytes: int = 8) -> None:
    """Refuses an array that is too large to hold."""
    if math.prod(shape) * item_bytes > MAX_LOADED_BYTES:
        raise InputError(too_large(shape))


def check_readable(shape: tuple[int, ...], drop_axis: int | None) -> None:
    """Refuses an array that is too large even to be read a drop at a time."""
    check_loadable(tuple(size for axis, size in enumerate(shape) if axis != drop_axis), 16)
    drops = 1 if drop_axis is None else shape[drop_axis]
    if drops > MAX_DROPS or 4 * math.prod(shape) > MAX_BINARY_BYTES:
        raise InputError(
            f"Its shape is {shape}; the limits are {MAX_DROPS:,} drops and "
            f"{MAX_BINARY_BYTES:,} bytes, unpacked."
        )


def all_values(array: Content) -> np.ndarray:
    """An array's values in memory."""
    if isinstance(array, pd.DataFrame) or array.dtype.names:
        raise InputError("It holds a table where an array should be.")
    check_loadable(array.shape)
    return array.values


def table_of(
    columns: Iterable[tuple[str, ArrayLike]], lines: Sequence[int] | None = None
) -> pd.DataFrame:
    """A table of vectors, or of arrays `[drop, link]`, which add a column of drops."""
    named = [(name, np.asarray(column)) for name, column in columns]
    if named and named[0][1].ndim == 2 and "drop" not in dict(named):
        named.append(("drop", np.indices(named[0][1].shape)[0]))

    def cells(column: np.ndarray) -> np.ndarray:
        if column.dtype.kind in "iufc":
            return column.astype(column.dtype.newbyteorder("="), copy=False)  # as pandas needs
        return column if lines else np.array(list(map(as_label, column.tolist())), object)

    index = None if lines is None else pd.Index(lines, name="line")
    table = pd.DataFrame({i: cells(column.ravel()) for i, (_, column) in enumerate(named)}, index)
    return table.set_axis([name for name, _ in named], axis="columns")


def texts_in(table: pd.DataFrame, column: int) -> list[str]:
    """A column as labels. Columns go by their number, as names may repeat."""
    return list(map(as_label, table.iloc[:, column].tolist()))


def row_place(table: pd.DataFrame, row: int) -> str:
    """Where a table's row is in the file."""
    return f"Line {table.index[row]}" if table.index.name == "line" else f"Row {row} (from 0)"


class Row(NamedTuple):
    """A row of a grid, and the line that it ends on."""

    line: int
    cells: list[str]


def padded_cells(rows: list[Row], width: int, filler: str | None) -> np.ndarray:
    """`[row, cell]`, with each row cut or filled up to this width."""
    check_loadable((len(rows), width))
    cells = np.full((len(rows), width), filler, object)
    for padded, row in zip(cells, rows, strict=True):
        padded[: len(row.cells)] = row.cells[:width]
    return cells


def grid_of(rows: list[Row], delimiter: str = ",", comments: Sequence[Row] = ()) -> pd.DataFrame:
    """The grid of rows that are not empty. `comments` stand above them, each as one cell."""
    cells = padded_cells(rows, max((len(row.cells) for row in rows), default=0), None)
    lines = pd.Index([row.line for row in rows], name="line")
    grid = pd.DataFrame(cells, lines, dtype=object, copy=False)
    grid.attrs = {"delimiter": delimiter, "comments": list(comments)}
    return grid


def is_grid(content: Content) -> bool:
    """Whether it is cells whose header is yet to be found."""
    return "delimiter" in content.attrs


def rows_of(grid: pd.DataFrame) -> list[Row]:
    """A grid's rows, each as long as it was written."""
    padded = zip(grid.index.tolist(), grid.to_numpy().tolist(), strict=True)
    return [Row(line, [cell for cell in cells if cell is not None]) for line, cells in padded]
