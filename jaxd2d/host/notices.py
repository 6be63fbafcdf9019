"""What the user is told: doubts as Python warnings, and news through `logging`."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

from jaxd2d.errors import InputWarning

log = logging.getLogger("jaxd2d")
_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]  # with the separator at its end


class _StandardError(logging.Handler):
    """Shows the news, unless the program has set up logging for itself."""

    is_forced = False

    def emit(self, record: logging.LogRecord) -> None:
        if self.is_forced or not (log.handlers[1:] or logging.getLogger().handlers):
            print(record.getMessage(), file=sys.stderr, flush=True)


log.addHandler(_handler := _StandardError())
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


def warn(message: str) -> None:
    """Gives an `InputWarning`, at the line of the user's program that called jaxd2d."""
    frame: FrameType | None = sys._getframe()
    depth = caller_depth = 1
    while frame := frame and frame.f_back:
        depth += 1
        if frame.f_code.co_filename.startswith(_PACKAGE):
            caller_depth = depth + 1
    warnings.warn(message, InputWarning, stacklevel=caller_depth)


@contextlib.contextmanager
def as_plain_lines() -> Iterator[None]:
    """For the command line: every notice is a line on standard error, with no place in the code."""
    show_other, was_forced = warnings.showwarning, _handler.is_forced

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if issubclass(category, InputWarning):
            print(f"Warning: {message}", file=sys.stderr, flush=True)
        else:
            show_other(message, category, *place)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=InputWarning, append=True)
        warnings.showwarning, _handler.is_forced = show, True  # type: ignore[assignment]
        try:
            yield
        finally:
            _handler.is_forced = was_forced
