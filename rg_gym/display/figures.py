"""The colours, panels and labels of all figures. Import this late: matplotlib is slow to load."""

from __future__ import annotations

import io
import os
import threading

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

APPLIED = "#0072B2"
DEMAND = "#555555"
LIMIT = "#D55E00"
UNGOVERNED = "#E69F00"

_WIDTH = 9.0  # inches, as are the heights
_PANEL_HEIGHT = 1.45
_FRAME_HEIGHT = 0.8  # for the legend and the time axis
_DPI = 110
_LONGEST_LINE = 18  # characters of a label that fit along one panel


class ResultFigure(Figure):
    """A figure that a notebook shows exactly once, whether or not pyplot knows of it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)  # or else the end of the cell would show it again


def new_panels(count: int, path: str | os.PathLike[str] | None) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels above one time axis.

    Without a `path` it is meant for the screen, so pyplot gets to know of it and `pyplot.show()` opens it. One that
    is meant for a file stays out of pyplot, which would keep it in memory until it is closed.
    """
    size = (_WIDTH, _FRAME_HEIGHT + _PANEL_HEIGHT * count)
    may_open_window = threading.current_thread() is threading.main_thread()
    if path is None and may_open_window:
        from matplotlib import pyplot

        figure = pyplot.figure(FigureClass=ResultFigure, figsize=size, dpi=_DPI, layout="constrained")
    else:
        figure = ResultFigure(figsize=size, dpi=_DPI, layout="constrained")
    panels = list(figure.subplots(count, sharex=True, squeeze=False).flat)
    panels[-1].set_xlabel("time (s)")
    return figure, panels


def as_text(text: Text) -> None:
    """Show a title or a label letter for letter. Otherwise a `$` in a user's name would start a formula."""
    text.set_parse_math(False)
    text.set_usetex(False)


def finish(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Put one legend above all the panels, and save the figure if there is a `path`."""
    entries: dict[str, Artist] = {}
    for panel in figure.axes:
        lines, names = panel.get_legend_handles_labels()
        entries.update(zip(names, lines, strict=True))
    if entries:
        legend = figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)
        for text in legend.get_texts():
            as_text(text)
    figure.align_ylabels()
    if path is not None:
        figure.savefig(path)
    return figure


def label(axes: Axes, name: str, unit: str, longest_line: float = _LONGEST_LINE) -> None:
    """Name the signal on some axes. Its unit, if it has one, goes below if the two exceed `longest_line` characters."""
    words = f"{name} ({unit})" if unit else name
    if unit and len(words) > longest_line:
        words = f"{name}\n({unit})"
    axes.set_ylabel(words, parse_math=False, usetex=False)  # a user's `$` is only text
