"""Which stored sweeps hold numbers that a later release corrected. CHANGELOG.md has the details.

A sweep's record has the revision of the model that it ran on. To correct the model, raise that
revision, and list here the points whose numbers change.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxd2d.plugins.names import stored_name
from jaxd2d.sweeps.record import Record, StoredPoint, points_of

MODEL_REVISION = 2


class _Correction(NamedTuple):
    revision: int  # the first that has it
    bears_on: Callable[[StoredPoint], object]
    fault: str


def _has_links_without_floor(point: StoredPoint) -> bool:
    kinds = (point.protect_sinr_db, point.cellular), (point.protect_d2d_sinr_db, point.pairs)
    return len({floor_db is None for floor_db, links in kinds if links}) > 1


_CORRECTIONS = (
    _Correction(
        2,
        lambda point: (
            point.slots > 1
            and point.speed_kmh
            and point.fade_correlation is None
            and point.fading in ("rayleigh", "selective")
        ),
        "its fades did not follow Jakes's correlation beyond one slot",
    ),
    _Correction(
        2,
        lambda point: point.slots > 1 and point.fairness_window is not None,
        "its fair scheduler starved weak links",
    ),
    _Correction(
        2,
        lambda point: (
            point.slots > point.reallocate_every
            and point.cellular > point.channels
            and {*point.allocators} & {"no-d2d", "random", "sisa"}
        ),
        "its baselines served the same UEs in every slot",
    ),
    _Correction(2, _has_links_without_floor, "its share_under_floor counted links with no floor"),
    _Correction(
        2,
        lambda point: point.cells > 1 and "optimal" in point.allocators and point.metrics,
        "your metrics were given an upper_bound for all its cells",
    ),
    _Correction(
        2,
        lambda point: stored_name(point.placement),
        "any ends that its placement puts at one place had independent paths",
    ),
)


def corrected(record: Record) -> Iterator[str]:
    """What was wrong at some point of a stored sweep, as far as its record shows."""
    if later := [change for change in _CORRECTIONS if change.revision > record["model_revision"]]:
        points = points_of(record)
        yield from (change.fault for change in later if any(map(change.bears_on, points)))
