import os
import subprocess
import sys

import pytest
from jax._src.compilation_cache import compress_executable

from tests import cache
from tests.conftest import ROOT


def run(home):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, ROOT / "cli.py", "run", "--allocator", "no-d2d", "--drops", "9", "--json"],
        env=environment
        | {"XDG_CACHE_HOME": str(home), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert done.stderr == ""
    return done.stdout


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_is_no_failure(tmp_path):
    expected = run(tmp_path)
    entry = max(tmp_path.glob("jaxd2d/*/*"), key=lambda path: path.stat().st_size)
    assert run(tmp_path) == expected
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path) == expected
    assert entry.stat().st_size > 100
    assert run(entry) == expected  # a file where the folder should be


def test_the_tests_cache_keeps_only_entries_that_are_whole_and_in_use(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder, whole = cache.prepared_folder(), compress_executable(os.urandom(1000))
    for name, content in {"whole": whole, "cut": whole[:500], "empty": b"", "old": whole}.items():
        (folder / f"{name}-cache").write_bytes(content)
    os.utime(folder / "old-cache", (0, 0))
    assert cache.prepared_folder() == folder
    assert [each.name for each in tmp_path.glob("jaxd2d-tests/*/*-cache")] == ["whole-cache"]
