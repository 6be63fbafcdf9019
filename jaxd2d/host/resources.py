"""The cores and memory that this process may use, which in a batch job are not the node's."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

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
