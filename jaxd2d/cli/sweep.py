"""`jaxd2d sweep`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_apart, check_writable
from jaxd2d.options.axes import TIE, assignments, parse_axes
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import plain_values
from jaxd2d.plugins.references import resolved

_MOST_PRINTED_POINTS = 60


def _warn_of_other_settings(
    tuned_under: dict[str, Any], asked: dict[str, Any], given: flags.Given
) -> None:
    """Says which settings the values were tuned for, and the study leaves behind."""
    from jaxd2d.host.notices import warn

    varied = {name for axis in asked["vary"] for name in axis.split(TIE)}
    chosen = Settings(**{k: v for k, v in tuned_under.items() if k in Settings.specs()})
    default, used = plain_values(Settings()), plain_values(asked["settings"])
    for name, value in plain_values(chosen).items():
        if name not in {*varied, *given} and value not in (default[name], used[name]):
            warn(
                f"the tuning had {name} = {value}, and this study does not. "
                f"To keep it, give {flags.flag_of(name)}."
            )


def _targets(texts: list[str] | None) -> dict[str, str] | None:
    parts = (text.rpartition("=") for text in texts or [])
    return {name or "capacity": number for name, _, number in parts} or None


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
    allocators: flags.Allocators = None,
    metrics: flags.Metrics = None,
    drops: flags.Drops = None,
    target_se: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[METRIC=]NUMBER",
            help="Stop each point at this standard error, of capacity unless named; repeatable.",
        ),
    ] = None,
    per_drop: Annotated[bool, typer.Option("--per-drop", help="Keep each drop's values.")] = False,
    seed: flags.Seed = None,
    tuned: flags.Tuned = None,
    force: flags.Force = False,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
    device: flags.Device = "auto",
    threads: flags.Threads = None,
    batch_size: flags.BatchSize = None,
) -> None:
    """Vary options over a grid. Run it again to go on after an interruption."""
    axes = parse_axes(assignments(vary or [], "--vary", "channels=4,8,12"), resolved)
    varied = {name for axis in axes for name in axis.split(TIE)}
    for name in varied & given.keys():
        raise InputError(f"{name} is both varied and set with {flags.flag_of(name)}. Keep one.")

    from jaxd2d.report.axis_values import where_missing
    from jaxd2d.report.csv_files import point_statistics, tidy_csv
    from jaxd2d.report.summary import sweep_table, title_of
    from jaxd2d.report.tables import as_plain, print_table
    from jaxd2d.sweeps.result_file import most_of, record_of
    from jaxd2d.sweeps.study_file import Flags, is_result, study_under
    from jaxd2d.sweeps.sweep import sweep as run_sweep
    from jaxd2d.tuning.result_file import load_tuning

    if out is None and not (study and is_result(study)):
        raise InputError("Say where the result goes, with --out FILE.nc.")
    out = out or study
    assert out is not None
    if out.suffix.lower() == ".csv":
        raise InputError("--out takes the netCDF result. For a table, add --csv with another name.")
    check_apart(csv, out, study, tuned)
    if csv:
        check_writable(csv)
    own = flags.typed(allocators=flags.loaded(allocators), metrics=flags.loaded(metrics))
    asked: dict[str, Any]
    if study is None:
        scenario, settings = flags.model_of(given, tuned)
        asked = {"scenario": scenario, "settings": settings, "vary": axes, **own}
    else:
        tuning = load_tuning(tuned) if tuned else None
        if tuning:  # the study gives the cell, and the tuning only what it tuned
            given = {k: v for k, v in tuning.parameters.items() if k not in varied} | given
        asked = study_under(study, Flags(given, axes, **own))
        if tuning:
            _warn_of_other_settings(tuning.options, asked, given)
        if is_result(study) and (drops or target_se):
            asked |= {"drops": None, "target_se": None}  # the old rule would stop the new at once
    asked |= flags.typed(
        drops=drops, target_se=_targets(target_se), seed=seed, per_drop=per_drop or None
    )
    result = run_sweep(
        **asked,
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
        table = point_statistics(result).to_dataframe().reset_index().astype(object)
        print(
            json.dumps(
                {"out": str(out), "rows": table.where(table.notna(), None).to_dict("records")}
            )
        )
        return
    if result.drops.size <= _MOST_PRINTED_POINTS:
        own = record_of(result).get("metrics", {})
        aimed_at = asked["target_se"] if isinstance(asked.get("target_se"), dict) else {}
        for name in dict.fromkeys(["capacity", *own, *aimed_at]):
            print(as_plain(f"{title_of(result[name].attrs)} ± standard error"))
            print_table(sweep_table(result, name, most_of(result, "slots")))
    if "bound_gap" in result and result.bound_gap.notnull().any():
        print(f"optimal is within {result.bound_gap.max():.2g}% of its bound, at the worst point.")
        if missing := where_missing(result.bound_gap.max("allocator")):
            print(as_plain(f"Left out, with no bound: {missing}."))
    print(f"The result is in {out}.")
