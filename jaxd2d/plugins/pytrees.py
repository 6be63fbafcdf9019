"""Makes JAX pytrees of the option groups, and of other frozen dataclasses."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import OFFSETS, SLOPES, Settings
from jaxd2d.options.spec import Options, Unset, is_traced
from jaxd2d.plugins.tracing import TracedFunction


class _ByIdentity:
    """Lets a function that cannot be hashed be part of a program's key."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def _hashable(choice: Any) -> Any:
    try:
        hash(choice)
    except TypeError:
        return _ByIdentity(choice)
    return choice


def register_by_value(
    kind: type,
    names: Sequence[str],
    is_static: Callable[[str, Any], bool],
    optional: Sequence[str] = (),
) -> None:
    """Makes a frozen dataclass a pytree whose fields are static or not by what they hold.

    The `optional` ones are static, and left out at their defaults, so that stored digests hold.
    """
    names = [name for name in names if name not in optional]

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values = {name: getattr(node, name) for name in names}
        static = {name: _hashable(v) for name, v in values.items() if is_static(name, v)}
        static |= {k: v for k in optional if (v := getattr(node, k)) != getattr(kind, k)}
        rest = [
            (jax.tree_util.GetAttrKey(name), None if isinstance(value, Unset) else value)
            for name, value in values.items()
            if name not in static
        ]
        return rest, tuple(static.items())

    def unflatten(static: tuple[Any, ...], children: Iterable[Any]) -> Any:
        # Skips any checks: JAX rebuilds trees around gradients, batches and placeholders.
        node: Any = object.__new__(kind)
        values = {n: v.function if isinstance(v, _ByIdentity) else v for n, v in static}
        vars(node).update(values)
        vars(node).update(zip((n for n in names if n not in values), children, strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


def register_record(kind: Any) -> None:
    """Makes a record a pytree whose only leaves are the weights of a traced function in it."""
    names = [field.name for field in dataclasses.fields(kind)]
    register_by_value(kind, names, lambda _, value: not isinstance(value, TracedFunction))


def register_options(group: type[Options], names: Sequence[str]) -> None:
    """Makes a group a pytree of these options, whose choices are static."""
    specs = group.specs()
    register_by_value(
        group,
        names,
        lambda name, value: specs[name].static and not isinstance(value, TracedFunction),
    )


def slopes_of(settings: Settings) -> list[Any]:
    """The UEs' slope and the pairs', with a plain 0 for one that was not given."""
    slopes = (getattr(settings, name) for name in SLOPES)
    return [0.0 if each is None or isinstance(each, Unset) else each for each in slopes]


def as_arguments(settings: Settings) -> Settings:
    """The settings as allocators get them.

    Both slopes are leaves, so that one program serves with and without. Any offsets are one array,
    since an argument for each is slow.
    """
    changes = dict(zip(SLOPES, slopes_of(settings), strict=True))
    if (offsets_db := settings.threshold_offsets_db) is not None:
        arrays = jnp if any(map(is_traced, jax.tree.leaves(offsets_db))) else np
        changes[OFFSETS] = arrays.asarray(offsets_db, float)
    return settings.unchecked(**changes)


register_options(Scenario, list(Scenario.specs()))
register_options(Settings, list(Settings.specs()))
