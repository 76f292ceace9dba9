"""What the single and the vector wrapper share: actions in, certified actions and `info` out."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of
from ..envs.actions import ActionScale
from ..envs.task import Task
from ..governor.actions import ActionGrid
from ..governor.decision import Decision
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor, serve_envs


class ForeignScale(ActionScale):
    """For someone else's env, whose action is the reference itself in the action space's own precision."""

    def __init__(self, plant: Plant, space: Any) -> None:
        model = analysis_of(plant).model
        if not isinstance(space, gym.spaces.Box) or space.dtype.kind != "f" or space.low.size != model.n_references:
            raise ValueError(
                f"The env's action must be the plant's reference: a Box of {model.n_references} float(s), but it is "
                f"{space}. Wrap the env in your controller first, so that its action is the setpoint."
            )
        super().__init__(plant, normalize=False)
        self.dtype = space.dtype
        low, high = np.maximum(model.low, space.low.ravel()), np.minimum(model.high, space.high.ravel())
        if not (low < high).all():
            raise ValueError(f"The action space {space} misses the plant's range {plant.reference_range}. Align them.")
        self._low, self._high = self._round_inward(low, high), self._round_inward(high, low)

    def grid(self) -> ActionGrid:
        return ActionGrid(np.zeros_like(self._low), np.ones_like(self._low), self._low, self._high, self.dtype)

    def _round_inward(self, end: Array, other: Array) -> Array:
        rounded = end.astype(self.dtype)
        outside = (rounded - end) * (other - end) < 0
        return np.where(outside, np.nextafter(rounded, other.astype(self.dtype)), rounded).astype(np.float64)

    def actions(self, references: Any) -> Any:
        return self.references(references)

    def references(self, actions: Any) -> Any:
        rounded = np.minimum(np.maximum(actions, self._low), self._high).astype(self.dtype).astype(np.float64)
        return rounded.item() if isinstance(actions, float) else rounded


def _length(vector: Array) -> float:
    return math.hypot(*vector.tolist())


class Verdict(NamedTuple):
    """The outcome for one env."""

    action: Plain
    reference: Plain  # what the plant makes of the action
    desired: Plain
    decision: Decision


class Filter:
    """Governs the actions of `n_envs` envs. `task` is None if they are not ours."""

    def __init__(
        self, task: Task | None, space: Any, n_envs: int, plant: Plant | None, state: Any, penalty: float, settings: Any
    ) -> None:
        if task is None and (plant is None or state is None):
            raise ValueError(
                "This env is not an rg_gym env, so the governor needs its model and its state: "
                "GovernAction(env, plant=rg_gym.Plant(...), state=lambda env: ...)."
            )
        if state is not None and not callable(state):
            raise TypeError(f"state must be a function from the env to the plant's state, got {state!r:.100}.")
        self.penalty = checks.real("penalty", penalty, 0, allow_low=True)
        self.governor = ReferenceGovernor(task.plant if task and plant is None else plant, **settings)  # type: ignore[arg-type]
        model = analysis_of(self.governor.plant).model
        if task is None:
            self.scale: ActionScale = ForeignScale(self.governor.plant, space)
            grid = self.scale.grid()
        else:
            real = analysis_of(task.plant).model
            if model.low.shape != real.low.shape or (model.low < real.low).any() or (model.high > real.high).any():
                raise ValueError(f"plant= must have a reference range within the env's, {task.plant.reference_range}.")
            if not math.isclose(model.dt, real.dt):
                raise ValueError(f"plant= has dt={model.dt:g} and the env {real.dt:g}. Give both the same sample time.")
            if state is None and model.n_states != real.n_states:
                raise ValueError(f"plant= has {model.n_states} states and the env {real.n_states}. Give state= too.")
            self.scale = ActionScale(task.plant, task.normalize)
            grid = None
        self._engine = serve_envs(self.governor, n_envs, grid)
        self._measured = model.nominal.measured
        self._half = checks.plain((model.high - model.low) / 2)
        self.size: Any = abs if model.n_references == 1 else _length
        seed = self._seed = settings.get("seed")
        self._keys = np.array([new_key(None if seed is None else seed + env) for env in range(n_envs)], np.uint64)
        self._totals = [[0, 0, 0, 0.0] for _ in range(n_envs)]
        self.seconds = 0.0  # that the last decision took

    def restart(self, env: int, reference: Plain, seed: int | None = None) -> dict[str, Any]:
        """Begin an episode, and give its first `info`. Without a seed the scenarios' stream goes on."""
        if seed is not None:
            self._keys[env] = new_key(self._seed, seed)
        self._totals[env] = [0, 0, 0, 0.0]
        return self.idle(env, reference)

    def idle(self, env: int, reference: Plain) -> dict[str, Any]:
        return self._info(env, reference, Decision(reference, 1.0, True, False), False)

    def govern(
        self, actions: Sequence[Plain], states: Array, previous: Sequence[Plain], envs: list[int] | None = None
    ) -> list[Verdict]:
        """Decide from checked actions, for all envs or for those listed. Nothing changes until `record`."""
        started, scale, keys, verdicts = time.perf_counter(), self.scale, self._keys, []
        if envs is not None:
            states, keys = states[envs], keys[envs]
            actions, previous = [actions[env] for env in envs], [previous[env] for env in envs]
        desired = list(map(scale.references, actions))
        if not desired:
            return []
        rows = len(desired)
        found = self._engine.decide(
            np.ascontiguousarray(states),
            np.reshape(previous, (rows, -1)),
            np.reshape(desired, (rows, -1)),
            np.tile(self._measured, (rows, 1)),
            keys,
        )
        references = map(checks.plain, found.references)
        decisions = map(Decision, references, found.kappa.tolist(), found.feasible.tolist(), found.recovered.tolist())
        for action, wanted, decision in zip(actions, desired, decisions, strict=True):
            # An action that passes goes through as it is, not scaled there and back.
            action = action if decision.kappa == 1 else scale.actions(decision.reference)
            verdicts.append(Verdict(action, scale.references(action), wanted, decision))
        self.seconds = time.perf_counter() - started
        return verdicts

    def record(self, env: int, verdict: Verdict) -> tuple[float, dict[str, Any]]:
        """Count a step that was taken, and give its penalty and `info`."""
        _, reference, desired, decision = verdict
        change, totals = reference - desired, self._totals[env]
        size = self.size(change)
        self._keys[env] = (self._keys.item(env) + 1) % 2**64
        totals[0] += 1
        totals[1] += size > 0
        totals[2] += not decision.feasible
        totals[3] += size
        return self.penalty * self.size(change / self._half) ** 2, self._info(env, desired, decision, size > 0)

    def _info(self, env: int, desired: Plain, decision: Decision, intervened: bool) -> dict[str, Any]:
        decisions, interventions, infeasible, correction = self._totals[env]
        return {
            "desired": copy.copy(desired),
            "kappa": decision.kappa,
            "intervened": intervened,
            "feasible": decision.feasible,
            "recovered": decision.recovered,
            "total_decisions": decisions,
            "total_interventions": interventions,
            "total_infeasible": infeasible,
            "total_correction": correction,
        }
