"""A digest of a Python function: its code, and every value and function that it can reach.

A module of the user's counts whole, and an installed library by name and version.
What a function reads from a file is not seen.

Stored results outlast jaxd2d's releases. So there its functions and classes count by their public
names alone, and its objects by the fields that are not at their defaults.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import math
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxd2d.options.spec import Options
from jaxd2d.plugins.libraries import is_in_jaxd2d, library_of

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _codes(inner)


@functools.lru_cache(maxsize=1024)
def _imports(code: types.CodeType) -> list[tuple[str, Any, int]]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    return [
        (step.argval, names.argval, level.argval)
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False)
        if step.opname == "IMPORT_NAME"
    ]


def _imported(code: types.CodeType, scope: dict[str, Any]) -> Iterator[types.ModuleType]:
    """The modules that code will import when it runs, imported now."""
    for module, names, level in _imports(code):
        with contextlib.suppress(ImportError):
            yield __import__(module, scope, None, names, level)


@functools.lru_cache(maxsize=1024)
def _globals_read(code: types.CodeType) -> list[str]:
    steps = dis.get_instructions(code)
    return [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]


def _public_name(name: str) -> str:
    return "" if any(part.startswith(("_", "<")) for part in name.split(".")) else name


def unwrapped(function: Any) -> Any:
    """A function without jaxd2d's wrappers, which add only words and switches to it."""
    while callable(function) and is_in_jaxd2d(type(function)):
        fields = dict(getattr(function, "__dict__", {}))
        inner = fields.pop("function", None)
        if not (callable(inner) and all(isinstance(x, str | bool) for x in fields.values())):
            break
        function = inner
    return function


def _function_parts(function: types.FunctionType, as_sent: bool) -> list[Any]:
    reached, scope = [], function.__globals__
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            reached.append(cell.cell_contents)
    library = library_of(scope.get("__name__"))
    if library == "jaxd2d" and not as_sent:
        # Only one that is made as the program runs can hold anything of the user's.
        is_fixed = is_in_jaxd2d(function) and "<locals>" not in function.__qualname__
        return [library, _public_name(function.__qualname__), [] if is_fixed else reached]
    if library:
        return [library, function.__qualname__, reached]
    for code in _codes(function.__code__):
        names = _globals_read(code) if as_sent else code.co_names
        reached += [scope[name] for name in names if name in scope]
        reached += _imported(code, scope)
    attached = function.__defaults__, function.__kwdefaults__, vars(function)
    return [function.__code__, attached, reached]


def _members(owner: Any) -> dict[str, Any]:
    """The attributes of a user's module or class."""

    def counts(name: str, value: Any) -> bool:
        wraps = name == "__call__" and (hasattr(value, "__wrapped__") or hasattr(value, "func"))
        return wraps or isinstance(value, types.FunctionType) or name[:2] != "__"

    return {name: value for name, value in vars(owner).items() if counts(name, value)}


def _lasting_state(value: Any) -> list[Any]:
    """What one of jaxd2d's objects holds, short of what a release could add or rename."""
    state = vars(value)
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        state = {
            field.name: held
            for field, held in fields
            if not (isinstance(held, _PLAIN) and held == field.default)
        }
    private = [held for name, held in state.items() if not _public_name(name)]
    return [[(name, state[name]) for name in sorted(filter(_public_name, state))], private]


