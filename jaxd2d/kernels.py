"""Makes loop-heavy functions of one drop fast on a CPU and leaves them batched elsewhere.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs many times
the arithmetic on vectors as short as a drop's. It can instead compile a whole call, loops
included, into one native function. It does so by itself for tiny loops, and marks them with the
attributes below; `kernel` asks for the same. Results do not depend on the request being met.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = TypeVar("Arrays")

_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}
# Level 2 is the one at which XLA vectorises short unrolled loops; the default, 3, does not.
_CPU_OPTIONS = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}

# XLA cannot put sorts, scatters or library calls in such a function, and users' path-loss
# functions may hold anything. So the request is made only for these primitives.
_PLAIN_PRIMITIVES = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp clz concatenate
    cond convert_element_type copy cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf_inv exp exp2 floor gather ge gt integer_pow iota is_finite jit
    le log log1p log2 lt max min mul ne neg not optimization_barrier or pad population_count pow
    pvary random_unwrap reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape
    rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub transpose unstack while
    xla_metadata_value xor
    """.split()
)

# From this many elements, XLA hands these to a library.
_LIBRARY_REDUCTIONS, _LIBRARY_SIZE = ("reduce_sum", "reduce_max", "reduce_min"), 4096


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _LIBRARY_REDUCTIONS and equation.invars[0].aval.size >= _LIBRARY_SIZE:
        return False
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return name in _PLAIN_PRIMITIVES and all(map(_is_plain, inner))


# Whether what is being traced will run on a CPU; None where that is not known. JAX's caches tell
# the three apart.
_tracing_for_cpu = jax.make_user_context(None)


def is_for_cpu() -> bool:
    """Within a kernel, whether this is the CPU's version of it."""
    return bool(_tracing_for_cpu.value)


@contextlib.contextmanager
def tracing_for(on_cpu: bool) -> Iterator[None]:
    """Kernels are traced for one kind of device in place of both. Also a decorator."""
    with _tracing_for_cpu(on_cpu and not is_portable()):
        yield


def _by_platform(*args: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    cpu, accelerator = tracing_for(True)(cpu), tracing_for(False)(accelerator)
    if is_portable() or _tracing_for_cpu.value is not None:
        return (cpu if is_for_cpu() else accelerator)(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def is_portable() -> bool:
    """Whether JAXD2D_PORTABLE=1 asks for the accelerators' program on a CPU too."""
    return os.environ.get("JAXD2D_PORTABLE") == "1"


@functools.cache
def program(function: Callable[..., Any], on_cpu: bool, *static: str) -> Any:
    """`jax.jit` for an outermost function, whose keywords `static` are static."""
    is_tuned = on_cpu and not is_portable()
    return jax.jit(
        tracing_for(on_cpu)(function),
        static_argnames=static,
        compiler_options=_CPU_OPTIONS if is_tuned else None,
    )


def apart_on_cpu(function: Callable[..., Array], *args: Any) -> Array:
    """Within a kernel, `function(*args)` with nothing fused into it or out of it.

    XLA's fusions can recompute what is costly, copy what could be written in place, and mix
    lookups into a loop that a CPU then does not vectorise.
    """
    if not is_for_cpu():
        return function(*args)
    # XLA drops barriers before it fuses for a CPU, but it keeps a call with this mark.
    # With a single result, XLA may deal the call out to threads that a kernel cannot start.
    result, token = jax.jit(lambda *args: (function(*args), False))(*args)
    return lax.optimization_barrier((set_xla_metadata(result, inlineable="false"), token))[0]


def stored(arrays: Arrays) -> Arrays:
    """Within a kernel, these arrays worked out once and kept, on any device."""
    if is_for_cpu():
        return jax.tree.map(lambda x: apart_on_cpu(lambda: x) if x.size > 2 else x, arrays)
    return lax.optimization_barrier(arrays)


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
        # JAX 0.10 aborts on such a function if nothing in it reads one of its arguments.
        reading_all = jax.jit(lambda *inputs: (sum(map(_corner, inputs)), evaluate(*inputs)))
        # One barrier keeps constant arguments from being folded in, and so left unread; the other
        # keeps the token alive. Marking a result marks the call that made it.
        token, result = reading_all(*lax.optimization_barrier(inputs))
        return lax.optimization_barrier((set_xla_metadata(token, **_ONE_FUNCTION), result))[1]

    return cast(Function, call)


def kernel(function: Function, *, for_accelerator: Function | None = None) -> Function:
    """Wraps a function of one drop whose positional arguments are arrays or pytrees of them.

    Keyword arguments are static. Under vmap, a CPU takes the drops one after another, so that
    each stays in cache and runs only its own iterations, while an accelerator takes them
    together. `for_accelerator` gives the same result by a method that suits one better.
    No gradient passes through a kernel.
    """

    @functools.lru_cache(maxsize=64)
    def specialised(**static: Any) -> Callable[..., Any]:
        plain = jax.jit(functools.wraps(function)(functools.partial(function, **static)))
        wide = functools.partial(for_accelerator, **static) if for_accelerator else plain

        @custom_vmap
        def one(*args: Any) -> Any:
            return _by_platform(*args, cpu=as_one_function(plain), accelerator=wide)

        @one.def_vmap
        def many(_size: int, is_batched: list[Any], *args: Any) -> tuple[Any, Any]:
            leaves, tree = jax.tree.flatten(args)
            flags = jax.tree.leaves(is_batched)

            def over_batched(run: Callable[..., Any]) -> Callable[[list[Any]], Any]:
                def run_one(own: list[Any]) -> Any:
                    rest = iter(own)
                    merged = [next(rest) if f else x for x, f in zip(leaves, flags, strict=True)]
                    return run(*jax.tree.unflatten(tree, merged))

                return run_one

            result = _by_platform(
                [x for x, flag in zip(leaves, flags, strict=True) if flag],
                cpu=lambda batch: lax.map(over_batched(one), batch),
                accelerator=jax.vmap(over_batched(wide)),
            )
            return result, jax.tree.map(lambda _: True, result)

        # Not differentiable through custom_vmap, and jitted so that eager calls compile once.
        return jax.jit(lambda *args: one(*lax.stop_gradient(jax.tree.map(jnp.asarray, args))))

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        return specialised(**static)(*args)

    return cast(Function, call)
