"""What the single and the vector wrapper share: actions in, certified actions and `info` out."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ..envs.actions import ActionScale
from ..envs.task import Task
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor
from ..governor.search import Decision
from ..model import checks
from ..model.checks import Array
from ..model.plant import Plant


class ForeignScale(ActionScale):
    """For someone else's env, whose action is the reference itself in the action space's own precision."""

    def __init__(self, plant: Plant, space: Any) -> None:
        model = plant._model
        if not isinstance(space, gym.spaces.Box) or space.dtype.kind != "f" or space.low.size != model.n_references:
            raise ValueError(
                f"The env's action must be the plant's reference: a Box of {model.n_references} float(s), but it is "
                f"{space}. Wrap the env in your controller first, so that its action is the setpoint."
            )
        super().__init__(plant, normalize=False)
        self._type = space.dtype
        low, high = np.maximum(model.low, space.low.ravel()), np.minimum(model.high, space.high.ravel())
        if not (low < high).all():
            raise ValueError(f"The action space {space} misses the plant's range {plant.reference_range}. Align them.")
        self._low, self._high = self._round_inward(low, high), self._round_inward(high, low)

    def _round_inward(self, end: Array, other: Array) -> Array:
        rounded = end.astype(self._type)
        outside = (rounded - end) * (other - end) < 0
        return np.where(outside, np.nextafter(rounded, other.astype(self._type)), rounded).astype(np.float64)

    def references(self, actions: Array) -> Array:
        return self.actions(actions).astype(np.float64)

    def actions(self, references: Array) -> Array:
        return np.minimum(np.maximum(references, self._low), self._high).astype(self._type)


class Verdict(NamedTuple):
    """The outcome for every env. An env that was left out has no decision, and keeps its action."""

    actions: Array
    references: Array
    desired: Array
    decisions: list[Decision | None]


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
        self.governor._engine.n_envs = n_envs
        model = self.governor.plant._model
        if task is None:
            self.scale: ActionScale = ForeignScale(self.governor.plant, space)
            self._rounding: Any = self.scale.references
        else:
            real = task.plant._model
            if model.low.shape != real.low.shape or (model.low < real.low).any() or (model.high > real.high).any():
                raise ValueError(f"plant= must have a reference range within the env's, {task.plant.reference_range}.")
            if state is None and model.n_states != real.n_states:
                raise ValueError(f"plant= has {model.n_states} states and the env {real.n_states}. Give state= too.")
            self.scale, self._rounding = ActionScale(task.plant, task.normalize), None
        self._half = ((model.high - model.low) / 2).tolist()
        seed = self.governor._seed
        self._keys = np.array([new_key(None if seed is None else seed + env) for env in range(n_envs)], np.uint64)
        self._totals = [[0, 0, 0, 0.0] for _ in range(n_envs)]
        self.seconds = 0.0  # that the last decision took

    def restart(self, env: int, reference: Array, seed: int | None = None) -> dict[str, Any]:
        """Begin an episode, and give its first `info`. Without a seed the scenarios' stream goes on."""
        if seed is not None:
            self._keys[env] = new_key(self.governor._seed, seed)
        self._totals[env] = [0, 0, 0, 0.0]
        return self.idle(env, reference)

    def idle(self, env: int, reference: Array) -> dict[str, Any]:
        return self._info(env, reference, Decision(reference, 1.0, True, False), False)

    def govern(self, actions: Array, states: Array, previous: Array, envs: Sequence[int] | None = None) -> Verdict:
        """Decide for some envs, or all, from checked actions. Nothing changes until `record`."""
        started, desired = time.perf_counter(), self.scale.references(actions)
        batch = (states, previous, desired, self._keys)
        made = self.governor._engine.decide(
            *(batch if envs is None else (rows[envs] for rows in batch)), None, self._rounding
        )
        references, decisions = desired.copy(), [None] * len(actions)
        for env, decision in zip(range(len(made)) if envs is None else envs, made, strict=True):
            references[env], decisions[env] = decision.reference, decision  # type: ignore[call-overload]
        governed = self.scale.actions(references)
        if self._rounding is None:  # an action that passes goes through as it is, not scaled there and back
            np.copyto(governed, actions, where=references == desired)
        self.seconds = time.perf_counter() - started
        return Verdict(governed, self.scale.references(governed), desired, decisions)  # type: ignore[arg-type]

    def record(self, verdict: Verdict, env: int) -> tuple[float, dict[str, Any]]:
        """Count a step that was taken, and give its penalty and `info`."""
        decision, desired, totals = verdict.decisions[env], verdict.desired[env], self._totals[env]
        assert decision is not None
        changes = [a - b for a, b in zip(verdict.references[env].tolist(), desired.tolist(), strict=True)]
        self._keys[env] = (self._keys.item(env) + 1) % 2**64
        totals[0] += 1
        totals[1] += any(changes)
        totals[2] += not decision.feasible
        totals[3] += math.hypot(*changes)
        squared = sum((change / half) ** 2 for change, half in zip(changes, self._half, strict=True))
        return self.penalty * squared, self._info(env, desired, decision, any(changes))

    def _info(self, env: int, desired: Array, decision: Decision, intervened: bool) -> dict[str, Any]:
        decisions, interventions, infeasible, correction = self._totals[env]
        return {
            "desired": checks.plain(desired),
            "kappa": decision.kappa,
            "intervened": intervened,
            "feasible": decision.feasible,
            "recovered": decision.recovered,
            "total_decisions": decisions,
            "total_interventions": interventions,
            "total_infeasible": infeasible,
            "total_correction": correction,
        }
