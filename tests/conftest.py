import gc
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxd2d.cli.main import main
from jaxd2d.host.notices import as_plain_lines
from jaxd2d.run import pacing, worker
from tests import cache

ROOT = Path(__file__).parent.parent
MOST_MAPS = 30_000  # of Linux's usual 65,530
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000)  # tracing makes many objects and little garbage


def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in ("test_paper.py", "test_beyond_the_paper.py"))


def pytest_configure():
    """Workers and the tests' own processes inherit the cache, so it is tidied once."""
    folder = str(cache.prepared_folder())
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def free_programs():
    """Each program holds memory maps, of which a process gets a limited number. Until they run
    short, later files reuse what earlier ones have traced and compiled."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS:
        worker._programs.clear()
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    gc.freeze()  # or every later collection would walk through those traces again


@pytest.fixture(autouse=True)
def notices_on_standard_error():
    """So that a test reads them in one way, from Python and from the command line."""
    with as_plain_lines():
        yield


@pytest.fixture
def without_pulse(monkeypatch):
    """Long episodes share the programs of short ones. JAX caches none that calls the host."""
    monkeypatch.setattr(pacing, "_LONG_WORK", math.inf)


@pytest.fixture
def compilations(monkeypatch):
    made, real = [], worker._Program._compile
    monkeypatch.setattr(worker._Program, "_compile", lambda *given: made.append(1) or real(*given))
    return made


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def refuses(self, *words):
        assert self.code == 2, self.out + self.err
        assert 1 <= len(self.err.strip().splitlines()) <= 2, self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process. Strings are split at spaces, paths are not."""

    def run(*parts):
        words = [w for part in parts for w in (part.split() if type(part) is str else [str(part)])]
        return Outcome(main(words), *capsys.readouterr())

    return run


def python(code, **environment):
    """What `code` prints in a new interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=280,  # only against a hang
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
