"""Loops whose length differs from drop to drop.

A CPU takes one drop at a time, and nests loops at no cost. An accelerator takes a batch in step,
and every loop waits for its slowest drop, so nested ones multiply their worst cases. Written with
`until` outside and `for_now` inside, a method is nested on the one and flat on the other.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxd2d.kernels import is_for_cpu

State = TypeVar("State")


@custom_vmap
def _in_any_drop(flag: Array) -> Array:
    return flag


@_in_any_drop.def_vmap
def _in_any_drop_of_a_batch(_size: int, _is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_drop(flags.any()), False


def until(is_done: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop`, for a step that does no harm to a drop that is done.

    Under vmap that spares the copy of the whole state, at every turn, which would shield it.
    """
    if is_for_cpu():
        return lax.while_loop(lambda state: ~is_done(state), step, state)
    return lax.while_loop(lambda state: _in_any_drop(~is_done(state)), step, state)


def either(is_first: Array, first: State, second: State) -> State:
    """`jnp.where` for whole states."""
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


def for_now(
    is_due: Callable[[State], Array], step: Callable[[State], State], state: State, turns: int = 1
) -> State:
    """Steps while that is due, but on an accelerator at most `turns` times: come back for more."""
    if is_for_cpu():
        return lax.while_loop(is_due, step, state)
    step = jax.jit(step)  # traced once
    for _ in range(turns):
        state = either(is_due(state), step(state), state)
    return state
