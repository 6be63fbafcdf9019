"""What this process may use: its cores and memory, and JAX unless it was forked too late.

In a batch job, the cores and memory are not those of the whole node.
"""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ParamSpec, TypeVar

from jaxd2d.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ROOT = Path("/")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, of version 1 or 2, and of all those above them."""
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, path = _ROOT / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            yield from (mount / level for level in (path, *path.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in a group's files. "max" and -1, which mean no limit, give none."""
    return [int(word) for name in names for word in _text(group / name).split() if word.isdigit()]


def _entry(path: Path, name: str) -> int | None:
    match = re.search(rf"^{name}:?\s+(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else None


def core_count() -> int:
    """The cores that the process may run on, or as many as its CPU quota pays for."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for group in _control_groups("cpu"):
        with contextlib.suppress(ValueError):
            quota, period = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            counts.append(math.ceil(quota / period))
    return min(count or 1 for count in counts)


def free_memory_bytes() -> float:
    """What the process can still take; infinite where the system does not say."""
    free = [1024 * (_entry(_ROOT / "proc/meminfo", "MemAvailable") or math.inf)]
    for group in _control_groups("memory"):
        # Cached files are left out of a group's use, as the system frees them on demand.
        used = _entry(group / "memory.stat", "(?:anon|total_rss)") or 0
        free += [limit - used for limit in _numbers(group, "memory.max", "memory.limit_in_bytes")]
    return min(free)


def _has_jax_started() -> bool:
    # JAX has no public way to ask this without starting.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_lost_jax_threads() -> bool:
    """Detects a fork before this import: a started JAX has many threads, and a fork keeps one."""
    with contextlib.suppress(OSError):
        return _has_jax_started() and len(os.listdir("/proc/self/task")) == 1
    return False


def _note_fork() -> None:
    global _is_forked
    _is_forked = _has_jax_started()


_is_forked = _has_lost_jax_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Refuses a process that was forked after JAX had started. Its work would wait for ever."""
    if _is_forked:
        raise InputError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            'processes with multiprocessing.get_context("spawn"), under `if __name__ == '
            '"__main__":`. Or use one process: simulate and sweep already use every core.'
        )


def with_room_for_frames(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that imports or traces JAX, and so makes many deep calls.

    CPython keeps its frames in blocks of 16 KB, and maps and unmaps one for every call that starts
    a block. Where a busy loop happens to lie at such an edge, it is ten times slower. A frame that
    asks for a megabyte gets a block of two, whose other half holds all the calls under it.
    """

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(*args, **kwargs)

    call.__code__ = call.__code__.replace(co_stacksize=2**17)
    return functools.wraps(function)(call)
