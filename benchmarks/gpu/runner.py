"""Runs cases to a deadline, each in a process of its own, so that none can stop the others.

Compiling takes most of the time, and needs only the host. So several cases prepare side by side,
and are then measured one at a time while the others wait.
"""

import contextlib
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

Figures = dict[str, Any]  # as JSON holds them; a check's have "agrees"
Measure = Callable[[], Figures]


class Case(NamedTuple):
    """`prepare` compiles, and must leave most of the card's memory free."""

    name: str
    prepare: Callable[[], Measure]


class _Failed(Exception):
    """Holds a case's status and the cause."""


def _serve(case: Case, pipe: Connection) -> None:
    os.setsid()  # so that the processes which it starts can be killed with it
    try:
        measure = case.prepare()
        pipe.send(None)
        pipe.recv()
        pipe.send(measure())
    except Exception:
        with contextlib.suppress(OSError):
            pipe.send(traceback.format_exc())


class _Process:
    def __init__(self, case: Case) -> None:
        context = multiprocessing.get_context("spawn")
        self.name, (self._pipe, other_end) = case.name, context.Pipe()
        self._process = context.Process(target=_serve, args=(case, other_end))
        self._process.start()
        other_end.close()

    def reply(self, case_end_s: float, end_s: float) -> Figures:
        """The next one. A case fails by its own end, and is only skipped by that of the run."""
        if not self._pipe.poll(max(min(case_end_s, end_s) - time.monotonic(), 0)):
            if case_end_s < end_s:
                raise _Failed("failed", "It took too long.")
            raise _Failed("skipped", "The time ran out.")
        try:
            found = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(5)
            raise _Failed("failed", f"It died, with exit code {self._process.exitcode}.") from None
        if isinstance(found, str):
            raise _Failed("failed", found)
        return found

    def begin(self) -> None:
        """Lets it measure."""
        with contextlib.suppress(OSError):  # `reply` says that it died
            self._pipe.send(None)

    def close(self) -> None:
        """Ends it, which frees its part of the card."""
        with contextlib.suppress(OSError, TypeError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join(5)

    def failure(self, error: _Failed) -> Figures:
        """Ends it, and says why."""
        self.close()
        return {"case": self.name, "status": error.args[0], "error": error.args[1]}


def _together(cases: Sequence[Case], case_s: float, end_s: float) -> Iterator[Figures]:
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(contextlib.closing(_Process(each))) for each in cases]
        prepared, prepared_by_s = [], time.monotonic() + case_s
        for process in processes:
            try:
                process.reply(prepared_by_s, end_s)
                prepared.append(process)
            except _Failed as error:
                yield process.failure(error)
        for process in prepared:
            process.begin()
            try:
                figures = process.reply(time.monotonic() + case_s, end_s)
            except _Failed as error:
                yield process.failure(error)
                continue
            process.close()
            status = "ok" if figures.pop("agrees", True) else "differs"
            yield {"case": process.name, "status": status, **figures}


def run_cases(
    cases: Sequence[Case], at_once: int, case_s: float, total_s: float
) -> Iterator[Figures]:
    """Each case's figures as they come, with a status: ok, differs, failed or skipped.

    A case has `case_s` to prepare, and as long to be measured.
    """
    end_s = time.monotonic() + total_s
    for first in range(0, len(cases), at_once):
        some = cases[first : first + at_once]
        if time.monotonic() < end_s:
            yield from _together(some, case_s, end_s)
        else:
            for case in some:
                yield {"case": case.name, "status": "skipped", "error": "The time ran out."}
