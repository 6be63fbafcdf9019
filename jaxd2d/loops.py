"""Loops whose length differs from drop to drop.

A CPU takes one drop at a time, and nests loops at no cost. An accelerator takes a batch in step,
and every loop waits for its slowest drop, so nested ones multiply their worst cases. Written with
`until` outside and `for_now` inside, a method is nested on the one and flat on the other.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxd2d.kernels import is_for_cpu, traced_for

State = TypeVar("State")
_STRAGGLERS_ONE_IN, _LEAST_BATCH_TO_SPLIT = 8, 1024


def _finish_batch(
    is_done: Callable[[Any], Array], step: Callable[[Any], Any], drops: State, most_left: int
) -> State:
    """Steps all the drops, which have a leading axis, until only so many are not done."""

    def is_busy(drops: State) -> Array:
        return jnp.sum(~jax.vmap(is_done)(drops), dtype=jnp.int32) > most_left

    return lax.while_loop(is_busy, jax.vmap(step), drops)


def until(
    is_done: Callable[[State], Array], step: Callable[..., State], state: State, *given: Any
) -> State:
    """`lax.while_loop` of `step(state, *given)`, which must do no harm to a drop that is done.

    Under vmap that spares the copy of the whole state, at every turn, which would shield such
    drops. And once most are done, the others are gathered and finished in a smaller batch.
    """
    step = jax.jit(step)  # traced once

    def alone(state: State, given: Any) -> State:
        return lax.while_loop(lambda s: ~is_done(s), lambda s: step(s, *given), state)

    def together(size: int, is_batched: Any, *arguments: Any) -> tuple[State, Any]:
        def widened(leaf: Array, flag: bool) -> Array:
            return leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))

        finish = functools.partial(
            _finish_batch, lambda both: is_done(both[0]), lambda both: (step(both[0], *both[1]), both[1])
        )
        stragglers = size // _STRAGGLERS_ONE_IN if size >= _LEAST_BATCH_TO_SPLIT else 0
        state, given = finish(jax.tree.map(widened, arguments, tuple(is_batched)), stragglers)
        if stragglers:
            slowest = jnp.argsort(jax.vmap(is_done)(state), dtype=jnp.int32)[:stragglers]
            with jax.named_scope("stragglers"):
                ends, _ = finish(jax.tree.map(lambda leaf: leaf[slowest], (state, given)), 0)
            state = jax.tree.map(lambda leaf, end: leaf.at[slowest].set(end), state, ends)
        return state, jax.tree.map(lambda _: True, state)

    if is_for_cpu():
        return alone(state, given)
    loop = custom_vmap(alone)
    loop.def_vmap(traced_for(False, together))
    return loop(state, given)


def either(is_first: Array | bool, first: State, second: State) -> State:
    """`jnp.where` for whole states."""
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


def for_now(
    is_due: Callable[[State], Array], step: Callable[[State], State], state: State, turns: int = 1
) -> State:
    """Steps while that is due. An accelerator steps `turns` times, due or not: come back for more."""
    if is_for_cpu():
        return lax.while_loop(is_due, step, state)
    step = jax.jit(step)  # traced once
    for _ in range(turns):
        state = step(state)
    return state
