"""Take note of every plant step."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Plain
from ..envs.plant_env import PlantEnv
from ..envs.simulation import Info
from ..wrappers.govern_action import GovernAction, last_step_of
from .columns import Columns
from .episode import BLOCK
from .readings import ForeignMeter, Meter, OwnMeter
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


class _OwnAction(NamedTuple):
    rounded: list[float]
    exact: Array


class Recorder:
    """Resets and steps the governor, or the env if there is none, and so sees the steps inside a held action too.

    Attributes:
        steps: How many plant steps it has recorded.
        base: The env inside, if it is one of ours.
        interrupted: Whether a wrapper outside has started another episode, which is not recorded.
    """

    def __init__(self, env: GovernAction | PlantEnv) -> None:
        self.env = env
        self._governed = env if isinstance(env, GovernAction) else None
        self.base = env.unwrapped if isinstance(env.unwrapped, PlantEnv) else None
        self._meter: Meter
        if self.base is not None:
            self._meter = OwnMeter(self.base)
        elif self._governed is not None:
            self._meter = ForeignMeter(self._governed)
        self.interrupted = False
        self._under_way = False
        self._own_action: _OwnAction | None = None
        self._clear()

    def _clear(self) -> None:
        self.steps = 0
        self._diverged = False
        self._rewards: list[float] = []
        self._decisions: list[_Governing] = []
        self._columns = Columns()
        self._outputs = Columns()
        self._start_outputs = Columns()

    def begin(self) -> None:
        """The outermost `reset` has returned, so any further one ends the episode."""
        self._under_way = True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        result = self.env.reset(seed=seed, options=options)
        if self._under_way:
            self.interrupted = True
            return result
        self._clear()
        self._meter.restart()
        if self._governed:  # compile now, so that the first decision's time is that of a decision
            space: gym.spaces.Box = self.env.action_space  # type: ignore[assignment]
            self._governed.action(np.clip(0.0, space.low, space.high))
        return result

    def rounded(self, action: ArrayLike) -> Array:
        """An action of ours, as its space holds it. If it comes back unchanged, it counts with all its digits."""
        exact = np.asarray(action)
        rounded = exact.astype(self.env.action_space.dtype)
        self._own_action = _OwnAction(rounded.tolist(), exact)
        return rounded

    def step(self, action: Array) -> tuple[Observation, SupportsFloat, bool, bool, Info]:
        if self.interrupted:
            return self.env.step(action)
        if self._own_action and np.asarray(action).tolist() == self._own_action.rounded:
            action = self._own_action.exact
        self._meter.before_step()
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._meter.after_step()
        self._rewards.append(float(reward))
        if self._governed:
            self._decisions.append(_governing(self._governed, info))
        self.steps += 1
        if len(self._rewards) == BLOCK:
            self._flush()
        return observation, reward, terminated, truncated, info

    def _flush(self) -> None:
        """Move the latest steps into the columns, where they take a tenth of the memory."""
        readings = self._meter.collect()
        decisions = self._decisions or [_Governing(desired=reference) for reference in readings.reference]
        block = dict(zip(_Governing._fields, zip(*decisions, strict=True), strict=True))
        demand = block["desired"] if readings.demand is None else readings.demand
        self._columns.extend(block)
        self._columns.extend(
            {
                "state": readings.state,
                "reference": readings.reference,
                "demand": demand,
                "reward": self._rewards,
                "cost": readings.cost,
            }
        )
        self._outputs.extend(readings.outputs)
        self._start_outputs.extend(readings.start_outputs)
        self._diverged |= readings.diverged
        self._rewards.clear()
        self._decisions.clear()

    def finish(self, seed: int | None, episode_return: float) -> Rollout:
        if self._rewards:
            self._flush()
        self._columns.extend({"state": [self._meter.state]})
        plant = self._meter.plant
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


def _governing(wrapper: GovernAction, info: Info) -> _Governing:
    return _Governing(
        desired=np.array(info["desired"]),  # a copy, since a wrapper outside may change it
        kappa=info["kappa"],
        intervened=info["intervened"],
        feasible=info["feasible"],
        recovered=info["recovered"],
        decision_time=last_step_of(wrapper).seconds,
    )
