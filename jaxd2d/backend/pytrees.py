"""The option groups as JAX pytrees. Code that uses JAX imports them from here."""

from collections.abc import Iterable
from typing import Any

import jax

from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import Options

__all__ = ["Scenario", "Settings"]


def _register(group: type[Options]) -> None:
    static = [name for name, spec in group.specs().items() if spec.static]
    traced = [name for name in group.specs() if name not in static]

    def flatten(options: Options) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(options, name)) for name in traced]
        return leaves, tuple(getattr(options, name) for name in static)

    def unflatten(choices: tuple[Any, ...], leaves: Iterable[Any]) -> Options:
        # Skips the checks: JAX rebuilds trees around gradients, batches and placeholders.
        options = object.__new__(group)
        vars(options).update(zip(static + traced, (*choices, *leaves), strict=True))
        return options

    jax.tree_util.register_pytree_with_keys(group, flatten, unflatten)


_register(Scenario)
_register(Settings)
