"""A pool on a Dask cluster. Dask itself reruns the tasks of a worker that dies."""

import contextlib
import functools
import io
import logging
import re
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from jaxd2d.errors import InputError, MissingExtra
from jaxd2d.host.notices import log
from jaxd2d.kernels.batching import Card, card_of
from jaxd2d.kernels.devices import find_devices
from jaxd2d.plugins.fingerprint import fingerprint
from jaxd2d.plugins.libraries import library_of
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.references import described, local_modules
from jaxd2d.run.batch import Collector
from jaxd2d.run.build import build
from jaxd2d.run.job import Job, with_traced_functions
from jaxd2d.run.pacing import Batches
from jaxd2d.run.worker import Chunk, Task, run_task

try:
    import cloudpickle
    import distributed
except ImportError:
    raise MissingExtra("A scheduler needs Dask", "cluster") from None

_CONNECT_TIMEOUT_S = 15
_RECOUNT_EVERY_S = 2.0
# An adaptive cluster seeks a thread for each 5 s of tasks, and takes an unknown one to last 0.5 s.
_STAND_INS_A_THREAD = 10
# These log tracebacks when a worker or the scheduler is lost, which the pool says in one line.
_NOISY_LOGGERS = (
    "distributed.client",
    "distributed.batched",
    "distributed.core",
    "tornado.application",
)


def _digests(job: Job) -> list[str]:
    """A digest of each of the job's traced functions, which is the same on a worker."""
    return [
        fingerprint(traced.function, as_sent=True) if traced.has_callback else traced.digest
        for traced in job.functions
    ]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A cached function is otherwise sent by the name of a module that a worker may lack.
        is_cached = isinstance(value, functools._lru_cache_wrapper)
        if is_cached and not library_of(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _packed(task: Task) -> bytes:
    """Code from the folder of a named file travels whole, since a worker need not see it."""
    job, modules = task.job.with_functions(lambda traced, _: traced.function), local_modules()
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(content := io.BytesIO()).dump((job, task.collector, _digests(task.job)))
        return content.getvalue()
    except Exception as error:
        raise InputError(
            f"Your functions cannot be sent to the workers: {described(error)}. Put them in a "
            "package that is installed there."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=16)
def _unpacked(packed: bytes) -> tuple[Job, Collector]:
    """On a worker: the job, if the user's functions compute there what they did when sent."""
    advice = (
        "Install the same libraries there, and any module that a function imports within its "
        "body. Then restart the workers."
    )
    try:
        sent, collector, digests = cloudpickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"A worker cannot load your functions: {described(error)}. {advice}"
        ) from None
    job = with_traced_functions(sent)
    for function, digest, expected in zip(job.functions, _digests(job), digests, strict=True):
        if digest != expected:
            raise InputError(
                f"A worker's copy of {name_of(function)} differs from the one here. {advice}"
            )
    return job, collector


def _run_packed(packed: bytes, start: int, stop: int, batch_size: int | None) -> Chunk:
    return run_task(Task(*_unpacked(packed), start, stop, batch_size=batch_size))


def _card(device: str) -> Card | None:
    return card_of(find_devices(device)[0])


def _caller(expected: str) -> Callable[..., Any]:
    """Calls a function of this module on a worker, by its name.

    A closure travels whole, so it works whatever is installed there.
    """

    def run(name: str, *arguments: Any) -> Any:
        from distributed import get_worker

        try:
            from jaxd2d.sweeps import cluster

            installed = cluster.build()
        except ImportError as error:
            installed = f"none, or an old one ({error})"
        if installed != expected:
            return f"Worker {get_worker().address} has another jaxd2d: {installed}, not {expected}."
        return getattr(cluster, name)(*arguments)

    return run


def _is_quiet(record: logging.LogRecord) -> bool:
    return record.exc_info is None and not re.search("reconnect|rescheduling", str(record.msg))


class ClusterPool:
    """Sends tasks to the workers of a scheduler, given as an address or a Client."""

    task_s = 1.0

    def __init__(self, scheduler: str | distributed.Client, device: str) -> None:
        self._owns_client = isinstance(scheduler, str)
        if not (self._owns_client or isinstance(scheduler, distributed.Client)):
            raise InputError("scheduler must be an address or a distributed.Client.")
        try:
            self._client: distributed.Client = (
                distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
                if isinstance(scheduler, str)
                else scheduler
            )
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        self._threads, self._counted_s = 1, -_RECOUNT_EVERY_S
        self._sent: weakref.WeakSet[distributed.Future] = weakref.WeakSet()
        self._stand_ins: list[distributed.Future] = []
        self._call, self._device = _caller(build()), device
        for name in _NOISY_LOGGERS:
            logging.getLogger(name).addFilter(_is_quiet)

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError):
                cause = "The connection to the scheduler was lost."
            elif isinstance(error, distributed.KilledWorker):
                cause = "Workers died on the same drops again and again, perhaps out of memory."
            elif isinstance(error, distributed.CancelledError):
                cause = "The scheduler cancelled the work, or was lost."
            else:
                raise
            raise InputError(f"{cause} Run again to go on.") from None

    def _show_demand(self) -> None:
        """Has an adaptive cluster seek a thread for each unfinished task, up to twice its threads.

        It goes by the tasks that wait, and too few are sent ahead to make it grow. So others
        that no worker can take stand in for the rest of the sweep.
        """
        unfinished = sum(not future.done() for future in self._sent)
        wanted = _STAND_INS_A_THREAD * min(unfinished, 2 * self._threads)
        del self._stand_ins[wanted:]
        if more := range(wanted - len(self._stand_ins)):
            lacking = {"jaxd2d-stand-in": 1}
            self._stand_ins += self._client.map(int, more, resources=lacking, pure=False)

    def width(self) -> int:
        # Workers come and go as a batch system grants them.
        if time.monotonic() - self._counted_s >= _RECOUNT_EVERY_S:
            with self._explaining_failures():
                if self._client.status != "running":
                    raise ConnectionError
                before, self._threads = self._threads, sum(self._client.nthreads().values())
                self._show_demand()
            self._counted_s = time.monotonic()
            if before and not self._threads:
                log.info("The scheduler has no workers. Waiting for some.")
        return max(self._threads, 1)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._explaining_failures():
            return self._client.submit(self._call, function.__name__, *arguments, pure=False)

    @functools.cached_property
    def batches(self) -> Batches | None:
        card = self.result(self._submit(_card, self._device))  # one worker stands for all
        return Batches(card) if card else None

    def submit(self, task: Task) -> distributed.Future:
        future = self._submit(_run_packed, _packed(task), task.start, task.stop, task.batch_size)
        self._sent.add(future)
        return future

    def result(self, future: Any) -> Any:
        while True:
            with self._explaining_failures(), contextlib.suppress(distributed.TimeoutError):
                chunk = future.result(timeout=_RECOUNT_EVERY_S)
                if isinstance(chunk, str):
                    raise InputError(f"{chunk} Install the same one everywhere, and run again.")
                return chunk
            self.width()

    def under_way(self) -> float:
        return 0  # a worker tells nothing before its task is done

    def close(self) -> None:
        self._stand_ins.clear()
        if self._owns_client:
            with contextlib.suppress(OSError):
                self._client.close(timeout=1)
        for name in _NOISY_LOGGERS:
            logging.getLogger(name).removeFilter(_is_quiet)
