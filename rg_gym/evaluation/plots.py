"""The figures of results, such as the paper's for any plant. Import this late: matplotlib is slow to load."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..checks import Array
from ..display.figures import APPLIED, DEMAND, LIMIT, UNGOVERNED, finish, label, new_panels
from .storage import Episode, Path

_MOST_SPANS = 4000  # of time in one curve: several to each pixel, so that thinning cannot be seen
_VIEW_MARGIN = 5  # how far a panel may reach beyond the usual values, in multiples of their range


class Curve(NamedTuple):
    times: Array
    values: Array


class Tracking(NamedTuple):
    """One reference against its demand."""

    unit: str
    demand: Curve
    reference: Curve


class Limited(NamedTuple):
    """One output against its limit."""

    unit: str
    bounds: list[float]
    output: Curve


@dataclasses.dataclass(frozen=True)
class Outline:
    """What the figure shows of an episode. It stays small however long the episode is."""

    references: dict[str, Tracking]
    outputs: dict[str, Limited]
    kappa: Curve | None  # None without a governor
    infeasible: Curve
    duration: float
    diverged_at: float | None
    by_model: bool


def outline(episode: Episode) -> Outline:
    """Thin an episode to what its figure can show."""
    dt = episode.dt
    demands = episode.demand.reshape(episode.steps, -1).T
    applied = episode.reference.reshape(episode.steps, -1).T
    references = {}
    for index, (name, unit) in enumerate(episode.reference_units.items()):
        references[name] = Tracking(unit, _held(demands[index], dt), _held(applied[index], dt))

    outputs = {}
    for name, limit in episode.limits.items():
        bounds = [bound for bound in limit if bound is not None]
        curve = _curve(episode.start_outputs[name], episode.outputs[name], dt)
        outputs[name] = Limited(episode.output_units[name], bounds, curve)

    infeasible = np.flatnonzero(~episode.feasible)
    _, first_of_span = np.unique(infeasible // _span(episode.steps), return_index=True)
    marked = infeasible[first_of_span]
    return Outline(
        references=references,
        outputs=outputs,
        kappa=_held(episode.kappa, dt) if episode.governed else None,
        infeasible=Curve(marked * dt, episode.kappa[marked]),
        duration=episode.steps * dt,
        diverged_at=(episode.steps - 1) * dt if episode.diverged else None,
        by_model=episode.by_model,
    )


def _span(steps: int) -> int:
    """How many steps are drawn as one."""
    return math.ceil(steps / _MOST_SPANS)


def _held(values: Array, dt: float) -> Curve:
    return _curve(values, values, dt)


def _curve(starts: Array, ends: Array, dt: float) -> Curve:
    """A line through both ends of each step. Thinning keeps each span's extremes, so no violation drops out."""
    span = _span(len(starts))
    firsts = np.arange(0, len(starts), span)
    if span == 1:
        times = np.column_stack([firsts, firsts + 1])
        values = np.column_stack([starts, ends])
    else:
        lasts = np.minimum(firsts + span, len(starts)) - 1
        middles = (firsts + lasts + 1) / 2
        lowest = np.fmin(np.fmin.reduceat(starts, firsts), np.fmin.reduceat(ends, firsts))
        highest = np.fmax(np.fmax.reduceat(starts, firsts), np.fmax.reduceat(ends, firsts))
        times = np.column_stack([firsts, middles, middles, lasts + 1])
        values = np.column_stack([starts[firsts], lowest, highest, ends[lasts]])
    return Curve(times.ravel() * dt, values.ravel())


def draw(run: Outline, ungoverned: Outline | None, path: Path | None) -> Figure:
    """The figure of `Rollout.plot`."""
    if ungoverned is not None and not run.outputs.keys() <= ungoverned.outputs.keys():
        raise ValueError(
            f"ungoverned= has the limits {list(ungoverned.outputs)}, and this rollout {list(run.outputs)}. "
            "Give a rollout of the same plant."
        )
    governed = run.kappa is not None
    figure, panels = new_panels(len(run.references) + len(run.outputs) + governed, path)
    unused = iter(panels)
    applied_name = "governed" if governed else "applied"

    for name, tracking in run.references.items():
        panel = next(unused)
        panel.plot(*tracking.demand, "--", color=DEMAND, label="demand")
        panel.plot(*tracking.reference, color=APPLIED, linewidth=1.0, label=applied_name)
        label(panel, name, tracking.unit)

    for name, limited in run.outputs.items():
        panel = next(unused)
        if ungoverned is not None:
            panel.plot(*ungoverned.outputs[name].output, color=UNGOVERNED, linewidth=0.8, label="ungoverned")
        panel.plot(*limited.output, color=APPLIED, linewidth=1.0, label=applied_name)
        for bound in limited.bounds:
            panel.axhline(bound, color=LIMIT, linewidth=1.0, label="limit")
        _keep_in_view(panel, limited)
        label(panel, name, limited.unit)
        if run.by_model:
            panel.set_title("by the model, and not measured", loc="right", fontsize="small")

    if run.kappa is not None:
        panel = next(unused)
        panel.plot(*run.kappa, color=APPLIED, linewidth=1.0)
        if run.infeasible.times.size:
            panel.plot(*run.infeasible, "x", color=LIMIT, label="no κ passed")
        panel.set_ylim(-0.05, 1.05)
        label(panel, "κ", "")

    for panel in panels:
        _mark_divergence(panel, run, APPLIED)
        if ungoverned is not None:
            _mark_divergence(panel, ungoverned, UNGOVERNED)
        panel.set_xlim(0, run.duration)
    return finish(figure, path)


def _mark_divergence(panel: Axes, run: Outline, color: str) -> None:
    if run.diverged_at is not None:
        panel.axvline(run.diverged_at, linestyle=":", color=color, label="model diverged")


def _keep_in_view(panel: Axes, limited: Limited) -> None:
    """A run that blows up must not flatten the rest."""
    values = np.append(limited.output.values, limited.bounds)
    usual_low, usual_high = np.percentile(values[np.isfinite(values)], (1, 99))
    low = min(usual_low, *limited.bounds)
    high = max(usual_high, *limited.bounds)
    if high > low:
        room = _VIEW_MARGIN * (high - low)
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, low - room), min(top, high + room))
