"""Makes JAX pytrees of the option groups, and of other frozen dataclasses."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxd2d.backend.functions import TracedFunction
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import Options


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
    kind: type, names: Sequence[str], is_static: Callable[[str, Any], bool]
) -> None:
    """Makes a frozen dataclass a pytree whose fields are static or not by what they hold."""

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values = {name: getattr(node, name) for name in names}
        static = {name: _hashable(v) for name, v in values.items() if is_static(name, v)}
        rest = [(jax.tree_util.GetAttrKey(n), v) for n, v in values.items() if n not in static]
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


register_options(Scenario, list(Scenario.specs()))
register_options(Settings, list(Settings.specs()))
