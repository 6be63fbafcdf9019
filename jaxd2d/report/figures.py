"""What all pictures share: their look, and saving them."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxd2d.errors import InputError
from jaxd2d.host.storage import check_writable, write_whole

_FORMATS = "png", "pdf", "svg"
# Okabe and Ito's colour-blind-safe colours. Dashes and markers carry the same in greyscale.
_COLOURS = "#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777"
_DASHES = "-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (2, 2))
_MARKERS = "osD^vPX*"
MOST_LINES = len(_COLOURS)


class Picture(Figure):
    """A figure that a notebook shows by itself. It needs no screen and no pyplot."""

    def _repr_png_(self) -> bytes:
        return _encoded(self, "png", 100)


def new_figure(
    rows: int = 1, columns: int = 1, panel_in: tuple[float, float] = (5.2, 4.2)
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row."""
    figure = Picture(figsize=(panel_in[0] * columns, panel_in[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def line_style(index: int) -> dict[str, Any]:
    """Matplotlib's keywords for the line of that number."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white",
        "linewidth": 1.4,
    }


def as_text(label: str) -> str:
    """A label that Matplotlib will neither typeset as maths nor leave out of a legend."""
    escaped = label.replace("$", r"\$")
    return f"\u200b{escaped}" if label.startswith("_") else escaped


def check_picture_path(path: Path) -> None:
    """Fails now if a picture could not be saved there."""
    if path.suffix.lower()[1:] not in _FORMATS:
        raise InputError(f"Cannot tell a picture format from {path}. End it in .png, .pdf or .svg.")
    check_writable(path)


def _encoded(figure: Figure, format: str, dpi: int) -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(content, format=format, dpi=dpi)
    return content.getvalue()


def save_figure(figure: Figure, path: Path, dpi: int = 300) -> None:
    """Saves in the format that the path's ending names."""
    check_picture_path(path)
    write_whole(path, _encoded(figure, path.suffix.lower()[1:], dpi))
