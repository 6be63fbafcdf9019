"""The commands that work on the drops of one scenario or file: `run`, `allocate` and `export`."""

import itertools
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_apart, replacing, write_whole
from jaxd2d.options.scenario import Scenario


@flags.with_file_options
def run(
    given: flags.Given,
    file: flags.GainFile = None,
    allocators: flags.ManyAllocators = None,
    metrics: flags.UserMetrics = None,
    drops: flags.DropCount = None,
    seed: flags.Seed = None,
    out: flags.TableOut = None,
    tuned: flags.TunedFile = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Compare allocators over random drops, or over all the drops of a FILE."""
    out_format = flags.table_format(out)
    check_apart(out, file, tuned, flags.links_file(given))

    from jaxd2d.cli.gain_file import source_of
    from jaxd2d.report.summary import print_run, run_json
    from jaxd2d.run.job import DEFAULT_ALLOCATORS
    from jaxd2d.run.simulate import as_dataset, make_point, run_point

    source, settings = source_of(file, given, tuned, seed)
    scenario = source if isinstance(source, Scenario) else source.scenario
    point = make_point(
        source,
        settings,
        flags.loaded(allocators) or DEFAULT_ALLOCATORS,
        drops or None,
        seed or 0,
        metrics=flags.loaded(metrics),
        device=device,
        batch_size=batch_size,
        threads=threads,
    )

    def show() -> None:
        if as_json:
            print(run_json(point, scenario, settings))
        else:
            print_run(point, scenario)

    try:
        run_point(point, progress=True)
    except SystemExit:  # a signal stopped the run
        if point.done:
            show()
        raise
    try:
        if out and out_format == "csv":
            from jaxd2d.report.sweep_tables import tidy_csv

            tidy_csv(as_dataset(point), out)
        elif out:
            write_whole(out, run_json(point, scenario, settings).encode())
    finally:  # even if the disk is full
        show()


@flags.with_file_options
def allocate(
    given: flags.Given,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Gains or positions: text, .npy, .mat and more.")
    ],
    allocators: flags.OneAllocator = None,
    out: flags.TableOut = None,
    seed: flags.Seed = None,
    tuned: flags.TunedFile = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Allocate channels on your own gains. The first N links are the cellular UEs."""
    allocator, out_format = flags.one_allocator(allocators), flags.table_format(out)
    check_apart(out, file, tuned, flags.links_file(given))

    from jaxd2d.cli.gain_file import open_file
    from jaxd2d.report.link_tables import WRITERS
    from jaxd2d.run.allocate_gains import job_on
    from jaxd2d.run.link_rows import rows_of

    gains, settings = open_file(file, given, tuned, seed)
    machine = {"device": device, "batch_size": batch_size, "threads": threads}
    job = job_on(gains, settings, allocator, seed or 0, **machine)
    # On a terminal the table is its own sign of progress.
    batches = rows_of(job, len(gains), progress=bool(out) or not sys.stdout.isatty())
    if not out:
        WRITERS["json" if as_json else "table"](batches, gains, sys.stdout)
        return
    batches_to_print = None
    if as_json and job.needs_host:  # the optimum is slow, so it is found once and kept
        batches, batches_to_print = itertools.tee(batches)
    elif as_json:  # the others run a second time, so that memory stays fixed
        batches_to_print = rows_of(job, len(gains), progress=False)
    with replacing(out, "w") as stream:
        WRITERS[out_format](batches, gains, stream)
    if batches_to_print is None:
        print(f"The allocation is in {out}.")
    else:
        WRITERS["json"](batches_to_print, gains, sys.stdout)


@flags.with_model_options
def export(
    given: flags.Given,
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="The data set.")],
    allocators: flags.OneAllocator = None,
    drops: flags.DropCount = None,
    seed: flags.Seed = None,
    tuned: flags.TunedFile = None,
    force: flags.Force = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Write random drops as a data set, with an allocator's channels and powers as labels."""
    if out.suffix.lower() != ".npz":
        raise InputError(f"A data set is an archive of NumPy's. End {out} in .npz.")
    check_apart(out, tuned)
    model, allocator = flags.model_of(given, tuned), flags.one_allocator(allocators)

    from jaxd2d.run.export import export_drops

    choices = flags.without_none(drops=drops, seed=seed, threads=threads, batch_size=batch_size)
    export_drops(out, *model, allocator, force=force, device=device, **choices)
    print(f"The data set is in {out}.")
