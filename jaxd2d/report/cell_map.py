"""A picture of one drop."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import MaxNLocator

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.table import Choice, by_label
from jaxd2d.hypergraph.listing import build_hypergraph
from jaxd2d.kernels.devices import explaining_failures
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.radio.faults import Fault, breaks_constraints, fault_error
from jaxd2d.radio.hexagons import CORNERS, sites
from jaxd2d.radio.network import Network
from jaxd2d.radio.shape import link_cells
from jaxd2d.report.figures import as_text, new_figure
from jaxd2d.sim.built_in_metrics import RATE_UNIT
from jaxd2d.sim.one_drop import allocate, draw_drop, draw_positions, rates

_MOST_NUMBERED_LINKS, _MOST_NUMBERED_IN_NETWORK = 150, 250


def _marker(shape: str, label: str, face: str = "0.7") -> Line2D:
    return Line2D([], [], marker=shape, ls="", mfc=face, mec="black", label=label)


def _draw_links(
    panel: Axes, scenario: Scenario, tx_m: np.ndarray, rx_m: np.ndarray, allocation: Allocation
) -> None:
    channel, is_served = np.asarray(allocation.channel), np.asarray(allocation.is_sending)
    is_pair = np.arange(len(channel)) >= scenario.all_cellular
    area = 1 if scenario.cells == 1 else float(np.clip(170 / max(len(channel), 1), 0.3, 1))
    palette = ListedColormap(
        colormaps["turbo"]((np.arange(scenario.channels) + 0.5) / scenario.channels)
    )
    colour = palette(channel)
    colour[~is_served] = 1, 1, 1, 1
    # Pairs that share a transmitter, as in a downlink, are marked at their receivers.
    is_shared = is_pair & ((tx_m[:, None] == tx_m[None]).all(axis=-1).sum(axis=1) > 1)
    marked_m = np.where(is_shared[:, None], rx_m, tx_m)
    x_m, y_m = marked_m.T
    panel.scatter(
        tx_m[is_shared, 0], tx_m[is_shared, 1], s=60 * area, c="0.5", marker="^", zorder=4
    )
    paths = np.stack([tx_m, rx_m], axis=1)[is_pair]
    panel.add_collection(LineCollection(list(paths), colors="black", linewidths=1, zorder=3))
    panel.scatter(
        rx_m[is_pair, 0],
        rx_m[is_pair, 1],
        s=8 * area,
        c=colour[is_pair],
        edgecolors="black",
        lw=0.5,
        zorder=5,
    )
    for members, shape in (~is_pair, "s"), (is_pair, "o"):
        panel.scatter(
            x_m[members],
            y_m[members],
            s=45 * area,
            c=colour[members],
            marker=shape,
            edgecolors="black",
            lw=0.6,
            zorder=4,
        )
    panel.scatter(
        x_m[~is_served],
        y_m[~is_served],
        s=70 * area,
        c="black",
        marker="x",
        lw=1.1 * area**0.5,
        zorder=6,
    )
    most_numbered = _MOST_NUMBERED_LINKS if scenario.cells == 1 else _MOST_NUMBERED_IN_NETWORK
    if len(channel) > most_numbered:
        scale = ScalarMappable(Normalize(-0.5, scenario.channels - 0.5), palette)
        ticks = MaxNLocator(integer=True, min_n_ticks=1)
        panel.figure.colorbar(scale, ax=panel, label="Channel", shrink=0.6, ticks=ticks)
    else:  # the numbers carry the channels in greyscale
        for link in np.flatnonzero(is_served):
            share = 1.0 if allocation.power_share is None else float(allocation.power_share[link])
            level_db = round(10 * math.log10(share))
            text = f"{channel[link]} ({level_db} dB)" if level_db else str(channel[link])
            panel.annotate(
                text, marked_m[link], (4, 4), textcoords="offset points", size=7, zorder=7
            )


def _draw_cells(panel: Axes, scenario: Scenario, places_m: np.ndarray) -> float:
    """Draws the eNBs and the borders. Returns how far from the origin the map must reach."""
    radius_m = scenario.cell_radius_m
    sites_m = radius_m * sites(scenario.cells)
    panel.scatter(sites_m.real, sites_m.imag, s=130, c="black", marker="^", zorder=4)
    farthest_m = np.abs(places_m).max(initial=1)  # a user's placement need not keep to the cells
    if scenario.cells > 1:
        corners_m = sites_m[:, None] + radius_m * CORNERS[None, :]
        hexagons = np.stack([corners_m.real, corners_m.imag], axis=-1)
        panel.add_collection(PolyCollection(list(hexagons), facecolors="none", edgecolors="0.45"))
        return float(1.02 * max(np.abs(hexagons).max(), farthest_m))
    if callable(scenario.placement):
        return float(1.05 * farthest_m)
    panel.add_patch(Circle((0, 0), radius_m, fill=False, color="0.5", ls="--"))
    return 1.03 * (radius_m + scenario.pair_distance_m)


@explaining_failures()
def plot_drop(
    key: PRNGKeyArray,
    scenario: Scenario | None = None,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
    *,
    edges: bool = False,
    hyperedges: bool = False,
) -> Figure:
    """Draws a map of one drop, with each link coloured and numbered by its channel.

    An unserved link is crossed out. A link that sends below full power is labelled with its
    reduction in dB. Past 150 links, or 250 in several cells, a colour bar replaces the numbers.
    Pairs that share a transmitter are marked at their receivers, and it is a grey triangle.
    Several cells are drawn as hexagons around their eNBs. A conflict that wraps around is drawn
    straight across the map.

    Args:
        key: A JAX random key. The drop is that of `draw_drop(key, scenario)`.
        scenario: The cell. By default, `Scenario()`.
        settings: The allocator's options. By default, `Settings()`.
        allocator: The name of a built-in allocator, or your function `(key, drop, settings)`.
        edges: Whether to draw each edge, as a line between two transmitters. The edges between
            one cell's UEs are in every drop, and are left out.
        hyperedges: Whether to draw each hyperedge, as a polygon with transmitters at its corners.

    Returns:
        A Matplotlib figure. Write it with its `savefig`; a notebook shows it by itself.

    Example:
        >>> import jax
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> (panel,) = jaxd2d.plot_drop(jax.random.key(0), cell, edges=True).axes
        >>> panel.get_xlabel(), panel.get_ylabel()
        ('x (m)', 'y (m)')
    """
    scenario = scenario or Scenario()
    drop = draw_drop(key, scenario)
    allocation = allocate(key, drop, settings, allocator)
    (label,) = by_label([allocator])
    if breaks_constraints(Network.of(drop), allocation.channel, allocation.power_share):
        raise fault_error(Fault.CONSTRAINTS, scenario, "this drop", label)
    capacity = float(rates(drop, allocation.channel, allocation.power_share).sum()) / scenario.cells
    tx_m, rx_m = map(np.asarray, draw_positions(key, scenario))
    figure, (panel,) = new_figure(panel_in=(6.6, 7.0) if scenario.cells == 1 else (9.6, 10.0))
    reach_m = _draw_cells(panel, scenario, np.stack([tx_m, rx_m]))
    _draw_links(panel, scenario, tx_m, rx_m, allocation)
    legend: list[Line2D | Patch] = [
        _marker("^", "eNB", "black"),
        _marker("s", "cellular UE"),
        _marker("o", "D2D transmitter"),
        _marker(".", "D2D receiver"),
        _marker("x", "unserved"),
    ]
    hypergraph = build_hypergraph(drop, settings) if edges or hyperedges else None
    if hypergraph and edges:
        cell, ues = link_cells(scenario), scenario.all_cellular
        lines = [tx_m[[a, b]] for a, b in hypergraph.edges if b >= ues or cell[a] != cell[b]]
        kind = "with a pair" if scenario.cells == 1 else "with a pair, or between cells"
        panel.add_collection(LineCollection(lines, colors="0.35", linewidths=0.4, alpha=0.6))
        legend.append(Line2D([], [], color="0.35", lw=0.6, label=f"{len(lines)} edges {kind}"))
    if hypergraph and hyperedges:
        shapes = [_in_order_of_angle(tx_m[list(members)]) for members in hypergraph.hyperedges]
        alpha = float(np.clip(4 / max(len(shapes), 1), 0.01, 0.25))
        faces, borders = [("#0072B2", alpha)], [("#0072B2", min(4 * alpha, 1))]
        panel.add_collection(PolyCollection(shapes, facecolors=faces, edgecolors=borders, lw=0.4))
        legend.append(Patch(color="#0072B2", alpha=0.3, label=f"{len(shapes)} hyperedges"))
    panel.set(
        xlim=(-reach_m, reach_m), ylim=(-reach_m, reach_m), xlabel="x (m)", ylabel="y (m)", aspect=1
    )
    coordination = (settings or Settings()).coordination
    per_cell = f" a cell (coordination {coordination})" if scenario.cells > 1 else ""
    marks = "colour and number give" if panel.texts else "colour gives"
    when = f", in slot 0 of {scenario.slots:,}" if scenario.slots > 1 else ""
    panel.set_title(
        f"{as_text(label)}{when}: {capacity:.1f} {RATE_UNIT}{per_cell}; "
        f"{marks} the channel, of {scenario.channels}",
        fontsize="medium",
    )
    figure.legend(
        handles=legend, loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )
    return figure


def _in_order_of_angle(points_m: np.ndarray) -> np.ndarray:
    """The points sorted about their centre, so that their polygon does not cross itself."""
    x, y = (points_m - points_m.mean(axis=0)).T
    return points_m[np.argsort(np.arctan2(y, x))]
