"""Live pictures of an episode. The axes stand still, so a frame only redraws its lines."""

from __future__ import annotations

import collections
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D

from ..checks import Array
from ..definition.plant import Limit, Plant, analysis_of
from ..display.figures import APPLIED, DEMAND, LIMIT, label
from ..plants.fuel_cell import CHOKE_LINE, LIMITS, PARAMETERS, SURGE_LINE, coefficients, compressor
from .simulation import Simulation
from .task import Status, split

_SIZE: dict[str, Any] = {"figsize": (8.0, 4.8), "dpi": 100, "layout": "constrained"}
_WINDOW_PERIOD = 1 / 30  # seconds between redraws of a window
_CATCH_UP = 0.1  # seconds: after a longer pause, a window goes on in real time and does not race
_SHOWN_HORIZONS = 4
_MOST_SHOWN_STEPS = 4096

Curve = tuple[Array, Array]


class _Picture(NamedTuple):
    figure: Figure
    lines: list[Line2D]
    background: object = None  # all but the lines, as pixels


class View:
    """The recent past of each reference against its demand, and of each limited output against its limit."""

    def __init__(self, plant: Plant, mode: str, frames_a_second: float) -> None:
        self._plant = plant
        self._is_window = mode == "human"
        self._period = 1 / frames_a_second
        self._shown_steps = min(_SHOWN_HORIZONS * analysis_of(plant).response_steps, _MOST_SHOWN_STEPS)
        self._history: collections.deque[Array] = collections.deque(maxlen=self._shown_steps)
        self._parameters: dict[str, float] = {}
        self._picture: _Picture | None = None
        self._due = 0.0
        self._last_shown = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_picture": None}

    def follow(self, simulation: Simulation, env: int) -> None:
        """Take note of a reset or a step."""
        if not simulation.steps[env]:
            self._history.clear()
        if not self._history:
            self._columns = simulation.columns
            self._parameters = {name: values[env] for name, values in simulation.parameters().items()}
        self._history.append(simulation.status[env].copy())
        if self._is_window:
            self._show()

    def frame(self) -> Array | None:
        return None if self._is_window else self._draw()

    def close(self) -> None:
        if self._is_window and self._picture:
            import matplotlib.pyplot as plt

            plt.close(self._picture.figure)
        self._picture = None

    def _show(self) -> None:
        """Keep to real time: wait when ahead, and skip frames that nobody could see."""
        import matplotlib.pyplot as plt

        self._due = max(self._due + self._period, time.monotonic() - _CATCH_UP)
        time.sleep(max(self._due - time.monotonic(), 0.0))
        if time.monotonic() - self._last_shown < _WINDOW_PERIOD:
            return
        if self._picture is None:
            figure = plt.figure(**_SIZE)
            self._picture = _Picture(figure, self._lay_out(figure))
            if figure.canvas.required_interactive_framework:
                plt.show(block=False)
        self._update(self._picture)
        self._picture.figure.canvas.draw_idle()
        self._picture.figure.canvas.flush_events()
        self._last_shown = time.monotonic()

    def _draw(self) -> Array:
        if self._picture is None:
            figure = Figure(**_SIZE)
            lines = self._lay_out(figure)
            blank = FigureCanvasAgg(figure)
            blank.draw()
            self._picture = _Picture(figure, lines, blank.copy_from_bbox(figure.bbox))
        canvas = self._picture.figure.canvas
        assert isinstance(canvas, FigureCanvasAgg)
        canvas.restore_region(self._picture.background)
        self._update(self._picture)
        for line in self._picture.lines:
            self._picture.figure.draw_artist(line)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _update(self, picture: _Picture) -> None:
        past = split(np.array(self._history).T, self._columns)  # time runs along the last axis
        for line, curve in zip(picture.lines, self._curves(past), strict=True):
            line.set_data(*curve)

    def _lay_out(self, figure: Figure) -> list[Line2D]:
        """Draw what stands still, and give an empty line for each of `_curves`."""
        return self._strips(figure.add_gridspec()[0], "time before now")

    def _limits(self) -> Mapping[str, Limit]:
        return self._plant.limits

    def _strips(self, place: SubplotSpec, time_label: str) -> list[Line2D]:
        plant = self._plant
        model = analysis_of(plant).model
        strips: Any = place.subgridspec(model.n_references + len(self._limits()), 1).subplots(sharex=True)
        lines: list[Line2D] = []
        for index, (name, unit) in enumerate(plant.references.items()):
            axes = strips[index]
            lines += axes.plot([], [], "--", color=DEMAND, label="demand")
            lines += axes.plot([], [], color=APPLIED, label="applied")
            padding = 0.05 * (model.high[index] - model.low[index])
            axes.set_ylim(model.low[index] - padding, model.high[index] + padding)
            label(axes, name, unit, longest_line=math.inf)

        nominal = plant.outputs(plant.nominal_state, model.nominal_reference)
        for axes, (name, limit) in zip(strips[model.n_references :], self._limits().items(), strict=True):
            bounds = [bound for bound in limit if bound is not None]
            for bound in bounds:
                axes.axhline(bound, color=LIMIT)
            # An output with an open side strays much farther than its one limit.
            room = 1.4 if len(bounds) == 2 else 4.0
            reach = room * max(abs(nominal[name] - bound) for bound in bounds)
            axes.set_ylim(nominal[name] - reach, nominal[name] + reach)
            lines += axes.plot([], [], color=APPLIED)
            label(axes, name, plant.units[name], longest_line=math.inf)

        top, *_, bottom = strips
        top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        bottom.set(xlim=(-self._shown_steps * plant.dt, 0), xlabel=time_label)
        return lines

    def _curves(self, past: Status) -> list[Curve]:
        model = analysis_of(self._plant).model
        times = np.arange(1 - len(self._history), 1) * model.dt
        curves = []
        for demand, reference in zip(past.demand, past.reference, strict=True):
            curves += [(times, demand), (times, reference)]
        outputs = dict(zip(model.output_names, past.outputs, strict=True))
        return curves + [(times, outputs[name]) for name in self._limits()]


