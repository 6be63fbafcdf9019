"""What a container holds, and the choice of one thing among it."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_LINKS, MAX_VARIABLES
from jaxd2d.readers.axes import could_be_gains
from jaxd2d.readers.columns import Columns
from jaxd2d.readers.labelled import Labelled, check_loadable
from jaxd2d.readers.names import (
    are_coordinates,
    are_paths,
    axis_named,
    coordinate_named,
    end_placed,
)
from jaxd2d.readers.text.table import Table

Content = Labelled | Columns | Table
MOST_DEPTH = 8  # of structs, cells and groups within each other


class Variable(NamedTuple):
    """Something whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], Content] | None = None  # None for text and objects
    says_what_it_is: bool = False  # a table, or an array that names its receivers


Variables = dict[str, Variable]


def listed(found: Iterable[tuple[str, Variable]]) -> Variables:
    """The variables by name, unless there are too many."""
    first = list(itertools.islice(found, MAX_VARIABLES + 1))
    if len(first) > MAX_VARIABLES:
        raise InputError(f"It holds over {MAX_VARIABLES:,} variables, cells and fields.")
    return dict(first)


def of_array(array: np.ndarray, is_matlab: bool = False, is_sparse: bool = False) -> Variable:
    """An array that is at hand. One with fields is a table."""
    if (fields := array.dtype.names) and all(array[name].shape == array.shape for name in fields):
        return Variable(array.shape, lambda: _of_fields(array), True)
    if array.dtype.kind not in "biufc":
        return Variable(array.shape)
    return Variable(array.shape, lambda: Labelled(array, is_matlab=is_matlab, is_sparse=is_sparse))


def _of_fields(array: np.ndarray) -> Columns:
    check_loadable(array.shape, array.itemsize)
    named = {name: array[name].reshape(-1) for name in array.dtype.names or ()}
    if array.ndim == 2:
        named.setdefault("drop", np.arange(len(array)).repeat(array.shape[1]))
    return Columns.of(named)


def _whole(variable: Variable) -> np.ndarray:
    check_loadable(variable.shape)
    content = variable.load() if variable.load else None
    if not isinstance(content, Labelled):
        raise ValueError
    return np.asarray(content.values[(slice(None),) * len(content.shape)])


def _with_stacks(variables: Variables) -> tuple[Variables, set[str]]:
    """Adds each cell array or struct array of like arrays as one, and says which are its parts."""
    groups: dict[str, list[str]] = {}
    for name in variables:
        groups.setdefault(re.sub(r"[{(]\d+[})](?!.*[{(])", "", name), []).append(name)
    found, parts = dict(variables), set()
    for whole, names in groups.items():
        each = [variables[name] for name in names]
        if whole not in variables and all(x.load and x.shape == each[0].shape for x in each):

            def load(each: list[Variable] = each) -> Labelled:
                check_loadable((len(each), *each[0].shape))
                first = each[0].load() if each[0].load else None
                is_sparse = isinstance(first, Labelled) and first.is_sparse
                return Labelled(np.stack(list(map(_whole, each))), is_sparse=is_sparse)

            found[whole] = Variable((len(each), *each[0].shape), load)
            parts |= set(names)
    return found, parts


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _gathered(variables: Variables) -> Columns | None:
    """The table that vectors make, such as tx, rx and gain, or the points tx_m and rx_m."""
    numeric = {
        _leaf(name): each
        for name, each in variables.items()
        if each.load and not each.says_what_it_is
    }
    vectors = {
        n: each
        for n, each in numeric.items()
        if max(each.shape, default=0) == math.prod(each.shape)
    }
    points = {end: each for n, each in numeric.items() if (end := end_placed(n)) and each.shape}
    named: dict[str, np.ndarray] = {}
    if len(points) == 2 and points["tx"].shape == points["rx"].shape:
        for end, array in ((end, np.squeeze(_whole(each))) for end, each in points.items()):
            array = np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array
            array = array.T if array.ndim == 2 and array.shape[1] not in (2, 3) else array
            if array.ndim in (2, 3) and array.shape[-1] in (2, 3):
                named |= {
                    f"{end}_{c}": x.reshape(-1)
                    for c, x in zip("xyz", np.moveaxis(array, -1, 0), strict=False)
                }
                named |= (
                    {"drop": np.arange(len(array)).repeat(array.shape[1])}
                    if array.ndim == 3
                    else {}
                )
    if named:
        return Columns.of(named)
    if not (are_paths(list(vectors)) or are_coordinates(list(vectors))):
        return None
    key = next(
        (n for n in vectors if axis_named(n) == "tx" or coordinate_named(n)), next(iter(vectors))
    )
    length = math.prod(vectors[key].shape)
    return Columns.of(
        {n: _whole(x).reshape(-1) for n, x in vectors.items() if math.prod(x.shape) == length}
    )


def could_be_positions(shape: tuple[int, ...]) -> bool:
    """Whether an array could be `[link, 4]` or `[drop, link, 4]`."""
    return len(shape) in (2, 3) and shape[-1] == 4 and all(shape)


def pick(variables: Variables, format: FileFormat, links: int | None) -> tuple[Content, str]:
    """The named variable, or the only one that could be meant; and words on the choice."""
    variables, parts = _with_stacks(variables)

    def shown(names: Iterable[str]) -> str:
        return ", ".join(f"{n!r} {variables[n].shape}" for n in list(names)[:12]) or "nothing"

    names = [name for name in variables if name not in parts]
    if (asked := format.variable) is not None:
        plain = {name.replace("/", "."): name for name in variables}
        asked = asked if asked in variables else asked.strip("/").replace("/", ".")
        within = [n for key, n in plain.items() if key.startswith(f"{asked}.") and n not in parts]
        names = [asked] if asked in variables else [plain[asked]] if asked in plain else within
        if not names:
            raise unknown_name("variable", format.variable, list(variables)[:40])
    fitting = names
    if len(names) != 1:
        # A workspace's scalars are 1 x 1, and its row vectors 1 x n; neither is meant.
        sizes = {n: could_be_gains(variables[n].shape, format) for n in names if variables[n].load}
        fitting = [
            n
            for n in sizes
            if (sizes[n] > 1 and not end_placed(_leaf(n))) or variables[n].says_what_it_is
        ]
        fitting = [name for name in fitting if sizes[name] == links] or fitting
        if not fitting and (table := _gathered({name: variables[name] for name in names})):
            return table, ""
        wide = [n for n in sizes if sum(size > 1 for size in variables[n].shape) > 1]
        fitting = fitting or [n for n in wide if could_be_positions(variables[n].shape)] or wide
    if len(fitting) > 1:
        raise InputError(f"Several could be meant: {shown(fitting)}. Pick one with --variable.")
    if not fitting:
        raise InputError(f"It has no array of gains or positions. It holds {shown(names)}.")
    if (load := variables[fitting[0]].load) is None:
        raise InputError("It holds objects or text, not an array of numbers.")
    if (
        not format.links
        and could_be_gains(shape := variables[fitting[0]].shape, format) > MAX_LINKS
    ):
        raise InputError(f"Its shape is {shape}, and V is at most {MAX_LINKS}.")
    others = [name for name in names if name != fitting[0]]
    choice = f"Using {shown(fitting)}, and not {shown(others)}. --variable picks another."
    return load(), choice if others else ""
