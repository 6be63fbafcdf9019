"""Pictures of a sweep: curves, differences between allocators, and distributions of rates."""

import itertools
import math
import textwrap
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.host.notices import warn
from jaxd2d.options.axes import TIE, plain_name
from jaxd2d.options.settings import Settings
from jaxd2d.report.axis_values import SYMBOLS, in_words, short, unit_of, varied_axes, where_missing
from jaxd2d.report.figures import MOST_LINES, as_text, line_style, new_figure
from jaxd2d.report.sweep_tables import point_statistics
from jaxd2d.report.tables import title_of
from jaxd2d.sim.metric import a_cell
from jaxd2d.sweeps.corrections import corrected
from jaxd2d.sweeps.result_file import most_of, record_of, worded

_Z_95 = 1.96
_MOST_PANELS, _AXIS_LETTERS, _ROW_OF_TICKS_LETTERS = 24, 34, 48
_HALF_WIDTH_LETTERS, _FULL_WIDTH_LETTERS, _LEGEND_ROOM_IN = 26, 62, 0.7
_NOTE_LETTERS_AN_INCH, _NOTE_LINE_IN = 13, 0.15
_TITLES = {
    "cellular": "Cellular UEs{a_cell}, N",
    "pairs": "D2D pairs{a_cell}, M",
    "channels": "Channels, K",
    "q": "Most interferers in a hyperedge, Q",
}
_KINDS = {"cellular": "Rate of a cellular UE", "d2d": "Rate of a D2D pair"}
GAP = "gap"
_OBJECTIVE_OPTIONS = "objective", "cellular_weight", "link_weights"
_BOUND = (
    "the bound of the allocator optimal, at full power, with perfect csi, no reallocate_every or "
    "fairness_window, and no floor in several cells"
)
# Why a statistic may have no value.
_NEEDS = {
    "upper_bound": _BOUND,
    "bound_gap": _BOUND,
    GAP: f"an allocator that keeps any floors, and {_BOUND}",
    "monodegree_bound": "the allocator hypergraph, with settings under which it is exact",
    "share_under_floor": "a floor",
}


def _minus_baseline(result: xr.Dataset, metric: str, baseline: str) -> xr.Dataset:
    """The result with a metric's paired differences in its place, for the other allocators."""
    labels = list(map(str, result.baseline.values))
    if baseline not in labels:
        raise unknown_name("baseline", baseline, labels)
    if f"{metric}_diff" not in result:
        raise InputError(f"{metric} is no mean over drops, so it has no paired differences.")
    paired = result.sel(baseline=baseline, drop=True)
    paired = paired.isel(allocator=paired.allocator.values != baseline)
    if not paired.sizes["allocator"]:
        raise InputError(f"There is no other allocator to set against {baseline}.")
    title = f"{result[metric].attrs['long_name']} minus that of {baseline}"
    mean = paired[f"{metric}_diff"].assign_attrs(long_name=title)
    return paired.assign({metric: mean, f"{metric}_se": paired[f"{metric}_diff_se"]})


def with_gap(result: xr.Dataset) -> xr.Dataset:
    """The result with `gap`: how far each mean capacity is under the mean bound, in percent."""
    if "upper_bound" not in result or result.upper_bound.isnull().all():
        raise InputError(f"The gap needs {_BOUND}. This result has none.")
    record = record_of(result)
    axes = {name for axis in record["vary"] for name in axis.split(TIE)}
    for name in _OBJECTIVE_OPTIONS:
        if name in axes or record["options"][name] != getattr(Settings, name):
            raise InputError(f"With {name} set, the bound is not one on capacity. Plot bound_gap.")
    has_bound = result.upper_bound.notnull().any(
        [dim for dim in result.upper_bound.dims if dim != "allocator"]
    )
    best = result.isel(allocator=int(has_bound.values.argmax()))
    bound = best.upper_bound.drop_vars("allocator")
    # The gap is optimal's lead plus optimal's gap to its bound. Both have paired errors.
    lead_se = result.capacity_diff_se.sel(baseline=best.allocator.item(), drop=True)
    error = np.hypot(100 * lead_se / bound, best.bound_gap_se.drop_vars("allocator"))
    gap = 100 * (1 - result.capacity / bound)
    if "share_under_floor" in result:  # the bound does not hold for an allocator that breaks one
        gap = gap.where(~(result.share_under_floor > 0))
    gap.attrs = {"long_name": "Capacity's gap to the optimum's bound", "units": "%"}
    return result.assign({GAP: gap, f"{GAP}_se": error})


