"""`HoldAction`: let an agent decide less often than the plant steps."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..envs.simulation import Info
from .base import OwnWrapper
from .filter import FIXED

HOLD_FIXED = FIXED | {"steps", "penalty"}


def _last_named(earlier: Any, later: Any) -> Any:
    """The later name, unless it is empty. For a batch, that of each env."""
    return later or earlier if isinstance(later, str) else np.where(later.astype(bool), later, earlier)


OVER_A_HOLD: dict[str, Callable[[Any, Any], Any]] = {
    "cost": operator.add,
    "intervened": operator.or_,
    "limited_by": _last_named,
    "feasible": operator.and_,
    "recovered": operator.or_,
}


def merge_held(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> Info:
    """The later `info`, with nothing that happened earlier in the hold forgotten."""
    merged = dict(later)
    for key, combine in OVER_A_HOLD.items():
        if key in earlier and key in later:
            merged[key] = combine(earlier[key], later[key])
    return merged


def held_metadata(metadata: Mapping[str, Any], steps: int) -> dict[str, Any]:
    """With fewer frames a second, so that a recording from outside still plays in real time."""
    if "render_fps" not in metadata:
        return dict(metadata)
    return {**metadata, "render_fps": metadata["render_fps"] / steps}


class HoldAction(OwnWrapper):
    """Repeats each action. Put it outside `GovernAction`, so that every plant step is governed.

    Unlike Gymnasium's `RepeatAction` it reports on the whole hold: rewards and `cost` are summed, `intervened` and
    `recovered` are true if they were at any step, and `feasible` if it was at all of them.

    Args:
        env: The env to step.
        steps: Plant steps for each action.

    Raises:
        TypeError: `env` is a vector env.
        ValueError: `steps` is not a whole number of at least 1.

    Examples:
        >>> from rg_gym.wrappers import GovernAction
        >>> env = HoldAction(GovernAction(gym.make("FuelCellAirPath-v0")), 10)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1.0])[4]["total_decisions"]
        10
    """

    _FIXED = HOLD_FIXED

    def __init__(self, env: gym.Env, steps: int) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError(
                "env must be a single Gymnasium env. For a vector env use rg_gym.wrappers.vector.HoldAction."
            )
        self._steps = checks.integer("steps", steps, 1)
        gym.utils.RecordConstructorArgs.__init__(self, steps=self._steps)
        gym.Wrapper.__init__(self, env)
        self.metadata = held_metadata(env.metadata, self._steps)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Take the steps of one hold, or fewer if the episode ends.

        Args:
            action: What to give the env at each of them.

        Returns:
            The last observation, the sum of the rewards, whether the episode terminated, whether it was truncated,
            and the last `info` with what happened earlier in the hold.
        """
        total = 0.0
        merged: Info = {}
        for _ in range(self._steps):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(reward)
            merged = merge_held(merged, info)
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, merged
