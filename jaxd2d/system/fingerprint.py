"""A digest of a Python function: its code, and every value and function that it can reach.

Installed libraries count by name and version. What a function reads from a file is not seen.
"""

import contextlib
import functools
import hashlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return (*folders, str(Path(__file__).parent.parent), "<frozen")


def _library_of(module_name: str | None) -> str | None:
    """The name and version of an installed library; None for a user's own module."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return None
    file = getattr(module, "__file__", None)
    if not (file.startswith(_library_folders()) if file else module.__spec__):
        return None
    package = module.__name__.partition(".")[0]
    return f"{package} {getattr(sys.modules.get(package), '__version__', '')}"


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _function_parts(function: types.FunctionType) -> list[Any]:
    reached = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            reached.append(cell.cell_contents)
    if library := _library_of(function.__globals__.get("__name__")):
        return [library, function.__qualname__, reached]
    names = list(dict.fromkeys(_names(function.__code__)))
    reached += [function.__globals__[name] for name in names if name in function.__globals__]
    reached += [sys.modules[n] for n in names if n in sys.modules and not _library_of(n)]
    entered = set()
    for value in reached:  # grows, as `settings.radio.POWER` leads from module to module
        if isinstance(value, types.ModuleType) and value not in entered:
            entered.add(value)
            own = {} if _library_of(value.__name__) else vars(value)
            reached += [own[name] for name in names if name in own]
    own_values = function.__defaults__, function.__kwdefaults__, vars(function)
    return [function.__code__, own_values, reached]


def _state(value: Any) -> list[Any]:
    if (wrapped := getattr(value, "__wrapped__", None)) is not None:  # under a cache or a compiler
        return [wrapped]
    try:
        reduced = value.__reduce_ex__(2)
    except Exception:  # a file, a lock, or anything else that cannot be pickled
        return [getattr(value, "__dict__", None)]
    parts = [reduced] if isinstance(reduced, str) else reduced[1:]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _parts(value: Any) -> list[Any]:
    """What a value is made of."""
    match value:
        case types.FunctionType():
            return _function_parts(value)
        case types.CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget]
        case types.ModuleType():
            return [_library_of(value.__name__)]
        case type():
            library = _library_of(value.__module__)
            own = {k: v for k, v in vars(value).items() if callable(v) or k[:2] != "__"}
            return [value.__name__, library or [own, value.__bases__]]
        case np.ndarray() | np.generic():
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [value.dtype, value.shape, content]
        case set() | frozenset():
            return sorted(map(fingerprint, value))
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [part for pair in value.items() for part in pair]
    return [type(value), *_state(value)]


def fingerprint(root: Any) -> str:
    """Equal in every process for a function that computes the same, short of odd coincidence."""
    digest, waiting = hashlib.sha256(), [root]
    seen: dict[int, tuple[int, Any]] = {}  # holds on to each, so that no id comes twice
    while waiting:
        value = waiting.pop()
        if isinstance(value, _PLAIN):
            digest.update(value if isinstance(value, bytes) else ascii(value).encode())
        elif id(value) in seen:
            digest.update(b"again %d" % seen[id(value)][0])
        else:
            if not isinstance(value, tuple):  # equal ones are shared or not, by chance
                seen[id(value)] = len(seen), value
            parts = _parts(value)
            digest.update(b"parts %d" % len(parts))
            waiting += parts
        digest.update(b",")
    return digest.hexdigest()
