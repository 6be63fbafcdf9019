"""Runs the experiments and writes their figures, data and tables."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from jaxd2d.allocators.table import Choices
from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.notices import log
from jaxd2d.host.storage import cannot_write, check_writable, write_whole
from jaxd2d.options.limits import MAX_DROPS
from jaxd2d.options.scenario import PRESETS, Scenario, preset_options
from jaxd2d.options.spec import check_count
from jaxd2d.report.curves import plot_cdf, plot_sweep
from jaxd2d.report.figures import save_figure
from jaxd2d.report.paper import claims, experiments
from jaxd2d.report.paper.experiments import BEST_FOUND, EXPERIMENTS, Experiment
from jaxd2d.report.sweep_tables import save_as_csv, tidy_csv
from jaxd2d.report.tables import markdown_table, with_error
from jaxd2d.sweeps.sweep import sweep

DEFAULT_DROPS = 4000
_DPI = 160
_HEADING = "# The paper's results, run again"
_FITTED = (
    "**The fitted reading was chosen to match these very numbers, out of 9,072 readings that were "
    "tried.** Its agreement is a fit, and no evidence of what the authors ran. It keeps the "
    "algorithms, and sets "
)


def _save_figure_and_data(
    experiment: Experiment, result: xr.Dataset, few: xr.Dataset | None, stem: Path, preset: str
) -> None:
    if experiment.cdf_kind:
        figure = plot_cdf(result, experiment.cdf_kind)
        data = result[["rate_cdf"]].sel(kind=experiment.cdf_kind, drop=True)
        save_as_csv(data, ["channels", "allocator", "rate"], stem.with_suffix(".csv"))
    else:
        curves = result if few is None else experiments.with_optimum(result, few)
        figure = plot_sweep(curves, x=next(iter(experiment.vary)))
        tidy_csv(result, stem.with_suffix(".csv"))
    if few is not None:
        tidy_csv(few, stem.with_name(f"{stem.name}_optimum.csv"))
    reading = "" if preset == "default" else f"; {preset} reading"
    figure.axes[0].set_title(experiment.title + reading, fontsize="medium")
    save_figure(figure, stem.with_suffix(".png"), _DPI)


def _prefix(preset: str) -> str:
    return "" if preset == "default" else f"{preset}_"


def _ablated_sizes(preset: str) -> tuple[tuple[int, int, int], ...]:
    """The paper's numbers on Q need one size, and the ablation's tables the others."""
    return experiments.ABLATION_SIZES if preset == "default" else ((40, 20, 20),)


def _run_reading(
    folder: Path, preset: str, drops: int, options: dict[str, Any]
) -> dict[str, xr.Dataset]:
    """Runs every sweep under one preset, saves the figures, and returns the results by name."""
    results = {}

    def run(
        name: str,
        sizes: dict[str, int],
        allocators: Choices,
        vary: Mapping[str, object] | None,
        drops: int,
    ) -> xr.Dataset:
        if options.get("progress", True):
            log.info(f"{preset}: {name}")
        cell, out = Scenario.preset(preset, **sizes), folder / f"{_prefix(preset)}{name}.nc"
        results[name] = sweep(cell, None, allocators, vary=vary, drops=drops, out=out, **options)
        return results[name]

    for name, experiment in EXPERIMENTS.items():
        sizes, vary, few = experiment.sizes, experiment.vary, None
        result = run(name, sizes, experiment.allocators, vary, drops)
        if BEST_FOUND in experiment.allocators:
            few_drops = experiments.optimum_drops(drops)
            few = run(f"{name}_optimum", sizes, experiments.OPTIMUM_ALLOCATORS, vary, few_drops)
        _save_figure_and_data(experiment, result, few, folder / f"{_prefix(preset)}{name}", preset)
    for n, m, k in _ablated_sizes(preset):
        sizes = {"cellular": n, "pairs": m, "channels": k}
        run(f"ablation_{n}_{m}_{k}", sizes, experiments.ABLATION_VARIANTS, None, drops)
    return results


def _ablation_table(size: tuple[int, int, int], result: xr.Dataset) -> str:
    header = "Capacity", "Minus Algorithm I, paired", "Served links under η, %", "Unserved links"
    rows = []
    for label in experiments.ABLATION_VARIANTS:
        variant = result.sel(allocator=label).isel(baseline=0)
        under_eta = 100 * variant.share_under_eta.item(), 100 * variant.share_under_eta_se.item()
        rows.append(
            [
                label,
                with_error(variant.capacity.item(), variant.capacity_se.item()),
                with_error(variant.capacity_diff.item(), variant.capacity_diff_se.item()),
                with_error(*under_eta),
                f"{variant.cellular_outage.item() + variant.d2d_outage.item():.1f}",
            ]
        )
    return markdown_table([f"N, M, K = {', '.join(map(str, size))}", *header], rows)


def _worst_bound_gap(results: dict[str, xr.Dataset]) -> float:
    """The optimum's largest mean gap to its proven bound at any point, in percent."""
    optima = (result for name, result in results.items() if name.endswith("_optimum"))
    return max(float(result.bound_gap.max()) for result in optima)


def _sections(by_preset: dict[str, dict[str, xr.Dataset]]) -> Iterator[str]:
    first_preset, first = next(iter(by_preset.items()))
    any_result = first["cdf_d2d"]
    drops, seed = int(any_result.drops.min()), any_result.seed
    yield _HEADING
    yield (
        f"Written by `jaxd2d paper`: {drops:,} drops a point, seed {seed}. I "
        "is the graph algorithm and II the hypergraph one. Capacities and rates are in bit/s/Hz; ± "
        "is one standard error, and bands are 95% intervals."
    )
    if "fitted" in by_preset:
        fitted = (f"`{name}` = {value}" for name, value in preset_options("fitted").items())
        yield f"{_FITTED}{', '.join(fitted)}."
    yield "## Figures"
    gaps = (
        f"{_worst_bound_gap(results):.2g}% under the {preset} reading"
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
    for n, m, k in _ablated_sizes(first_preset):
        yield _ablation_table((n, m, k), first[f"ablation_{n}_{m}_{k}"])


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
    preset_options(presets[0])  # refuses an unknown name before the folder is made
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    report = check_writable(folder / "README.md")
    is_other_file = report.exists() and not report.read_bytes().startswith(_HEADING.encode())
    if is_other_file and not sweep_options.get("force"):
        raise InputError(
            f"{report} is not this report. Use another folder, or {FORCE} to replace it."
        )
    by_preset = {name: _run_reading(folder, name, drops, sweep_options) for name in presets}
    write_whole(report, ("\n\n".join(_sections(by_preset)) + "\n").encode())
    return report
