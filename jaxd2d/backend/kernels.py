"""Makes loop-heavy functions of one drop fast on a CPU and leaves them batched elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxd2d.backend.native import Function, as_one_function
from jaxd2d.backend.target import by_platform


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
            return by_platform(*args, cpu=as_one_function(plain), accelerator=wide)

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

            result = by_platform(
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
