"""A sweep as asked for: its points, and the record of it that goes into files."""

import collections
import dataclasses
import itertools
import math
from typing import Any

from jaxd2d.allocators.table import BUILT_IN
from jaxd2d.errors import InputError
from jaxd2d.host.process import free_memory_bytes
from jaxd2d.options.axes import TIE, Axes
from jaxd2d.options.groups import as_dict, changed
from jaxd2d.options.limits import MAX_PER_DROP_VALUES
from jaxd2d.plugins.digests import DIGEST_SCHEME, stored_digest
from jaxd2d.plugins.fingerprint import texts_reached
from jaxd2d.plugins.names import as_stored
from jaxd2d.plugins.tracing import TracedFunction, digest_of
from jaxd2d.run.job import Job, with_traced_functions
from jaxd2d.run.point import Point, Targets
from jaxd2d.run.tally import metrics_of
from jaxd2d.sweeps.corrections import MODEL_REVISION
from jaxd2d.sweeps.record import Record, map_values

# At a point, while the result is written: rate histograms and CDFs, and paired totals.
_BYTES_AN_ALLOCATOR, _BYTES_A_PAIRED_METRIC = 28_000, 240


def _revisions(jobs: list[Job]) -> dict[str, int | None]:
    """Of the built-in allocators that run, and of those that a function in NumPy names.

    Such a function may call them, and its digest does not look inside jaxd2d.
    """
    on_host = {id(f.function): f.function for job in jobs for f in job.functions if f.has_callback}
    named = sorted(texts_reached(list(on_host.values())) & BUILT_IN.keys())
    used = [allocator for allocator in jobs[0].allocators.values() if not allocator.is_plugin]
    return {allocator.name: allocator.revision for allocator in used + [BUILT_IN[x] for x in named]}


def _stored_digests(jobs: list[Job]) -> dict[int, str]:
    """By the id of each function. It may compute something else at each size, so all traces count.

    Traces that compute the same count once, however many were needed.
    """
    traces = {(id(f.function), f.digest): f for job in jobs for f in job.functions}
    digests: dict[int, dict[str, None]] = collections.defaultdict(dict)
    for traced in traces.values():
        digests[id(traced.function)][stored_digest(traced)] = None
    return {function: digest_of(distinct) for function, distinct in digests.items()}


@dataclasses.dataclass(frozen=True)
class Study:
    """A job, varied along axes."""

    job: Job
    axes: Axes
    drops: int
    targets: Targets

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes.values()))

    def _check_memory(self) -> None:
        allocators, points = len(self.job.allocators), math.prod(self.shape)
        paired = allocators * len(metrics_of(self.job))
        needed = points * allocators * (_BYTES_AN_ALLOCATOR + _BYTES_A_PAIRED_METRIC * paired)
        if needed > (free := free_memory_bytes()):
            raise InputError(
                f"The result of {points:,} points and {allocators} allocators takes about "
                f"{needed / 1e9:.1f} GB to hold, and {free / 1e9:.1f} GB are free. Split the sweep."
            )

    def points(self) -> list[Point]:
        """Every point, the last axis changing fastest. Each is checked here, before any work."""
        kept = self.drops * math.prod(self.shape) * len(self.job.allocators)
        if self.job.per_drop and kept > MAX_PER_DROP_VALUES:
            raise InputError(
                f"Per-drop values are limited to {MAX_PER_DROP_VALUES:,} drops x points x "
                f"allocators, and this asks for {kept:,}. Ask for fewer drops."
            )
        self._check_memory()
        points: list[Point] = []
        known: dict[Any, TracedFunction] = {}
        for values in itertools.product(*self.axes.values()):
            pairs = zip(self.axes, values, strict=True)
            changes = {name: value for axis, value in pairs for name in axis.split(TIE)}
            scenario, settings = changed(changes, self.job.scenario, self.job.settings)
            job = dataclasses.replace(self.job, scenario=scenario, settings=settings)
            job.check_fit()
            points.append(Point(with_traced_functions(job, known), self.drops, self.targets))
        return points

    def record(self, points: list[Point]) -> Record:
        """The whole configuration as JSON values."""
        jobs = [point.job for point in points]
        digests = _stored_digests(jobs)

        def as_json(value: Any) -> Any:
            return f"{as_stored(value)} {digests[id(value)]}" if callable(value) else value

        job, varied = self.job, {name for axis in self.axes for name in axis.split(TIE)}
        options, allocators = as_dict(job.scenario, job.settings), job.allocators
        is_capacity_alone = self.targets.keys() <= {"capacity"}
        record = {
            "options": {name: value for name, value in options.items() if name not in varied},
            "vary": self.axes,
            "allocators": {k: v.function if v.is_plugin else v.name for k, v in allocators.items()},
            "revisions": _revisions(jobs),
            "model_revision": MODEL_REVISION,
            "digest_scheme": DIGEST_SCHEME,
            "metrics": {metric.name: metric.function for metric in job.metrics},
            "measured": list(metrics_of(job)),
            "seed": job.seed,
            "per_drop": job.per_drop,
            "drops": self.drops,
            "target_se": self.targets.get("capacity") if is_capacity_alone else self.targets,
        }
        return dict(map_values(as_json, record))
