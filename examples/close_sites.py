"""As sites come closer: Algorithm II's lead, what tuning wins back, and what central search adds.

python examples/close_sites.py close-sites.png
"""

import sys
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import jaxd2d

TUNED = ["delta_c_db", "delta_d_db", "eta_c_db", "eta_d_db"]
STYLES = {
    "Central search": ("#000000", "o-"),
    "Search": ("#0072B2", "s--"),
    "Algorithm II, tuned": ("#D55E00", "D-."),
    "Algorithm II": ("#009E73", "^-"),
    "Algorithm I": ("#CC79A7", "v--"),
    "Algorithm II, isolated": ("#999999", "x:"),
}
# Each is one capacity minus another on the same drops, and is drawn in the style of the first.
GAINS = {
    "Central search over search": ("Central search", "Search"),
    "Tuned II over II": ("Algorithm II, tuned", "Algorithm II"),
    "II over I": ("Algorithm II", "Algorithm I"),
    "II over I, isolated": ("Algorithm II, isolated", "Algorithm I, isolated"),
}


def capacities(study: dict[str, Any], **tuning: Any) -> xr.Dataset:
    """Each drop's capacity a cell, at each radius, for every way to allocate."""

    def run(**changes: Any) -> xr.DataArray:
        found = jaxd2d.sweep(**study | changes | {"per_drop": True}).capacity_per_drop
        return found.assign_coords(drop=range(found.sizes["drop"]))

    def tuned_at(radius_m: float) -> xr.DataArray:
        network = study["scenario"].replace(cell_radius_m=radius_m)
        tuned = jaxd2d.tune(network, parameters=TUNED, **tuning)  # on other drops than the study's
        point = {"cell_radius_m": [radius_m]}
        return run(settings=tuned.settings, allocators="hypergraph", vary=point)

    radii = {"cell_radius_m": study["vary"]["cell_radius_m"]}
    both, one_cell = run(), study["scenario"].replace(cells=1)
    per_cell, central = (both.sel(coordination=x, drop=True) for x in ("per-cell", "central"))
    as_many = study["drops"] * study["scenario"].cells
    isolated = run(scenario=one_cell, allocators=["graph", "hypergraph"], vary=radii, drops=as_many)
    tuned = xr.concat([tuned_at(each) for each in radii["cell_radius_m"]], "cell_radius_m")
    curves = {
        "Central search": (central, "search"),
        "Search": (per_cell, "search"),
        "Algorithm II, tuned": (tuned, "hypergraph"),
        "Algorithm II": (per_cell, "hypergraph"),
        "Algorithm I": (per_cell, "graph"),
        "Algorithm II, central": (central, "hypergraph"),
        "Algorithm II, isolated": (isolated, "hypergraph"),
        "Algorithm I, isolated": (isolated, "graph"),
    }
    longest = {"drop": range(as_many)}  # the others are filled up with NaN
    return xr.Dataset(
        {k: x.sel(allocator=name, drop=True).reindex(longest) for k, (x, name) in curves.items()}
    )


def picture(found: xr.Dataset) -> Figure:
    """The capacities and the gains, with their 95% intervals."""
    figure = Figure(figsize=(10.4, 4.2), layout="constrained")
    apart_m = 3**0.5 * found.cell_radius_m
    shown = {name: (found[name], style) for name, style in STYLES.items()}
    gains = {name: (found[a] - found[b], STYLES[a]) for name, (a, b) in GAINS.items()}
    titles = "Capacity a cell (bit/s/Hz)", "Gain a cell (bit/s/Hz)"
    for panel, curves, title in zip(figure.subplots(1, 2), (shown, gains), titles, strict=True):
        for name, (values, (colour, line)) in curves.items():
            mean, error = values.mean("drop"), values.std("drop") / values.count("drop") ** 0.5
            panel.errorbar(apart_m, mean, 1.96 * error, fmt=line, c=colour, ms=4, label=name)
        panel.set(xlabel="Distance between sites (m)", ylabel=title, ylim=(0, None))
        panel.grid(color="0.9")
        panel.legend(fontsize="small", loc="lower right", ncols=2)
    return figure


if __name__ == "__main__":
    result = capacities(jaxd2d.read_study(Path(__file__).with_suffix(".toml")))
    print(result.mean("drop").to_dataframe().T.astype(float).round(1))
    picture(result).savefig(sys.argv[1] if sys.argv[1:] else "close-sites.png", dpi=100)
