"""Which devices there are, and how many drops fit on one."""

import os
from typing import Any

import jax

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_BATCH

Device = Any
# A CPU takes a batch's drops one by one, so its batch only spreads the cost of a call.
CPU_BATCH = 1024
_MEMORY_SHARE = 0.5


def find_devices(kind: str) -> list[Device]:
    """This process's devices of a kind; "auto" takes the best that JAX has."""
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError:
        fix = (
            'Install the CUDA extra from the checkout with `pip install ".[cuda12]"` or '
            '`".[cuda13]"`, and check that `nvidia-smi` shows the card'
            if kind == "gpu"
            else "Install JAX's support for it"
        )
        raise InputError(f"JAX finds no {kind.upper()}. {fix}; or use --device cpu.") from None


def core_count() -> int:
    """The cores that this process may use, which in a batch job is not all of the node's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lanes(kind: str) -> list[Device]:
    """A device for each thread to drive: every accelerator once, and a CPU once for each core."""
    devices = find_devices(kind)
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(core_count(), len(devices)))]


def fitting_batch(device: Device, bytes_per_drop: float) -> int:
    """The largest power of two of drops that leaves half of the device's memory free."""
    stats = device.memory_stats() or {}
    free_bytes = stats.get("bytes_limit", 2**31) - stats.get("bytes_in_use", 0)
    drops = min(max(int(free_bytes * _MEMORY_SHARE / bytes_per_drop), 1), MAX_BATCH)
    return 1 << drops.bit_length() - 1
