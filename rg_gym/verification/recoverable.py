"""The plot of the states from which a governor can keep the limits, over two chosen states."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..analysis.probes import distances_to_limits
from ..certificate.base import Analysis
from ..checks import Array
from ..definition.plant import Plant
from ..evaluation.storage import Path
from ..governor.engine import Engine, new_key
from ..governor.governor import ReferenceGovernor, engine_of
from ..model.model import checked_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 512  # along each axis
_SCOUTING_POINTS = 25  # along each axis of the first, wide look, which finds the ranges to show
_SCOUTED = 2.0  # times the way that a state usually goes
_BORDER = 0.1  # of the set's size
_SIZE = (7.2, 5.4)  # inches


class Verdict(enum.IntEnum):
    """What the governor makes of a state, from worst to best."""

    OUTSIDE = 0
    LOST = 1
    RECOVERED = 2
    FEASIBLE = 3


class _Slice(NamedTuple):
    """A plane through the states."""

    axes: tuple[int, int]
    through: Array
    measured: Array


def plot_recoverable(
    governor: ReferenceGovernor | Plant,
    x: str | int = 0,
    y: str | int = 1,
    *,
    ranges: ArrayLike | None = None,
    at: ArrayLike | None = None,
    measured: Mapping[str, ArrayLike] | None = None,
    points: int = 101,
    path: Path | None = None,
) -> Figure:
    """Plot the states from which the governor certifies some action, over two of them.

    Each point is one decision, whose command is the backup's own action. An episode that starts in neither of the two
    blue regions has `unsafe_start` in its `info`. For a plant with no backup, the command is the nominal reference.

    Args:
        governor: A governor, or a plant, which then gets one with the default settings. Its seed is left alone.
        x: The state along the horizontal axis, by name or index.
        y: The state along the vertical axis.
        ranges: `((x_low, x_high), (y_low, y_high))`, in the states' units. By default, a little more than the set.
        at: The values of the other states, as a whole state of shape `(n_states,)`. By default the nominal state.
        measured: The value of each measured signal. By default their nominal values.
        points: Decisions along each axis.
        path: A file to save the figure to. Without one, `matplotlib.pyplot.show()` shows it.

    Returns:
        The figure.

    Raises:
        TypeError: `governor` is neither a governor nor a plant.
        ValueError: `x` and `y` are not two different states, or another argument has a wrong shape or range.

    Examples:
        >>> cart = Plant.linear(
        ...     [[0, 1], [0, 0]], [[0], [1]], [[1, 0]], limits={"position": (-1, 1)}, dt=0.1, backup="lqr",
        ...     reference_range=(-1, 1), states={"position": "m", "speed": "m/s"})
        >>> plot_recoverable(cart, "position", "speed", points=21).axes[0].get_ylabel()
        'speed (m/s)'
    """
    if not isinstance(governor, ReferenceGovernor):
        governor = ReferenceGovernor(governor, seed=0)
    plant = governor.plant
    model = engine_of(governor).problem.model
    axes = (_index_of("x", x, plant), _index_of("y", y, plant))
    if axes[0] == axes[1]:
        raise ValueError(f"x and y must be two different states, but both are {list(plant.states)[axes[0]]!r}.")
    plane = _Slice(
        axes=axes,
        through=plant.nominal_state if at is None else checks.finite("at", at, (model.n_states,)),
        measured=model.nominal.measured if measured is None else checked_values(model.measured, measured),
    )
    points = checks.integer("points", points, 2, _MOST_POINTS)
    engine = engine_of(governor).for_envs(points)
    ends = _fitted_ranges(engine, plane) if ranges is None else checks.finite("ranges", ranges, (2, 2))
    if not (ends[:, 0] < ends[:, 1]).all():
        raise ValueError(f"ranges must be ((x_low, x_high), (y_low, y_high)), each low below its high, got {ranges!r}.")
    ticks = np.linspace(ends[:, 0], ends[:, 1], points, axis=1)
    return _draw(plant, plane, ticks, _verdicts(engine, plane, ticks), path)


def _index_of(name: str, state: str | int, plant: Plant) -> int:
    names = list(plant.states)
    if len(names) < 2:
        raise ValueError("This plot needs a plant with at least two states. Call decide at the states of interest.")
    if isinstance(state, str):
        checks.known("state", [state], names)
        return names.index(state)
    return checks.integer(name, state, 0, len(names) - 1)


def _verdicts(engine: Engine, plane: _Slice, ticks: Array) -> Array:
    """A row for each tick of the second axis. Each row is one batch of decisions."""
    model = engine.problem.model
    count = ticks.shape[1]
    states = np.tile(plane.through, (count, count, 1))
    states[..., plane.axes[0]], states[..., plane.axes[1]] = np.meshgrid(*ticks)
    measured = np.tile(plane.measured, (count, 1))
    keys = np.full(count, new_key(0), np.uint64)
    verdicts = np.zeros((count, count), int)
    for row, found in zip(states, verdicts, strict=True):
        with np.errstate(all="ignore"):
            planned = engine.analysis.plan.applied(model.points(state=row, measured=measured))
            is_within = (model.margins(planned) >= 0).all(axis=1)
        commands = np.nan_to_num(planned[:, model.layout.columns.reference])
        decisions = engine.decide(row, commands, commands, measured, keys)
        found[is_within] = Verdict.LOST
        found[decisions.recovered] = Verdict.RECOVERED
        found[decisions.feasible] = Verdict.FEASIBLE
    return verdicts


def _fitted_ranges(engine: Engine, plane: _Slice) -> Array:
    """The box round the recoverable states that a wide, coarse grid finds, with a border."""
    axes = list(plane.axes)
    reach = _SCOUTED * _usual_ways(engine.analysis)[axes]
    ticks = np.linspace(plane.through[axes] - reach, plane.through[axes] + reach, _SCOUTING_POINTS, axis=1)
    rows, columns = np.nonzero(_verdicts(engine, plane, ticks) >= Verdict.RECOVERED)
    if not rows.size:
        return ticks[:, [0, -1]]
    found = np.array([ticks[0, columns], ticks[1, rows]])
    border = _BORDER * np.ptp(found, axis=1) + ticks[:, 1] - ticks[:, 0]
    return np.column_stack([found.min(axis=1) - border, found.max(axis=1) + border])


def _usual_ways(analysis: Analysis) -> Array:
    distances = np.nan_to_num(distances_to_limits(analysis.model), posinf=0.0)
    return np.maximum(analysis.state_scale, distances.max(axis=0))


def _draw(plant: Plant, plane: _Slice, ticks: Array, verdicts: Array, path: Path | None) -> Figure:
    from matplotlib.colors import ListedColormap, to_rgba

    from ..display import figures

    legend = {
        Verdict.OUTSIDE: ("outside the limits", to_rgba(figures.DEMAND, 0.2)),
        Verdict.LOST: ("not recoverable", to_rgba(figures.UNGOVERNED, 0.6)),
        Verdict.RECOVERED: ("only by recovery", to_rgba(figures.APPLIED, 0.45)),
        Verdict.FEASIBLE: ("recoverable", to_rgba(figures.APPLIED)),
    }
    figure, (panel,) = figures.new_panels(1, path)
    figure.set_size_inches(_SIZE)
    colours = ListedColormap([colour for _, colour in legend.values()])
    panel.pcolormesh(*ticks, verdicts, cmap=colours, vmin=min(Verdict), vmax=max(Verdict), shading="nearest")
    for words, colour in reversed(legend.values()):
        panel.fill([], [], color=colour, linewidth=0, label=words)

    labels = [f"{name} ({unit})" if unit else name for name, unit in plant.states.items()]
    figures.as_text(panel.set_xlabel(labels[plane.axes[0]]))
    figures.as_text(panel.set_ylabel(labels[plane.axes[1]]))
    others = [
        f"{name} = {value:.3g} {unit}".strip()
        for index, ((name, unit), value) in enumerate(zip(plant.states.items(), plane.through, strict=True))
        if index not in plane.axes
    ]
    figures.as_text(panel.set_title(", ".join(others), loc="right", fontsize="small", wrap=True))
    return figures.finish(figure, path)
