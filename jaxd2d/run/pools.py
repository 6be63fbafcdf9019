"""Where tasks are sent."""

import queue
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from jaxd2d.kernels.batching import card_of
from jaxd2d.kernels.devices import Device, can_call_back, worker_devices
from jaxd2d.kernels.pulse import Pulse
from jaxd2d.run.job import Job
from jaxd2d.run.memory import bytes_per_thread
from jaxd2d.run.pacing import Batches, has_long_episodes
from jaxd2d.run.worker import Chunk, Task, run_task

_COPIES_ON_HOST = 6  # of a drop's rows: in the tasks that wait, and in the one that is being made


class Ticket(Protocol):
    """The future of a task."""

    def cancel(self) -> object:
        """Spares the work, if it has not begun."""


class Pool(Protocol):
    """Runs tasks, several at a time."""

    task_s: float  # how long a task should take on a CPU: what an interruption may lose

    @property
    def batches(self) -> Batches | None:
        """What the run has asked of its cards so far; None on CPUs."""

    def width(self) -> int:
        """How many tasks run at once."""

    def submit(self, task: Task) -> Ticket:
        """Sends a task on its way."""

    def result(self, future: Any) -> Chunk:
        """Waits for a future."""

    def under_way(self) -> float:
        """The drops that are known to be played, in tasks whose result is not yet taken."""

    def close(self) -> None:
        """Gives back what the pool holds."""


class LocalPool:
    """A thread for each core, or two for each card. Devices share nothing, so they never wait."""

    task_s = 0.2

    def __init__(self, jobs: Sequence[Job], host_bytes: int = 0) -> None:
        self._idle: queue.SimpleQueue[Device] = queue.SimpleQueue()
        bytes_each = max(bytes_per_thread(job) for job in jobs)
        bytes_each += _COPIES_ON_HOST * host_bytes
        for device in worker_devices(jobs[0].device, jobs[0].threads, bytes_each):
            self._idle.put(device)
        self.batches = Batches(card) if (card := card_of(device)) else None
        self._width = self._idle.qsize()
        self._threads = ThreadPoolExecutor(self._width, "jaxd2d")
        self._pulses: dict[Future[Chunk], Pulse] = {}

    def _run(self, task: Task) -> Chunk:
        device = self._idle.get()
        try:
            return run_task(task, device)
        finally:
            self._idle.put(device)

    def width(self) -> int:
        return self._width

    def submit(self, task: Task) -> Future[Chunk]:
        if not (has_long_episodes(task.job) and can_call_back()):
            return self._threads.submit(self._run, task)
        pulse = Pulse(task.job.scenario.slots, task.drops if self.batches else 1)
        future = self._threads.submit(self._run, task._replace(pulse=pulse))
        self._pulses[future] = pulse
        return future

    def result(self, future: Future[Chunk]) -> Chunk:
        chunk = future.result()
        self._pulses.pop(future, None)
        return chunk

    def under_way(self) -> float:
        return sum(pulse.episodes for pulse in list(self._pulses.values()))

    def close(self) -> None:
        for pulse in self._pulses.values():
            pulse.is_stopped = True
        self._threads.shutdown(wait=False, cancel_futures=True)
