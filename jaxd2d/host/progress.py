"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

from jaxd2d.host.notices import log

Report = Callable[[float, int], None]
_LOG_EVERY_S, _LOOK_EVERY_S = 5.0, 0.5


def _log_lines(unit: str) -> Report:
    # (time, done) before the work, and when it first moves. Speed is measured from the second,
    # since the wait for it is mostly compilation.
    marks: list[tuple[float, float]] = []
    logged_s = 0.0

    def show(done: float, total: int) -> None:
        nonlocal logged_s
        now_s = time.monotonic()
        if len(marks) < 2:
            if not marks or done > marks[0][1]:
                marks.append((now_s, done))
            logged_s = now_s
        elif now_s - logged_s >= _LOG_EVERY_S and done > marks[1][1]:
            logged_s, (since_s, before) = now_s, marks[1]
            left_s = round((now_s - since_s) * max(total - done, 0) / (done - before))
            left = datetime.timedelta(seconds=left_s)
            log.info(f"{int(done):,} of {total:,} {unit}, {left} left")

    return show


@contextlib.contextmanager
def _shown(unit: str) -> Iterator[Report]:
    if not sys.stderr.isatty():
        yield _log_lines(unit)
        return
    counts = f"{{task.fields[done]:,}} of {{task.total:,}} {unit}"
    columns = bars.BarColumn(), counts, bars.TimeRemainingColumn(), "left"
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:

        def show(done: float, total: int) -> None:
            if not bar.task_ids:
                bar.add_task(unit, completed=int(done), total=total, done=int(done))
            bar.update(bar.task_ids[0], completed=done, total=total, done=int(done))

        yield show


@contextlib.contextmanager
def progress_of(unit: str, is_shown: bool, under_way: Callable[[], float]) -> Iterator[Report]:
    """Gives `report(done, total)`, to be called once before the work and then as it goes.

    Between those calls, what is `under_way` is asked for and added.
    """
    if not is_shown:
        yield lambda done, total: None
        return
    latest: list[tuple[float, int]] = []
    is_over, turn = threading.Event(), threading.Lock()
    with _shown(unit) as show:

        def report(done: float, total: int) -> None:
            with turn:
                latest[:] = [(done, total)]
                show(done + under_way(), total)

        def watch() -> None:
            while not is_over.wait(_LOOK_EVERY_S):
                with turn:
                    if latest and (more := under_way()):
                        show(latest[0][0] + more, latest[0][1])

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield report
        finally:
            with turn:
                is_over.set()
                latest.clear()
