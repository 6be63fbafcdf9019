"""What a program passes in place of a file: a DataFrame, a DataArray, any array, or a dict."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.readers.labelled import (
    MOST_DEPTH,
    Content,
    Row,
    Variables,
    as_label,
    of_array,
    table_of,
    unreadable,
    with_dimensions,
)
from jaxd2d.readers.load.data_sets import DATA_SET
from jaxd2d.readers.load.numpy_files import load_data_set
from jaxd2d.readers.load.text_files import trimmed_grid
from jaxd2d.readers.vocabulary import are_table_columns, units_in


def of_frame(frame: pd.DataFrame) -> Content:
    """A table of positions or paths if its columns say so, and otherwise a matrix or a grid."""
    index, columns = (list(map(as_label, side)) for side in frame.axes)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    has_index, is_same = (
        not isinstance(frame.index, pd.RangeIndex),
        sorted(index) == sorted(columns),
    )
    has_units = len(frame) and any(units_in(list(map(as_label, frame.iloc[0]))) or [])
    if are_table_columns([*map(as_label, levels), *columns]) and not (is_same or has_units):
        named = {as_label(name): frame.index.get_level_values(name) for name in levels}
        named |= {"": index} if has_index and not levels else {}
        named |= {name: frame.iloc[:, i].to_numpy() for i, name in enumerate(columns)}
        return table_of(named.items())
    if all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        is_complex = any(map(pd.api.types.is_complex_dtype, frame.dtypes))
        values = frame.to_numpy(complex if is_complex else float, na_value=np.nan)
        # A plain count is no label, unless the other side has the same numbers in another order.
        labels = [None if isinstance(x, pd.RangeIndex) and not is_same else x for x in frame.axes]
        matrix = with_dimensions(values, [side.name for side in frame.axes], labels, frame.attrs)
        return matrix.assign_attrs(is_self_describing=True)
    header = [as_label(frame.index.name), *columns] if has_index else columns
    body = (list(map(as_label, row)) for row in frame.itertuples(has_index))
    rows = enumerate([header, *body], 1)
    return trimmed_grid([Row(line, cells) for line, cells in rows if any(cells)])


def _of_data_array(array: xr.DataArray) -> xr.DataArray:
    if array.dtype.kind not in "biufc":
        return unreadable(array.shape)
    labels = [array[dim].values.tolist() if dim in array.coords else None for dim in array.dims]
    return with_dimensions(array.variable, array.dims, labels, array.attrs, array.name)


def load_object(source: object, depth: int = MOST_DEPTH) -> Variables:
    """The variables of an object, as if it were a file."""
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "gain")
    if isinstance(source, pd.DataFrame):
        return {"": of_frame(source)}
    if isinstance(source, xr.Dataset | xr.DataTree):
        return {str(name): _of_data_array(array) for name, array in source.data_vars.items()}
    if isinstance(source, xr.DataArray):
        return {"": _of_data_array(source)}
    if isinstance(source, Mapping) and depth:
        is_export = {"format", "format_version", "configuration", "gains"} <= source.keys()
        if is_export and str(source["format"]) == DATA_SET:  # as numpy.load gives one
            members = source
            return load_data_set(lambda name: np.asarray(members[name]), members.keys())
        return {
            f"{key}.{name}".rstrip("."): content
            for key, value in source.items()
            for name, content in load_object(value, depth - 1).items()
        }
    if hasattr(source, "toarray"):
        return {"": of_array(source.toarray(), is_sparse=True)}
    if isinstance(source, np.ma.MaskedArray):
        source = (source + 0.0).filled(np.nan)
    try:
        return {"": of_array(np.asarray(source))}
    except ValueError:
        raise InputError("Its rows differ in length.") from None
