"""Takes up the work that a sweep's output and its checkpoint already hold."""

from pathlib import Path

import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.simulation.point import Point
from jaxd2d.sweeps import result_file
from jaxd2d.sweeps.checkpoint import Checkpoint
from jaxd2d.sweeps.record import Record, first_difference, has_unchecked_functions, outdated
from jaxd2d.system.progress import notify


def _check_same_sweep(path: Path, stored: Record, asked: Record) -> None:
    if difference := first_difference(stored, asked):
        raise InputError(f"{path} is from another configuration: {difference}.")


def _refuse_unless(force: bool, error: InputError) -> None:
    if not force:
        raise InputError(f"{error} Use another --out, or --force to replace it.") from None


def _from_result(out: Path, record: Record, points: list[Point], force: bool) -> xr.Dataset | None:
    try:
        if not (out.exists() and out.stat().st_size):
            return None
        stored = result_file.load_result(out)
        _check_same_sweep(out, result_file.record_of(stored), record)
        result_file.restore(stored, points, out)
    except InputError as error:
        _refuse_unless(force, error)
        return None
    return stored


def is_finished(points: list[Point]) -> bool:
    """Whether no point asks for more drops than it has."""
    return all(
        point.goal() == point.done or (point.target_se and point.error() <= point.target_se)
        for point in points
    )


def _start_again(out: Path, reasons: list[str], record: Record, points: list[Point]) -> None:
    # Every allocator runs again, since paired differences need them on each drop together.
    notify(f"Redoing {out} from drop 0, as {' and '.join(reasons)}. It stays until that is done.")
    if record["target_se"] is None:  # the new file holds no fewer drops than the old
        record["drops"] = max(point.goal() for point in points)
    for point in points:
        point.clear()
        point.drops = record["drops"]


def resume(
    out: Path, checkpoint: Checkpoint, record: Record, points: list[Point], force: bool
) -> xr.Dataset | None:
    """Moves the points on to the stored work. Returns the result in `out`, if they build on it."""
    result, saved = _from_result(out, record, points, force), None
    try:
        if saved := checkpoint.record():
            _check_same_sweep(checkpoint.path, saved, record)
    except InputError as error:
        _refuse_unless(force, error)
        saved = None
        checkpoint.discard()
    if saved and (reasons := list(outdated(saved, record))):
        notify(f"The work in {checkpoint.path} is redone from drop 0, as {' and '.join(reasons)}.")
        saved = None
        checkpoint.discard()

    if result is not None and (reasons := list(outdated(result_file.record_of(result), record))):
        is_trusted = not (force or has_unchecked_functions(result_file.record_of(result)))
        if is_trusted and not saved and is_finished(points):
            notify(f"{out} is kept as it is, though {reasons[0]}. More drops or --force redo it.")
            return result
        _start_again(out, reasons, record, points)
        result = None
    try:
        if saved:
            checkpoint.restore(points)
    except InputError as error:
        _refuse_unless(force, error)
        checkpoint.discard()
    return result
