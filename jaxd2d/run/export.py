"""Writes random drops with an allocator's decisions as labels. docs/learning.md has the format."""

import contextlib
import json
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxd2d.allocators.table import Choice
from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.storage import check_writable, remove_drafts, replacing
from jaxd2d.kernels.devices import keeping_to_device
from jaxd2d.options.groups import as_dict
from jaxd2d.options.limits import MAX_DROPS, MAX_EXPORTED_EPISODE_BYTES
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.plugins.names import as_stored
from jaxd2d.radio.fading import shapes_of
from jaxd2d.radio.network import noise_mw
from jaxd2d.radio.shape import link_cells
from jaxd2d.readers.load.data_sets import DATA_SET, DATA_SET_VERSION
from jaxd2d.run.job import DEFAULT_DROPS, Job, make_job
from jaxd2d.run.link_rows import rows_of
from jaxd2d.run.remarks import ready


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


def _arrays(job: Job, drops: int, progress: bool) -> Iterator[dict[str, Any]]:
    """The largest comes first, so that it need not wait on disk."""
    for gains, positions, full_mw, allocated in rows_of(job, drops, progress, with_drops=True):
        share = allocated.channel >= 0 if allocated.power_share is None else allocated.power_share
        reals = {"gains": gains.true, "known_gains": gains.known, "power_share": share}
        reals |= {"uplink_gains": gains.uplink, "full_power_mw": full_mw} | positions._asdict()
        labels = {
            "channel": allocated.channel,
            "rate": allocated.rate,
            "upper_bound": allocated.upper_bound,
        }
        yield {k: np.asarray(v, np.float32) for k, v in reals.items() if v is not None} | labels


def _facts(job: Job) -> dict[str, Any]:
    scenario, (allocator,) = job.scenario, job.allocators.values()
    is_cellular = np.arange(scenario.links) < scenario.all_cellular
    sent_dbm = np.where(is_cellular, scenario.cellular_power_dbm, scenario.d2d_power_dbm)
    configuration = {
        "options": as_dict(scenario, job.settings),
        "allocator": allocator.function if allocator.is_plugin else allocator.name,
        "revision": allocator.revision,
        "seed": job.seed,
        "versions": job.versions(),
    }
    return {
        "format": DATA_SET,
        "format_version": DATA_SET_VERSION,
        "configuration": json.dumps(configuration, default=as_stored),
        "is_cellular": is_cellular,
        "cell": link_cells(scenario),
        "noise_mw": noise_mw(scenario, scenario.channels),
    } | ({} if scenario.is_open_loop else {"full_power_mw": 10 ** (sent_dbm / 10)})


def _check_room(path: Path, job: Job, drops: int) -> None:
    scenario = job.scenario
    whole = job.gain_bytes + 4 * (7 + scenario.is_open_loop) * scenario.links
    waiting = whole - 4 * math.prod(shapes_of(scenario).true)  # and so on disk twice
    if scenario.slots > (most_slots := max(MAX_EXPORTED_EPISODE_BYTES // whole, 1)):
        raise InputError(
            f"An episode is exported whole, so at this size slots may be up to "
            f"{most_slots:,}, not {scenario.slots:,}."
        )
    needed, free = drops * scenario.slots * (whole + waiting), shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path} would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free."
        )


@keeping_to_device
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
    """Writes a data set for learning: random drops, with an allocator's decisions as labels.

    The drops are those that `simulate` runs with the same scenario and seed. The file is an
    uncompressed .npz, which `numpy.load`, `read_gains` and the command line all read. Memory does
    not grow with the number of drops. The main arrays are below; docs/learning.md lists them all.

    - `gains`, `[drop, rx, tx]` or `[drop, channel, rx, tx]`: linear power gains;
    - `channel`, `[drop, link]`: from 0 to K - 1, or -1 for a link that gets none;
    - `power_share`, `[drop, link]`: transmit power as a fraction of full power;
    - `rate`, `[drop, link]`: in bit/s/Hz;
    - `tx_m` and `rx_m`, `[drop, link, 2]`: positions in metres.

    With `slots` over 1, each of these has an axis of slots after that of the drops.

    Args:
        out: The file to write.
        scenario: The cell. By default, `Scenario()`.
        settings: The allocator's options. By default, `Settings()`.
        allocator: The name of a built-in allocator, or your function `(key, drop, settings)`.
        drops: How many drops to write.
        seed: Fixes all the random numbers.
        force: Whether to replace a file that exists.
        device: "auto", "cpu", "gpu" or "tpu", as for `simulate`.
        batch_size: The most drops in one call of the compiled program, as for `simulate`.
        threads: The most cores or accelerators to use.
        progress: Whether to show progress on standard error.

    Raises:
        InputError: If the file exists and `force` is not set, or the disk has no room for it.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxd2d.export_drops(f"{folder}/train.npz", cell, drops=20)
        ...     with np.load(f"{folder}/train.npz") as data:
        ...         print(data["gains"].shape, data["channel"].shape)
        (20, 12, 12) (20, 12)
    """
    machine: dict[str, Any] = {"device": device, "batch_size": batch_size, "threads": threads}
    job = make_job(scenario, settings, [allocator], seed, **machine)
    path, drops = check_writable(out), check_count("drops", drops, 1, MAX_DROPS)
    if not job.scenario.links:
        raise InputError("A data set needs at least one link.")
    if path.exists() and path.stat().st_size and not force:
        raise InputError(f"{out} exists. Use another output, or {FORCE} to replace it.")
    remove_drafts(path)  # or they would count against the room
    _check_room(path.resolve(), job, drops)
    job = ready(job, {"csi"})  # which sets known_gains
    with replacing(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in _facts(job).items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(value), allow_pickle=False)
        _write_together(archive, _arrays(job, drops, progress), drops, path.resolve().parent)
