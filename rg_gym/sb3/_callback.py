"""Logs the governor's work during training."""

from __future__ import annotations

import collections

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from .. import checks
from ..checks import Array


class GovernorCallback(BaseCallback):
    """Logs `governor/violations` since training began, and the `intervention_rate`, `infeasible_rate` and
    `mean_correction` (physical units) over the plant steps of the last `window` agent steps.

    It reads the running totals in `info`, so it misses no step inside a held or repeated action.

    Attributes:
        violations: Plant steps so far at which a limit was broken.
    """

    _TOTALS = ("total_violations", "total_decisions", "total_interventions", "total_infeasible", "total_correction")

    def __init__(self, window: int = 1000, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.violations = 0
        self._recent: collections.deque[Array] = collections.deque(maxlen=checks.integer("window", window, 1))
        self._seen, self._sums = np.zeros(0), np.zeros(len(self._TOTALS))

    def _on_training_start(self) -> None:
        if not self.model.num_timesteps or not self._seen.size:  # the envs have just been reset
            self._seen = np.zeros((self.training_env.num_envs, len(self._TOTALS)))

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        if not any(key in infos[0] for key in self._TOTALS):
            raise ValueError("GovernorCallback needs an rg_gym env or a GovernAction wrapper, and found neither.")
        totals = np.array([[info.get(key, 0) for key in self._TOTALS] for info in infos], float)
        change = (totals - self._seen).sum(axis=0)
        self._seen = np.where(self.locals["dones"][:, None], 0.0, totals)
        self._sums += change - (self._recent[0] if len(self._recent) == self._recent.maxlen else 0.0)
        self._recent.append(change)
        self.violations += int(change[0])
        if "total_violations" in infos[0]:  # an env that is not ours does not count them
            self.logger.record("governor/violations", self.violations)
        _, decisions, *sums = self._sums.tolist()
        for name, value in zip(("intervention_rate", "infeasible_rate", "mean_correction"), sums, strict=True):
            if decisions:
                self.logger.record(f"governor/{name}", max(value, 0.0) / decisions)
        return True
