"""`jaxd2d allocate`."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.host.storage import check_apart, replacing


@flags.with_file_options
def allocate(
    given: flags.Given,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Gains or positions: text, .npy, .mat and more.")
    ],
    allocators: flags.Allocator = None,
    out: flags.TableOut = None,
    seed: flags.Seed = None,
    tuned: flags.Tuned = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Allocate channels on your own gains. The first N links are the cellular UEs."""
    allocator, kind = flags.one_allocator(allocators), flags.table_kind(out)
    check_apart(out, file, tuned, flags.links_file(given))

    from jaxd2d.cli.gain_file import open_file
    from jaxd2d.report.allocations import WRITERS
    from jaxd2d.run.allocate_gains import allocate_spans, job_on

    gains, settings = open_file(file, given, tuned, seed)
    machine = {"device": device, "batch_size": batch_size, "threads": threads}
    job = job_on(gains, settings, allocator, seed or 0, **machine)
    # On a terminal the table is its own sign of progress.
    batches = allocate_spans(job, len(gains), progress=bool(out) or not sys.stdout.isatty())
    if out and as_json:  # the slow optimum is found once; the rest again, in fixed memory
        again = allocate_spans(job, len(gains))
        batches, again = itertools.tee(batches) if job.needs_host else (batches, again)
    if out:
        with replacing(out, "w") as stream:
            WRITERS[kind](batches, gains, stream)
    if as_json or not out:
        WRITERS["json" if as_json else "table"](again if out else batches, gains, sys.stdout)
    else:
        print(f"The allocation is in {out}.")
