"""Channel allocation for D2D links that reuse a cell's uplink, simulated in JAX.

The names in `__all__` and in `rl.__all__` are the public API; the modules behind them are not. Each
is imported on first use, so importing the package is instant, starts no JAX backend and changes no
setting. `__init__.pyi` lists the names, and the module of each.
"""

import importlib

import lazy_loader

from jaxd2d.host import process as _process  # noqa: F401 (it must be there to notice any fork)
from jaxd2d.version import __version__ as __version__

_load, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "rl"]


def __getattr__(name: str) -> object:
    if name in ("Scenario", "Settings"):  # `options/` imports no JAX, so this makes them pytrees
        importlib.import_module("jaxd2d.plugins.pytrees")
    return _load(name)


def __dir__() -> list[str]:
    return [*_names, "__version__"]
