"""The compiled programs that the tests keep between runs, apart from the user's own.

`python -m tests.cache` tidies the folder and prints its path.
"""

import os
import tempfile
import time
from pathlib import Path

from jax._src.compilation_cache import decompress_executable

from jaxd2d.cli.main import cache_folder

UNUSED_S = 30 * 24 * 3600


def is_whole(entry):
    try:
        decompress_executable(entry.read_bytes())
    except Exception:  # which one depends on the library that compressed it
        return False
    return True


def tidy(folder):
    """Removes what is long unused, and what a killed test left half written.

    JAX never replaces an entry, so a damaged one would bring a warning in every later run.
    """
    mark, began_s = folder / "tidied", time.time()
    last_s = float(mark.read_text() or 0) if mark.exists() else 0
    for entry in folder.glob("*-cache"):
        times = entry.stat()
        is_unused = began_s - max(times.st_atime, times.st_mtime) > UNUSED_S
        if is_unused or (times.st_mtime >= last_s - 1 and not is_whole(entry)):
            entry.unlink(missing_ok=True)
    mark.write_text(str(began_s))


def prepared_folder():
    """The folder that JAX_COMPILATION_CACHE_DIR names, or else this processor's."""
    if given := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(given)
    try:
        tidy(folder := cache_folder("jaxd2d-tests"))
    except (OSError, RuntimeError):  # no home to write to
        return Path(tempfile.mkdtemp(prefix="jaxd2d-tests-"))
    return folder


if __name__ == "__main__":
    print(prepared_folder())
