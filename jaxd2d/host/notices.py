"""What the user is told: doubts as Python warnings, and news through `logging`.

docs/warnings.md shows how a program filters or raises them.
"""

import contextlib
import inspect
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

from jaxd2d.errors import InputWarning

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_WRAPPING_LIBRARIES = "contextlib", "jax"  # their decorators stand between a caller and jaxd2d


def _print_line(line: str) -> None:
    # In one write, so that the lines of two threads cannot mix.
    print(f"{line}\n", end="", file=sys.stderr, flush=True)


class _News(logging.LoggerAdapter[logging.Logger]):
    """A logger that prints its news until the program sets up logging, and then obeys that.

    A handler and a level on the logger itself would override the levels that the program sets.
    """

    always_prints = False

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if self.logger.hasHandlers() and not self.always_prints:
            self.logger.log(level, msg, *args, stacklevel=2, **kwargs)
        elif level >= (self.logger.level or logging.INFO) and level > self.logger.manager.disable:
            _print_line(str(msg) % args if args else str(msg))


log = _News(logging.getLogger("jaxd2d"))


def _is_wrapper(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _WRAPPING_LIBRARIES


def warn(message: str) -> None:
    """Gives an `InputWarning`, at the line of the user's program that called jaxd2d."""
    stack = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]  # this one first
    is_ours = [frame.f_code.co_filename.startswith(_PACKAGE_FOLDER) for frame in stack]
    outermost = max((depth for depth in range(len(stack)) if is_ours[depth]), default=0)
    callers = (depth for depth in range(outermost + 1, len(stack)) if not _is_wrapper(stack[depth]))
    warnings.warn(message, InputWarning, stacklevel=1 + next(callers, outermost))


@contextlib.contextmanager
def as_plain_lines(no_repeats: bool = False) -> Iterator[None]:
    """For the command line: every notice is a line on standard error, with no place in the code.

    The user's filters, such as those of PYTHONWARNINGS, still apply.
    """
    show_other, printed_before = warnings.showwarning, log.always_prints
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *place, **more)
        elif not (no_repeats and str(message) in shown):
            shown.add(str(message))
            _print_line(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=InputWarning, append=True)
        warnings.showwarning, log.always_prints = show, True
        try:
            yield
        finally:
            log.always_prints = printed_before
