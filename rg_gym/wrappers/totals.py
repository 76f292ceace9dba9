"""What a governor adds to `info`. Each value is a number for one env, or an array for a batch."""

from __future__ import annotations

import dataclasses

from ..checks import Plain
from ..envs.simulation import Info


@dataclasses.dataclass
class Totals:
    """Over an episode so far."""

    decisions: Plain = 0
    interventions: Plain = 0
    infeasible: Plain = 0
    correction: Plain = 0.0

    def add(self, correction: Plain, feasible: Plain, decided: Plain = True) -> None:
        self.decisions += decided
        self.interventions += correction > 0
        self.infeasible += 1 - feasible
        self.correction += correction

    def info(self, desired: Plain, kappa: Plain, intervened: Plain, feasible: Plain, recovered: Plain) -> Info:
        return {
            "desired": desired,
            "kappa": kappa,
            "intervened": intervened,
            "feasible": feasible,
            "recovered": recovered,
            "total_decisions": self.decisions,
            "total_interventions": self.interventions,
            "total_infeasible": self.infeasible,
            "total_correction": self.correction,
        }
