"""A sweep as asked for: its points, and the record of it that goes into files."""

import collections
import dataclasses
import itertools
import math
from typing import Any

from jaxd2d.allocators.table import REVISIONS
from jaxd2d.backend.functions import FUNCTION_MARK, Pinned, digest_of, name_of
from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE, Axes
from jaxd2d.options.groups import as_dict, changed
from jaxd2d.options.limits import MAX_PER_DROP_VALUES
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.point import Point
from jaxd2d.sweeps.record import Record
from jaxd2d.system.resources import free_memory_bytes

# At a point, while the result is written: rate histograms and CDFs, and paired totals.
_BYTES_AN_ALLOCATOR, _BYTES_A_PAIR = 30_000, 2_000


@dataclasses.dataclass(frozen=True)
class Study:
    """A job, varied along axes."""

    job: Job
    axes: Axes
    drops: int
    target_se: float | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes.values()))

    def _check_memory(self) -> None:
        allocators, points = len(self.job.allocators), math.prod(self.shape)
        needed = points * allocators * (_BYTES_AN_ALLOCATOR + _BYTES_A_PAIR * allocators)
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
        known: dict[Any, Pinned] = {}
        for values in itertools.product(*self.axes.values()):
            pairs = zip(self.axes, values, strict=True)
            changes = {name: value for axis, value in pairs for name in axis.split(TIE)}
            scenario, settings = changed(changes, self.job.scenario, self.job.settings)
            job = dataclasses.replace(self.job, scenario=scenario, settings=settings)
            points.append(Point(job.pinned(known), self.drops, self.target_se))
        return points

    def record(self, points: list[Point]) -> Record:
        """The whole configuration as JSON values."""
        # A function may compute something else at each size, so all its pins count.
        digests: dict[int, dict[str, None]] = collections.defaultdict(dict)
        for pinned in (each for point in points for each in point.job.functions):
            digests[id(pinned.function)][pinned.digest] = None

        def as_json(value: Any) -> Any:
            if callable(value):
                return f"{FUNCTION_MARK}{name_of(value)} {digest_of(digests[id(value)])}"
            if isinstance(value, dict):
                return {name: as_json(each) for name, each in value.items()}
            return list(map(as_json, value)) if isinstance(value, list | tuple) else value

        job, varied = self.job, {name for axis in self.axes for name in axis.split(TIE)}
        options = as_dict(job.scenario, job.settings)
        record = {
            "options": {name: value for name, value in options.items() if name not in varied},
            "vary": self.axes,
            "allocators": job.allocators,
            "revisions": {a: REVISIONS[a] for a in job.allocators.values() if isinstance(a, str)},
            "seed": job.seed,
            "per_drop": job.per_drop,
            "drops": self.drops,
            "target_se": self.target_se,
        }
        return dict(as_json(record))
