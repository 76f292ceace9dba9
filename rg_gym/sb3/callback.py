"""A callback that logs the governor's work."""

from __future__ import annotations

import collections
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

from .. import checks
from ..checks import Array, GovernorWarning
from ..envs.plant_env import PlantEnv, progress_of
from ..envs.specs import FixedArguments

Info = Mapping[str, Any]


class _Work(NamedTuple):
    """What a governor did over some plant steps."""

    decisions: float = 0
    interventions: float = 0
    infeasible: float = 0
    correction: float = 0.0


class GovernorCallback(FixedArguments, BaseCallback):
    """Logs the violations so far and the governor's recent work, under `governor/`.

    The keys are `violations`, and `intervention_rate`, `infeasible_rate` and `mean_correction` (in physical units)
    over the plant steps of the last `window` agent steps. It reads the running totals in `info`, so it also counts
    the steps inside a held or repeated action. Someone else's env needs `GovernAction(..., outputs=...)` for its
    violations to count. Where the callback cannot count, as there or under sb3-contrib's ARS, it warns.

    Args:
        window: The agent steps over which the rates are taken.
        verbose: As for any callback.

    Attributes:
        violations: Plant steps at which a limit was broken, in all the training that this callback has watched.

    Examples:
        >>> from stable_baselines3 import A2C
        >>> from rg_gym.sb3 import make_vec_env
        >>> callback = GovernorCallback()
        >>> model = A2C("MlpPolicy", make_vec_env("FuelCellAirPath-v0", seed=0), seed=0).learn(5, callback)
        >>> callback.violations
        0
    """

    _FIXED = frozenset(["window"])

    def __init__(self, window: int = 1000, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.violations = 0
        self._has_warned = False
        self._window = checks.integer("window", window, 1)
        self._recent: collections.deque[Array] = collections.deque()
        self._recent_sum = np.array(_Work(), float)
        # Each env's totals before its next step. None means that they are not known.
        self._violations_before: list[int | None] = []
        self._work_before: list[_Work | None] = []

    def _on_training_start(self) -> None:
        count = self.training_env.num_envs
        if self.model.num_timesteps == 0 and self.locals.get("reset_num_timesteps", True):
            self._violations_before = [0] * count
            self._work_before = [_Work()] * count
            return
        # A later stage may go on in mid-episode, or with envs that were reset, replaced or stepped in between.
        self._violations_before = self._violations_so_far()
        self._work_before = [None] * count

    def _violations_so_far(self) -> list[int | None]:
        """Those of each env's episode, as far as the envs can be asked."""
        envs = self.training_env.unwrapped
        totals: list[int | None] = [None] * envs.num_envs
        if isinstance(envs, DummyVecEnv):
            for index, env in enumerate(envs.envs):
                if isinstance(env.unwrapped, PlantEnv):
                    totals[index] = progress_of(env.unwrapped).info["total_violations"]
        return totals

    def _on_step(self) -> bool:
        if "infos" not in self.locals or "dones" not in self.locals:
            self._warn_once(
                f"GovernorCallback can count nothing, because {type(self.model).__name__} does not show its steps to "
                'callbacks. Its violations stay at 0 whatever happens. Sum info["cost"] in a wrapper instead, or give '
                'make_vec_env a monitor_dir and monitor_kwargs={"info_keywords": ("total_violations",)}.'
            )
            return True
        infos: list[Info] = self.locals["infos"]
        counts_violations = any("total_violations" in info for info in infos)
        is_governed = any("total_decisions" in info for info in infos)
        if not counts_violations and not is_governed:
            raise ValueError("GovernorCallback needs an rg_gym env or a GovernAction wrapper, and found neither.")
        if counts_violations:
            self._count_violations(infos)
        else:
            self._warn_once(
                "GovernorCallback cannot count violations, because this env does not report its outputs. Its count "
                "stays at 0 whatever happens. Give GovernAction outputs=, a function from the env to the true outputs."
            )
        if is_governed:
            self._count_work(infos)
        for index in np.flatnonzero(self.locals["dones"]):
            self._violations_before[index] = 0
            self._work_before[index] = _Work()
        return True

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, GovernorWarning, stacklevel=2)

    def _count_violations(self, infos: list[Info]) -> None:
        for index, info in enumerate(infos):
            total = info.get("total_violations", 0)
            before = self._violations_before[index]
            # `cost` needs no earlier total, but a wrapper that repeats actions may give only that of its last step.
            new = min(int(info.get("cost", 0)), total)
            if before is not None:
                new = max(new, total - before)
            self.violations += new
            self._violations_before[index] = total
        self.logger.record("governor/violations", self.violations)

    def _count_work(self, infos: list[Info]) -> None:
        added = []
        removed = []
        for index, info in enumerate(infos):
            if "total_decisions" not in info:
                continue
            total = _episode_work(info)
            before = self._work_before[index]
            if before is None:
                added.append(_last_work(info))
            else:
                added.append(total)
                if total.decisions > before.decisions:  # or else another callback has reset the env
                    removed.append(before)
            self._work_before[index] = total
        self._log_rates(np.sum(added, axis=0) - np.sum(removed, axis=0))

    def _log_rates(self, work: Array) -> None:
        self._recent.append(work)
        self._recent_sum += work
        if len(self._recent) > self._window:
            self._recent_sum -= self._recent.popleft()
        recent = _Work(*self._recent_sum.clip(min=0.0).tolist())  # rounding can take a running sum below zero
        if recent.decisions:
            self.logger.record("governor/intervention_rate", recent.interventions / recent.decisions)
            self.logger.record("governor/infeasible_rate", recent.infeasible / recent.decisions)
            self.logger.record("governor/mean_correction", recent.correction / recent.decisions)


def _episode_work(info: Info) -> _Work:
    """The governor's running totals in an `info`."""
    return _Work(
        decisions=info["total_decisions"],
        interventions=info["total_interventions"],
        infeasible=info["total_infeasible"],
        correction=info["total_correction"],
    )


def _last_work(info: Info) -> _Work:
    """The agent's last step as one decision, for want of an earlier total."""
    correction = np.subtract(info.get("reference", info["desired"]), info["desired"])
    return _Work(
        decisions=1,
        interventions=info["intervened"],
        infeasible=not info["feasible"],
        correction=float(np.linalg.norm(correction)),
    )
