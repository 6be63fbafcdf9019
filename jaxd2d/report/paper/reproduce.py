"""Runs the experiments and writes their figures, data and tables."""

from pathlib import Path
from typing import Any

import xarray as xr

from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError
from jaxd2d.report.csv_files import save_as_csv, tidy_csv
from jaxd2d.report.curves import plot_cdf, plot_sweep
from jaxd2d.report.figures import save_figure
from jaxd2d.report.paper import ablation, claims
from jaxd2d.report.paper.experiments import EXPERIMENTS, Experiment
from jaxd2d.sweeps.sweep import sweep
from jaxd2d.system.progress import notify
from jaxd2d.system.storage import cannot_write, check_writable, write_whole

DEFAULT_DROPS = 4000
_DPI = 160
_HEADING = "# The paper's results, run again"


def _draw(experiment: Experiment, result: xr.Dataset, stem: Path) -> None:
    if experiment.cdf_kind:
        figure = plot_cdf(result, experiment.cdf_kind)
        data = result[["rate_cdf"]].sel(kind=experiment.cdf_kind, drop=True)
        save_as_csv(data, ["channels", "allocator", "rate"], stem.with_suffix(".csv"))
    else:
        figure = plot_sweep(result, x=next(iter(experiment.vary)))
        tidy_csv(result, stem.with_suffix(".csv"))
    figure.axes[0].set_title(experiment.title, fontsize="medium")
    save_figure(figure, stem.with_suffix(".png"), _DPI)


def reproduce_paper(out: str | Path, *, drops: int = DEFAULT_DROPS, **sweep_options: Any) -> Path:
    """Writes the paper's seven figures, their data and a report into a folder.

    Further keywords, such as `seed` and `scheduler`, go to `sweep`; like a sweep, it goes on from
    the work that the folder holds. Returns the path of the report.
    """
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from None
    report = check_writable(folder / "README.md")
    is_other = report.exists() and not report.read_bytes().startswith(_HEADING.encode())
    if is_other and not sweep_options.get("force"):
        raise InputError(
            f"{report} is not this report. Use another folder, or --force to replace it."
        )
    steps = iter(range(1, 100))

    def run(name: str, sizes: dict[str, Any], allocators: Any, vary: Any = None) -> xr.Dataset:
        if sweep_options.get("progress", True):
            notify(f"[{next(steps)}/{len(EXPERIMENTS) + len(ablation.SIZES)}] {name}")
        where = folder / f"{name}.nc"
        return sweep(
            Scenario(**sizes), None, allocators, vary=vary, drops=drops, out=where, **sweep_options
        )

    results = {}
    for name, experiment in EXPERIMENTS.items():
        results[name] = run(name, experiment.sizes, experiment.allocators, experiment.vary)
        _draw(experiment, results[name], folder / name)
    ablated = {
        (n, m, k): run(
            f"ablation_{n}_{m}_{k}", {"cellular": n, "pairs": m, "channels": k}, ablation.VARIANTS
        )
        for n, m, k in ablation.SIZES
    }
    first = next(iter(ablated.values()))
    sections = (
        _HEADING,
        f"Written by `jaxd2d paper`: the default model, {int(first.drops):,} drops a point, seed "
        f"{first.seed}. I is the graph algorithm and II the hypergraph one. Capacities and rates "
        "are in bit/s/Hz; ± is one standard error, and bands are 95% intervals.",
        "## Figures",
        "\n".join(f"![{name}]({name}.png)" for name in EXPERIMENTS),
        "## The paper's numbers and ours",
        claims.RULE,
        claims.claims_table(results, ablated[40, 20, 20]),
        "## The order and the hyperedges, apart",
        ablation.ablation_tables(ablated),
    )
    write_whole(report, ("\n\n".join(sections) + "\n").encode())
    return report
