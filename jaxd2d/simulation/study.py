"""A sweep as asked for: its points, and the record of it that goes into files."""

import dataclasses
import hashlib
import itertools
import json
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxd2d.allocators.table import allocate
from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE, Axes
from jaxd2d.options.groups import as_dict, changed
from jaxd2d.options.limits import MAX_PER_DROP_VALUES
from jaxd2d.pytrees import Scenario, Settings
from jaxd2d.radio.draw import draw_drop
from jaxd2d.simulation.job import Job
from jaxd2d.simulation.schedule import Point

FUNCTION_MARK = "function "
# A run may go on under other values of these.
_EXTENDABLE = "drops", "target_se"


def _fingerprint(function: Callable[..., Any], use: Callable[[jax.Array], Any]) -> str:
    """Names a user's function by what it computes, so that an edited one counts as another."""
    traced = jax.make_jaxpr(use)(jax.ShapeDtypeStruct((2,), np.uint32))
    text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(traced.jaxpr))
    digest = hashlib.sha256(text.encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return f"{FUNCTION_MARK}{getattr(function, '__name__', 'custom')} {digest.hexdigest()[:12]}"


def _recorded_option(value: Any) -> Any:
    if not callable(value):
        return value
    return _fingerprint(value, lambda key: draw_drop(key, Scenario(path_loss=value)))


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
        points = []
        for values in itertools.product(*self.axes.values()):
            pairs = zip(self.axes, values, strict=True)
            changes = {name: value for axis, value in pairs for name in axis.split(TIE)}
            scenario, settings = changed(changes, self.job.scenario, self.job.settings)
            job = dataclasses.replace(self.job, scenario=scenario, settings=settings)
            points.append(Point(job, self.drops, self.target_se))
        return points

    def record(self, first: Job) -> dict[str, Any]:
        """The whole configuration as JSON values. `first` is the first point's job."""

        def recorded(allocator: Any) -> str:
            if isinstance(allocator, str):
                return allocator
            return _fingerprint(
                allocator,
                lambda key: allocate(
                    key, draw_drop(key, first.scenario), first.settings, allocator
                ),
            )

        varied = {name for axis in self.axes for name in axis.split(TIE)}
        options = as_dict(self.job.scenario, self.job.settings)
        record = {
            "options": {k: _recorded_option(v) for k, v in options.items() if k not in varied},
            "vary": {axis: list(map(_recorded_option, self.axes[axis])) for axis in self.axes},
            "allocators": {label: recorded(each) for label, each in self.job.allocators.items()},
            "seed": self.job.seed,
            "per_drop": self.job.per_drop,
            "drops": self.drops,
            "target_se": self.target_se,
        }
        return dict(json.loads(json.dumps(record)))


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
