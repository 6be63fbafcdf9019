"""A pool on a Dask cluster. Dask itself reruns the spans of a worker that dies."""

import dataclasses
import functools
import time
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.worker import run_span
from jaxd2d.system.progress import notify

try:
    import cloudpickle
    import distributed
except ImportError:
    raise InputError(
        'A scheduler needs Dask. Install it from the checkout with `pip install ".[cluster]"`.'
    ) from None

_CONNECT_TIMEOUT_S = 15
_RECOUNT_EVERY_S = 2.0


@dataclasses.dataclass(frozen=True)
class _Shipped:
    """A user's function that stays equal to itself on arrival, so that a worker compiles once."""

    pickled: bytes

    def __call__(self, *args: Any) -> Any:
        return cloudpickle.loads(self.pickled)(*args)


class ClusterPool:
    """Sends spans to the workers of a scheduler, given as an address or a Client."""

    span_s = 1.0

    def __init__(self, scheduler: Any) -> None:
        self._owns_client = isinstance(scheduler, str)
        if not (self._owns_client or isinstance(scheduler, distributed.Client)):
            raise InputError("scheduler must be an address or a distributed.Client.")
        try:
            self._client = (
                distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
                if self._owns_client
                else scheduler
            )
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        self._threads, self._counted_s = 1, -_RECOUNT_EVERY_S
        self._ship = functools.cache(lambda f: _Shipped(cloudpickle.dumps(f)) if callable(f) else f)

    def width(self) -> int:
        # Workers come and go as a batch system grants them.
        if time.monotonic() - self._counted_s >= _RECOUNT_EVERY_S:
            before, self._threads = self._threads, sum(self._client.nthreads().values())
            self._counted_s = time.monotonic()
            if before and not self._threads:
                notify("The scheduler has no workers. Waiting for some.")
        return max(self._threads, 1)

    def submit(self, job: Job, start: int, stop: int) -> Any:
        job = dataclasses.replace(
            job,
            scenario=job.scenario.replace(path_loss=self._ship(job.scenario.path_loss)),
            allocators={label: self._ship(each) for label, each in job.allocators.items()},
        )
        # Bound into the function, since Dask would take apart a dataclass among the arguments.
        return self._client.submit(functools.partial(run_span, job), start, stop, pure=False)

    def result(self, future: Any) -> Any:
        try:
            return future.result()
        except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
            cause = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise InputError(f"The cluster failed: {cause} Run again to go on.") from None

    def close(self) -> None:
        if self._owns_client:
            self._client.close()
