"""How much memory a drop takes, on a CPU and on an accelerator, and who may take it."""

import contextlib
import threading
from collections.abc import Iterator

from jaxd2d.errors import InputError
from jaxd2d.host.notices import log
from jaxd2d.host.process import free_memory_bytes
from jaxd2d.kernels.devices import CPU_MEMORY_SHARE
from jaxd2d.run.job import Job

_BYTES_A_PATH_OF_USER_FADING, _COPIES_IN_AN_EPISODE = 64, 10
_SMALL_BYTES = 2**24  # which every thread has room for


def _gain_bytes(job: Job) -> int:
    """What a user's fading, gains for each channel, imperfect knowledge and time add."""
    scenario, shape = job.scenario, job.shape
    is_known_apart = scenario.csi != "perfect"
    copies = (shape.channel_gains + is_known_apart) * (5 + 3 * is_known_apart)
    copies += _COPIES_IN_AN_EPISODE * max(shape.channel_gains, 1) * (scenario.slots > 1)
    return shape.links**2 * (4 * copies + _BYTES_A_PATH_OF_USER_FADING * callable(scenario.fading))


def bytes_per_thread(job: Job) -> int:
    """About what one thread of a CPU takes on flat gains. `room_for` sees to larger programs."""
    return 160 * job.shape.links**2 + 2**24


def bytes_per_drop(job: Job) -> int:
    """No less working memory than the built-in allocators take on an accelerator."""
    shape = job.shape
    run, subsets = shape.of_cell if job.runs > 1 else shape, 0
    if any(record.on_host for record in job.allocators.values()) and run.most_links < run.links:
        subsets = 3**run.most_links * 16 + 2**run.most_links * 8 * run.channel_gains
    flat = run.links**3 // 4 + 12 * run.links * (run.links + run.channels)
    between_cells = 12 * shape.links**2 * (job.runs > 1)
    return job.runs * (flat + subsets) + between_cells + _gain_bytes(job)


class _Memory:
    """What the large programs that run in this process have taken."""

    def __init__(self) -> None:
        self._changed, self._taken, self._free = threading.Condition(), 0, 0.0
        self._told = 0  # the size of which the user last heard

    def _has_room(self, needed: int) -> bool:
        if self._taken:
            has_room = self._taken + needed <= CPU_MEMORY_SHARE * self._free
            if not has_room and needed != self._told:
                self._told, drops = needed, max(int(CPU_MEMORY_SHARE * self._free / needed), 1)
                log.info(f"Memory allows {drops} drop(s) at a time, at {needed / 1e9:.1f} GB each.")
            return has_room
        self._free = free_memory_bytes()
        if needed > self._free:
            raise InputError(
                f"One drop of this size takes {needed / 1e9:.1f} GB of memory, and "
                f"{self._free / 1e9:.1f} GB are free. Use fewer links or channels."
            )
        return True

    @contextlib.contextmanager
    def room_for(self, needed: int) -> Iterator[None]:
        """Waits until a program that takes so many bytes fits beside those that run on the CPU."""
        if needed < _SMALL_BYTES:
            yield
            return
        with self._changed:
            self._changed.wait_for(lambda: self._has_room(needed))
            self._taken += needed
        try:
            yield
        finally:
            with self._changed:
                self._taken -= needed
                self._changed.notify_all()


room_for = _Memory().room_for
