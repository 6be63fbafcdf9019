"""Loads the functions that flags and study files name, as FILE.py:NAME or package.module:NAME.

This is the only place that imports a user's code. Nothing from a stored result may reach it.
"""

import contextlib
import dataclasses
import functools
import importlib
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.plugins.libraries import is_library_file

# The modules that were imported from each folder, with the text that each had.
_imported: dict[Path, dict[types.ModuleType, bytes]] = {}
_on_path: set[str] = set()


@dataclasses.dataclass(frozen=True, eq=False)
class Named:
    """A function under the name that it was asked for by."""

    function: Callable[..., Any]
    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def described(error: BaseException) -> str:
    """An error in one line, with the last place in the user's code that it came through."""
    frames = traceback.extract_tb(error.__traceback__)
    in_user_code = [frame for frame in frames if not is_library_file(frame.filename)]
    place = (
        f" ({in_user_code[-1].filename}, line {in_user_code[-1].lineno})" if in_user_code else ""
    )
    text = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{text if isinstance(error, InputError) else f'{type(error).__name__}: {text}'}{place}"


def local_modules() -> list[types.ModuleType]:
    """The modules that came from a named file's folder, which another machine may lack."""
    modules = (module for texts in _imported.values() for module in texts)
    return [module for module in modules if sys.modules.get(module.__name__) is module]


def _text(module: types.ModuleType) -> bytes:
    try:
        return Path(str(module.__file__)).read_bytes()
    except OSError:
        return b""


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Imports see this folder's modules as they are now, and none of another folder's."""
    hidden = {module.__name__: sys.modules.pop(module.__name__) for module in local_modules()}
    texts = _imported.setdefault(folder, {})
    if any(_text(module) != text for module, text in texts.items()):
        texts.clear()
    sys.modules.update((module.__name__, module) for module in texts)
    # After the libraries, so that a user's file hides none, and before the other folders.
    if str(folder) in _on_path or str(folder) not in sys.path:
        others = [entry for entry in sys.path if entry in _on_path and entry != str(folder)]
        _on_path.add(str(folder))
        libraries = [entry for entry in sys.path if entry not in _on_path]
        sys.path[:] = [*libraries, str(folder), *others]
    importlib.invalidate_caches()
    before, usually = set(sys.modules), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # which could hide a quick edit
    try:
        with contextlib.redirect_stdout(sys.stderr):  # which may be about to hold JSON
            yield
    finally:
        sys.dont_write_bytecode = usually
        for module in [sys.modules[name] for name in sys.modules.keys() - before]:
            file = str(getattr(module, "__file__", ""))
            is_local = Path(file).is_relative_to(folder) and not is_library_file(file)
            if is_local and file.endswith(".py"):
                texts[module] = _text(module)
        kept = (module for modules in _imported.values() for module in modules)
        for module in (module for module in kept if module.__name__ in hidden):
            sys.modules.setdefault(module.__name__, module)


def _module_of_file(path: Path) -> types.ModuleType:
    name = f"_jaxd2d_file_{path.stem.replace('.', '_')}"
    with _importing_from(path.parent):
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = str(path)
            try:
                exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]


def _module(place: str, folder: Path) -> types.ModuleType:
    path = (folder / Path(place).expanduser()).resolve()
    if place.endswith(".py") and not path.is_file():
        raise InputError(f"there is no file {path}.")
    try:
        if place.endswith(".py"):
            return _module_of_file(path)
        with _importing_from(folder.resolve()):
            return importlib.import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {place} failed: {described(error)}.") from error


def _function(reference: str, folder: Path) -> Callable[..., Any]:
    place, _, name = reference.rpartition(":")
    if not (place and all(map(str.isidentifier, name.split(".")))):
        raise InputError("write FILE.py:NAME or package.module:NAME.")
    module = _module(place, folder)
    try:
        function = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        names = [k for k, v in vars(module).items() if callable(v) and not k.startswith("_")]
        hint = f" {unknown_name('function', name, names)}" if names else ""
        raise InputError(
            f"{getattr(module, '__file__', place)} does not define it.{hint}"
        ) from None
    if not callable(function):
        raise InputError(f"it is {type(function).__name__}, and a function was expected.")
    name = name.rpartition(".")[2]
    return function if getattr(function, "__name__", None) == name else Named(function, name)


def resolved(value: Any, folder: Path = Path()) -> Any:
    """The function that a text names, from this folder. Any other value stays as it is."""
    if not (isinstance(value, str) and (":" in value or value.endswith(".py"))):
        return value
    try:
        return _function(value, folder)
    except InputError as error:
        raise InputError(f"Cannot load {value}: {error}") from error.__cause__
