"""A sweep as asked for: its points, and the record of it that goes into files."""

import dataclasses
import itertools
import json
import math
from typing import Any

from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE, Axes
from jaxd2d.options.groups import as_dict, changed
from jaxd2d.options.limits import MAX_PER_DROP_VALUES
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.point import Point

# A run may go on under other values of these.
_EXTENDABLE = "drops", "target_se"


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

    def points(self) -> list[Point]:
        """Every point, the last axis changing fastest. Each is checked here, before any work."""
        kept = self.drops * math.prod(self.shape) * len(self.job.allocators)
        if self.job.per_drop and kept > MAX_PER_DROP_VALUES:
            raise InputError(
                f"Per-drop values are limited to {MAX_PER_DROP_VALUES:,} drops x points x "
                f"allocators, and this asks for {kept:,}. Ask for fewer drops."
            )
        points: list[Point] = []
        for values in itertools.product(*self.axes.values()):
            pairs = zip(self.axes, values, strict=True)
            changes = {name: value for axis, value in pairs for name in axis.split(TIE)}
            # Users' functions are pinned once, at the first point, whose size they must take.
            base = points[0].job if points else self.job
            scenario, settings = changed(changes, base.scenario, base.settings)
            job = dataclasses.replace(base, scenario=scenario, settings=settings)
            points.append(Point(job if points else job.pinned(), self.drops, self.target_se))
        return points

    def record(self, first: Job) -> dict[str, Any]:
        """The whole configuration as JSON values. `first` is the first point's job."""
        varied = {name for axis in self.axes for name in axis.split(TIE)}
        options = as_dict(first.scenario, first.settings)
        record = {
            "options": {name: value for name, value in options.items() if name not in varied},
            "vary": self.axes,
            "allocators": first.allocators,
            "seed": first.seed,
            "per_drop": first.per_drop,
            "drops": self.drops,
            "target_se": self.target_se,
        }
        return dict(json.loads(json.dumps(record, default=str)))


def first_difference(stored: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """What keeps two records from being the same sweep, in words."""

    def flat(record: dict[str, Any]) -> dict[str, Any]:
        rest = {k: v for k, v in record.items() if k not in ("options", *_EXTENDABLE)}
        # Defaults stand in for options that are newer than the file.
        return rest | as_dict(Scenario(), Settings()) | record["options"]

    old, new = flat(stored), flat(asked)
    for name in new | old:
        # As text, since the order of axes and allocators matters too.
        was, now = json.dumps(old.get(name)), json.dumps(new.get(name))
        if was != now:
            return f"{name} is {was[:100]} there and {now[:100]} here"
    return None
