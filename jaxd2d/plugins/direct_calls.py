"""Calls a user's function on the caller's values, as `allocate` and `Environment` do.

Outside `jit` its plain Python runs on every call, and so need not be pure. And only the parts whose
traces JAX keeps need to follow an edit. Following any other would compile again after each step of
a training loop.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxd2d.errors import InputError
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.edits import edition_of, is_jitted, names_a_loop, reached_by, trace_version
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.purity import NotPure
from jaxd2d.plugins.references import Named
from jaxd2d.plugins.tracing import trace_function


def _kept_parts(function: Callable[..., Any]) -> list[Any]:
    """What JAX may have kept a trace of."""
    reached = reached_by(function, is_jitted)
    if any(map(names_a_loop, reached)):
        return [function]
    classes = (value for value in reached if isinstance(value, type))
    with_methods = tuple(kind for kind in classes if any(map(is_jitted, vars(kind).values())))
    # An object that is no pytree can only be a static argument of its jitted method.
    static = (x for x in reached if isinstance(x, with_methods) and jax.tree_util.all_leaves([x]))
    return [*filter(is_jitted, reached), *static]


def _check_pure(function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        trace_function(function, function, *args)
    except NotPure:
        raise
    except InputError:  # it cannot be traced apart from its caller
        pass


def _call(function: Callable[..., Any], *args: Any) -> Any:
    if trace_version.value is not None:  # within another function of the user's, which covers it
        return function(*args)
    edition = None
    if kept := _kept_parts(function):
        edition = edition_of(kept, reached_by(kept), "call")
    with trace_version(edition.version) if edition else contextlib.nullcontext():
        returned = function(*args)
    is_new = edition is not None and not edition.was_called
    is_compiled = is_jitted(function) or is_jitted(type(function).__call__)
    if (is_new and is_compiled) or any(map(is_traced, jax.tree.leaves(args))):
        _check_pure(function, args)
    if edition and is_new:
        edition.was_called = True
        # What it has noted or cached meanwhile is no edit.
        edition_of(kept, reached_by(kept), "call", same=edition)
    return returned


def up_to_date(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, made to follow edits, and to be refused where JAX would freeze its draws."""
    return Named(functools.partial(_call, function), name_of(function))
