"""Ends a command on Ctrl-C or SIGTERM by unwinding it, so that a sweep saves its last second."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator

from jaxd2d.host.storage import remove_open_drafts

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
_REPEAT_AFTER_S, _GRACE_S = 1.5, 2.5


def _leave(number: int) -> None:
    remove_open_drafts()
    with contextlib.suppress(OSError):
        # Not print, whose lock the main thread may hold.
        os.write(2, f"Stopped by {signal.Signals(number).name}.\n".encode())
    os._exit(128 + number)


@contextlib.contextmanager
def leaving_soon_after_a_signal() -> Iterator[None]:
    """Ends the process once a signal has unwound the command, or after a few seconds at most.

    Compiled code cannot be interrupted. In the main thread it would hold up the handler, and in
    any other Python would wait for it on the way out.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())  # written to at once, whatever the main thread is doing
    received: list[int] = []

    def watch() -> None:
        while byte := reader.recv(1):
            if byte[0] in _STOP_SIGNALS:
                received.append(byte[0])
                deadline.start()
                return

    deadline = threading.Timer(_GRACE_S, lambda: _leave(received[0]))
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)
        writer.close()
        watcher.join()
        reader.close()
        if received:
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.flush()
            _leave(received[0])


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[list[int]]:
    """Turns a signal into `SystemExit`, and gives a list to which its exit code is added."""
    exit_codes: list[int] = []
    repeats: list[threading.Timer] = []

    def stop(number: int, _: object) -> None:
        exit_codes.append(128 + number)
        # The signal is sent again, as an import or a collector's callback can swallow the exit.
        repeats.append(threading.Timer(_REPEAT_AFTER_S, os.kill, (os.getpid(), number)))
        repeats[-1].start()
        sys.exit(exit_codes[0])

    heeded = (number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN)
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield exit_codes
    except BaseException:
        if not exit_codes:  # otherwise the signal caused it, whatever a library has turned it into
            raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)
