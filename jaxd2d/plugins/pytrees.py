"""Makes JAX pytrees of the option groups, and of records that may hold a user's function."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import Options, is_traced
from jaxd2d.plugins.tracing import TracedFunction

# The static fields with their values, and the names of the others.
_Structure = tuple[tuple[tuple[str, object], ...], tuple[str, ...]]


class _ByIdentity:
    """Lets a function that cannot be hashed be part of a program's key."""

    def __init__(self, function: object) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.function is self.function


def _hashable(choice: object) -> object:
    try:
        hash(choice)
    except TypeError:
        return _ByIdentity(choice)
    return choice


def _register(kind: type, is_static: Callable[[str, object], bool]) -> None:
    """Makes a frozen dataclass a pytree of the fields that it holds, static or not by value."""
    names = [field.name for field in dataclasses.fields(kind)]
    keys = {name: jax.tree_util.GetAttrKey(name) for name in names}

    def flatten(node: object) -> tuple[list[tuple[object, object]], _Structure]:
        fields, static, children = vars(node), [], []
        for name in filter(fields.__contains__, names):
            if is_static(name, fields[name]):
                static.append((name, _hashable(fields[name])))
            else:
                children.append(name)
        return [(keys[name], fields[name]) for name in children], (tuple(static), tuple(children))

    def unflatten(structure: _Structure, children: Iterable[object]) -> object:
        # Skips any checks: JAX rebuilds trees around gradients, batches and placeholders.
        node: object = object.__new__(kind)
        static, child_names = structure
        vars(node).update((k, v.function if isinstance(v, _ByIdentity) else v) for k, v in static)
        vars(node).update(zip(child_names, children, strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


def register_record(kind: type) -> None:
    """Makes a record a pytree whose only leaves are the weights of a traced function in it."""
    _register(kind, lambda _, value: not isinstance(value, TracedFunction))


def register_options(group: type[Options]) -> None:
    """Makes a group of options a pytree whose real numbers are leaves."""
    specs = group.specs()
    _register(
        group, lambda name, value: specs[name].static and not isinstance(value, TracedFunction)
    )


def options_read(function: object, position: int) -> set[str]:
    """The options that a user's function reads from the group at this place among its arguments.

    One that is not traced may read any.
    """
    if not isinstance(function, TracedFunction):
        return {*Scenario.specs(), *Settings.specs()}
    return {str(name[1]) for name in function.reads if name[0] == position}


def as_arguments(settings: Settings) -> Settings:
    """The settings as allocators get them.

    Both slopes are leaves, so that one program serves with and without. Any offsets are one array,
    since an argument for each is slow.
    """
    if (offsets_db := settings.threshold_offsets_db) is None:
        return settings.unchecked(**settings.slopes)
    arrays = jnp if any(map(is_traced, jax.tree.leaves(offsets_db))) else np
    return settings.unchecked(
        **settings.slopes, threshold_offsets_db=arrays.asarray(offsets_db, float)
    )


register_options(Scenario)
register_options(Settings)
