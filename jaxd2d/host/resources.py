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
    """This process's groups, of either version, and all those above them."""
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, own = _ROOT / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            yield from (mount / each for each in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Those in the named files. "max" and -1, which mean no limit, give none."""
    return [int(word) for name in names for word in _text(group / name).split() if word.isdigit()]


def _entry(path: Path, name: str) -> int | None:
    found = re.search(rf"^{name}:?\s+(\d+)", _text(path), re.MULTILINE)
    return int(found[1]) if found else None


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
        # Cached files count towards a group's use, but give way.
        used = _entry(group / "memory.stat", "(?:anon|total_rss)") or 0
        free += [limit - used for limit in _numbers(group, "memory.max", "memory.limit_in_bytes")]
    return min(free)
