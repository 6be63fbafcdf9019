"""Which kind of device a program is traced and compiled for."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

_CPU_OPTIONS = {
    # Level 2 is the one at which XLA vectorises short unrolled loops; the default, 3, does not.
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a batch of its own, so an operation that is split would wait for a busy core.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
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


def for_device(*, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Callable[..., Any]:
    """Within a kernel, the one of two methods that suits the device."""
    return cpu if is_for_cpu() else accelerator


def by_platform(*args: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    cpu, accelerator = tracing_for(True)(cpu), tracing_for(False)(accelerator)
    if is_portable() or _tracing_for_cpu.value is not None:
        return (cpu if is_for_cpu() else accelerator)(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def is_portable() -> bool:
    """Whether JAXD2D_PORTABLE=1 asks for the accelerators' program on a CPU too."""
    return os.environ.get("JAXD2D_PORTABLE") == "1"


def works_in_step(device: Any) -> bool:
    """Whether a device takes a batch's drops together, and so pays for all of them."""
    return device.platform != "cpu" or is_portable()


@functools.cache
def program(function: Callable[..., Any], on_cpu: bool, *static: str) -> Any:
    """`jax.jit` for an outermost function, whose keywords `static` are static."""
    is_tuned = on_cpu and not is_portable()
    return jax.jit(
        tracing_for(on_cpu)(function),
        static_argnames=static,
        compiler_options=_CPU_OPTIONS if is_tuned else None,
    )
