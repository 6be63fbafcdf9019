"""The commands that run sweeps: `sweep`, and `paper`, which runs those of the paper."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.host.storage import check_apart, check_writable
from jaxd2d.options.axes import TIE, assignments, parse_axes
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import plain_values
from jaxd2d.plugins.references import resolved

if TYPE_CHECKING:
    import xarray as xr

_MOST_PRINTED_POINTS = 60


def _varied_options(axes: Iterable[str]) -> set[str]:
    return {name for axis in axes for name in axis.split(TIE)}


def _warn_of_other_settings(
    tuning_options: dict[str, Any], study_settings: Settings, chosen_by_user: set[str]
) -> None:
    """Names each setting that the tuning had and the study lacks, unless the user chose that."""
    tuning_settings = Settings(
        **{name: value for name, value in tuning_options.items() if name in Settings.specs()}
    )
    default, in_study = plain_values(Settings()), plain_values(study_settings)
    for name, value in plain_values(tuning_settings).items():
        if name not in chosen_by_user and value not in (default[name], in_study[name]):
            warn(
                f"the tuning had {name} = {value}, and this study does not. "
                f"To keep it, give {flags.flag_of(name)}."
            )


def _targets(texts: list[str] | None) -> dict[str, str] | None:
    """The values of --target-se by metric."""
    parts = (text.rpartition("=") for text in texts or [])
    return {name or "capacity": number for name, _, number in parts} or None


def _print_sweep(result: "xr.Dataset", metrics_with_targets: Iterable[str]) -> None:
    """Prints a table for each metric of interest, unless there are too many points."""
    from jaxd2d.report.axis_values import where_missing
    from jaxd2d.report.sweep_tables import sweep_table
    from jaxd2d.report.tables import as_plain, print_table, title_of
    from jaxd2d.sweeps.result_file import most_of, record_of

    if result.drops.size <= _MOST_PRINTED_POINTS:
        user_metrics = record_of(result).get("metrics", {})
        for name in dict.fromkeys(["capacity", *user_metrics, *metrics_with_targets]):
            print(as_plain(f"{title_of(result[name].attrs)} ± standard error"))
            print_table(sweep_table(result, name, most_of(result, "slots")))
    if "bound_gap" in result and result.bound_gap.notnull().any():
        print(f"optimal is within {result.bound_gap.max():.2g}% of its bound, at the worst point.")
        if missing := where_missing(result.bound_gap.max("allocator")):
            print(as_plain(f"Left out, with no bound: {missing}."))


@flags.with_model_options
def sweep(
    given: flags.Given,
    study: Annotated[
        Path | None,
        typer.Argument(metavar="[STUDY]", help="A TOML study, or a result to redo or extend."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help="A list, 4,8,12, or START:STOP:STEP; repeatable."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.nc", help="The result.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="A tidy copy.")] = None,
    allocators: flags.ManyAllocators = None,
    metrics: flags.UserMetrics = None,
    drops: flags.DropCount = None,
    target_se: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[METRIC=]NUMBER",
            help="Stop each point at this standard error, of capacity unless named; repeatable.",
        ),
    ] = None,
    per_drop: Annotated[bool, typer.Option("--per-drop", help="Keep each drop's values.")] = False,
    seed: flags.Seed = None,
    tuned: flags.TunedFile = None,
    force: flags.Force = False,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Vary options over a grid. Run it again to go on after an interruption."""
    axes = parse_axes(assignments(vary or [], "--vary", "channels=4,8,12"), resolved)
    varied = _varied_options(axes)
    for name in varied & given.keys():
        raise InputError(f"{name} is both varied and set with {flags.flag_of(name)}. Keep one.")

    from jaxd2d.report.sweep_tables import json_rows, tidy_csv
    from jaxd2d.sweeps.study_file import Flags, is_result, study_under
    from jaxd2d.sweeps.sweep import sweep as run_sweep
    from jaxd2d.tuning.tuning_file import load_tuning

    if out is None and not (study and is_result(study)):
        raise InputError("Say where the result goes, with --out FILE.nc.")
    out = out or study
    assert out is not None
    if out.suffix.lower() == ".csv":
        raise InputError("--out takes the netCDF result. For a table, add --csv with another name.")
    check_apart(csv, out, study, tuned)
    if csv:
        check_writable(csv)
    functions = flags.without_none(
        allocators=flags.loaded(allocators), metrics=flags.loaded(metrics)
    )
    arguments: dict[str, Any]  # for the library's `sweep`
    if study is None:
        scenario, settings = flags.model_of(given, tuned)
        arguments = {"scenario": scenario, "settings": settings, "vary": axes, **functions}
    else:
        tuning = load_tuning(tuned) if tuned else None
        if tuning:  # the study gives the cell, and the tuning only what it tuned
            values = tuning.parameters.items()
            given = {name: value for name, value in values if name not in varied} | given
        arguments = study_under(study, Flags(given, axes, **functions))
        if tuning:
            chosen_by_user = _varied_options(arguments["vary"]) | given.keys()
            _warn_of_other_settings(tuning.options, arguments["settings"], chosen_by_user)
        if is_result(study) and (drops or target_se):
            # The stored rule for stopping is already met, so it would end the sweep at once.
            arguments |= {"drops": None, "target_se": None}
    arguments |= flags.without_none(
        drops=drops, target_se=_targets(target_se), seed=seed, per_drop=per_drop or None
    )
    result = run_sweep(
        **arguments,
        out=out,
        force=force,
        scheduler=scheduler,
        device=device,
        batch_size=batch_size,
        threads=threads,
    )
    if csv:
        tidy_csv(result, csv)
    if as_json:
        print(json.dumps({"out": str(out), "rows": json_rows(result)}))
    else:
        targets = arguments.get("target_se")
        _print_sweep(result, targets if isinstance(targets, dict) else ())
        print(f"The result is in {out}.")


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")],
    drops: flags.DropCount = None,
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Only this reading: default or fitted.", show_default="both"
        ),
    ] = None,
    seed: flags.Seed = None,
    force: flags.Force = False,
    scheduler: flags.Scheduler = None,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
) -> None:
    """Run the paper's experiments: seven figures, their data, and its numbers beside ours."""
    from jaxd2d.report.paper.reproduce import reproduce_paper

    choices = flags.without_none(drops=drops, preset=preset, seed=seed, threads=threads)
    report = reproduce_paper(out, **choices, force=force, scheduler=scheduler, device=device)
    print(f"The report is in {report}.")
