"""`jaxd2d plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxd2d.cli import flags
from jaxd2d.errors import InputError
from jaxd2d.options.axes import assignments
from jaxd2d.options.limits import MAX_DROPS, MAX_SEED
from jaxd2d.options.spec import check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _without_file(name: str) -> str:
    """NAME for FILE.py:NAME. A result knows a function by its name, so nothing is imported."""
    return name.rpartition(".py:")[2]


def _drop_figure(
    index: int | None,
    seed: str | None,
    allocators: list[str] | None,
    given: flags.Given,
    tuned: Path | None,
    edges: bool,
    hyperedges: bool,
) -> "Figure":
    """The map of the drop that a run with this seed has at this index."""
    import jax

    from jaxd2d.report.cell_map import plot_drop
    from jaxd2d.run.job import make_job
    from jaxd2d.run.remarks import ready

    root = jax.random.key(check_count("--seed", seed or 0, 0, MAX_SEED))
    key = jax.random.fold_in(root, check_count("--drop", index, 0, MAX_DROPS))
    allocator = flags.one_allocator(allocators)
    model = flags.model_of(given, tuned)
    ready(make_job(*model, allocator, 0))  # for the checks and notices that a run gives
    return plot_drop(key, *model, allocator, edges=edges, hyperedges=hyperedges)


def _sweep_figure(
    file: Path,
    choices: dict[str, str],
    cdf: bool,
    metric: str | None,
    x: str | None,
    baseline: str | None,
) -> tuple["Figure", str | None]:
    """A picture of a stored result, and a word for what it shows, unless that is the default."""
    from jaxd2d.report import axis_values, curves
    from jaxd2d.sweeps.result_file import load_result

    result = load_result(file)
    if metric == curves.GAP:  # now, since the selection may leave optimal out
        result = curves.with_gap(result)
    result = axis_values.select(result, choices)
    is_single_point = result.drops.ndim == 0
    if cdf or (is_single_point and not (metric or x or baseline)):
        return curves.plot_cdf(result), "cdf"
    figure = curves.plot_sweep(result, metric or "capacity", x, baseline)
    if baseline:
        return figure, f"{(metric or 'capacity').removesuffix('_diff')}_diff"
    return figure, metric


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
    allocators: flags.OneAllocator = None,
    seed: flags.Seed = None,
    tuned: flags.TunedFile = None,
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

    from jaxd2d.report.figures import check_picture_path, save_figure

    if file is None:
        out = out or Path(f"drop_{drop}.png")
        check_picture_path(out)
        figure = _drop_figure(drop, seed, allocators, given, tuned, edges, hyperedges)
    else:
        choices = assignments(select or [], "--select", "channels=10,20")
        if allocators:
            choices["allocator"] = ",".join(map(_without_file, allocators))
        metric, baseline = (name and _without_file(name) for name in (metric, baseline))
        figure, subject = _sweep_figure(file, choices, cdf, metric, x, baseline)
        out = out or file.with_name(f"{file.stem}_{subject}.png" if subject else f"{file.stem}.png")
    save_figure(figure, out)
    print(f"The picture is in {out}.")
