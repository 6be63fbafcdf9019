"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import contextlib
import datetime
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from rich import progress as bars
from rich.console import Console

from jaxd2d.host.notices import log

Report = Callable[[float, int], None]
_LOG_EVERY_S, _LOOK_EVERY_S = 5.0, 0.5


class _LogLines:
    """Logs how much is done and how long is left, every few seconds."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._done_at_start: float | None = None
        # The time and the count when the work first moved. Speed is measured from there, since the
        # wait until then is mostly compilation.
        self._first_move: tuple[float, float] | None = None
        self._logged_s = 0.0

    def __call__(self, done: float, total: int) -> None:
        now_s = time.monotonic()
        if self._done_at_start is None:
            self._done_at_start = done
        if self._first_move is None:
            if done > self._done_at_start:
                self._first_move, self._logged_s = (now_s, done), now_s
            return
        moved_s, done_then = self._first_move
        if now_s - self._logged_s >= _LOG_EVERY_S and done > done_then:
            self._logged_s = now_s
            left_s = round((now_s - moved_s) * max(total - done, 0) / (done - done_then))
            left = datetime.timedelta(seconds=left_s)
            log.info(f"{int(done):,} of {total:,} {self._unit}, {left} left")


@contextlib.contextmanager
def _logging_above_the_bar(terminal: TextIO) -> Iterator[None]:
    """Rich replaces `sys.stderr` to keep lines above its bar, but a handler holds the old one."""
    with contextlib.ExitStack() as undo:
        for handler in *log.logger.handlers, *logging.getLogger().handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is terminal:
                handler.setStream(sys.stderr)
                undo.callback(handler.setStream, terminal)
        yield


@contextlib.contextmanager
def _bar_or_lines(unit: str) -> Iterator[Report]:
    if not sys.stderr.isatty():
        yield _LogLines(unit)
        return
    counts = f"{{task.fields[done]:,}} of {{task.total:,}} {unit}"
    columns = bars.BarColumn(), counts, bars.TimeRemainingColumn(), "left"
    bar = bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # what is printed to a file must stay in that file
    )

    def show(done: float, total: int) -> None:
        if not bar.task_ids:
            bar.add_task(unit, completed=int(done), total=total, done=int(done))
        bar.update(bar.task_ids[0], completed=done, total=total, done=int(done))

    terminal = sys.stderr
    with bar, _logging_above_the_bar(terminal):
        yield show


@contextlib.contextmanager
def progress_of(unit: str, is_shown: bool, under_way: Callable[[], float]) -> Iterator[Report]:
    """Gives `report(done, total)`, to be called once before the work and then as it goes.

    `under_way()` gives the work that is done but not yet reported. A thread adds it between calls.
    """
    if not is_shown:
        yield lambda done, total: None
        return
    latest: tuple[float, int] | None = None
    is_over, lock = threading.Event(), threading.Lock()
    with _bar_or_lines(unit) as show:

        def report(done: float, total: int) -> None:
            nonlocal latest
            with lock:
                latest = done, total
                show(done + under_way(), total)

        def watch() -> None:
            while not is_over.wait(_LOOK_EVERY_S):
                with lock:
                    if latest and (unreported := under_way()):
                        done, total = latest
                        show(done + unreported, total)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield report
        finally:
            with lock:
                is_over.set()
                latest = None
