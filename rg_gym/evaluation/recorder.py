"""A wrapper that takes note of every plant step."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant
from ..envs.plant_env import PlantEnv, progress_of
from ..model.model import within_limits
from ..wrappers.govern_action import GovernAction, last_step_of, state_of
from ..wrappers.inner import layers
from .columns import Columns
from .episode import BLOCK
from .stages import Observation
from .trajectory import Rollout


class _Governing(NamedTuple):
    """What the governor made of one step. The defaults stand for no governor."""

    desired: Plain
    kappa: float = 1.0
    intervened: bool = False
    feasible: bool = True
    recovered: bool = False
    decision_time: float = 0.0


class _Step(NamedTuple):
    start: Array
    end: Array
    reference: Plain
    demand: Plain
    reward: float
    governing: _Governing
    info: dict[str, Any]  # the plant's own, which an env that is not ours lacks


class Recorder(gym.Wrapper):
    """Goes just outside the governor, where it sees the steps inside a held action too.

    Attributes:
        steps: How many plant steps it has recorded.
        base: The env inside, if it is one of ours.
        interrupted: Whether a wrapper outside has started another episode, which is not recorded.
    """

    def __init__(self, env: GovernAction | PlantEnv) -> None:
        super().__init__(env)
        self._governed = env if isinstance(env, GovernAction) else None
        self.base = env.unwrapped if isinstance(env.unwrapped, PlantEnv) else None
        self.interrupted = False
        self._under_way = False
        self._clear()

    def _clear(self) -> None:
        self.steps = 0
        self._diverged = False
        self._pending: list[_Step] = []
        self._columns = Columns()
        self._outputs = Columns()
        self._start_outputs = Columns()

    def begin(self) -> None:
        """The outermost `reset` has returned, so any further one ends the episode."""
        self._under_way = True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, dict]:
        result = self.env.reset(seed=seed, options=options)
        if self._under_way:
            self.interrupted = True
            return result
        self._clear()
        self._latest_state = self._state()
        if self._governed:  # compile now, so that the first decision's time is that of a decision
            space: gym.spaces.Box = self.action_space  # type: ignore[assignment]
            self._governed.action(np.clip(0.0, space.low, space.high))
        return result

    def step(self, action: Array) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        if self.interrupted:
            return self.env.step(action)
        # A wrapper outside may have set the state since the last step.
        start = self.base.state if self.base else self._latest_state
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._latest_state = self._state()
        self._pending.append(self._noted(start, float(reward), info))
        self.steps += 1
        if len(self._pending) == BLOCK:
            self._flush()
        return observation, reward, terminated, truncated, info

    def _state(self) -> Array:
        if self.base:
            return self.base.state
        assert self._governed
        return np.array(state_of(self._governed))

    def _noted(self, start: Array, reward: float, info: dict[str, Any]) -> _Step:
        own = progress_of(self.base).info if self.base else {}
        if self._governed is None:
            governing = _Governing(desired=own["reference"])
            return _Step(start, self._latest_state, own["reference"], own["demand"], reward, governing, own)
        last = last_step_of(self._governed)
        governing = _Governing(
            desired=np.array(info["desired"]),
            kappa=info["kappa"],
            intervened=info["intervened"],
            feasible=info["feasible"],
            recovered=info["recovered"],
            decision_time=last.seconds,
        )
        if self.base:
            return _Step(start, self._latest_state, own["reference"], own["demand"], reward, governing, own)
        return _Step(start, self._latest_state, checks.plain(last.reference), governing.desired, reward, governing, own)

    @property
    def _plant(self) -> Plant:
        if self.base:
            return self.base.plant
        assert self._governed
        return self._governed.governor.plant

    def _flush(self) -> None:
        """Move the pending steps into the columns, where they take a tenth of the memory."""
        steps = self._pending
        self._pending = []
        plant = self._plant
        starts = np.array([step.start for step in steps])
        references = np.array([step.reference for step in steps])
        held = references.reshape(len(steps), -1)

        if self.base:
            outputs = {name: [step.info[name] for step in steps] for name in plant.units}
            cost = np.array([step.info["cost"] for step in steps])
            self._diverged = any(step.info["diverged"] for step in steps)
        else:
            ends = np.array([step.end for step in steps])
            outputs = plant.outputs(ends, held)
            cost = np.where(_within_limits(plant, starts, held) & _within_limits(plant, ends, held), 0.0, 1.0)

        self._outputs.extend(outputs)
        self._start_outputs.extend(plant.outputs(starts, held))
        self._columns.extend(
            {
                "state": starts,
                "reference": references,
                "demand": [step.demand for step in steps],
                "reward": [step.reward for step in steps],
                "cost": cost,
            }
        )
        governing = zip(*(step.governing for step in steps), strict=True)
        self._columns.extend(dict(zip(_Governing._fields, governing, strict=True)))

    def finish(self, seed: int | None, episode_return: float) -> Rollout:
        if self._pending:
            self._flush()
        self._columns.extend({"state": [self._latest_state]})
        plant = self._plant
        settings = None
        if self._governed:
            settings = dataclasses.asdict(self._governed.governor.settings)
        return Rollout(
            **self._columns.arrays(),
            start_outputs=self._start_outputs.arrays(),
            outputs=self._outputs.arrays(),
            limits=plant.limits,
            dt=plant.dt,
            seed=seed,
            governed=self._governed is not None,
            diverged=self._diverged,
            episode_return=episode_return,
            state_units=plant.states,
            reference_units=plant.references,
            output_units=plant.units,
            settings=settings,
        )


def _within_limits(plant: Plant, states: Array, references: Array) -> Array:
    margins = np.column_stack(list(plant.margins(states, references).values()))
    return within_limits(states, margins)


class Spliced(NamedTuple):
    outermost: gym.Env  # the one to step
    recorder: Recorder


@contextlib.contextmanager
def recording(env: gym.Env) -> Iterator[Spliced]:
    """Put a recorder among the env's wrappers for the time being."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"Expected a single Gymnasium env, such as GovernAction(gym.make(...)), got {env!r:.100}.")
    outside: gym.Wrapper | None = None
    for layer in (*layers(env), env.unwrapped):
        if isinstance(layer, GovernAction | PlantEnv):
            break
        outside = layer
    else:
        raise ValueError("This env has no plant to record. Wrap it in GovernAction(env, plant=..., state=...).")

    recorder = Recorder(layer)
    if outside is None:
        yield Spliced(recorder, recorder)
        return
    outside.env = recorder
    try:
        yield Spliced(env, recorder)
    finally:
        outside.env = layer
