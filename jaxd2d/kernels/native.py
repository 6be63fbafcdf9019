"""Asks XLA's CPU compiler for native loops. Results do not depend on the requests being met.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs many times
the arithmetic on vectors as short as a drop's. It can instead compile a whole call, loops
included, into one native function. It does so by itself for tiny loops, and marks them with the
attributes below.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxd2d.kernels.target import is_for_cpu

Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = TypeVar("Arrays")

_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}

# XLA cannot put sorts, scatters or library calls in such a function, and users' path-loss
# functions may hold anything. So the request is made only for these primitives.
_PLAIN_PRIMITIVES = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp clz complex
    concatenate cond convert_element_type copy cos custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq erf_inv exp exp2 expm1 floor gather ge gt imag integer_pow
    iota is_finite jit le log log1p log2 lt max min mul ne neg not optimization_barrier or pad
    population_count pow pvary random_unwrap random_wrap real reduce reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack while xla_metadata_value xor
    """.split()
)

# From this many elements, XLA hands these to a library.
_LIBRARY_REDUCTIONS, _LIBRARY_SIZE = ("reduce_sum", "reduce_max", "reduce_min"), 4096


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _LIBRARY_REDUCTIONS and equation.invars[0].aval.size >= _LIBRARY_SIZE:
        return False
    inner = (nested for jaxpr in jaxprs_in_params(equation.params) for nested in jaxpr.eqns)
    return name in _PLAIN_PRIMITIVES and all(map(_is_plain, inner))


def unfused(function: Callable[..., Array], *args: Any) -> Array:
    """Within a kernel, `function(*args)` with nothing fused into it or out of it on a CPU.

    XLA's fusions can recompute what is costly, copy what could be written in place, and mix
    lookups into a loop that a CPU then does not vectorise.
    """
    if not is_for_cpu():
        return function(*args)
    # XLA drops barriers before it fuses for a CPU, but it keeps a call with this mark.
    # With a single result, XLA may deal the call out to threads that a kernel cannot start.
    result, token = jax.jit(lambda *args: (function(*args), False))(*args)
    return lax.optimization_barrier((set_xla_metadata(result, inlineable="false"), token))[0]


def apart(arrays: Arrays) -> Arrays:
    """Within a kernel, these arrays each worked out once, in a loop of its own, on a CPU."""
    return jax.tree.map(lambda x: unfused(lambda: x) if x.size > 2 else x, arrays)


def both_apart(first: Array, second: Array) -> tuple[Array, Array]:
    """`apart` for two arrays of words that share their work, in one loop for both."""
    if not is_for_cpu():
        return first, second
    # A loop has one result, so the words travel as the halves of a complex number.
    both = apart(lax.complex(*(lax.bitcast_convert_type(x, jnp.float32) for x in (first, second))))
    first, second = (lax.bitcast_convert_type(x, first.dtype) for x in (both.real, both.imag))
    return first, second


def jointly(arrays: Arrays) -> Arrays:
    """Within a kernel, these arrays worked out in one pass and kept, on an accelerator."""
    return arrays if is_for_cpu() else lax.optimization_barrier(arrays)


def materialised(arrays: Arrays) -> Arrays:
    """Within a kernel, these arrays worked out once and kept, on any device."""
    return jointly(apart(arrays))


class InPlace(NamedTuple):
    """A large array that a kernel is given, changes and returns, and which is spared a copy."""

    array: Array


def _in_place(tree: object) -> list[Array]:
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, InPlace))
    return [node.array for node in nodes if isinstance(node, InPlace)]


def _corner(array: Array) -> Array:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(array) if is_key else array).reshape(-1)[0].astype(jnp.float32)


def as_one_function(function: Function) -> Function:
    """`function` of arrays, compiled as one native function. For a CPU, and not under vmap."""

    def call(*args: Any) -> Any:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = [*traced.consts, *jax.tree.leaves(args)]  # what it closes over is an argument too

        def evaluate(*inputs: Any) -> Any:
            count = len(traced.consts)
            results = jax.core.eval_jaxpr(traced.jaxpr, inputs[:count], *inputs[count:])
            return jax.tree.unflatten(jax.tree.structure(shape), results)

        if not (all(map(_is_plain, traced.eqns)) and all(map(jnp.size, inputs))):
            return evaluate(*inputs)
        changed = {*map(id, _in_place(args))}
        is_kept = [id(array) not in changed for array in inputs]

        def with_token(token: Any, result: Any) -> tuple[Any, Any]:
            return sum(map(_corner, _in_place(result) if changed else ()), token), result

        # JAX 0.10 aborts on such a function if nothing in it reads one of its arguments. To read
        # one that is changed in place would force a copy, so its result is read.
        reading_all = jax.jit(
            lambda *inputs: with_token(
                sum(map(_corner, itertools.compress(inputs, is_kept))), evaluate(*inputs)
            )
        )
        # One barrier keeps constant arguments from being folded in, and so left unread; the other
        # keeps the token alive. Marking a result marks the call that made it.
        token, result = reading_all(*lax.optimization_barrier(inputs))
        return lax.optimization_barrier((set_xla_metadata(token, **_ONE_FUNCTION), result))[1]

    return cast(Function, call)
