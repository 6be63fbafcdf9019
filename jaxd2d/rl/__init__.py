"""Reinforcement learning. `GymnasiumEnv` and `PettingZooEnv` need the extra `rl`."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxd2d.errors import MissingExtra

_LIBRARIES = "gymnasium", "pettingzoo"
_HOMES = {"GymnasiumEnv": "gymnasium_env", "PettingZooEnv": "pettingzoo_env"}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxd2d.rl.gymnasium_env import GymnasiumEnv as GymnasiumEnv
    from jaxd2d.rl.pettingzoo_env import PettingZooEnv as PettingZooEnv
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxd2d.rl' has no attribute {name!r}")
        try:
            return getattr(importlib.import_module(f"jaxd2d.rl.{_HOMES[name]}"), name)
        except ImportError as error:
            if (library := (error.name or "").partition(".")[0]) not in _LIBRARIES:
                raise
            raise MissingExtra(f"{name} needs {library}", "rl") from None

    def __dir__() -> list[str]:
        return __all__
