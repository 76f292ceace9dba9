"""What a plant did in each step: as one of our envs says, or as the governor's model says of another env."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..envs.plant_env import PlantEnv, Progress, progress_of
from ..model.model import Model, within_limits
from ..wrappers.govern_action import GovernAction, last_step_of, state_of


class Readings(NamedTuple):
    """Of some steps, with a row for each."""

    state: Array  # at the start
    reference: Array
    demand: Array | None  # None if the env follows no profile
    cost: Array
    start_outputs: dict[str, Array]
    outputs: dict[str, Array]
    diverged: bool


class Meter(Protocol):
    @property
    def plant(self) -> Plant: ...

    @property
    def state(self) -> Array:
        """At the end of the last step, or at the start of the episode."""

    def restart(self) -> None: ...

    def before_step(self) -> None: ...

    def after_step(self) -> None: ...

    def collect(self) -> Readings:
        """The steps since the last call."""


class OwnMeter:
    """Asks the simulation, which alone knows the episode's true parameters and measured signals."""

    def __init__(self, env: PlantEnv) -> None:
        self._env = env
        self.plant = env.plant

    def restart(self) -> None:
        self.state = self._env.state
        self._starts: list[Array] = []
        self._steps: list[Progress] = []

    def before_step(self) -> None:
        self._starts.append(self._env.state)  # a wrapper outside may have set it since the last step

    def after_step(self) -> None:
        self.state = self._env.state
        self._steps.append(progress_of(self._env))

    def collect(self) -> Readings:
        def column(key: str) -> Array:
            return np.array([step.info[key] for step in self._steps])

        start_outputs = np.array([step.start_outputs for step in self._steps])
        readings = Readings(
            state=np.array(self._starts),
            reference=column("reference"),
            demand=column("demand"),
            cost=column("cost"),
            start_outputs=dict(zip(self.plant.units, start_outputs.T, strict=True)),
            outputs={name: column(name) for name in self.plant.units},
            diverged=bool(column("diverged").any()),
        )
        self._starts.clear()
        self._steps.clear()
        return readings


class _ForeignStep(NamedTuple):
    start: Array
    end: Array
    reference: Array
    measured: Array


class ForeignMeter:
    """Takes the states that the governor is given, and works out the outputs with its model."""

    def __init__(self, env: GovernAction) -> None:
        self._env = env
        self.plant = env.governor.plant

    def restart(self) -> None:
        self.state = state_of(self._env)
        self._steps: list[_ForeignStep] = []

    def before_step(self) -> None:
        """The step starts where the last one ended."""

    def after_step(self) -> None:
        last = last_step_of(self._env)
        end = state_of(self._env)
        self._steps.append(_ForeignStep(self.state, end, last.reference, last.measured))
        self.state = end

    def collect(self) -> Readings:
        steps = _ForeignStep(*map(np.array, zip(*self._steps, strict=True)))
        self._steps.clear()
        model = analysis_of(self.plant).model
        at_start = model.points(state=steps.start, reference=steps.reference, measured=steps.measured)
        return readings_of(model, at_start, steps.end)


def readings_of(model: Model, at_start: Array, ends: Array) -> Readings:
    """What a model says of steps that went from these points to these states."""
    start = at_start[:, model.layout.columns.state]
    at_end = model.moved(at_start, ends)
    is_safe = within_limits(start, model.margins(at_start)) & within_limits(ends, model.margins(at_end))
    return Readings(
        state=start,
        reference=checks.plain_rows(at_start[:, model.layout.columns.reference]),
        demand=None,
        cost=np.where(is_safe, 0.0, 1.0),
        start_outputs=dict(zip(model.output_names, model.outputs(at_start).T, strict=True)),
        outputs=dict(zip(model.output_names, model.outputs(at_end).T, strict=True)),
        diverged=False,
    )
