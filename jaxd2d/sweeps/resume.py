"""Takes up the work that a sweep's output and its checkpoint already hold."""

from pathlib import Path

import numpy as np
import xarray as xr

from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.notices import log, warn
from jaxd2d.plugins.names import stored_name
from jaxd2d.run.point import Point
from jaxd2d.run.tally import metrics_of
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps.checkpoint import Checkpoint
from jaxd2d.sweeps.corrections import corrected
from jaxd2d.sweeps.record import (
    Record,
    StoredSweep,
    Work,
    can_compare_functions,
    first_difference,
    functions_in,
)


def is_finished(points: list[Point]) -> bool:
    """Whether no point asks for more drops than it has."""
    return all(
        point.goal() == point.done or (point.targets and point.error_over_target() <= 1)
        for point in points
    )


def _take_up(point: Point, work: Work, measured: list[str]) -> None:
    """Moves a point on to stored work. A metric that was not `measured` there stays undefined."""
    names, tally, values = list(metrics_of(point.job)), work.tally, list(work.values)
    if names != measured:
        is_stored = np.array([name in measured for name in names])
        rows = [measured.index(name) if name in measured else 0 for name in names]
        tally = tally._replace(
            defined=np.where(is_stored[:, None], tally.defined[rows], 0),
            sums=np.where(is_stored[:, None], tally.sums[rows], 0),
            products=np.where(is_stored[:, None, None], tally.products[rows], 0),
        )
        values = [np.where(is_stored, part[..., rows], np.float32(np.nan)) for part in values]
    point.tally, point.values = tally, values
    point.environments |= work.environments


def _why_outdated(stored: Record, asked: Record) -> str:
    """Why the stored totals of the same sweep cannot be added to; empty if they can."""
    reasons = []
    if not can_compare_functions(stored, asked):
        names = ", ".join(dict.fromkeys(str(stored_name(x)) for x in functions_in(stored)))
        reasons.append(
            f"its digest of {names} is from another release of jaxd2d, so this one cannot compare "
            "it with your code"
        )
    for name, revision in asked["revisions"].items():
        if (was := stored["revisions"].get(name, 1)) != revision:
            reasons.append(f"{name} has changed from revision {was} to {revision}")
    return ", and ".join([*reasons, *corrected(stored), *stored.get("faults", ())])


def _check_same_sweep(path: Path, stored: Record, asked: Record, force: bool) -> None:
    if difference := first_difference(stored, asked):
        raise InputError(f"{path} is from another configuration: {difference}.")
    if not (force or can_compare_functions(stored, asked)):
        raise InputError(f"{path} cannot be run again, as {_why_outdated(stored, asked)}.")


def _refuse_unless_forced(error: InputError, force: bool) -> None:
    if not force:
        raise InputError(f"{error} Use another output, or {FORCE} to replace it.") from None


def _finished(out: Path, asked: Record, force: bool) -> tuple[xr.Dataset, StoredSweep] | None:
    """The result in `out` and its work, if it is of the same sweep."""
    try:
        if out.exists() and out.stat().st_size:
            result = result_file.load_result(out)
            _check_same_sweep(out, result_file.record_of(result), asked, force)
            return result, result_file.work_in(result, out)
    except InputError as error:
        _refuse_unless_forced(error, force)
    return None


def _unfinished(checkpoint: Checkpoint, asked: Record, force: bool) -> StoredSweep | None:
    """The work in the checkpoint, if it can be added to. Otherwise it is discarded."""
    try:
        if saved := checkpoint.load():
            _check_same_sweep(checkpoint.path, saved.record, asked, force)
            if not (why := _why_outdated(saved.record, asked)):
                return saved
            log.info(
                f"The work in {checkpoint.path} is redone from drop 0, as {why}. "
                f"{checkpoint.set_aside()} keeps the old work."
            )
    except InputError as error:
        _refuse_unless_forced(error, force)
    checkpoint.discard()
    return None


def _start_again(out: Path, why: str, record: Record, points: list[Point]) -> None:
    # Every allocator runs again, since paired differences need them on each drop together.
    log.info(f"Redoing {out} from drop 0, as {why}. It stays until that is done.")
    if record["target_se"] is None:  # the new file holds no fewer drops than the old
        record["drops"] = max(point.goal() for point in points)
    for point in points:
        point.clear()
        point.drops = record["drops"]


def resume(
    out: Path, checkpoint: Checkpoint, record: Record, points: list[Point], force: bool
) -> xr.Dataset | None:
    """Moves the points on to the stored work. Returns the result in `out`, if they build on it."""
    result, finished = _finished(out, record, force) or (None, None)
    saved = _unfinished(checkpoint, record, force)
    if finished:
        for index, work in finished.work.items():
            _take_up(points[index], work, finished.record["measured"])
        if why := _why_outdated(finished.record, record):
            if not (force or saved) and is_finished(points):
                warn(f"{out} is kept as it is, though {why}. More drops or --force redo it.")
                return result
            _start_again(out, why, record, points)
            result = None
    if saved:
        further = {i: work for i, work in saved.work.items() if work.tally.drops > points[i].done}
        for index, work in further.items():
            _take_up(points[index], work, saved.record["measured"])
        checkpoint.goes_on_from(record, {index: points[index] for index in further})
    return result
