"""Reinforcement learning. `GymnasiumEnv` and `PettingZooEnv` need the extra `rl`."""

import lazy_loader

from jaxd2d.errors import MissingExtra

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except ImportError as error:
        library = (error.name or "").partition(".")[0]
        if library not in ("gymnasium", "pettingzoo"):
            raise
        raise MissingExtra(f"{name} needs {library}", "rl") from None