def _state(value: Any, as_sent: bool) -> list[Any]:
    if library_of(type(value).__module__) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]  # under a cache or a compiler
    is_record = hasattr(value, "__dict__") and not isinstance(value, tuple)
    if is_record and is_in_jaxd2d(type(value)) and not as_sent:
        return _lasting_state(value)
    # Which options were set by name has no bearing on what is computed.
    kind: Any = object if isinstance(value, Options) else type(value)
    try:
        reduced = kind.__reduce_ex__(value, 2)
    except Exception:  # a file, a lock, or anything else that cannot be pickled
        return [getattr(value, "__dict__", None)]
    if as_sent and type(value).__name__ == "PjitFunction":  # a pickle loses its __wrapped__
        return [reduced[2]["fun"]]
    parts = [reduced] if isinstance(reduced, str) else reduced[1:]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _parts(value: Any, as_sent: bool) -> list[Any]:
    """What a value is made of."""
    match value:
        case types.FunctionType():
            return _function_parts(value, as_sent)
        case types.CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget]
        case types.ModuleType():
            return [library_of(value.__name__) or _members(value)]
        case type() if is_in_jaxd2d(value) and not as_sent:
            return [_public_name(value.__name__), "jaxd2d"]
        case type():
            library = library_of(value.__module__)
            return [value.__name__, library or [_members(value), value.__bases__]]
        case np.ndarray() if callable(value):
            return [type(value), getattr(value, "__dict__", None), np.asarray(value)]
        case set() | frozenset() if callable(value):
            return [type(value), getattr(value, "__dict__", None), set(value)]
        case np.ndarray() | np.generic():
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [value.dtype, value.shape, content]
    if type(value) in (list, tuple) or isinstance(value, set | frozenset):
        return list(value)
    if type(value) is dict:
        return [part for pair in value.items() for part in pair]
    return [type(value), *_state(value, as_sent)]


def fingerprint(
    root: Any, as_sent: bool = False, most_bytes: float = math.inf, within: tuple[int, ...] = ()
) -> str:
    """Equal in every process for a function that computes the same, short of odd coincidence.

    By default it is for stored results, and also counts a global that only shares its name with an
    attribute. With `as_sent` it covers what a pickled function takes along, and holds within one
    release only. An array of over `most_bytes` is not read but counts by its identity, which holds
    in one process only. `within` has the ids of the sets of which the root is read as a member.
    """
    digest, waiting = hashlib.sha256(), [root]
    seen: dict[int, tuple[int, Any]] = {}  # holds on to each, so that no id comes twice
    while waiting:
        value = waiting.pop() if as_sent else unwrapped(waiting.pop())
        if isinstance(value, _PLAIN):
            digest.update(value if isinstance(value, bytes) else ascii(value).encode())
        elif isinstance(value, np.ndarray) and value.nbytes > most_bytes:
            digest.update(b"array %d" % id(value))
        elif id(value) in within:
            digest.update(b"within %d" % within.index(id(value)))
        elif id(value) in seen:
            digest.update(b"again %d" % seen[id(value)][0])
        else:
            if not isinstance(value, tuple):  # equal ones are shared or not, by chance
                seen[id(value)] = len(seen), value
            parts = _parts(value, as_sent)
            if isinstance(value, set | frozenset) and not callable(value):  # in no fixed order
                inside = as_sent, most_bytes, (*within, id(value))
                parts = sorted(fingerprint(member, *inside) for member in parts)
            digest.update(b"parts %d" % len(parts))
            waiting += parts
        digest.update(b",")
    return digest.hexdigest()


def values_reached(
    root: Any, as_sent: bool = False, is_leaf: Callable[[Any], bool] = lambda _: False
) -> list[Any]:
    """The values that a fingerprint covers, short of what is inside a leaf."""
    waiting, seen = [root], {}
    while waiting:
        value = waiting.pop()
        if id(value) not in seen:
            seen[id(value)] = value
            is_numbers = isinstance(value, np.ndarray) and not callable(value)
            if isinstance(value, types.CodeType):  # without the names that it uses
                waiting += value.co_consts
            elif not (isinstance(value, _PLAIN) or is_numbers or is_leaf(value)):
                waiting += _parts(value, as_sent)
    return list(seen.values())


def texts_reached(root: Any) -> set[str]:
    """Every string among the values that a fingerprint covers."""
    return {value for value in values_reached(root) if isinstance(value, str)}
