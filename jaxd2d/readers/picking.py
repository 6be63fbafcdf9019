"""Picks what is meant among a source's variables, or makes one array or table of several."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.file_format import REVERSED, FileFormat, split_names
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.readers.interpret.array_axes import IN_SEVERAL_ARRAYS, could_be_gains
from jaxd2d.readers.interpret.positions import could_be_positions
from jaxd2d.readers.labelled import (
    Content,
    Variables,
    all_values,
    axes_of,
    check_loadable,
    is_grid,
    is_readable,
    labelled,
    labels_of,
    lazy_values,
    table_of,
)
from jaxd2d.readers.request import FlagError
from jaxd2d.readers.vocabulary import (
    are_table_columns,
    axis_named,
    coordinate_named,
    end_of_points,
    unit_named,
    words,
)

_DISTANCES = {"dist", "distance", "distances"}
_LAST_SUBSCRIPT = re.compile(r"[{(]([\d,]+)[})](?!.*[{(])")


def _has_numbers(content: Content) -> bool:
    return isinstance(content, pd.DataFrame) or is_readable(content.dtype)


def _has_named_columns(content: Content) -> bool:
    return not is_grid(content) if isinstance(content, pd.DataFrame) else bool(content.dtype.names)


def _is_self_describing(content: Content) -> bool:
    is_said = content.attrs.get("is_self_describing")
    return bool(is_said or is_grid(content) or _has_named_columns(content))


def _loaded(variables: Variables, name: str) -> Content:
    """A variable that has been picked. An array with fields is a table."""
    if isinstance(content := variables[name], pd.DataFrame):
        return content
    if fields := content.dtype.names:
        check_loadable(content.shape, content.dtype.itemsize)
        records = content.values
        return table_of((field, records[field]) for field in fields)
    return (content.compute() if content.attrs.get("is_deferred") else content).rename(name)


def _stack(entries: list[Content], shape: tuple[int, ...]) -> xr.DataArray:
    """Like arrays in MATLAB's order as one, which is loaded once it is picked."""
    first, whole = entries[0], (*shape, *entries[0].shape)

    def stacked() -> np.ndarray:
        check_loadable((len(entries), *first.shape))
        order = np.arange(len(entries)).reshape(shape, order="F")
        return np.stack(list(map(all_values, entries)))[order]

    values = lazy_values(whole, float, lambda index: stacked()[index])
    if isinstance(first, pd.DataFrame):
        return labelled(values, is_deferred=True)
    axes = {axis + len(shape): name for name, axis in axes_of(first).items()}
    labels = {axis + len(shape): texts for axis, texts in labels_of(first).items()}
    return labelled(values, axes, labels, **first.attrs).assign_attrs(
        is_matlab=len(shape) > 1, is_deferred=True, is_self_describing=False, is_in_file=False
    )


def _with_stacks(variables: Variables) -> tuple[Variables, set[str]]:
    """Adds each cell array or struct array of like arrays as one, and says which are its parts."""
    groups: dict[str, list[str]] = {}
    for name in filter(_LAST_SUBSCRIPT.search, variables):
        groups.setdefault(_LAST_SUBSCRIPT.sub("", name), []).append(name)
    stacks, parts = {}, set()
    for stack, names in groups.items():
        entries = [variables[name] for name in names]
        shape = tuple(map(int, _LAST_SUBSCRIPT.findall(names[-1])[0].split(",")))
        are_alike = all(_has_numbers(x) and x.shape == entries[0].shape for x in entries)
        if are_alike and stack not in variables and math.prod(shape) == len(entries):
            stacks[stack] = _stack(entries, shape)
            parts |= set(names)
    return variables | stacks, parts


def _short_name(name: str) -> str:
    """A variable's name without its structs and groups. A coordinate keeps the last: tx_x."""
    parts = re.split(r"[./]", name)
    return "_".join(parts[-2:]) if parts[-1].lower() in ("x", "y", "z") else parts[-1]


