"""Installed libraries: whether one is there, and what is theirs and not a user's code."""

import functools
import importlib.metadata
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from jaxd2d.errors import missing_library

_BASIC = "jax", "jaxlib", "numpy", "scipy"  # libraries, wherever they come from


def check_installed(need: str, *packages: str) -> None:
    """For the libraries of some kinds of file, which a checkout can run without."""
    if missing := [name for name in packages if not importlib.util.find_spec(name)]:
        raise missing_library(need, missing)


def _folders_of(package: str) -> list[str]:
    spec = importlib.util.find_spec(package)
    return [f"{folder}{os.sep}" for folder in (spec and spec.submodule_search_locations) or ()]


def _installed_anywhere() -> Iterator[str]:
    """The packages and modules that an installer has put anywhere on the path."""
    for distribution in importlib.metadata.distributions():
        lines = (distribution.read_text("RECORD") or "").splitlines()
        files = (line.partition(",")[0] for line in lines)
        for name, slash in {file.partition("/")[:2] for file in files if file}:
            yield f"{distribution.locate_file(name)}{os.sep if slash else ''}"


@functools.cache
def _library_folders() -> tuple[str, ...]:
    usual = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    folders = [*usual, *(folder for package in _BASIC for folder in _folders_of(package))]
    # Where libraries are in the usual folders, a package elsewhere is likely to be the user's.
    if not all(folder.startswith(usual) for folder in _folders_of("jax")):
        folders += _installed_anywhere()
    return (*folders, f"{Path(__file__).parent.parent}{os.sep}", "<frozen")


def is_library_file(file: str) -> bool:
    """Whether a source file belongs to Python, an installed library or jaxd2d."""
    return file.startswith(_library_folders())


@functools.cache
def version_of(package: str) -> str:
    """An installed package's version, without the time that importing it would take."""
    imported = getattr(sys.modules.get(package), "__version__", None)
    return str(imported or importlib.metadata.version(package))


def is_in_jaxd2d(defined: object) -> bool:
    """Whether a function or a class is jaxd2d's."""
    return str(getattr(defined, "__module__", "")).partition(".")[0] == "jaxd2d"


def library_of(module_name: str | None) -> str | None:
    """The name and version of an installed library; None for a user's module."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return None
    file = getattr(module, "__file__", None)
    if not (is_library_file(file) if file else module.__spec__):
        return None
    package = module.__name__.partition(".")[0]
    if package == "jaxd2d":  # revisions tell when its results change, and a release alone does not
        return package
    return f"{package} {getattr(sys.modules.get(package), '__version__', '')}"
