"""Loops whose length differs from drop to drop.

A CPU takes one drop at a time, and nests loops at no cost. An accelerator takes a batch in step,
and every loop waits for its slowest drop, so nested ones multiply their worst cases. Its methods
therefore have one `outer_loop`, in which each drop takes its own next step.
"""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxd2d.kernels.arrays import Count, indices, int32
from jaxd2d.kernels.native import as_one_function
from jaxd2d.kernels.target import is_for_cpu, tracing_for

State = TypeVar("State")
_STRAGGLERS_ONE_IN, _LEAST_BATCH_TO_SPLIT = 8, 1024


Condition = Callable[[Any], Array]


def _in_step(
    is_done: Condition, step: Callable[..., Any], state: Any, given: Any, busy: int
) -> Any:
    """Steps a whole batch until only so many drops are `busy`."""
    return lax.while_loop(
        lambda state: jnp.sum(~jax.vmap(is_done)(state), dtype=jnp.int32) > busy,
        lambda state: jax.vmap(step)(state, *given),
        state,
    )


def _finish_batch(is_done: Condition, step: Callable[..., Any], state: Any, given: Any) -> Any:
    size = len(jax.tree.leaves(state)[0])
    if size < _LEAST_BATCH_TO_SPLIT:
        return _in_step(is_done, step, state, given, 0)
    stragglers = size // _STRAGGLERS_ONE_IN
    state = _in_step(is_done, step, state, given, stragglers)
    slowest = jnp.argsort(jax.vmap(is_done)(state), dtype=jnp.int32)[:stragglers]
    with jax.named_scope("stragglers"):
        own_state, own_given = jax.tree.map(itemgetter(slowest), (state, given))
        ends = _in_step(is_done, step, own_state, own_given, 0)
    return jax.tree.map(lambda leaf, end: leaf.at[slowest].set(end), state, ends)


def _batched_as(alone: Callable[..., Any], together: Callable[..., Any], axes: int = 0) -> Any:
    """`alone`, which under any number of vmaps is `together` on one long batch."""
    function = custom_vmap(alone)

    @function.def_vmap
    def one_axis_more(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def widened(leaf: Array, flag: bool) -> Array:
            leaf = leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return lax.collapse(leaf, 0, axes + 1)

        with tracing_for(on_cpu=False):
            results = _batched_as(together, together, 1)(
                *jax.tree.map(widened, arguments, tuple(is_batched))
            )
        if axes:
            results = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return function


def outer_loop(is_done: Condition, step: Callable[..., State], state: State, *given: Any) -> State:
    """`lax.while_loop` of `step(state, *given)`, which must do no harm to a drop that is done.

    Under vmap that spares the copy of the whole state, at every turn, which would shield such
    drops. And once most are done, the others are gathered and finished in a smaller batch.
    """

    def alone(state: State, given: Any) -> State:
        return lax.while_loop(lambda s: ~is_done(s), lambda s: step(s, *given), state)

    if is_for_cpu():
        return alone(state, given)
    step = jax.jit(step)  # traced once
    return _batched_as(alone, functools.partial(_finish_batch, is_done, step))(state, given)


def tree_where(is_first: Array | bool, first: Any, second: Any) -> Any:
    """`jnp.where` for whole states."""
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


def replaced_if(is_due: Array, make: Callable[[Array], State], seed: Array, state: State) -> State:
    """`make(seed)` if that is due, or else `state`.

    It is a loop of one turn at most. Under vmap, a `cond` would run `make` though no drop is due.
    """

    def turn(carried: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        is_due, seed, _ = carried
        return is_due & False, ~seed, make(seed)  # were the seed constant, XLA would hoist `make`

    return lax.while_loop(lambda carried: carried[0], turn, (is_due, seed, state))[2]


def each_of(run: Callable[[Any], State], stacked: object) -> State:
    """`run` on each of a drop's parts, such as its cells: in turn on a CPU, and else together.

    Concrete parts go through Python's loop, so that a user's plain function gets values.
    """
    leaves = jax.tree.leaves(stacked)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        results: State = lax.map(run, stacked) if is_for_cpu() else jax.vmap(run)(stacked)
    else:
        parts = (jax.tree.map(itemgetter(i), stacked) for i in range(len(leaves[0])))
        results = jax.tree.map(lambda *arrays: jnp.stack(arrays), *map(run, parts))
    return results


def each_drop(
    run: Callable[[Any, Array | None], State], drops: Any, size: int, count: Count
) -> State:
    """`run` on a batch of `size` drops. The results past the first `count` mean nothing.

    `run` is also told whether its drop is among those; None on a CPU, which runs no others.
    """
    if is_for_cpu():
        return one_by_one(lambda drop: run(drop, None), drops, size, count)
    return jax.vmap(run)(drops, indices(size) < count)


def one_by_one(run: Callable[[Any], State], drops: Any, size: int, count: Array) -> State:
    """vmap for a CPU: a drop goes through every stage while in cache, and only `count` run."""
    run_at = jax.jit(lambda i: run(jax.tree.map(itemgetter(i), drops)))
    shapes = jax.eval_shape(run_at, int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)

    def add(i: Array, results: State) -> State:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return jax.tree.map(put, results, run_at(i))

    return as_one_function(lambda count: lax.fori_loop(int32(0), count, add, empty))(count)
