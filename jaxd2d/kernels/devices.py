"""Which devices there are, the threads that drive them, and their failures in a user's words."""

import contextlib
import functools
import logging
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxd2d.errors import InputError
from jaxd2d.host.notices import log
from jaxd2d.host.process import check_not_forked, core_count, free_memory_bytes
from jaxd2d.kernels.target import works_in_step

Device = Any
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
THREADS_A_CARD = 2  # one does the host's work while the other's batch runs
CPU_MEMORY_SHARE = 0.8
_INSTALL_CUDA = (
    'Install the CUDA extra from the checkout with `pip install ".[cuda12]"` or `".[cuda13]"`, '
    "and check that `nvidia-smi` shows the card"
)
# JAX keeps these for each thread, and they bear on what a program computes.
_CONFIG_NAMES = (
    "enable_x64",
    "default_matmul_precision",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
JaxConfig = tuple[tuple[str, Any], ...]


def _placing(kind: str) -> JaxConfig:
    """Under "cpu", even the smallest array stays off a card, or JAX would reserve most of it."""
    return (("default_device", "cpu"),) if kind == "cpu" else ()


def current_jax_config(kind: str = "auto") -> JaxConfig:
    """JAX's settings in this thread, for `using_jax_config` in another, or on a worker."""
    current = tuple((name, getattr(jax.config, f"jax_{name}")) for name in _CONFIG_NAMES)
    return current + _placing(kind)


@contextlib.contextmanager
def using_jax_config(jax_config: JaxConfig) -> Iterator[None]:
    """Gives this thread another's settings."""
    with contextlib.ExitStack() as stack:
        for name, value in jax_config:
            stack.enter_context(getattr(jax, name)(value))
        yield


def keeping_to_device(entry_point: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the keyword `device` hold for what an entry point computes in its own thread too."""

    @functools.wraps(entry_point)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if placing := _placing(str(kwargs.get("device"))):
            find_devices("cpu")  # or JAX would fail in its own words
        with using_jax_config(placing):
            return entry_point(*args, **kwargs)

    return call


def _platforms_without_cpu() -> str | None:
    platforms = jax.config.values["jax_platforms"]
    return platforms if platforms and "cpu" not in platforms.split(",") else None


def can_call_back() -> bool:
    """Whether a program can call the host, for which JAX needs the CPU."""
    return not _platforms_without_cpu()


def off_the_card() -> contextlib.AbstractContextManager[None]:
    """For a little work that comes before the user has said which device to use."""
    return using_jax_config(_placing("cpu" if can_call_back() else "auto"))


def check_callbacks(name: str) -> None:
    """Refuses a function on the host unless JAX has the CPU, on which it puts the arguments."""
    if platforms := _platforms_without_cpu():
        raise InputError(
            f"{name} runs in NumPy, for which JAX needs the CPU too, and JAX_PLATFORMS is "
            f"{platforms!r}. Set JAX_PLATFORMS={platforms},cpu."
        )


def check_platforms() -> None:
    """Says why JAX cannot run at all, if it cannot: a fork, or JAX_PLATFORMS."""
    check_not_forked()
    if not (platforms := jax.config.values["jax_platforms"]):
        return
    try:
        jax.devices()
    except (RuntimeError, AssertionError):
        is_cuda = {"cuda", "gpu"} & set(platforms.split(","))
        also = f" For a GPU it must be cuda. {_INSTALL_CUDA}." if is_cuda else ""
        raise InputError(
            f"JAX_PLATFORMS is {platforms!r}, and JAX cannot start that here. Unset the variable, "
            f"or set it to cpu.{also}"
        ) from None


def find_devices(kind: str) -> list[Device]:
    """This process's devices of a kind; "auto" takes the best that JAX has."""
    check_platforms()
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        fix = _INSTALL_CUDA if kind == "gpu" else "Install JAX's support for it"
        if platforms := os.environ.get("JAX_PLATFORMS"):
            hidden = f"JAX_PLATFORMS is {platforms!r}, which hides all others: unset it"
            fix = hidden if kind == "cpu" else f"{hidden}. {fix}"
        raise InputError(f"JAX finds no {kind.upper()}. {fix}; or use --device auto.") from None


def worker_devices(kind: str, threads: int | None = None, bytes_each: float = 1) -> list[Device]:
    """A device for each thread: every card twice, or a CPU for each core that has memory."""
    devices = find_devices(kind)
    if works_in_step(devices[0]):
        return (devices * THREADS_A_CARD)[:threads]
    wanted = max(core_count(), len(devices))
    wanted = min(wanted, threads or wanted)
    count = max(int(min(wanted, free_memory_bytes() * CPU_MEMORY_SHARE / bytes_each)), 1)
    if count < wanted:
        log.info(f"Memory allows {count} of {wanted} threads, at {bytes_each / 1e9:.1f} GB each.")
    return [devices[i % len(devices)] for i in range(count)]


def is_out_of_memory(error: Exception) -> bool:
    """Whether a device had no room."""
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs a callback's traceback, also where the error will be told in one line."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError))


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Turns the failures of a running program that a user can mend into input errors."""
    logging.getLogger("jax._src.callback").addFilter(_is_news)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise InputError(
                "A drop of this size does not fit in the device's memory. Use fewer links, fewer "
                "--threads or another device."
            ) from None
        if from_callback := re.search(r"^InputError: (.*)", str(error), re.MULTILINE):
            raise InputError(from_callback[1]) from None
        raise
