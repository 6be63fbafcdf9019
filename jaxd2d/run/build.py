"""Tells apart installations that could compute different numbers, whatever version they claim."""

import importlib
import pkgutil
from pathlib import Path

from jaxd2d.plugins.tracing import digest_of
from jaxd2d.version import __version__

_PARTS = "options", "kernels", "plugins", "radio", "hypergraph", "allocators", "sim", "run"
_PACKAGE = Path(__file__).parent.parent
# Read on import: the files may be replaced under a worker that goes on with the old code.
_SOURCE = digest_of(
    path.read_text(encoding="utf-8")
    for part in _PARTS
    for path in sorted(_PACKAGE.glob(f"{part}/**/*.py"), key=Path.as_posix)
)


def build() -> str:
    """The version, and a digest of the source and of the model's constants as they are now."""
    modules = [  # every one, or the constants would depend on what has been imported
        importlib.import_module(module.name)
        for part in ("radio", "allocators")
        for module in pkgutil.walk_packages([str(_PACKAGE / part)], f"jaxd2d.{part}.")
    ]
    constants = sorted(
        f"{module.__name__}.{name} = {value}"
        for module in modules
        for name, value in vars(module).items()
        if name.isupper() and type(value) in (int, float)
    )
    return f"{__version__} ({digest_of([_SOURCE, *constants])})"
