"""Ends a command on Ctrl-C or SIGTERM by unwinding it, so that a sweep saves its last second."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

from jaxd2d.host.storage import remove_own_drafts

_STOPPING = signal.SIGINT, signal.SIGTERM
_REPEAT_AFTER_S, _GRACE_S = 1.5, 2.5


def _leave(number: int) -> None:
    remove_own_drafts()
    with contextlib.suppress(OSError):
        # Not print, whose lock the main thread may hold.
        os.write(2, f"Stopped by {signal.Signals(number).name}.\n".encode())
    os._exit(128 + number)


@contextlib.contextmanager
def leaving_soon_after_a_signal() -> Iterator[None]:
    """Ends the process once a signal has unwound the command, or in any case after a grace.

    Compiled code cannot be interrupted. In the main thread it would hold up the handler, and in
    any other Python would wait for it on the way out.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())  # written to at once, whatever the main thread is doing
    numbers: list[int] = []

    def watch() -> None:
        while byte := heard.recv(1):
            if byte[0] in _STOPPING:
                numbers.append(byte[0])
                deadline.start()
                return

    deadline = threading.Timer(_GRACE_S, lambda: _leave(numbers[0]))
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)
        told.close()
        watcher.join()
        heard.close()
        if numbers:
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            _leave(numbers[0])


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

    heeded = (n for n in _STOPPING if signal.getsignal(n) != signal.SIG_IGN)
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
