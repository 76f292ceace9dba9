"""`HoldAction` for a vector env."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ... import checks
from ...checks import Array, GovernorWarning
from ...envs.simulation import Info
from ...envs.vector import PlantVectorEnv, Seeds, Step, autoreset_disabled, reset_mask, select, with_autoreset
from ..base import layers
from ..hold_action import HOLD_FIXED, OVER_A_HOLD, held_metadata, merge_held
from .base import OwnVectorWrapper, require_vector_env
from .govern_action import GovernAction


class HoldAction(OwnVectorWrapper):
    """Repeats each action, as `rg_gym.wrappers.HoldAction` does. Put it directly outside `GovernAction`.

    In a batch of our envs, one whose episode ends waits for the end of the hold. Other vector envs cannot make
    one env wait, and nor can other wrappers inside this one. The hold then ends for all, with a warning.

    Args:
        env: The vector env to step.
        steps: Plant steps for each action.

    Examples:
        >>> import gymnasium as gym
        >>> envs = HoldAction(GovernAction(gym.make_vec("FuelCellAirPath-v0", num_envs=2)), 10)
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step(np.ones((2, 1)))[4]["total_decisions"].tolist()
        [10, 10]
    """

    _FIXED = HOLD_FIXED

    def __init__(self, env: VectorEnv, steps: int) -> None:
        require_vector_env(env, "HoldAction")
        super().__init__(env)
        self._steps = checks.integer("steps", steps, 1)
        self.metadata = held_metadata(env.metadata, self._steps)
        self._can_wait = all(type(layer) in (GovernAction, HoldAction) for layer in layers(env))
        self._ended = np.zeros(env.num_envs, bool)
        self._has_warned = False

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start an episode in every env, or in those of `options["reset_mask"]`.

        Args:
            seed: That of the first env, from which the others count up, or a list with one for each.
            options: For the envs.

        Returns:
            The observations of all envs, and `info`, whose masks tell which were reset.
        """
        mask = reset_mask(options, self.num_envs)
        if isinstance(options, dict):
            options = dict(options)  # Gymnasium's vector envs take "reset_mask" out of the dict that they get
        result = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._ended &= ~mask
        return result

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        """Take the steps of one hold. Rewards and `info` are of the whole hold.

        Args:
            actions: A row for each env.

        Returns:
            The observations, the rewards, which episodes terminated, which were truncated, and `info`. Each has a row
            or a value for each env.
        """
        base = self.unwrapped
        if not (self._can_wait and isinstance(base, PlantVectorEnv)):
            return tuple(self._hold_until_one_ends(actions))  # type: ignore[return-value]
        with autoreset_disabled(base) as waiting:
            held = self._hold(actions)
        return tuple(with_autoreset(held, base.autoreset_mode, waiting, self._restart))  # type: ignore[return-value]

    def _keywords(self) -> dict[str, Any]:
        return {"steps": self._steps}

    def _restart(self, mask: Array) -> tuple[Any, Info]:
        return self.env.reset(options={"reset_mask": mask})

    def _hold(self, actions: object) -> Step:
        """For envs that stand still once they have finished."""
        held = Step(*self.env.step(actions))
        for _ in range(self._steps - 1):
            ended = held.ended
            if ended.all():
                break
            step = Step(*self.env.step(actions))
            info = merge_held(held.info, step.info)
            if ended.any():
                info = {key: select(ended, held.info[key], values) for key, values in info.items()}
            held = step._replace(rewards=held.rewards + step.rewards, info=info)
        return held

    def _hold_until_one_ends(self, actions: object) -> Step:
        """For envs that reset by themselves, so that a further step would belong to another episode."""
        mode = self.autoreset_mode
        was_reset = self._ended & (mode is AutoresetMode.NEXT_STEP)
        held = Step(*self.env.step(actions))
        for _ in range(self._steps - 1):
            stopped = held.ended | was_reset
            if stopped.any():
                if not stopped.all():
                    self._warn_of_short_hold()
                break
            step = Step(*self.env.step(actions))
            held = step._replace(rewards=held.rewards + step.rewards, info=_merge_with_final(held.info, step))
        self._ended = held.ended
        return held

    def _warn_of_short_hold(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "An episode ended during a hold, and this vector env cannot make one env wait, so the hold was cut "
                "short for all. For whole holds, put HoldAction directly around a governed batch of rg_gym envs, "
                "or give each sub-env its own rg_gym.wrappers.GovernAction and HoldAction.",
                GovernorWarning,
                stacklevel=4,
            )


def _merge_with_final(earlier: Info, step: Step) -> Info:
    """An env that was reset within the step has the hold in "final_info", and a new episode in `info`."""
    info = merge_held(earlier, step.info)
    if "final_info" in step.info:
        info["final_info"] = merge_held(earlier, step.info["final_info"])
        for key in OVER_A_HOLD.keys() & step.info.keys():
            info[key] = np.where(step.ended, step.info[key], info[key])
    return info
