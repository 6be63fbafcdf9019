"""Reinforcement learning. `GymnasiumEnv` and `PettingZooEnv` need the extra `rl`."""

import importlib
from typing import TYPE_CHECKING, Any

_HOMES = {"GymnasiumEnv": "gymnasium_env", "PettingZooEnv": "pettingzoo_env"}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxd2d.rl.gymnasium_env import GymnasiumEnv as GymnasiumEnv
    from jaxd2d.rl.pettingzoo_env import PettingZooEnv as PettingZooEnv
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxd2d.rl' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jaxd2d.rl.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
