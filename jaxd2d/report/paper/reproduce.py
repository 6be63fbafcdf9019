"""Runs the experiments and writes their figures, data and tables."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.notices import log
from jaxd2d.host.storage import cannot_write, check_writable, write_whole
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.scenario import PRESETS, Scenario, preset_options
from jaxd2d.options.spec import check_count
from jaxd2d.report.csv_files import save_as_csv, tidy_csv
from jaxd2d.report.curves import plot_cdf, plot_sweep
from jaxd2d.report.figures import save_figure
from jaxd2d.report.paper import ablation, claims, optimum
from jaxd2d.report.paper.experiments import BEST_FOUND, EXPERIMENTS, Experiment
from jaxd2d.report.summary import markdown_table
from jaxd2d.sweeps.sweep import sweep

DEFAULT_DROPS = 4000
_DPI = 160
_HEADING = "# The paper's results, run again"
_FITTED = (
    "**The fitted reading was chosen to match these very numbers, out of 9,072 readings that were "
    "tried.** Its agreement is a fit, and no evidence of what the authors ran. It keeps the "
    "algorithms, and sets "
)


def _draw(
    experiment: Experiment, result: xr.Dataset, few: xr.Dataset | None, stem: Path, preset: str
) -> None:
    if experiment.cdf_kind:
        figure = plot_cdf(result, experiment.cdf_kind)
        data = result[["rate_cdf"]].sel(kind=experiment.cdf_kind, drop=True)
        save_as_csv(data, ["channels", "allocator", "rate"], stem.with_suffix(".csv"))
    else:
        curves = result if few is None else optimum.with_optimum(result, few)
        figure = plot_sweep(curves, x=next(iter(experiment.vary)))
        tidy_csv(result, stem.with_suffix(".csv"))
    if few is not None:
        tidy_csv(few, stem.with_name(f"{stem.name}_optimum.csv"))
    reading = "" if preset == "default" else f"; {preset} reading"
    figure.axes[0].set_title(experiment.title + reading, fontsize="medium")
    save_figure(figure, stem.with_suffix(".png"), _DPI)


def _prefix(preset: str) -> str:
    return "" if preset == "default" else f"{preset}_"


def _ablated_sizes(preset: str) -> Iterable[tuple[int, int, int]]:
    """The paper's numbers on Q need one size, and the ablation's tables the others."""
    return ablation.SIZES if preset == "default" else [(40, 20, 20)]


def _run_reading(folder: Path, preset: str, drops: int, options: Any) -> dict[str, xr.Dataset]:
    results = {}

    def run(name: str, sizes: Any, allocators: Any, vary: Any, drops: int) -> xr.Dataset:
        if options.get("progress", True):
            log.info(f"{preset}: {name}")
        cell, out = Scenario.preset(preset, **sizes), folder / f"{_prefix(preset)}{name}.nc"
        results[name] = sweep(cell, None, allocators, vary=vary, drops=drops, out=out, **options)
        return results[name]

    for name, experiment in EXPERIMENTS.items():
        sizes, vary, few = experiment.sizes, experiment.vary, None
        result = run(name, sizes, experiment.allocators, vary, drops)
        if BEST_FOUND in experiment.allocators:
            few = run(f"{name}_optimum", sizes, optimum.ALLOCATORS, vary, optimum.drops_for(drops))
        _draw(experiment, result, few, folder / f"{_prefix(preset)}{name}", preset)
    for n, m, k in _ablated_sizes(preset):
        sizes = {"cellular": n, "pairs": m, "channels": k}
        run(f"ablation_{n}_{m}_{k}", sizes, ablation.VARIANTS, None, drops)
    return results


def _sections(by_preset: dict[str, dict[str, xr.Dataset]]) -> Iterator[str]:
    first_preset, first = next(iter(by_preset.items()))
    some = first["cdf_d2d"]
    yield _HEADING
    yield (
        f"Written by `jaxd2d paper`: {int(some.drops.min()):,} drops a point, seed {some.seed}. I "
        "is the graph algorithm and II the hypergraph one. Capacities and rates are in bit/s/Hz; ± "
        "is one standard error, and bands are 95% intervals."
    )
    if "fitted" in by_preset:
        yield _FITTED + ", ".join(f"`{k}` = {v}" for k, v in preset_options("fitted").items()) + "."
    yield "## Figures"
    gaps = (
        f"{max(optimum.worst_gap(r) for name, r in results.items() if 'optimum' in name):.2g}% "
        f"under the {preset} reading"
        for preset, results in by_preset.items()
    )
    yield (
        "The optimal curve is the mean of `search`, plus the paired lead of `optimal` over it on "
        f"{int(first['capacity_vs_pairs_optimum'].drops.min())} drops a point. At the worst point, "
        f"the mean gap to the proven upper bound is {' and '.join(gaps)}."
    )
    yield markdown_table(
        [preset.capitalize() for preset in by_preset],
        (
            [f"![{name}]({_prefix(preset)}{name}.png)" for preset in by_preset]
            for name in EXPERIMENTS
        ),
    )
    yield from ("## The paper's numbers and ours", claims.RULE, claims.claims_table(by_preset))
    yield f"## The order and the hyperedges, apart\n\nUnder the {first_preset} reading."
    yield ablation.ablation_tables(
        {(n, m, k): first[f"ablation_{n}_{m}_{k}"] for n, m, k in _ablated_sizes(first_preset)}
    )


def reproduce_paper(
    out: str | Path, *, drops: int = DEFAULT_DROPS, preset: str | None = None, **sweep_options: Any
) -> Path:
    """Runs the paper's experiments, and writes its seven figures, their data and a report.

    The report sets each number that the paper quotes beside ours; docs/paper.md discusses the
    differences. The run takes minutes. Like a sweep, it goes on from the work that the folder
    already holds.

    Args:
        out: The folder to write into. It is made if it does not exist.
        drops: Drops at each point of a curve. The optimum gets far fewer.
        preset: "default" or "fitted", to run that radio model alone. By default both are run, and
            stand side by side in the report.
        **sweep_options: Further keywords for `sweep`, such as `seed`, `scheduler` and `force`.

    Returns:
        The path of the report, which is README.md in that folder.

    Raises:
        InputError: If the folder cannot be written. Also, unless `force` is set, if it holds some
            other README.md or the work of another configuration.

    Example:
        >>> import jaxd2d
        >>> jaxd2d.reproduce_paper("paper", preset="default").name  # doctest: +SKIP
        'README.md'

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. arXiv:1604.03246.
    """
    folder, drops = Path(out), check_count("drops", drops, 1, MAX_DROPS)
    presets = list(PRESETS) if preset is None else [preset]
    preset_options(presets[0])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    report = check_writable(folder / "README.md")
    is_other = report.exists() and not report.read_bytes().startswith(_HEADING.encode())
    if is_other and not sweep_options.get("force"):
        raise InputError(
            f"{report} is not this report. Use another folder, or {FORCE} to replace it."
        )
    by_preset = {each: _run_reading(folder, each, drops, sweep_options) for each in presets}
    write_whole(report, ("\n\n".join(_sections(by_preset)) + "\n").encode())
    return report
