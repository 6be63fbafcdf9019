"""`jaxd2d plot`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.options.axes import assignments
from jaxd2d.options.limits import MAX_DROPS, MAX_SEED
from jaxd2d.options.spec import check_count


def _without_file(name: str) -> str:
    return name.rpartition(".py:")[2]


@flags.with_model_options
def plot(
    given: flags.Given,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A sweep's result.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PICTURE", help="A .png, .pdf or .svg.", show_default="named after FILE"
        ),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A statistic, or gap: that to the optimum's bound.",
            show_default="capacity",
        ),
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="NAME", help="The varied option along x.")
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Plot paired differences from this allocator."),
    ] = None,
    cdf: Annotated[bool, typer.Option("--cdf", help="Plot rate distributions.")] = False,
    select: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help="Keep only these; repeatable.")
    ] = None,
    drop: Annotated[
        int | None, typer.Option(metavar="INDEX", help="Draw this drop's cell, in place of a FILE.")
    ] = None,
    edges: Annotated[bool, typer.Option("--edges", help="Show the drop's edges.")] = False,
    hyperedges: Annotated[bool, typer.Option("--hyperedges", help="Show its hyperedges.")] = False,
    allocators: flags.Allocator = None,
    seed: flags.Seed = None,
    tuned: flags.Tuned = None,
) -> None:
    """Plot a sweep's result, or draw one drop."""
    if (file is None) == (drop is None):
        raise InputError("Give either a sweep's FILE, or --drop INDEX for a picture of one drop.")
    if file and (given or edges or hyperedges or seed or tuned):
        raise InputError("Scenario and allocator options go with --drop. For a FILE, use --select.")
    if (cdf or not file) and (metric or x or baseline):
        raise InputError(
            "--metric, --x and --baseline choose a FILE's curves, and not with --cdf or --drop."
        )
    if not file and (cdf or select):
        raise InputError("--cdf and --select need a sweep's FILE.")

    import jax

    from jaxd2d.report import axis_values, cell_map, comparisons, curves
    from jaxd2d.report.figures import check_picture_path, save_figure
    from jaxd2d.run.job import make_job
    from jaxd2d.run.local import ready
    from jaxd2d.sweeps.result_file import load_result

    if file is None:
        out = out or Path(f"drop_{drop}.png")
        check_picture_path(out)
        root = jax.random.key(check_count("--seed", seed or 0, 0, MAX_SEED))
        key = jax.random.fold_in(root, check_count("--drop", drop, 0, MAX_DROPS))
        allocator = flags.one_allocator(allocators)
        model = flags.model_of(given, tuned)
        ready(make_job(*model, allocator, 0))  # for the checks and notices that a run gives
        figure = cell_map.plot_drop(key, *model, allocator, edges=edges, hyperedges=hyperedges)
    else:
        # A result knows a function by its name, so nothing is imported.
        metric, baseline = (each and _without_file(each) for each in (metric, baseline))
        choices = assignments(select or [], "--select", "channels=10,20")
        if allocators:
            choices["allocator"] = ",".join(map(_without_file, allocators))
        result = load_result(file)
        if metric == comparisons.GAP:  # before optimal may be left out
            result = comparisons.with_gap(result)
        result = axis_values.select(result, choices)
        cdf = cdf or not (
            result.drops.ndim or metric or x or baseline
        )  # a single point has no curve
        figure = (
            curves.plot_cdf(result)
            if cdf
            else curves.plot_sweep(result, metric or "capacity", x, baseline)
        )
        detail = (
            "cdf"
            if cdf
            else f"{(metric or 'capacity').removesuffix('_diff')}_diff"
            if baseline
            else metric
        )
        out = out or file.with_name(f"{file.stem}_{detail}.png" if detail else f"{file.stem}.png")
    save_figure(figure, out)
    print(f"The picture is in {out}.")
