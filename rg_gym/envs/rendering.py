"""Live pictures of an episode. The axes stand still, so a frame only redraws its lines."""

from __future__ import annotations

import collections
import time
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..plants.fuel_cell import CHOKE_LINE, LIMITS, PARAMETERS, SURGE_LINE, coefficients, compressor
from .simulation import Simulation

APPLIED, DEMAND, LIMIT, UNGOVERNED = "#0072B2", "#555555", "#D55E00", "#E69F00"
_SIZE: dict[str, Any] = {"figsize": (8.0, 4.8), "dpi": 100, "layout": "constrained"}
_WINDOW_PERIOD = 1 / 30  # seconds between redraws of a window


def label(axes: Any, name: str, unit: str) -> None:
    axes.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)  # a user's `$` is only text


class View:
    """The recent past of each reference against its demand, and of each limited output against its limit."""

    def __init__(self, plant: Plant, human: bool, frames_a_second: float) -> None:
        self._plant, self._human, self._period = plant, human, 1 / frames_a_second
        self._history: collections.deque[Array] = collections.deque(maxlen=min(4 * plant.horizon, 4096))
        self._picture: Any = None
        self._due = self._shown = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_picture": None}

    def follow(self, simulation: Simulation, env: int) -> None:
        """Take note of a reset or a step."""
        if not simulation.episodes[env].steps:
            self._history.clear()
        self._history.append(
            np.concatenate([simulation.states[env], simulation.references[env], simulation.demands[env]])
        )
        if self._human:
            self._show()

    def frame(self) -> Array | None:
        return None if self._human else self._draw()

    def close(self) -> None:
        if self._human and self._picture:
            import matplotlib.pyplot as plt

            plt.close(self._picture[0])
        self._picture = None

    def _show(self) -> None:
        """Keep to real time: wait when ahead, and skip frames that nobody could see."""
        self._due = max(self._due + self._period, time.monotonic() - 0.1)
        time.sleep(max(self._due - time.monotonic(), 0.0))
        if time.monotonic() - self._shown >= _WINDOW_PERIOD:
            import matplotlib.pyplot as plt

            if self._picture is None:
                self._picture = self._lay_out(plt.figure(**_SIZE))
                if self._picture[0].canvas.required_interactive_framework:
                    plt.show(block=False)
            figure, lines = self._picture
            for line, data in zip(lines, self._curves(), strict=True):
                line.set_data(*data)
            figure.canvas.draw_idle()
            figure.canvas.flush_events()
            self._shown = time.monotonic()

    def _draw(self) -> Array:
        if self._picture is None:
            figure, lines = self._lay_out(Figure(**_SIZE))
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            self._picture = canvas, lines, canvas.copy_from_bbox(figure.bbox)
        canvas, lines, background = self._picture
        canvas.restore_region(background)
        for line, data in zip(lines, self._curves(), strict=True):
            line.set_data(*data)
            line.axes.draw_artist(line)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _lay_out(self, figure: Any) -> tuple[Any, list[Any]]:
        return figure, self._strips(figure, figure.add_gridspec()[0])

    def _outputs(self) -> dict[str, tuple[Any, Any]]:
        return self._plant.limits

    def _strips(self, figure: Any, place: Any) -> list[Any]:
        plant, model, lines = self._plant, analysis_of(self._plant).model, []
        strips = place.subgridspec(model.n_references + len(self._outputs()), 1).subplots(sharex=True)
        for axes, (name, unit), low, high in zip(strips, plant.references.items(), model.low, model.high, strict=False):
            lines += axes.plot([], [], "--", color=DEMAND, label="demand") + axes.plot(
                [], [], color=APPLIED, label="applied"
            )
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            label(axes, name, unit)
        nominal = plant.outputs(plant.nominal_state, model.nominal_reference)
        for axes, (name, limit) in zip(strips[model.n_references :], self._outputs().items(), strict=True):
            bounds = [bound for bound in limit if bound is not None]
            for bound in bounds:
                axes.axhline(bound, color=LIMIT)
            reach = max(abs(nominal[name] - bound) for bound in bounds) * (1.4 if len(bounds) == 2 else 4.0)
            axes.set_ylim(nominal[name] - reach, nominal[name] + reach)
            lines += axes.plot([], [], color=APPLIED)
            label(axes, name, plant.units[name])
        strips[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        strips[-1].set(xlim=(-(self._history.maxlen or 0) * plant.dt, 0), xlabel="time before now")
        return lines

    def _curves(self) -> list[tuple[Array, Array]]:
        model = analysis_of(self._plant).model
        states, references, demands = np.split(
            np.array(self._history), np.cumsum([model.n_states, model.n_references]), 1
        )
        times, outputs = np.arange(1 - len(states), 1) * model.dt, self._plant.outputs(states, references)
        tracked = [signal for pair in zip(demands.T, references.T, strict=True) for signal in pair]
        return [(times, signal) for signal in tracked + [outputs[name] for name in self._outputs()]]


class CompressorMapView(View):
    """The fuel cell: current, oxygen excess ratio, and the operating point between the surge and choke lines."""

    _TRAIL = 100  # steps

    def _outputs(self) -> dict[str, tuple[Any, Any]]:
        return {"oer": LIMITS["oer"]}

    def _lay_out(self, figure: Any) -> tuple[Any, list[Any]]:
        left, right = figure.add_gridspec(1, 2, width_ratios=(3, 2))
        lines, axes, flows = self._strips(figure, left), figure.add_subplot(right), np.array([0.0, 0.11])
        lines[-1].axes.set_xlabel("seconds before now")
        for name, line, flow in (("surge", SURGE_LINE, 0.055), ("choke", CHOKE_LINE, 0.09)):
            axes.plot(flows, np.polyval(line, flows), color=LIMIT)
            axes.annotate(name, (flow, np.polyval(line, flow)), color=LIMIT, ha="right", va="bottom")
        axes.set(xlim=flows, ylim=(1.0, 3.5), xlabel="air flow (kg/s)", ylabel="pressure ratio", title="compressor map")
        return figure, lines + axes.plot([], [], color=APPLIED, alpha=0.4) + axes.plot([], [], "o", color=APPLIED)

    def _curves(self) -> list[tuple[Array, Array]]:
        _, speed, pressure = np.array(self._history)[-self._TRAIL :, :3].T
        with np.errstate(all="ignore"):
            flow, ratio = compressor(speed, pressure, coefficients(PARAMETERS))[1], pressure / PARAMETERS["p_atm"]
        return [*super()._curves(), (flow, ratio), (flow[-1:], ratio[-1:])]
