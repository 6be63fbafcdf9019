"""A tuning result as tables and as a picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxd2d.options.settings import OFFSETS, SLOPES
from jaxd2d.report.figures import line_style, new_figure
from jaxd2d.report.summary import with_error
from jaxd2d.report.tables import Table
from jaxd2d.sim.metric import RATE_UNIT, a_cell, drops_noun
from jaxd2d.tuning.parameters import idle_parameters
from jaxd2d.tuning.result import Tuned


def _titles(tuned: Tuned) -> dict[str, str]:
    settings, each = tuned.settings, a_cell(tuned.scenario.cells)
    titles = {
        "objective": f"Objective{each} ({settings.objective})",
        "capacity": f"Capacity{each} ({RATE_UNIT})",
        "cellular_rate": f"Mean cellular rate ({RATE_UNIT})",
        "cellular_outage": f"Unserved cellular UEs{each}",
    }
    if (settings.objective, settings.cellular_weight, settings.link_weights) == (
        "capacity",
        1,
        None,
    ):
        del titles["objective"]
    return titles


def _applying(tuned: Tuned) -> list[str]:
    idle = idle_parameters(tuned.parameters, tuned.scenario, tuned.settings)
    return [name for name in tuned.parameters if name not in idle]


def _shown(value: float | tuple[float, ...]) -> str:
    """A number, or the range of the offsets."""
    return " to ".join(dict.fromkeys(f"{end:g}" for end in (np.min(value), np.max(value))))


def _axis_of(name: str) -> str:
    return "Slope" if name in SLOPES else "Offsets (dB)" if name == OFFSETS else "dB or dBm"


def _plot_parameters(panel: Axes, tuned: Tuned, names: list[str]) -> None:
    panel.set_ylabel(_axis_of(names[0]))
    if names == [OFFSETS]:
        kinds = np.split(np.array(tuned.trajectory[OFFSETS]), [tuned.scenario.all_cellular], axis=1)
        for index, (label, paths) in enumerate(zip(("each UE", "each pair"), kinds, strict=True)):
            lines = panel.plot(paths, color=line_style(index)["color"], linewidth=0.6)
            for line in lines[:1]:
                line.set_label(label)
    else:
        for index, name in enumerate(names):
            marked = 0.02 * index, 0.12
            panel.plot(tuned.trajectory[name], label=name, markevery=marked, **line_style(index))
    panel.legend(
        frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
    )


def tuning_tables(tuned: Tuned) -> list[Table]:
    """The parameters, then the scores, before and after."""
    values = (
        [name, _shown(tuned.start[name]), _shown(tuned.parameters[name])]
        for name in _applying(tuned)
    )
    scores = (
        [
            title,
            *(
                with_error(tuned.scores[name][c], tuned.scores[name][f"{c}_se"])
                for c in ("before", "after", "diff")
            ),
        ]
        for name, title in _titles(tuned).items()
    )
    slots = tuned.scenario.slots
    noun = drops_noun(slots) if tuned.held_out or slots > 1 else "colourings"
    drops = f"On {tuned.scoring_drops:,} {'unseen ' * tuned.held_out}{noun}"
    if layouts := tuned.method.get("scoring_layouts"):
        drops = f"On {layouts:,} unseen layouts"
    elif tuned.held_out and (layouts := tuned.method.get("shared_layouts")):
        own = "this layout" if layouts == 1 else f"these {layouts} layouts"
        drops = f"On {tuned.scoring_drops:,} other fades of {own}"
    return [
        Table(["Parameter", "Start", "Tuned"], values),
        Table([drops, "Before", "After", "Change, paired"], scores),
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
    for name in _applying(tuned) or tuned.parameters:
        groups.setdefault(_axis_of(name), []).append(name)
    figure, (*upper, middle, bottom) = new_figure(len(groups) + 2, panel_in=(6.0, 2.3))
    for panel, names in zip(upper, groups.values(), strict=True):
        _plot_parameters(panel, tuned, names)
    titles, training = _titles(tuned), f"training {drops_noun(tuned.scenario.slots)}"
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