def _parts(result: xr.Dataset, dims: list[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """The result at each combination of `dims`, with words for it."""
    for index in itertools.product(*(range(result.sizes[dim]) for dim in dims)):
        places = dict(zip(dims, index, strict=True))
        yield as_text(in_words(result, places)), result.isel(places)


def _arrange(result: xr.Dataset, free: list[str]) -> tuple[list[tuple[str, xr.Dataset]], list[str]]:
    """Each panel's title and data, and which of the `free` axes tell its lines apart."""
    in_lines = ["allocator"] if result.sizes["allocator"] > 1 or not free else []
    in_panels: list[str] = []
    for dim in free:
        lines = math.prod(result.sizes[axis] for axis in (*in_lines, dim))
        (in_lines if lines <= MOST_LINES else in_panels).append(dim)
    if math.prod([result.sizes[dim] for dim in in_panels]) > _MOST_PANELS:
        raise InputError(f"That is too many panels. Select values of {' or '.join(in_panels)}.")
    return list(_parts(result, in_panels)), in_lines or ["allocator"]


def _to_plot(result: xr.Dataset) -> xr.Dataset:
    """The result with today's words and an axis of allocators. One that is outdated says so."""
    faults = corrected(record_of(result)) if "configuration" in result.attrs else ()
    if why := " and ".join(faults):
        warn(f"this result is from an older jaxd2d, and {why}. --force redoes it.")
    result = worded(result)
    return result if "allocator" in result.dims else result.expand_dims("allocator")


def _add_legend(panel: Axes) -> None:
    """Puts the legend under the panel, where it cannot hide a curve."""
    if not panel.lines:
        return
    handles, labels = panel.get_legend_handles_labels()
    columns = 2 if max(map(len, labels)) <= _HALF_WIDTH_LETTERS else 1
    labels = [textwrap.fill(label, _FULL_WIDTH_LETTERS) for label in labels]
    panel.legend(
        handles,
        labels,
        ncols=columns,
        frameon=False,
        fontsize="small",
        handlelength=3.5,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.6,
    )


def _needs(metric: str) -> str:
    return f" {metric} needs {_NEEDS[metric]}." if metric in _NEEDS else ""


def _finish(figure: Figure, values: xr.DataArray) -> Figure:
    """Says which values could not be drawn, and makes room for that and for the legends."""
    legends = filter(None, (panel.get_legend() for panel in figure.axes))
    heights_in = [legend.get_window_extent().height / figure.dpi for legend in legends]
    tallest_in = max(heights_in, default=0)
    rows = len({panel.get_position().y0 for panel in figure.axes})
    extra_height_in = rows * max(tallest_in - _LEGEND_ROOM_IN, 0)
    if missing := where_missing(values):
        warn(note := f"Left out, with no value: {missing}.{_needs(str(values.name))}")
        lines = textwrap.wrap(note, int(_NOTE_LETTERS_AN_INCH * figure.get_figwidth()))
        figure.supxlabel(as_text("\n".join(lines)), fontsize="small")
        extra_height_in += _NOTE_LINE_IN * len(lines)
    figure.set_figheight(figure.get_figheight() + extra_height_in)
    return figure


def _draw_curves(panel: Axes, result: xr.Dataset, metric: str, x: str, in_lines: list[str]) -> None:
    axis = result[x]
    is_number = axis.dtype.kind in "if" and axis.size > 1 and not axis.isnull().any()
    if is_number:
        result = result.sortby(x)
        panel.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=axis.dtype.kind == "i")
        )
        along = result[x].values.tolist()
    else:
        letters = _ROW_OF_TICKS_LETTERS // axis.size
        along = [
            as_text(short(place, value, letters))
            for place, value in enumerate(axis.values.tolist())
        ]
    for index, (label, line) in enumerate(_parts(result, in_lines)):
        mean, style = line[metric].values.ravel(), line_style(index)
        has_value = np.pad(~np.isnan(mean), 1)
        if not has_value.any():
            continue
        is_alone = has_value[1:-1] & ~has_value[:-2] & ~has_value[2:]  # no line or band shows it
        is_marked = is_alone | (np.arange(len(mean)) % max(len(mean) // 15, 1) == 0)
        panel.plot(along, mean, label=label, markevery=is_marked.tolist(), **style)
        if f"{metric}_se" in line.data_vars:
            margin = _Z_95 * line[f"{metric}_se"].values.ravel()
            band = along, mean - margin, mean + margin
            shade = {"color": style["color"], "alpha": 0.2}
            panel.vlines(*(np.array(values)[is_alone] for values in band), lw=8, **shade)
            panel.fill_between(*band, lw=0, **shade)
    name = _TITLES.get(x, "").format(a_cell=a_cell(most_of(result, "cells"))) or SYMBOLS.get(x, x)
    panel.set(
        xlabel=f"{name} ({unit_of(axis)})" if unit_of(axis) else name,
        ylabel=textwrap.fill(as_text(title_of(result[metric].attrs)), _AXIS_LETTERS),
    )
    _add_legend(panel)


def _is_standard_error(result: xr.Dataset, name: str) -> bool:
    """A user's metric may end in _se too, for spectral efficiency."""
    return name.endswith("_se") and name.removesuffix("_se") in result.data_vars


def plot_sweep(
    result: xr.Dataset, metric: str = "capacity", x: str | None = None, baseline: str | None = None
) -> Figure:
    """Plots a sweep's metric against one varied option, with a line for each allocator.

    The bands are 95% confidence intervals: the mean ± 1.96 standard errors. Other varied options
    become further lines, or panels if there would be too many lines. Points that have no value
    are named under the picture, and in a warning.

    Args:
        result: What `sweep` returned, or a selection from it.
        metric: The name of a statistic in docs/results.md, or of a metric of yours. "gap" plots how
            far each allocator's capacity is under the bound of "optimal", in percent.
        x: The varied option along the x axis. By default, the one with the most values.
        baseline: An allocator's label. The lines are then the other allocators' paired differences
            from it.

    Returns:
        A Matplotlib figure. Write it with its `savefig`; a notebook shows it by itself.

    Raises:
        InputError: If the result varies nothing, or lacks the metric, the option or the baseline.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> result = jaxd2d.sweep(cell, None, "hypergraph", vary={"channels": [2, 4]}, drops=20)
        >>> (panel,) = jaxd2d.plot_sweep(result).axes
        >>> panel.get_xlabel(), panel.get_ylabel()
        ('Channels, K', 'Capacity (bit/s/Hz)')
    """
    result = _to_plot(result)
    if metric == GAP and GAP not in result:
        result = with_gap(result)
    if metric.endswith("_diff") and metric in result and "baseline" in result[metric].dims:
        metric, baseline = metric.removesuffix("_diff"), baseline or str(result.baseline.values[0])
    axes = varied_axes(result)
    statistics = map(str, point_statistics(result))
    metrics = [name for name in statistics if not _is_standard_error(result, name)]
    if metric not in metrics:
        raise unknown_name("metric", metric, [*metrics, GAP])
    if not axes:
        raise InputError(
            "This result varies nothing, so it has no curve. Plot its CDFs: --cdf, or plot_cdf."
        )
    if baseline is not None:
        result = _minus_baseline(result, metric, baseline)
    if result[metric].isnull().all():
        what = metric if baseline is None else f"The difference in {metric}"
        raise InputError(f"{what} has no value at any of these points.{_needs(metric)}")
    x = plain_name(x) if x else max(axes, key=lambda dim: result.sizes[dim])
    if x not in axes:
        raise unknown_name("axis", x, axes)
    groups, in_lines = _arrange(result, [dim for dim in axes if dim != x])
    columns = math.ceil(math.sqrt(len(groups)))
    figure, panels = new_figure(math.ceil(len(groups) / columns), columns)
    for panel, (title, part) in zip(panels, groups, strict=False):
        _draw_curves(panel, part, metric, x, in_lines)
        if baseline is not None:
            panel.axhline(0, color="0.5", linewidth=0.8, zorder=1)
        panel.set_title(title, fontsize="medium")
    for panel in panels[len(groups) :]:
        panel.remove()
    return _finish(figure, result[metric])


def _draw_cdfs(panel: Axes, result: xr.Dataset, kind: str, in_lines: list[str]) -> None:
    result = result.sel(kind=kind)
    is_rising = (result.rate_cdf < 0.9995).any(set(result.rate_cdf.dims) - {"rate"})
    top_rate = max(float(result.rate.where(is_rising, 0).max()), 1.0)
    for index, (label, line) in enumerate(_parts(result, in_lines)):
        cdf = line.rate_cdf.squeeze()
        if np.isfinite(cdf).all():
            panel.plot(
                cdf.rate, cdf, label=label, markevery=(0.02 * index, 0.15), **line_style(index)
            )
    panel.set(xlim=(-0.01 * top_rate, top_rate), ylim=(0, 1.02), ylabel="Cumulative share of links")
    panel.set_xlabel(f"{_KINDS[kind]} ({unit_of(result.rate)})")
    _add_legend(panel)


def plot_cdf(result: xr.Dataset, kind: str | None = None) -> Figure:
    """Plots the cumulative distribution of the links' rates, with a line for each allocator.

    An unserved link counts as a rate of 0, so a line starts at the outage probability. The options
    that a sweep varied become further lines, or panels if there would be too many lines.

    Args:
        result: What `simulate` or `sweep` returned, or a selection from it.
        kind: "cellular" or "d2d". By default there is a panel for each.

    Returns:
        A Matplotlib figure. Write it with its `savefig`; a notebook shows it by itself.

    Raises:
        InputError: If `kind` is unknown, or the result would need too many panels.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> result = jaxd2d.simulate(cell, allocators="hypergraph", drops=20)
        >>> [panel.get_xlabel() for panel in jaxd2d.plot_cdf(result).axes]
        ['Rate of a cellular UE (bit/s/Hz)', 'Rate of a D2D pair (bit/s/Hz)']
    """
    if kind is not None and kind not in _KINDS:
        raise unknown_name("kind", kind, _KINDS)
    result, kinds = _to_plot(result), [kind] if kind else list(_KINDS)
    groups, in_lines = _arrange(result, varied_axes(result))
    figure, panels = new_figure(len(groups), len(kinds))
    contents = itertools.product(groups, kinds)
    for panel, ((title, part), link_kind) in zip(panels, contents, strict=True):
        _draw_cdfs(panel, part, link_kind, in_lines)
        panel.set_title(title, fontsize="medium")
    return _finish(figure, result.rate_cdf.sel(kind=kinds).isel(rate=0))
