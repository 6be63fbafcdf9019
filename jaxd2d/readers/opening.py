"""The one flow from any source to checked gains: load, pick, interpret, check."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.host.text import FALLBACK_ENCODING
from jaxd2d.options.file_format import BLOCKS, FileFormat
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.readers.drawn import gains_of_layouts
from jaxd2d.readers.gains import Gains, unread_among
from jaxd2d.readers.interpret.array_axes import could_be_gains, stated_axes
from jaxd2d.readers.interpret.blocks import gains_of_blocks
from jaxd2d.readers.interpret.grids import matrix_in, renamed, table_in
from jaxd2d.readers.interpret.links import warn_of_kinds
from jaxd2d.readers.interpret.matrices import gains_of_array
from jaxd2d.readers.interpret.path_tables import array_of_paths, holds_paths
from jaxd2d.readers.interpret.positions import (
    COORDINATES,
    LINKS_NEEDED,
    could_be_positions,
    look_like_positions,
    read_layouts,
)
from jaxd2d.readers.labelled import (
    Content,
    all_values,
    check_loadable,
    is_grid,
    table_of,
)
from jaxd2d.readers.load.formats import load_file
from jaxd2d.readers.load.objects import load_object
from jaxd2d.readers.picking import pick, pick_blocks
from jaxd2d.readers.request import AS_KEYWORDS, FlagError, Reading, as_keyword
from jaxd2d.readers.vocabulary import are_coordinates, are_paths


def is_file(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether a source is a file's name, and not an object in memory."""
    return isinstance(source, str | os.PathLike)


def _table_of_array(array: xr.DataArray, names: tuple[str, ...]) -> pd.DataFrame:
    if array.ndim not in (2, 3) or array.shape[-1] != len(names) or not array.size:
        raise FlagError(f"Its shape is {array.shape}, and --columns names {len(names)} columns.")
    return table_of(zip(names, np.moveaxis(all_values(array), -1, 0), strict=True))


def _by_columns(content: Content, format: FileFormat) -> Content:
    """A table of positions, paths or links by its columns; anything else as it is."""
    if isinstance(content, xr.DataArray):
        return content if format.columns is None else _table_of_array(content, format.columns)
    if not is_grid(content):
        return renamed(content, format.columns)
    return content if (table := table_in(content, format)) is None else table


def _positions_or_gains(array: xr.DataArray, format: FileFormat) -> Content:
    """An array that nothing is said of is positions if it looks so, and could not be gains."""
    is_said = stated_axes(array) or array.attrs.get("unit") or format.axes or format.links
    if is_said or format.unit not in ("auto", "linear") or not could_be_positions(array.shape):
        return array
    check_loadable(array.shape[-2:])
    is_likely = look_like_positions((array[0] if array.ndim == 3 else array).values)
    if not could_be_gains(array.shape, format):
        if is_likely:
            return _table_of_array(array, COORDINATES)
        raise FlagError(
            f"Its shape is {array.shape}. Gains between nodes need --links FILE, and a table of "
            f"paths or positions needs names for its columns, from --columns. {LINKS_NEEDED}"
        )
    if is_likely:
        columns, axes = ",".join(COORDINATES), "drop,rx,tx" if array.ndim == 3 else "rx,tx"
        raise FlagError(
            "Its rows look like positions, not gains. If so, name the columns, as with --columns "
            f"{columns}. If they are gains, say so with --axes {axes}.",
            as_keyword(columns=columns),
        )
    return array


def _links_table(reading: Reading) -> pd.DataFrame | None:
    if (name := reading.format.links) is None:
        return None
    format = FileFormat(encoding=reading.format.encoding)
    with dataclasses.replace(reading, name=name).reporting_damage():
        variables, _ = load_file(Path(name), format)
        with contextlib.suppress(FlagError):  # the flags that it advises are for the gains' file
            table = _by_columns(pick(variables, format, None)[0], format)
            is_table = isinstance(table, pd.DataFrame) and not is_grid(table)
            if is_table and are_paths(list(table.columns)) and 0 < len(table) <= MAX_LINKS:
                return table
        raise InputError(
            f"It must hold one table, with the columns tx and rx, and a row for each of up to "
            f"{MAX_LINKS} links."
        )


def _of_one_slot(content: Content, reading: Reading) -> Content:
    slot, is_export = reading.format.slot, "options" in content.attrs
    slots = content.sizes.get("slot", 1) if is_export else 1
    if slot is None and slots > 1:
        raise FlagError(
            f"It holds episodes of {slots} slots, which are no independent drops. To take one "
            "slot of each, pass --slot 0, or the number of a later one.",
            as_keyword(slot="0"),
        )
    if slot is None:
        return content
    if not is_export:
        raise FlagError("--slot is for a file of `jaxd2d export`. Leave it out.")
    if slot >= slots:
        raise FlagError(f"Its slots run from 0 to {slots - 1}, so it has no --slot {slot}.")
    reading.summary.append(f"slot {slot} of each episode")
    return content.isel(slot=slot, missing_dims="ignore")


