"""Opens any source of gains or positions: container, then table or array, then gains."""

import dataclasses
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.host.text import FALLBACK_ENCODING
from jaxd2d.options.file_format import BLOCKS, FileFormat
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.readers.blocks.joining import gains_of_blocks
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.containers.choice import pick, pick_blocks
from jaxd2d.readers.containers.formats import variables_of
from jaxd2d.readers.containers.frames import in_memory
from jaxd2d.readers.containers.variables import Content
from jaxd2d.readers.drawn import gains_of_layouts
from jaxd2d.readers.gain_array import gains_of_array
from jaxd2d.readers.gains import Gains, unread_among
from jaxd2d.readers.kinds import by_columns, holds_paths, positions_or_gains
from jaxd2d.readers.labelled import Labelled, in_slot, reversed_axes
from jaxd2d.readers.links import warn_of_kinds
from jaxd2d.readers.names import are_coordinates, are_paths
from jaxd2d.readers.path_table import labelled_paths
from jaxd2d.readers.positions import COORDINATES, read_layouts
from jaxd2d.readers.request import Reading
from jaxd2d.readers.text.matrix import read_matrix
from jaxd2d.readers.text.table import Table


def is_file(source: Any) -> bool:
    """Whether a source is a file's name, and not an object in memory."""
    return isinstance(source, str | os.PathLike)


def _links_table(reading: Reading) -> Columns | None:
    if (name := reading.format.links) is None:
        return None
    format = FileFormat(encoding=reading.format.encoding)
    with dataclasses.replace(reading, name=name).reporting_damage():
        variables, _ = variables_of(Path(name), format)
        try:
            table = by_columns(pick(variables, format, None)[0], format)
        except InputError as error:
            if "--" not in str(error):  # the flags that it would advise are for the gains' file
                raise
            table = None
        if isinstance(table, Columns) and are_paths(table.names) and 0 < len(table) <= MAX_LINKS:
            return table
        raise InputError(
            f"It must hold one table, with the columns tx and rx, and a row for each of up to "
            f"{MAX_LINKS} links."
        )


def _of_one_slot(content: Content, reading: Reading) -> Content:
    slot = reading.format.slot
    if isinstance(content, Labelled) and slot is None and content.slots > 1:
        raise InputError(
            f"It holds episodes of {content.slots} slots, which are no independent drops. To take "
            "one slot of each, pass --slot 0, or the number of a later one."
        )
    if slot is None:
        return content
    if not (isinstance(content, Labelled) and content.options):
        raise InputError("--slot is for a file of `jaxd2d export`. Leave it out.")
    reading.summary.append(f"slot {slot} of each episode")
    return in_slot(content, slot)


def _gains_of(content: Content, reading: Reading, nodes: Columns | None) -> Gains:
    format = reading.format
    if isinstance(content, Table):
        content = read_matrix(content, format, reading.warn, nodes is not None, nodes)
    if isinstance(content, Labelled):
        with reading.reporting_damage():
            content = positions_or_gains(content, format)
    if isinstance(content, Labelled):
        return gains_of_array(content, reading, nodes)
    if not len(content):
        raise InputError("It has no rows.")
    if holds_paths(content):
        return gains_of_array(labelled_paths(content, format, reading.warn), reading, nodes)
    if not are_coordinates(content.names):
        raise InputError(
            f"Its columns are {content.names}. Paths need tx, rx and a gain, and positions "
            f"{', '.join(COORDINATES)}; --columns gives them those names."
        )
    harmless = {"unit": "linear", "layout": "rx-tx"}
    for name, flag in format.flags_among("unit", "layout", "axes", "missing", "links").items():
        if getattr(format, name) != harmless.get(name):
            raise InputError(f"It holds positions, to which {flag} does not apply.")
    for flag in format.flags_among("drop_axis", "first_node").values():
        reading.warn(f"{flag} has no effect on positions.")
    return gains_of_layouts(read_layouts(content, reading.warn), reading)


def _block_as_array(
    block: str, content: Labelled | Table, is_reversed: bool, reading: Reading
) -> Labelled:
    if isinstance(content, Table):
        format = FileFormat(decimal=reading.format.decimal)
        content = read_matrix(content, format, reading.warn, is_oblong=True)
    content = reversed_axes(content) if is_reversed else content
    return dataclasses.replace(content, name=dict(reading.format.blocks or ())[block])


def _if_blocks(names: Collection[str], format: FileFormat) -> str:
    """Advice for a source whose variables have the blocks' own names."""
    found = [block for block in BLOCKS if block in names]
    if len(found) < 2 or format.blocks or format.variable:
        return ""
    named, others = ",".join(f"{x}={x}" for x in found), [x for x in names if x not in found]
    advice = f'Some variables are named like blocks. To join them, pass --blocks "{named}".'
    return advice + f" It also has {', '.join(map(repr, others[:5]))}." * bool(others)


def _check_text_options(reading: Reading, has_cells: bool, is_text: bool) -> None:
    idle = ["decimal"] * (not has_cells) + ["encoding"] * (not is_text)
    for flag in reading.format.flags_among(*idle).values():
        if reading.format.blocks:
            raise InputError(f"{flag} is for text, and these blocks are not. Leave it out.")
        reading.warn(f"{flag} has no effect, as it is for tables of text.")


def open_gains(source: Any, reading: Reading, typed: Collection[str] = ()) -> Gains:
    """A source's checked gains. Options that were `typed` and have no part get a warning."""
    format, choice = reading.format, ""
    nodes = None if format.blocks else _links_table(reading)
    with reading.reporting_damage(), warnings.catch_warnings(action="ignore"):
        variables, encoding = (
            variables_of(Path(source), format) if is_file(source) else (in_memory(source), None)
        )
        reading.file = (Path(source).absolute(), Path(source).stat()) if is_file(source) else None
        reading.advice = _if_blocks(variables, format)
        if format.blocks:
            blocks = pick_blocks(variables, format)
            has_cells = any(isinstance(each, Table) for each, _ in blocks.values())
        else:
            content, choice = pick(variables, format, reading.links_given())
            content = _of_one_slot(content, reading)
            has_cells, content = isinstance(content, Table), by_columns(content, format)
    with reading.naming_errors():
        _check_text_options(reading, has_cells, bool(encoding or format.links))
        if format.blocks:
            arrays = {name: _block_as_array(name, *each, reading) for name, each in blocks.items()}
            gains = gains_of_blocks(arrays, reading)
        else:
            gains = _gains_of(content, reading, nodes)

    warn_of_kinds(gains.labels, gains.scenario.all_cellular, reading.warn)
    if reading.advice:
        reading.warn(reading.advice)
    if gains.scenario.cells > 1:
        reading.summary.append(f"{gains.scenario.cells} cells")
    if unread := unread_among({*typed, *reading.scenario.functions}, gains):
        reading.warn(unread)
    if encoding == "guessed" and not "".join(gains.labels).isascii():
        reading.warn(f"labels were read as {FALLBACK_ENCODING}. If wrong, pass --encoding.")
    reading.report(f"{reading.name} is read as {'; '.join(reading.summary)}. {choice}".strip())
    return gains