def _coordinates(end: str, name: str, points: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of `[link, xy]`, `[xy, link]`, `[drop, link, xy]` or complex numbers."""
    points = np.stack([points.real, points.imag], -1) if np.iscomplexobj(points) else points
    if points.shape == (2, 3):
        raise InputError(
            f"{name} is 2 x 3: two points or three. Give it a row of x and y for each."
        )
    points = points.T if points.ndim == 2 and points.shape[1] not in (2, 3) else points
    if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3):
        return {}
    axes = zip("xyz", np.moveaxis(points, -1, 0), strict=False)
    return {f"{end}_{axis}_{unit_named(name) or 'm'}": values for axis, values in axes}


def _table_of_points(points: Variables) -> pd.DataFrame | None:
    """The positions in two arrays of points, the transmitters' and then the receivers'."""
    if len(points) != 2 or len({array.shape for array in points.values()}) > 1:
        return None
    tx, rx = (
        _coordinates(end, _short_name(name), np.squeeze(all_values(array)))
        for end, (name, array) in zip(("tx", "rx"), points.items(), strict=True)
    )
    return table_of((tx | rx).items()) if tx and rx else None


def _points_by_initial(variables: Variables) -> Variables:
    """The variables called t and r, or the like of pos_T and pos_R, in that order."""
    numeric = (name for name, content in variables.items() if _has_numbers(content))
    names = {end_of_points(_short_name(name), by_initial=True): name for name in numeric}
    has_both = {"tx", "rx"} <= names.keys()
    return {names[end]: variables[names[end]] for end in ("tx", "rx")} if has_both else {}


def _table_of_variables(variables: Variables) -> pd.DataFrame | None:
    """The table that vectors make, such as tx, rx and gain, or the points tx_m and rx_m."""
    arrays = {
        _short_name(name): content
        for name, content in variables.items()
        if _has_numbers(content) and not _is_self_describing(content)
    }
    names = {end_of_points(name): name for name, array in arrays.items() if array.shape}
    points = {names[end]: arrays[names[end]] for end in ("tx", "rx") if end in names}
    if (table := _table_of_points(points)) is not None:
        return table
    lengths = {name: array.size for name, array in arrays.items() if array.size in array.shape}
    if not are_table_columns(list(lengths)):
        return None
    keys = (name for name in lengths if axis_named(name) == "tx" or coordinate_named(name))
    length = lengths[next(keys, next(iter(lengths)))]
    columns = (name for name in lengths if lengths[name] == length)
    return table_of((name, all_values(arrays[name]).ravel()) for name in columns)


def _named(asked: str, variables: Variables, offered: list[str], flag: str) -> list[str]:
    """The variable of that name, or those within it. A dot does for a slash."""
    if asked in variables:
        return [asked]
    if list(variables) == [""]:
        raise FlagError(f"It is one table or array, and has no variables. Leave out {flag}.")
    plain = {name: name.replace("/", ".") for name in variables}
    wanted = asked.strip("/").replace("/", ".")
    names = [name for name in variables if plain[name] == wanted]
    names = names or [name for name in offered if plain[name].startswith(f"{wanted}.")]
    if not names:
        raise unknown_name("variable", asked, list(variables)[:40])
    return names


def _links_in(content: Content, format: FileFormat) -> int:
    return 0 if _has_named_columns(content) else could_be_gains(content.shape, format)


def _likely_gains(variables: Variables, format: FileFormat, links: int | None) -> list[str]:
    """Plain arrays go before tables and what lies within structs."""
    # A workspace's scalars are 1 x 1, and its row vectors 1 x n; neither is meant.
    sizes = {name: _links_in(x, format) for name, x in variables.items() if _has_numbers(x)}
    arrays = {
        name
        for name, size in sizes.items()
        if size > 1 and not (end_of_points(_short_name(name)) or _DISTANCES & {*words(name)})
    }
    likely = [name for name in sizes if name in arrays or _is_self_describing(variables[name])]
    likely = [name for name in likely if sizes[name] == links] or likely
    if all(_is_self_describing(variables[name]) for name in likely):
        return likely
    return [name for name in likely if name in arrays and not re.search("[./]", name)] or likely


def _shown(variables: Variables, names: Iterable[str]) -> str:
    return ", ".join(f"{name!r} {variables[name].shape}" for name in list(names)[:12]) or "nothing"


def _table_of_named(asked: list[str], variables: Variables, offered: list[str]) -> pd.DataFrame:
    """The table that several variables make, as in --variable t,r or --variable tx,rx,gain."""
    names = (name for part in asked for name in _named(part, variables, offered, "--variable"))
    chosen = {name: variables[name] for name in names}
    if (table := _table_of_variables(chosen)) is None:
        table = _table_of_points(_points_by_initial(chosen) or chosen)
    if table is None:
        raise FlagError(
            f"{_shown(chosen, chosen)} make no table of positions or paths. Positions are two "
            "arrays of one shape, with a row of x and y for each link. For gains in several "
            "arrays, use --blocks."
        )
    return table


def pick_blocks(variables: Variables, format: FileFormat) -> dict[str, tuple[Content, bool]]:
    """The array or the grid of each block that is not empty, and whether to reverse its axes."""
    idle = format.flags_among("variable", "columns", "links", "first_node", "fades", "slot")
    for flag in idle.values():
        raise FlagError(f"{flag} does not go with --blocks. Leave it out.")
    variables, _ = _with_stacks(variables)
    blocks = {}
    for block, asked in format.blocks or ():
        is_reversed = asked.endswith(REVERSED) and asked not in variables
        asked = asked.removesuffix(REVERSED) if is_reversed else asked
        name, *others = _named(asked, variables, list(variables), "--blocks")
        if others:
            raise InputError(
                f"{asked!r} holds {_shown(variables, [name, *others])}. Name one as {block}."
            )
        if all(variables[name].shape):
            if _has_named_columns(variables[name]) or not _has_numbers(variables[name]):
                raise InputError(f"{block} {asked!r} is not an array of numbers.")
            blocks[block] = _loaded(variables, name), is_reversed
    if not blocks:
        raise InputError("All its blocks are empty.")
    return blocks


def pick(variables: Variables, format: FileFormat, links: int | None) -> tuple[Content, str]:
    """The named variable, or the only one that could be meant; and words on the choice."""
    variables, parts = _with_stacks(variables)
    names = [name for name in variables if name not in parts]
    if (asked := format.variable) is not None:
        if asked not in variables and len(several := split_names(asked)) > 1:
            return _table_of_named(several, variables, names), ""
        names = _named(asked, variables, names, "--variable")
    fitting, offered = names, {name: variables[name] for name in names}
    if len(names) != 1 and not (fitting := _likely_gains(offered, format, links)):
        if (table := _table_of_variables(offered)) is not None:
            return table, ""
        numeric = (name for name in names if _has_numbers(offered[name]))
        wide = [name for name in numeric if sum(size > 1 for size in offered[name].shape) > 1]
        fitting = [name for name in wide if could_be_positions(offered[name].shape)] or wide
        # The names t and r could be of anything, so they are the last resort.
        points = {} if len(fitting) == 1 else _points_by_initial(offered)
        if (table := _table_of_points(points)) is not None:
            return table, f"Using {_shown(points, points)}."
    if len(fitting) > 1:
        raise FlagError(
            f"Several could be meant: {_shown(offered, fitting)}. If one holds all the gains or "
            f"positions, pick it with --variable. {IN_SEVERAL_ARRAYS}"
        )
    if not fitting:
        why = f"It has no array of gains or positions. It holds {_shown(offered, names)}."
        raise FlagError(f"{why} {IN_SEVERAL_ARRAYS}") if names[1:] else InputError(why)
    chosen, others = offered[fitting[0]], [name for name in names if name != fitting[0]]
    if not (format.links or is_grid(chosen)) and _links_in(chosen, format) > MAX_LINKS:
        raise InputError(f"Its shape is {chosen.shape}, and V is at most {MAX_LINKS}.")
    choice = f"Using {_shown(offered, fitting)}, and not {_shown(offered, others)}."
    return _loaded(offered, fitting[0]), f"{choice} --variable picks another." if others else ""
