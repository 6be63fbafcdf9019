"""Makes loop-heavy functions of one drop fast on a CPU and leaves them batched elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxd2d.kernels.meshes import shard_by_shard, unchecked
from jaxd2d.kernels.native import Function, as_one_function
from jaxd2d.kernels.target import by_platform, is_for_cpu, tracing_for

# Puts a function's arguments together again from one drop's leaves and those that all share.
Merge = Callable[[list[Any], list[Any]], tuple[Any, ...]]


def _rule(many: Callable[[Merge, list[Any], list[Any]], Any]) -> Callable[..., Any]:
    """A vmap rule that runs `many` on each device's drops, under any further vmaps too."""

    def rule(_size: int, is_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        (leaves, tree), flags = jax.tree.flatten(args), jax.tree.leaves(is_batched)

        def merged(of_drop: list[Any], shared: list[Any]) -> Any:
            sources = iter(shared), iter(of_drop)
            return jax.tree.unflatten(tree, [next(sources[flag]) for flag in flags])

        def further(merged: Merge, batch: list[Any], shared: list[Any]) -> Any:
            return jax.vmap(lambda of_drop: on_batch(*merged(of_drop, shared)))(batch)

        on_batch = functools.partial(shard_by_shard, functools.partial(many, merged))
        call = custom_vmap(lambda batch, shared: on_batch(batch, shared))
        call.def_vmap(_rule(further))
        batch = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        result = call(batch, [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag])
        return result, jax.tree.map(lambda _: True, result)

    return rule


def kernel(function: Function) -> Function:
    """Wraps a function of one drop whose positional arguments are arrays or pytrees of them.

    Keyword arguments are static. Under vmap, a CPU takes the drops one after another, so that
    each stays in cache and runs only its of_drop iterations, while an accelerator takes them
    together. No gradient passes through a kernel.
    """

    @functools.lru_cache(maxsize=64)
    def specialised(**static: Any) -> Callable[..., Any]:
        plain = jax.jit(functools.wraps(function)(functools.partial(function, **static)))

        @custom_vmap
        def one(*args: Any) -> Any:
            run = functools.partial(by_platform, cpu=as_one_function(plain), accelerator=plain)
            return unchecked(run, *args)

        def many(merged: Merge, batch: list[Any], shared: list[Any]) -> Any:
            return by_platform(
                batch,
                cpu=lambda batch: lax.map(lambda of_drop: one(*merged(of_drop, shared)), batch),
                accelerator=jax.vmap(lambda of_drop: plain(*merged(of_drop, shared))),
            )

        one.def_vmap(_rule(many))

        # Not differentiable through custom_vmap, and jitted so that eager calls compile once.
        return jax.jit(lambda *args: one(*lax.stop_gradient(jax.tree.map(jnp.asarray, args))))

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        return specialised(**static)(*args)

    return cast(Function, call)


def device_by_device(function: Function) -> Function:
    """A jitted function with a loop and no gradient, which no device of a user's mesh waits on."""

    def many(merged: Merge, batch: list[Any], shared: list[Any]) -> Any:
        return jax.vmap(lambda of_drop: one(*merged(of_drop, shared)))(batch)

    one = functools.partial(unchecked, function)
    call = custom_vmap(lambda *args: one(*args))
    call.def_vmap(_rule(many))
    return cast(Function, jax.jit(lambda *args: call(*lax.stop_gradient(args))))


def with_gradients(function: Function) -> Function:
    """A function that was written to be a kernel, as plain JAX: slower, but gradients pass."""
    return cast(Function, tracing_for(False)(function))


def kernel_or_plain(function: Function) -> Function:
    """A kernel within a program for a CPU. Elsewhere it stays plain, and gradients pass."""
    native, plain = kernel(function), function

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        return (native if is_for_cpu() else plain)(*args, **static)

    return cast(Function, call)
