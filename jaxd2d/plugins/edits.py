"""Keeps JAX from using what it has kept of a user's function from before an edit.

It keeps its trace of a loop's body or a jitted helper for as long as that is the same object. And
while any trace holds its 32-bit copy of a 64-bit NumPy array, it hands out that copy again.
"""

import dataclasses
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxd2d.plugins.fingerprint import fingerprint, values_reached

# JAX reuses a trace only under the same value of this. A new value traces JAX's own helpers again
# too, so one is kept until something is edited.
trace_version = jax.make_user_context()
_MOST_EDITIONS = 1024
# A function may reach a mapped file of gains that is larger than memory. More is read where JAX
# keeps traces, since each new one takes memory and may need a compilation.
_MOST_BYTES_READ, _MOST_BYTES_READ_IF_KEPT = 2**24, 2**30
_LOOPS = {"jit", "scan", "fori_loop", "while_loop", "cond", "switch", "checkpoint", "remat"}


@dataclasses.dataclass
class Edition:
    """A function, for as long as nothing that it can reach is edited."""

    key: Hashable = None  # in `_editions`
    version: object = dataclasses.field(default_factory=object)  # for `trace_version`
    digests: set[str] = dataclasses.field(default_factory=set)  # of traces that have been checked
    was_called: bool = False  # on values, and not only traced


_editions: dict[Hashable, Edition] = {}


def is_jitted(value: object) -> bool:
    """Whether it is what `jax.jit`, or a library's form of that, returned."""
    return callable(value) and hasattr(type(value), "lower")


def names_a_loop(value: object) -> bool:
    """Whether it is code that may hand a function to a loop, or to anything else that traces it."""
    return isinstance(value, types.CodeType) and not _LOOPS.isdisjoint(value.co_names)


def _is_converted(value: object) -> bool:
    """Whether JAX may have a copy of it, which it would find again by a weak reference."""
    return isinstance(value, np.ndarray) and weakref.getweakrefcount(value) > 0


def _refresh_copy(array: np.ndarray) -> None:
    if array.dtype.kind in "iufc" and array.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
        traced = jax.make_jaxpr(lambda: array)()
        (result,) = traced.jaxpr.outvars
        copy = result.val if isinstance(result, Literal) else traced.consts[0]
        if isinstance(copy, np.ndarray) and copy.shape == array.shape:
            np.copyto(np.asarray(copy), array, casting="unsafe")


def reached_by(function: object, is_leaf: Callable[[object], bool] = lambda _: False) -> list[Any]:
    """The values that a function can reach. JAX's copies of its arrays are brought up to date."""
    values = values_reached(function, True, lambda x: isinstance(x, jax.Array) or is_leaf(x))
    for array in filter(_is_converted, values):
        _refresh_copy(array)
    return values


def edition_of(
    function: object, reached: list[Any], use: Hashable, same: Edition | None = None
) -> Edition:
    """The present edition of a function for some use. A new one continues `same`, if given.

    An array that is too large to be read is taken to be edited every time.
    """
    is_kept = any(is_jitted(value) or names_a_loop(value) for value in reached)
    most_bytes = _MOST_BYTES_READ_IF_KEPT if is_kept else _MOST_BYTES_READ
    # A trace may share an array's memory, so it does not hold for an equal array in its place.
    shared = tuple(map(id, filter(_is_converted, reached)))
    key = use, shared, fingerprint(function, as_sent=True, most_bytes=most_bytes)
    if len(_editions) >= _MOST_EDITIONS:
        _editions.clear()
    if same:
        _editions.pop(same.key, None)
    edition = _editions.setdefault(key, same or Edition())
    edition.key = key
    arrays = (value for value in reached if isinstance(value, np.ndarray | jax.Array))
    if any(array.size * array.dtype.itemsize > most_bytes for array in arrays):
        edition.version = object()
    return edition


def unshared(value: Any) -> Any:
    """A constant of a trace, out of the reach of later edits."""
    is_shared = isinstance(value, np.ndarray) and value.base is not None
    return value.copy() if is_shared else value
