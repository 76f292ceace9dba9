"""The paper's figure, for any plant."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure

from ..checks import Array
from ..envs.rendering import APPLIED, DEMAND, LIMIT, UNGOVERNED, label


class Episode(Protocol):
    """What a figure shows of a `Rollout`."""

    def __getattr__(self, name: str) -> Any: ...


def draw(run: Episode, ungoverned: Episode | None) -> Figure:
    count = len(run.reference_units) + len(run.limits) + run.governed
    figure = Figure(figsize=(9, 0.8 + 1.45 * count), dpi=110, layout="constrained")
    panels = list(figure.subplots(count, sharex=True))
    ours = {"color": APPLIED, "linewidth": 1.0, "label": "governed" if run.governed else "applied"}
    theirs = {"color": UNGOVERNED, "linewidth": 0.8, "label": "ungoverned"}

    for index, (name, unit) in enumerate(run.reference_units.items()):
        axes = panels.pop(0)
        axes.step(
            run.time, run.demand.reshape(run.steps, -1)[:, index], "--", where="post", color=DEMAND, label="demand"
        )
        axes.step(run.time, run.reference.reshape(run.steps, -1)[:, index], where="post", **ours)
        label(axes, name, unit)
    for name, limit in run.limits.items():
        axes, bounds = panels.pop(0), [bound for bound in limit if bound is not None]
        times, values = _both_ends(run, name)
        if ungoverned is not None:
            axes.plot(*_both_ends(ungoverned, name), **theirs)
        axes.plot(times, values, **ours)
        for bound in bounds:
            axes.axhline(bound, color=LIMIT, linewidth=1.0, label="limit")
        _keep_in_view(axes, np.append(values, bounds), bounds)
        label(axes, name, run.output_units[name])
    if run.governed:
        axes = panels.pop(0)
        axes.step(run.time, run.kappa, where="post", **ours)
        if not run.feasible.all():
            axes.plot(run.time[~run.feasible], run.kappa[~run.feasible], "x", color=LIMIT, label="no κ passed")
        axes.set(ylabel="κ", ylim=(-0.05, 1.05))

    for episode, style in ((run, ours), (ungoverned, theirs)):
        for axes in figure.axes if episode and episode.diverged else ():
            axes.axvline(episode.time[-1], linestyle=":", color=style["color"], label="model diverged")  # type: ignore[union-attr]
    entries = {text: line for axes in figure.axes for line, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)
    figure.axes[-1].set(xlabel="time", xlim=(0, run.steps * run.dt))
    figure.align_ylabels()
    return figure


def _both_ends(run: Episode, name: str) -> tuple[Array, Array]:
    times = np.column_stack([run.time, run.time + run.dt])
    return times.ravel(), np.column_stack([run.start_outputs[name], run.outputs[name]]).ravel()


def _keep_in_view(axes: Any, values: Array, bounds: list[float]) -> None:
    """A run that blows up must not flatten the rest."""
    low, high = np.nanpercentile(np.where(np.isfinite(values), values, np.nan), (1, 99))
    low, high = min(low, *bounds), max(high, *bounds)
    bottom, top = axes.get_ylim()
    if high > low:
        axes.set_ylim(max(bottom, low - 5 * (high - low)), min(top, high + 5 * (high - low)))
