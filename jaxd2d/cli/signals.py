"""Ends a command on Ctrl-C or SIGTERM by unwinding it, so that a sweep saves its last second."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

_REPEAT_AFTER_S = 3.0


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[list[int]]:
    """Gives a list that holds the exit code once a signal has come."""
    codes: list[int] = []
    repeats: list[threading.Timer] = []

    def stop(number: int, _: object) -> None:
        codes.append(128 + number)
        # An exception raised inside an import or a collector's callback can be swallowed there.
        repeats.append(threading.Timer(_REPEAT_AFTER_S, os.kill, (os.getpid(), number)))
        repeats[-1].start()
        sys.exit(codes[0])

    heeded = (n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN)
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield codes
    except BaseException:
        if not codes:  # otherwise the signal caused it, whatever a library has turned it into
            raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)
