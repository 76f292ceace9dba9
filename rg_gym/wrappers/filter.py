"""What the single and the vector `GovernAction` share: their arguments, and a governor fitted to the env."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..envs.actions import ActionScale
from ..envs.plant_env import ARGUMENTS
from ..envs.simulation import OperatingPoint
from ..envs.task import Task
from ..governor.decision import Decisions
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor, serve_envs
from ..governor.settings import DECLARATIONS
from .foreign import ActionRange, ForeignScale, checked_range
from .inner import AnyEnv
from .reader import EnvFunction, Reader
from .sensors import Sensors

# Arguments of the governor and of our envs, which a user might try to set on a wrapper.
FIXED = ARGUMENTS.union(
    DECLARATIONS,
    ["preset", "plant", "governor", "action_range"],
    ["state", "reference", "measured", "parameters"],
)


class Arguments(NamedTuple):
    """Those of `GovernAction`, but for the penalty, which can change."""

    plant: Plant | None
    state: Reader | None
    measured: Reader | None
    action_range: ActionRange | None
    settings: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        env: AnyEnv,
        plant: Plant | None,
        state: EnvFunction | None,
        measured: EnvFunction | None,
        action_range: ActionRange | None,
        settings: Mapping[str, Any],
    ) -> Arguments:
        return cls(
            plant=plant,
            state=None if state is None else Reader("state", state, env),
            measured=None if measured is None else Reader("measured", measured, env),
            action_range=copy.deepcopy(action_range),
            settings=copy.deepcopy(settings),
        )

    def keywords(self, penalty: object) -> dict[str, Any]:
        """For a spec."""
        keywords = {"plant": self.plant, "state": self.state and self.state.packed(), "penalty": penalty}
        if self.measured is not None:
            keywords["measured"] = self.measured.packed()
        if self.action_range is not None:
            keywords["action_range"] = self.action_range
        return {**keywords, **self.settings}


class Filter:
    """Decides for `n_envs` envs. `task` is None if they are not ours.

    Attributes:
        keys: Where each env's stream of scenarios stands. The wrapper adds one for each step taken.
        half_range: Of the references: the unit of the penalty.
    """

    def __init__(self, task: Task | None, space: gym.Space, n_envs: int, arguments: Arguments) -> None:
        plant = arguments.plant
        if task is None and (plant is None or arguments.state is None):
            raise ValueError(
                "This env is not an rg_gym env, so the governor needs its model and its state: "
                "GovernAction(env, plant=rg_gym.Plant(...), state=lambda env: ...)."
            )
        if plant is None:
            assert task is not None
            plant = task.plant
        self.arguments = arguments
        self.governor = ReferenceGovernor(plant, **arguments.settings)
        model = analysis_of(plant).model

        grid = None
        self.scale: ActionScale
        if task is None:
            self.scale = ForeignScale(plant, space, arguments.action_range)
            grid = self.scale.grid
            self.initial_reference = grid.snap(model.nominal_reference)
        else:
            _check_fit(plant, task, arguments.action_range)
            self.scale = ActionScale(task.plant, task.normalize)
        self.sensors = Sensors(model, task.model if task else None, arguments.state, arguments.measured)
        self.half_range = (model.high - model.low) / 2
        self._engine = serve_envs(self.governor, n_envs, grid)
        self._rounds_as_action = task is not None and arguments.settings.get("preset") == "paper"

        self._seed = arguments.settings.get("seed")
        seeds = [None if self._seed is None else self._seed + env for env in range(n_envs)]
        self.keys = np.array([new_key(seed) for seed in seeds], np.uint64)

    def seed(self, env: int, seed: int | None) -> None:
        """Without a seed, the scenarios' stream goes on."""
        if seed is not None:
            self.keys[env] = new_key(self._seed, seed)

    def decide(self, point: OperatingPoint, desired: Array, keys: Array) -> Decisions:
        """It changes nothing."""
        decisions = self._engine.decide(point.states, point.references, desired, point.measured, keys)
        if self._rounds_as_action:
            # The paper preset reproduces stored rollouts to the last bit, and their
            # references went through a float64 action.
            moved = decisions.kappa != 1
            decisions.references[moved] = self.scale.references(self.scale.actions(decisions.references[moved]))
        return decisions

    def unknown_point(self) -> OperatingPoint:
        """For envs that are not ours, of which a wrapper knows only the references that it has applied."""
        nothing = np.zeros((len(self.keys), 0))
        return OperatingPoint(nothing, np.tile(self.initial_reference, (len(self.keys), 1)), nothing)


def _check_fit(plant: Plant, task: Task, action_range: ActionRange | None) -> None:
    """Whether a governor's plant can stand for that of our env."""
    model = analysis_of(plant).model
    real = task.model
    if model.low.shape != real.low.shape or (model.low < real.low).any() or (model.high > real.high).any():
        raise ValueError(f"plant= must have a reference range within the env's, {task.plant.reference_range}.")
    if not math.isclose(model.dt, real.dt):
        raise ValueError(f"plant= has dt={model.dt:g} and the env {real.dt:g}. Give both the same sample time.")
    if action_range is not None and not np.allclose(checked_range(action_range, real.low.size), (real.low, real.high)):
        raise ValueError(
            f"action_range is {action_range}, but this env's actions stand for {task.plant.reference_range}. "
            "Leave it out: the governor knows the scale of an rg_gym env."
        )
