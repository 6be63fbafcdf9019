"""Writes random drops with an allocator's decisions as labels. docs/learning.md has the format."""

import contextlib
import functools
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxd2d.allocators.table import REVISIONS, Choice
from jaxd2d.backend.functions import FUNCTION_MARK, name_of
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.errors import InputError
from jaxd2d.options.groups import as_dict
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.spec import check_count
from jaxd2d.radio.draw import draw_positions, noise_mw
from jaxd2d.radio.fading import shapes_of
from jaxd2d.radio.randomness import drop_key
from jaxd2d.readers.containers.numpy_files import DATA_SET, DATA_SET_VERSION
from jaxd2d.readers.drawn import random_gains
from jaxd2d.readers.gains import Gains, batches_of, paths_of
from jaxd2d.simulation.given_gains import allocate_batches
from jaxd2d.simulation.job import DEFAULT_DROPS, Job, make_job
from jaxd2d.system.progress import progress_of
from jaxd2d.system.storage import check_writable, replacing
from jaxd2d.version import __version__

_POSITIONS_AT_ONCE = 256


@contextlib.contextmanager
def _member(
    archive: zipfile.ZipFile, name: str, like: np.ndarray, drops: int
) -> Iterator[IO[bytes]]:
    """A stream for the bytes of so many drops of an array."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        header = {
            "descr": like.dtype.str,
            "fortran_order": False,
            "shape": (drops, *like.shape[1:]),
        }
        np.lib.format.write_array_header_1_0(file, header)
        yield file


def _write_together(
    archive: zipfile.ZipFile, batches: Iterable[dict[str, Any]], drops: int, folder: Path
) -> None:
    """Arrays that arrive side by side. An archive takes one at a time; the rest wait on disk."""
    with contextlib.ExitStack() as spools:
        waiting: dict[str, tuple[np.ndarray, IO[bytes]]] = {}
        with contextlib.ExitStack() as first:
            streams: dict[str, IO[bytes]] = {}
            for batch in batches:
                for name, array in ((n, np.asarray(x)) for n, x in batch.items() if x is not None):
                    if not streams:
                        streams[name] = first.enter_context(_member(archive, name, array, drops))
                    elif name not in streams:
                        streams[name] = spools.enter_context(tempfile.TemporaryFile(dir=folder))
                        waiting[name] = array, streams[name]
                    streams[name].write(array.tobytes())
        for name, (like, spool) in waiting.items():
            spool.seek(0)
            with _member(archive, name, like, drops) as file:
                shutil.copyfileobj(spool, file)


def _labels(gains: Gains, job: Job, progress: bool) -> Iterator[dict[str, Any]]:
    for batch in allocate_batches(gains, job, progress):
        share = batch.channel >= 0 if batch.power_share is None else batch.power_share
        found = {"channel": batch.channel, "power_share": np.float32(share), "rate": batch.rate}
        yield found | {"upper_bound": batch.upper_bound}


def _drops(gains: Gains, progress: bool) -> Iterator[dict[str, Any]]:
    with progress_of("drops' gains", progress) as report:
        for some in batches_of(gains):
            report(some.start, len(gains))
            yield dict(zip(("gains", "known_gains"), paths_of(gains, some), strict=True))


def _positions(scenario: Scenario, seed: int, drops: int) -> Iterator[dict[str, Any]]:
    draw = jax.jit(
        jax.vmap(lambda index: draw_positions(drop_key(np.uint32(seed), index), scenario))
    )
    for first in range(0, drops, _POSITIONS_AT_ONCE):
        found = draw(np.uint32(first) + np.arange(_POSITIONS_AT_ONCE, dtype=np.uint32))
        yield {
            name: np.asarray(x, np.float32)[: drops - first] for name, x in found._asdict().items()
        }


def _facts(job: Job) -> dict[str, Any]:
    scenario, (allocator,) = job.scenario, job.allocators.values()
    is_cellular = np.arange(scenario.links) < scenario.cellular
    sent_dbm = np.where(is_cellular, scenario.cellular_power_dbm, scenario.d2d_power_dbm)
    configuration = {
        "options": as_dict(scenario, job.settings),
        "allocator": allocator,
        "revision": REVISIONS[allocator] if isinstance(allocator, str) else None,
        "seed": job.seed,
        "versions": f"jaxd2d {__version__}, jax {jax.__version__}",
    }
    return {
        "format": DATA_SET,
        "format_version": DATA_SET_VERSION,
        "configuration": json.dumps(configuration, default=lambda f: FUNCTION_MARK + name_of(f)),
        "is_cellular": is_cellular,
        "full_power_mw": 10 ** (sent_dbm / 10),
        "noise_mw": noise_mw(scenario, scenario.channels),
    }


def _check_room(path: Path, scenario: Scenario, drops: int) -> None:
    gains = sum(int(np.prod(shape)) for shape in shapes_of(scenario) if shape is not None)
    needed, free = 4 * drops * (gains + 7 * scenario.links), shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path} would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free."
        )


def export_drops(
    out: str | Path,
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
    *,
    drops: int = DEFAULT_DROPS,
    seed: int = 0,
    force: bool = False,
    device: str = "auto",
    batch_size: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> None:
    """Writes a simulation's drops, labelled by an allocator, as an .npz file, in fixed memory.

    `numpy.load`, `read_gains` and `jaxd2d allocate` read it. `force` replaces a file that exists.
    """
    job = make_job(scenario, settings, [allocator], seed, False, device, batch_size, threads)
    path, drops = check_writable(out), check_count("drops", drops, 1, MAX_DROPS)
    if not job.scenario.links:
        raise InputError("A data set needs at least one link.")
    if path.exists() and path.stat().st_size and not force:
        raise InputError(f"{out} exists. Use another --out, or --force to replace it.")
    _check_room(path.resolve(), job.scenario, drops)
    gains = random_gains(job.pinned().scenario, drops, job.seed)
    with replacing(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in _facts(job).items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(value), allow_pickle=False)
        write = functools.partial(
            _write_together, archive, drops=drops, folder=path.resolve().parent
        )
        write(_labels(gains, job, progress))
        write(_positions(job.scenario, job.seed, drops))
        write(_drops(gains, progress))