class CompressorMapView(View):
    """The fuel cell: current, oxygen excess ratio, and the operating point between the surge and choke lines."""

    _TRAIL = 100  # steps
    _FLOWS = (0.0, 0.11)  # kg/s
    _RATIOS = (1.0, 3.5)

    def _limits(self) -> Mapping[str, Limit]:
        return {"oer": LIMITS["oer"]}

    def _lay_out(self, figure: Figure) -> list[Line2D]:
        grid = figure.add_gridspec(1, 2, width_ratios=(3, 2))
        lines = self._strips(grid[0], "seconds before now")
        axes = figure.add_subplot(grid[1])
        for name, line, labelled_flow in (("surge", SURGE_LINE, 0.055), ("choke", CHOKE_LINE, 0.09)):
            axes.plot(self._FLOWS, np.polyval(line, self._FLOWS), color=LIMIT)
            place = (labelled_flow, float(np.polyval(line, labelled_flow)))
            axes.annotate(name, place, color=LIMIT, ha="right", va="bottom")
        axes.set(
            xlim=self._FLOWS,
            ylim=self._RATIOS,
            xlabel="air flow (kg/s)",
            ylabel="pressure ratio",
            title="compressor map",
        )
        trail = axes.plot([], [], color=APPLIED, alpha=0.4)
        now = axes.plot([], [], "o", color=APPLIED)
        return lines + trail + now

    def _curves(self, past: Status) -> list[Curve]:
        parameters = {**PARAMETERS, **self._parameters}
        _, speed, pressure, _ = past.state[:, -self._TRAIL :]
        with np.errstate(all="ignore"):
            _, flow = compressor(speed, pressure, coefficients(parameters))
        ratio = pressure / parameters["p_atm"]
        return [*super()._curves(past), (flow, ratio), (flow[-1:], ratio[-1:])]
