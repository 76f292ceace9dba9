"""Run one episode and record every plant step."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..definition.plant import analysis_of
from ..envs.plant_env import PlantEnv, demanded_action, progress_of
from ..model.model import within_limits
from ..wrappers.govern_action import GovernAction, last_step_of, state_of
from ..wrappers.inner import layers
from .policies import as_function
from .trajectory import Rollout

_UNGOVERNED = {"kappa": 1.0, "intervened": False, "feasible": True, "recovered": False}


class _Recorder(gym.Wrapper):
    """Goes just outside the governor, where it sees the steps inside a held action too."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.governor = env if isinstance(env, GovernAction) else None
        self.base = env.unwrapped if isinstance(env.unwrapped, PlantEnv) else None
        self.states: list[Any] = []
        self.rows: list[dict[str, Any]] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        result = self.env.reset(seed=seed, options=options)
        self.states, self.rows = [self._state()], []
        if self.governor:  # compile now, so that the first decision's time is that of a decision
            self.governor.action(np.clip(0.0, self.action_space.low, self.action_space.high))  # type: ignore[attr-defined]
        return result

    def step(self, action: Any) -> Any:
        result = _, reward, _, _, info = self.env.step(action)
        if self.base:
            row = progress_of(self.base).info
        else:
            row = {"reference": checks.plain(last_step_of(self.governor).reference), "demand": info["desired"]}  # type: ignore[union-attr, index]
        if self.governor:
            row |= {key: info[key] for key in ("desired", *_UNGOVERNED)} | {
                "decision_time": last_step_of(self.governor).seconds
            }
        else:
            row |= _UNGOVERNED | {"desired": row["reference"], "decision_time": 0.0}
        self.rows.append(row | {"reward": float(reward)})
        self.states.append(self._state())
        return result

    def _state(self) -> Any:
        return self.base.state if self.base else state_of(self.governor)  # type: ignore[union-attr]

    def finish(self, seed: int | None, episode_return: float) -> Rollout:
        plant = self.base.plant if self.base else self.governor.governor.plant  # type: ignore[union-attr]
        names = ("reference", "demand", "desired", "reward", "decision_time", *_UNGOVERNED)
        columns = {name: np.array([row[name] for row in self.rows]) for name in names}
        states, model = np.array(self.states), analysis_of(plant).model
        ends, held = np.array([states[:-1], states[1:]]), columns["reference"].reshape(len(self.rows), -1)
        if self.base:
            cost = np.array([row["cost"] for row in self.rows])
        else:
            cost = np.where(
                within_limits(ends, model.margins(model.points(state=ends, reference=held))).all(axis=0), 0.0, 1.0
            )
        return Rollout(
            state=states,
            **columns,
            cost=cost,
            start_outputs=plant.outputs(ends[0], held),
            outputs=plant.outputs(ends[1], held),
            limits=plant.limits,
            dt=plant.dt,
            seed=seed,
            governed=self.governor is not None,
            diverged=self.rows[-1].get("diverged", False),
            episode_return=episode_return,
            state_units=plant.states,
            reference_units=plant.references,
            output_units=plant.units,
        )


@contextlib.contextmanager
def _recording(env: gym.Env) -> Iterator[tuple[gym.Env, _Recorder]]:
    """The env to step, with a recorder spliced into its wrappers for the time being."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"Expected a single Gymnasium env, such as GovernAction(gym.make(...)), got {env!r:.100}.")
    chain: list[Any] = [*layers(env), env.unwrapped]
    depth = next((depth for depth, layer in enumerate(chain) if isinstance(layer, GovernAction | PlantEnv)), None)
    if depth is None:
        raise ValueError("This env has no plant to record. Wrap it in GovernAction(env, plant=..., state=...).")
    recorder = _Recorder(chain[depth])
    if not depth:
        yield recorder, recorder
        return
    chain[depth - 1].env = recorder
    try:
        yield env, recorder
    finally:
        chain[depth - 1].env = chain[depth]


def _follow_demand(env: gym.Env) -> Callable[[Any], Any]:
    base = env.unwrapped
    if not isinstance(base, PlantEnv) or env.action_space != base.action_space:
        raise ValueError(
            "policy=None follows the demand, which needs an rg_gym env with its own actions. Give a policy."
        )
    return lambda _: demanded_action(base)


def record(
    env: gym.Env, policy: Any, seed: int | None, options: Any, progress: Callable[[float], Any] | None
) -> Rollout:
    """`progress` is told now and then what share of the episode is done."""
    seed = None if seed is None else checks.integer("seed", seed, 0)
    with _recording(env) as (outermost, recorder):
        act = _follow_demand(env) if policy is None else as_function(policy)
        observation, _ = outermost.reset(seed=seed, options=options)
        total, terminated, truncated = 0.0, False, False
        while not (terminated or truncated):
            observation, reward, terminated, truncated, _ = outermost.step(act(observation))
            total += float(reward)
            if progress and recorder.base:
                progress(len(recorder.rows) / progress_of(recorder.base).length)
        return recorder.finish(seed, total)


def rollout(env: gym.Env, policy: Any = None, seed: int | None = None, *, options: Any = None) -> Rollout:
    """Record one episode, with every plant step, even those inside a held action.

    Args:
        env: One of our envs, or any env inside `GovernAction`, under any other wrappers.
        policy: A function of the observation, or an object with `predict`. `None` follows the demand.
        seed: Passed to `reset`, as are `options`.

    Example:
        >>> run = rollout(GovernAction(gym.make("FuelCellAirPath-v0", profile="paper")), seed=0)
        >>> run.steps, run.violations
        (3000, 0)
    """
    return record(env, policy, seed, options, None)