def _gains_of(content: Content, reading: Reading, nodes: pd.DataFrame | None) -> Gains:
    format = reading.format
    if is_grid(content):
        content = matrix_in(content, format, reading, nodes is not None, nodes)
    if isinstance(content, xr.DataArray):
        with reading.reporting_damage():
            content = _positions_or_gains(content, format)
    if isinstance(content, xr.DataArray):
        return gains_of_array(content, reading, nodes)
    if content.empty:
        raise InputError("It has no rows.")
    if holds_paths(names := list(content.columns)):
        return gains_of_array(array_of_paths(content, reading), reading, nodes)
    if not are_coordinates(names):
        raise FlagError(
            f"Its columns are {names}. Paths need tx, rx and a gain, and positions "
            f"{', '.join(COORDINATES)}; --columns gives them those names."
        )
    harmless = {"unit": "linear", "layout": "rx-tx"}
    for option, flag in format.flags_among("unit", "layout", "axes", "missing", "links").items():
        if getattr(format, option) != harmless.get(option):
            raise FlagError(f"It holds positions, to which {flag} does not apply.")
    for flag in format.flags_among("drop_axis", "first_node").values():
        reading.warn(f"{flag} has no effect on positions.", AS_KEYWORDS)
    return gains_of_layouts(read_layouts(content, reading), reading)


def _reversed(array: xr.DataArray) -> xr.DataArray:
    """The array in memory, with its axes in the opposite order."""
    check_loadable(array.shape)
    turned = array.compute().T
    if place := array.attrs.get("place"):
        return turned.assign_attrs(place=lambda index: place(index[::-1]))
    return turned


def _block_array(block: str, content: Content, is_reversed: bool, reading: Reading) -> xr.DataArray:
    if is_grid(content):
        format = FileFormat(decimal=reading.format.decimal)
        content = matrix_in(content, format, reading, is_oblong=True)
    with reading.reporting_damage():
        array = _reversed(content) if is_reversed else content
    return array.rename(dict(reading.format.blocks or ())[block])


def _if_blocks(names: Collection[str], reading: Reading) -> str:
    """Advice for a source whose variables are called as the blocks are."""
    blocks = [block for block in BLOCKS if block in names]
    if len(blocks) < 2 or reading.format.blocks or reading.format.variable:
        return ""
    named = ",".join(f"{block}={block}" for block in blocks)
    advice = f'Some variables are named like blocks. To join them, pass --blocks "{named}".'
    if others := [repr(name) for name in names if name not in blocks]:
        advice += f" It also has {', '.join(others[:5])}."
    return reading.for_caller(advice, as_keyword(blocks=named))


def _check_text_options(reading: Reading, has_cells: bool, is_text: bool) -> None:
    is_used = {"decimal": has_cells, "encoding": is_text}
    for option, flag in reading.format.flags_among(*is_used).items():
        if is_used[option]:
            continue
        if reading.format.blocks:
            raise FlagError(f"{flag} is for text, and these blocks are not. Leave it out.")
        reading.warn(f"{flag} has no effect, as it is for tables of text.", AS_KEYWORDS)


def open_gains(source: object, reading: Reading, typed: Collection[str] = ()) -> Gains:
    """A source's checked gains. Options that were `typed` and have no part get a warning."""
    format, choice = reading.format, ""
    nodes = None if format.blocks else _links_table(reading)
    with reading.reporting_damage(), warnings.catch_warnings(action="ignore"):
        if is_file(source):
            variables, encoding = load_file(Path(source), format)
            reading.file = Path(source).absolute(), Path(source).stat()
        else:
            variables, encoding = load_object(source), None
        reading.advice = _if_blocks(variables, reading)
        if format.blocks:
            blocks = pick_blocks(variables, format)
            has_cells = any(is_grid(content) for content, _ in blocks.values())
        else:
            content, choice = pick(variables, format, reading.links_given())
            content = _of_one_slot(content, reading)
            has_cells, content = is_grid(content), _by_columns(content, format)
    with reading.naming_errors():
        _check_text_options(reading, has_cells, bool(encoding or format.links))
        if format.blocks:
            arrays = {name: _block_array(name, *blocks[name], reading) for name in blocks}
            gains = gains_of_blocks(arrays, reading)
        else:
            gains = _gains_of(content, reading, nodes)

    warn_of_kinds(gains.labels, gains.scenario.all_cellular, reading)
    if reading.advice:
        reading.warn(reading.advice)
    if gains.scenario.cells > 1:
        reading.summary.append(f"{gains.scenario.cells} cells")
    if unread := unread_among({*typed, *reading.scenario.functions}, gains):
        reading.warn(unread)
    if encoding == "guessed" and not "".join(gains.labels).isascii():
        reading.warn(
            f"labels were read as {FALLBACK_ENCODING}. If wrong, pass --encoding.", AS_KEYWORDS
        )
    reading.report(f"{reading.name} is read as {'; '.join(reading.summary)}. {choice}".strip())
    return gains
