"""`jaxd2d tune`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_apart, check_writable
from jaxd2d.tuning import DROPS_PER_STEP, STEPS


@flags.with_file_options
def tune(
    given: flags.Given,
    file: flags.GainFile = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=LOW:HIGH]",
            help="A threshold, a slope, a power or the offsets; repeatable.",
            show_default="the thresholds",
        ),
    ] = None,
    min_cellular_rate: Annotated[
        float | None,
        typer.Option(metavar="NUMBER", help="A floor on the mean cellular rate, bit/s/Hz."),
    ] = None,
    allocators: flags.OneAllocator = None,
    gradient: Annotated[str, typer.Option(metavar="NAME", help="perturbed or soft.")] = "perturbed",
    steps: Annotated[
        int | None, typer.Option(metavar="COUNT", help="Steps a descent.", show_default=str(STEPS))
    ] = None,
    drops: Annotated[
        str | None,
        typer.Option(
            "--drops",
            metavar="COUNT",
            help="Drops a step.",
            show_default="{perturbed}, or {soft} if soft; fewer in large cells".format(
                **DROPS_PER_STEP
            ),
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Save, for --tuned.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="PICTURE", help="Plot the trajectory.")
    ] = None,
    seed: flags.Seed = None,
    tuned_before: flags.TunedFile = None,
    force: flags.Force = False,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
) -> None:
    """Tune thresholds, slopes and powers by gradient, and score them on unseen drops."""
    from jaxd2d.cli.gain_file import source_of
    from jaxd2d.readers.gains import Gains
    from jaxd2d.report.figures import check_picture_path, save_figure
    from jaxd2d.report.tables import print_table
    from jaxd2d.report.tuning_report import plot_tuning, tuning_tables
    from jaxd2d.tuning.tune import tune as run_tuning

    check_apart(out, file, plot, flags.links_file(given))
    if out and check_writable(out).exists() and out.stat().st_size and not force:
        raise InputError(f"{out} exists. Use another --out, or --force to replace it.")
    if plot:
        check_picture_path(plot)
    bounds = {
        name: ends or None for name, _, ends in (text.partition("=") for text in parameter or [])
    }
    source, settings = source_of(file, given, tuned_before, seed)
    gains, scenario = (source, None) if isinstance(source, Gains) else (None, source)
    try:
        tuned = run_tuning(
            scenario,
            settings,
            flags.one_allocator(allocators),  # type: ignore[arg-type]  # it refuses a function
            parameters=bounds or None,
            min_cellular_rate=min_cellular_rate,
            gains=gains,
            gradient=gradient,
            device=device,
            threads=threads,
            **flags.without_none(steps=steps, drops_per_step=drops, seed=seed),
        )
    except SystemExit as signal:  # whose note says how far the tuning got
        for note in getattr(signal, "__notes__", ()):
            print(json.dumps({"partial": True, "note": note}) if as_json else note)
        raise
    try:
        if out:
            tuned.save(out)
    finally:  # even if the disk is full
        if as_json:
            print(tuned.to_json())
        else:
            for table in tuning_tables(tuned):
                print_table(table)
    if plot:
        save_figure(plot_tuning(tuned), plot)
