"""Writes files so that a crash or a full disk leaves the old one whole."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxd2d.errors import InputError

# A file is written as a hidden draft beside it, which takes its name once it is whole.
_open_drafts: set[Path] = set()


def cannot_write(path: Path, error: Exception) -> InputError:
    """The error for a failed write."""
    cause = getattr(error, "strerror", None) or error
    return InputError(f"Cannot write {path}: {cause}. Check the folder and the free space.")


def check_writable(path: str | Path) -> Path:
    """Fails now if writing `path` would fail after the work."""
    path = Path(path)
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is a folder, a device or read-only.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise cannot_write(path, error) from None
    return path


def check_apart(out: Path | None, *others: Path | None) -> None:
    """Refuses an output that is also one of the command's other files."""
    if out and any(other and other.resolve() == out.resolve() for other in others):
        raise InputError(
            f"{out} is also another of this command's files. Give the output another name."
        )


def check_lockable(path: Path) -> None:
    """Refuses a place whose file system has no POSIX locks."""
    # Tried on a temporary file, since closing a file ends all the locks that a process has on it.
    with contextlib.suppress(ImportError, OSError), tempfile.TemporaryFile(dir=path.parent) as file:
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise InputError(
                f"Cannot lock {path}: its file system has no file locks ({error.strerror}). Write "
                "to another one, such as a local disk, or have it mounted with locks."
            ) from None


def _try_lock(file: IO[Any]) -> bool:
    """Whether no other process holds the file. The lock ends when this one closes it or dies."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # a system or a file system without such locks
        pass
    return True


@contextlib.contextmanager
def replacing(path: str | Path, mode: str) -> Iterator[IO[Any]]:
    """A stream whose content replaces the file at `path` in one step, if all goes well."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
    remove_drafts(target)
    _open_drafts.add(draft)
    try:
        with draft.open(mode, encoding=None if "b" in mode else "utf-8") as file:
            _try_lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise cannot_write(Path(path), error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        _open_drafts.discard(draft)


def remove_open_drafts() -> None:
    """Removes the drafts that this process is still writing, for an exit that skips `finally`."""
    for draft in list(_open_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()


def write_whole(path: str | Path, content: bytes | memoryview) -> None:
    """Replaces the file at `path` in one step."""
    with replacing(path, "wb") as file:
        file.write(content)


def remove_drafts(path: Path) -> None:
    """Removes the drafts of `path` that killed writers left. A living writer locks its draft."""
    target = path.resolve()
    for draft in target.parent.glob(f".{glob.escape(target.name)}.[0-9]*.draft"):
        with contextlib.suppress(OSError):
            with draft.open("r+b") as file:
                is_abandoned = _try_lock(file)
            if is_abandoned:
                draft.unlink()
