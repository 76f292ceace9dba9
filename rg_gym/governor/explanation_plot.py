"""The figure of an `Explanation`. Matplotlib is imported only when it is drawn."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Constraint

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VIEW_OF_COMMAND = 1.0  # times the range of the rest, which a command far beyond a limit must not flatten


class Mark(NamedTuple):
    """Where the margin is tightest."""

    constraint: int
    step: int | None  # None for a steady state
    margin: float


class Curves(NamedTuple):
    """Margins, with the step and the constraint as their last axes."""

    constraints: tuple[Constraint, ...]
    units: dict[str, str]  # of each output
    dt: float
    applied: Array  # in each case
    tightening: Array  # of the cases with no push
    command: Array | None  # in the nominal case, if it did not go through
    refused: Array | None  # in the case in which it fails
    marked: Mark | None


def draw(curves: Curves, path: str | os.PathLike[str] | None) -> Figure:
    """A panel for each limited output."""
    from ..display.figures import finish, label, new_panels

    names = list(dict.fromkeys(constraint.name for constraint in curves.constraints))
    figure, panels = new_panels(len(names), path)
    for name, panel in zip(names, panels, strict=True):
        sides = [index for index, constraint in enumerate(curves.constraints) if constraint.name == name]
        _draw_output(panel, curves, sides)
        label(panel, name, curves.units[name])
    panels[-1].set_xlabel("time ahead (s)")
    return finish(figure, path)


def _draw_output(panel: Axes, curves: Curves, sides: list[int]) -> None:
    from ..display.figures import APPLIED, DEMAND, LIMIT, UNGOVERNED

    def output(side: int, margins: Array | float) -> Array | float:
        return curves.constraints[side].bound + curves.constraints[side].sign * margins

    times = curves.dt * np.arange(len(curves.tightening))
    for side in sides:
        bound = curves.constraints[side].bound
        panel.axhline(bound, color=LIMIT, linewidth=1.0, label="limit")
        tightened = output(side, curves.tightening[:, side])
        panel.fill_between(times, bound, tightened, color=LIMIT, alpha=0.2, linewidth=0, label="tightening")

    mark = curves.marked if curves.marked and curves.marked.constraint in sides else None
    side = mark.constraint if mark else sides[0]
    nominal, *others = curves.applied[..., side]
    for margins in others:
        panel.plot(times, output(side, margins), color=APPLIED, alpha=0.25, linewidth=0.7, label="its other cases")
    panel.plot(times, output(side, nominal), color=APPLIED, linewidth=1.4, label="applied")
    if curves.refused is not None:
        panel.plot(times, output(side, curves.refused[:, side]), "--", color=UNGOVERNED, label="refused")
    if mark:
        time = times[-1] if mark.step is None else mark.step * curves.dt
        where = "steady state" if mark.step is None else "tightest"
        panel.plot(time, output(side, mark.margin), "o", color="black", fillstyle="none", label=where)
    if curves.command is not None:
        low, high = panel.get_ylim()
        reach = _VIEW_OF_COMMAND * (high - low)
        panel.plot(times, output(side, curves.command[:, side]), ":", color=DEMAND, label="command")
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, low - reach), min(top, high + reach))
