"""`HoldAction`: let an agent decide less often than the plant steps."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from .. import checks

_OVER_A_HOLD = {"cost": operator.add, "intervened": operator.or_, "feasible": operator.and_, "recovered": operator.or_}


def merge_held(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """The later `info`, with nothing that happened earlier in the hold forgotten."""
    shared = _OVER_A_HOLD.keys() & earlier.keys() & later.keys()
    return {**later, **{key: _OVER_A_HOLD[key](earlier[key], later[key]) for key in shared}}


class HoldAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Repeats each action. Put it outside `GovernAction`, so that every plant step is governed.

    Unlike Gymnasium's `RepeatAction` it reports on the whole hold: rewards and `cost` are summed, `intervened` and
    `recovered` are true if they were at any step, and `feasible` if it was at all of them.

    Args:
        env: The env to step.
        steps: Plant steps for each action.
    """

    def __init__(self, env: gym.Env, steps: int) -> None:
        self._steps = checks.integer("steps", steps, 1)
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps)
        gym.Wrapper.__init__(self, env)
        if "render_fps" in env.metadata:  # so that a recording from outside still plays in real time
            self.metadata = {**env.metadata, "render_fps": env.metadata["render_fps"] / self._steps}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        total, merged = 0.0, dict[str, Any]()
        for _ in range(self._steps):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total, merged = total + float(reward), merge_held(merged, info)
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, merged
