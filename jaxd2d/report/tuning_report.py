"""A tuning result as tables and as a picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxd2d.options.settings import OFFSETS, SLOPES
from jaxd2d.report.figures import line_style, new_figure
from jaxd2d.report.tables import Table, with_error
from jaxd2d.sim.built_in_metrics import RATE_UNIT
from jaxd2d.sim.metric import a_cell, drops_noun
from jaxd2d.tuning.parameters import idle_parameters
from jaxd2d.tuning.result import Tuned


def _score_titles(tuned: Tuned) -> dict[str, str]:
    settings, per_cell = tuned.settings, a_cell(tuned.scenario.cells)
    titles = {
        "objective": f"Objective{per_cell} ({settings.objective})",
        "capacity": f"Capacity{per_cell} ({RATE_UNIT})",
        "cellular_rate": f"Mean cellular rate ({RATE_UNIT})",
        "cellular_outage": f"Unserved cellular UEs{per_cell}",
    }
    is_unweighted = settings.cellular_weight == 1 and settings.link_weights is None
    if settings.objective == "capacity" and is_unweighted:
        del titles["objective"]
    return titles


def _parameters_with_effect(tuned: Tuned) -> list[str]:
    idle = idle_parameters(tuned.parameters, tuned.scenario, tuned.settings)
    return [name for name in tuned.parameters if name not in idle]


def _number_or_range(value: float | tuple[float, ...]) -> str:
    """A number, or the range of the offsets."""
    return " to ".join(dict.fromkeys(f"{end:g}" for end in (np.min(value), np.max(value))))


def _axis_label(name: str) -> str:
    return "Slope" if name in SLOPES else "Offsets (dB)" if name == OFFSETS else "dB or dBm"


def _plot_parameters(panel: Axes, tuned: Tuned, names: list[str]) -> None:
    panel.set_ylabel(_axis_label(names[0]))
    if names == [OFFSETS]:
        kinds = np.split(np.array(tuned.trajectory[OFFSETS]), [tuned.scenario.all_cellular], axis=1)
        for index, (label, paths) in enumerate(zip(("each UE", "each pair"), kinds, strict=True)):
            lines = panel.plot(paths, color=line_style(index)["color"], linewidth=0.6)
            for line in lines[:1]:
                line.set_label(label)
    else:
        for index, name in enumerate(names):
            mark_every = 0.02 * index, 0.12
            panel.plot(
                tuned.trajectory[name], label=name, markevery=mark_every, **line_style(index)
            )
    panel.legend(
        frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
    )


def _scored_on(tuned: Tuned) -> str:
    """The heading of the scores, which says what drops they rest on."""
    if layouts := tuned.method.get("scoring_layouts"):
        return f"On {layouts:,} unseen layouts"
    count, slots = tuned.scoring_drops, tuned.scenario.slots
    if not tuned.held_out:
        return f"On {count:,} {drops_noun(slots) if slots > 1 else 'colourings'}"
    if layouts := tuned.method.get("shared_layouts"):
        which = "this layout" if layouts == 1 else f"these {layouts} layouts"
        return f"On {count:,} other fades of {which}"
    return f"On {count:,} unseen {drops_noun(slots)}"


def tuning_tables(tuned: Tuned) -> list[Table]:
    """The parameters, then the scores, before and after."""
    parameter_rows = [
        [name, _number_or_range(tuned.start[name]), _number_or_range(tuned.parameters[name])]
        for name in _parameters_with_effect(tuned)
    ]
    score_rows = []
    for name, title in _score_titles(tuned).items():
        score, columns = tuned.scores[name], ("before", "after", "diff")
        cells = (with_error(score[column], score[f"{column}_se"]) for column in columns)
        score_rows.append([title, *cells])
    return [
        Table(["Parameter", "Start", "Tuned"], parameter_rows),
        Table([_scored_on(tuned), "Before", "After", "Change, paired"], score_rows),
    ]


def plot_tuning(tuned: Tuned) -> Figure:
    """Plots the course of a tuning, step by step.

    Panels show the parameters, with the slopes and the offsets apart, and then the objective and
    the mean cellular rate on the training drops. Dashed lines mark the final scores, and a dotted
    one marks any floor on the rate.

    Args:
        tuned: What `tune` returned.

    Returns:
        A Matplotlib figure. Write it with its `savefig`; a notebook shows it by itself.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> tuned = jaxd2d.tune(cell, None, "graph", steps=2)
        >>> [line.get_label() for line in jaxd2d.plot_tuning(tuned).axes[0].lines]
        ['delta_c_db', 'delta_d_db']
    """
    groups: dict[str, list[str]] = {}
    for name in _parameters_with_effect(tuned) or tuned.parameters:
        groups.setdefault(_axis_label(name), []).append(name)
    figure, (*upper, middle, bottom) = new_figure(len(groups) + 2, panel_in=(6.0, 2.3))
    for panel, names in zip(upper, groups.values(), strict=True):
        _plot_parameters(panel, tuned, names)
    titles, training = _score_titles(tuned), f"training {drops_noun(tuned.scenario.slots)}"
    for panel, name in (middle, next(iter(titles))), (bottom, "cellular_rate"):
        panel.plot(tuned.trajectory[name], color="black", linewidth=1, label=training)
        panel.axhline(
            tuned.scores[name]["after"], color="#0072B2", ls="--", label="result, as scored"
        )
        panel.set_ylabel(titles[name].replace(" (", "\n("))
    if tuned.min_cellular_rate is not None:
        bottom.axhline(tuned.min_cellular_rate, color="#D55E00", ls=":", label="floor")
    bottom.set_xlabel("Step")
    bottom.legend(frameon=False, fontsize="small")
    return figure
