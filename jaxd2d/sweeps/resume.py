"""Takes up the work that a sweep's output and its checkpoint already hold."""

from pathlib import Path

import xarray as xr

from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.notices import log, warn
from jaxd2d.run.point import Point
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps.checkpoint import Checkpoint
from jaxd2d.sweeps.corrections import ONE_PLACE, had_shared_places
from jaxd2d.sweeps.record import Record, first_difference, outdated, unusable
from jaxd2d.sweeps.stored_work import Work, take_up
from jaxd2d.sweeps.study import Study


def is_finished(points: list[Point]) -> bool:
    """Whether no point asks for more drops than it has."""
    return all(
        point.goal() == point.done or (point.targets and point.error_over_target() <= 1)
        for point in points
    )


def _start_again(out: Path, reasons: list[str], record: Record, points: list[Point]) -> None:
    # Every allocator runs again, since paired differences need them on each drop together.
    log.info(f"Redoing {out} from drop 0, as {' and '.join(reasons)}. It stays until that is done.")
    if record["target_se"] is None:  # the new file holds no fewer drops than the old
        record["drops"] = max(point.goal() for point in points)
    for point in points:
        point.clear()
        point.drops = record["drops"]


def resume(
    out: Path,
    checkpoint: Checkpoint,
    study: Study,
    record: Record,
    points: list[Point],
    force: bool,
) -> xr.Dataset | None:
    """Moves the points on to the stored work. Returns the result in `out`, if they build on it."""

    def check_same_sweep(path: Path, stored: Record) -> None:
        if difference := first_difference(stored, study.record_like(stored, points)):
            raise InputError(f"{path} is from another configuration: {difference}.")

    def refuse_unless_forced(error: InputError) -> None:
        if not force:
            raise InputError(f"{error} Use another output, or {FORCE} to replace it.") from None

    def faults(stored: Record, work: dict[int, Work]) -> list[str]:
        found = [*outdated(stored, record), *sorted({w.doubt for w in work.values() if w.doubt})]
        drops = {index: each.tally.drops for index, each in work.items()}
        return found or [ONE_PLACE] * had_shared_places(stored, points, drops)

    result, stored, finished, saved = None, None, {}, {}
    try:
        if out.exists() and out.stat().st_size:
            found = result_file.load_result(out)
            check_same_sweep(out, stored := result_file.record_of(found))
            result, finished = found, result_file.work_in(found, points, out)
    except InputError as error:
        refuse_unless_forced(error)
    try:
        if unfinished := checkpoint.record():
            check_same_sweep(checkpoint.path, unfinished)
            saved = checkpoint.work(unfinished, points)
            if why := " and ".join(faults(unfinished, saved)):
                saved, copy = {}, checkpoint.set_aside()
                log.info(
                    f"The work in {checkpoint.path} is redone from drop 0, as {why}. {copy} keeps "
                    "the old work."
                )
    except InputError as error:
        refuse_unless_forced(error)
    if not saved:
        checkpoint.discard()

    for index, work in finished.items():
        take_up(points[index], work)
    if result is not None and stored and (reasons := faults(stored, finished)):
        if not (force or saved or any(unusable(stored, record))) and is_finished(points):
            why = " and ".join(reasons)
            warn(f"{out} is kept as it is, though {why}. More drops or --force redo it.")
            return result
        _start_again(out, reasons, record, points)
        result = None
    further = {i: work for i, work in saved.items() if work.tally.drops > points[i].done}
    for index, work in further.items():
        take_up(points[index], work)
    checkpoint.goes_on_from(record, {index: points[index] for index in further})
    return result
