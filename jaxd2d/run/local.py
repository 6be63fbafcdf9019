"""Readies a job, and runs it on this machine's cores or accelerators."""

import contextlib
from collections.abc import Collection, Generator
from typing import Any

from jaxd2d.host.progress import progress_of
from jaxd2d.run.batch import Keep
from jaxd2d.run.driver import Request, run_spans
from jaxd2d.run.examples import with_traced_functions
from jaxd2d.run.job import Job
from jaxd2d.run.pools import LocalPool
from jaxd2d.run.remarks import warn_of_options, warn_of_slow
from jaxd2d.run.units_check import warn_of_units
from jaxd2d.run.worker import Task
from jaxd2d.sim.metric import drops_noun


def ready(job: Job, also_used: Collection[str] = ()) -> Job:
    """Checks a job, traces its functions, and warns of options that have no effect."""
    job.check_fit()
    job = with_traced_functions(job)
    warn_of_options([job], also_used)
    return job


def run_locally(job: Job, keep: Keep, drops: int, progress: bool) -> Generator[Any, None, None]:
    """What is kept of the first `drops` drops of a ready job, a span at a time."""
    request = Request(Task(job, keep, 0, drops))
    with contextlib.closing(LocalPool([job], keep.host_bytes(job))) as pool:
        warn_of_slow([(job, drops)], pool.width())
        with (
            progress_of(drops_noun(job.scenario.slots), progress, pool.under_way) as report,
            contextlib.closing(run_spans([request], pool)) as spans,
        ):
            report(0, drops)
            for _, span in spans:
                report(request.done, drops)
                yield span.kept
    warn_of_units([(job, request.link_counts)])
