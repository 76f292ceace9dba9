"""`Report`: the metrics of some episodes."""

from __future__ import annotations

import dataclasses
import json
import math
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import Array
from .episode import Path, SettingValues, blocks, margin
from .trajectory import Rollout

_PERCENTILES = {"p50": 50, "p99": 99, "max": 100}


def rate_bound(events: int, trials: int, confidence: float = 0.95) -> float:
    """The one-sided Clopper-Pearson upper bound on a rate."""
    from scipy.special import betaincinv

    if events >= trials:
        return 1.0
    return float(betaincinv(events + 1, trials - events, confidence))


@dataclasses.dataclass(frozen=True)
class Report:
    """What `evaluate` returns. Counts are of plant steps. Printing it gives a table.

    Two reports are equal if their metrics are, apart from the times.

    Attributes:
        violations: Steps at which a limit was broken.
        violation_bound: A 95% upper bound on violations per step, if steps were independent.
        tracking_error: The root mean square of reference less demand, in physical units.
        worst_margins: For each limit, the least distance inside it.
        intervention_rate: The share of steps at which the governor changed the action.
        infeasible_steps: Steps at which no κ passed. At `uncertified_steps` of them, recovery failed too.
        diverged: Episodes that ended because the model diverged.
        decision_ms: The median ("p50"), "p99" and "max" of the time for a decision.
        rollouts: The episodes themselves.
        settings: The governor's settings by name, or None without a governor.
    """

    episodes: int
    steps: int
    violations: int
    violation_bound: float
    mean_return: float
    tracking_error: float
    worst_margins: dict[str, float]
    intervention_rate: float
    infeasible_steps: int
    uncertified_steps: int
    diverged: int
    decision_ms: dict[str, float] = dataclasses.field(compare=False)
    rollouts: tuple[Rollout, ...] = dataclasses.field(compare=False, repr=False)
    settings: SettingValues | None = dataclasses.field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return side_by_side({"": self})

    def to_dict(self) -> dict[str, Any]:
        """Everything but the rollouts, fit for JSON: a number that is not finite becomes None."""
        return {name: finite_only(value) for name, value in vars(self).items() if name != "rollouts"}

    def to_json(self, path: Path | None = None) -> str:
        """The JSON text, which is also written to `path` if one is given."""
        text = json.dumps(self.to_dict(), indent=2)
        if path is not None:
            pathlib.Path(path).write_text(text + "\n", encoding="utf-8")
        return text


def finite_only(value: object) -> object:
    if isinstance(value, dict):
        return {key: finite_only(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


class Tally:
    """Sums up episodes one at a time, so that none has to be kept."""

    def __init__(self) -> None:
        self._steps = 0
        self._violations = 0
        self._interventions = 0
        self._infeasible = 0
        self._uncertified = 0
        self._diverged = 0
        self._squared_error = 0.0
        self._returns: list[float] = []
        self._worst_margins: dict[str, float] = {}
        self._decision_times: list[Array] = []
        self._settings: SettingValues | None = None

    def add(self, run: Rollout) -> None:
        self._steps += run.steps
        self._violations += run.violations
        self._interventions += int(np.count_nonzero(run.intervened))
        self._infeasible += int(np.count_nonzero(~run.feasible))
        self._uncertified += int(np.count_nonzero(~run.feasible & ~run.recovered))
        self._diverged += run.diverged
        self._returns.append(run.episode_return)
        if run.governed:
            self._decision_times.append(run.decision_time)
            self._settings = run.settings
        for steps in blocks(run):
            self._squared_error += np.square(run.reference[steps] - run.demand[steps]).sum()
            for name in run.limits:
                # NumPy's minimum passes a NaN on, where Python's would hide it.
                so_far = self._worst_margins.get(name, math.inf)
                self._worst_margins[name] = float(np.minimum(so_far, margin(run, name, steps).min()))

    def report(self, rollouts: Sequence[Rollout] = ()) -> Report:
        seconds = np.concatenate(self._decision_times or [np.zeros(1)])
        return Report(
            episodes=len(self._returns),
            steps=self._steps,
            violations=self._violations,
            violation_bound=rate_bound(self._violations, self._steps),
            mean_return=float(np.mean(self._returns)),
            tracking_error=math.sqrt(self._squared_error / self._steps),
            worst_margins=dict(self._worst_margins),
            intervention_rate=self._interventions / self._steps,
            infeasible_steps=self._infeasible,
            uncertified_steps=self._uncertified,
            diverged=self._diverged,
            decision_ms={name: 1e3 * float(np.percentile(seconds, rank)) for name, rank in _PERCENTILES.items()},
            rollouts=tuple(rollouts),
            settings=self._settings,
        )


def summarise(runs: Sequence[Rollout]) -> Report:
    tally = Tally()
    for run in runs:
        tally.add(run)
    return tally.report(runs)


def side_by_side(reports: Mapping[str, Report], reference_units: Mapping[str, str] | None = None) -> str:
    """A table with a column for each report. Reports that hold no rollouts need `reference_units`."""
    columns = [_cells(report, reference_units or {}) for report in reports.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    if any(reports):
        rows.insert(0, ["", *reports])
    return table(rows)


def _cells(report: Report, reference_units: Mapping[str, str]) -> dict[str, str]:
    governed = report.settings is not None
    if report.rollouts:
        governed = report.rollouts[0].governed
        reference_units = report.rollouts[0].reference_units

    cells = {
        "episodes": f"{report.episodes:,}",
        "  of them diverged": f"{report.diverged:,}",
        "steps": f"{report.steps:,}",
        "violations": f"{report.violations:,}",
        "  95% bound on their rate": f"{report.violation_bound:.2g}",
    }
    for name, value in report.worst_margins.items():
        cells[f"worst margin: {_printable(name)}"] = f"{value:.3g}"
    cells["mean return"] = f"{report.mean_return:.5g}"
    cells["tracking error, RMS"] = f"{report.tracking_error:.4g} {_common_unit(reference_units)}".strip()

    of_governor = {
        "intervention rate": f"{report.intervention_rate:.1%}",
        "infeasible steps": f"{report.infeasible_steps:,}",
        "  of them not recovered": f"{report.uncertified_steps:,}",
    }
    for name, value in report.decision_ms.items():
        of_governor[f"decision time, {name} (ms)"] = f"{value:.3f}"
    if not governed:
        of_governor = dict.fromkeys(of_governor, "-")
    return cells | of_governor


def _common_unit(units: Mapping[str, str]) -> str:
    different = set(units.values())
    if len(different) != 1:
        return ""
    return _printable(different.pop())


def _printable(text: str) -> str:
    """With line breaks and terminal codes spelled out."""
    return repr(text)[1:-1]


def table(rows: Sequence[Sequence[str]]) -> str:
    """Plain text, with the first column aligned left and the others right."""
    name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        aligned = [name.ljust(name_width), *map(str.rjust, cells, widths)]
        lines.append("  ".join(aligned).rstrip())
    return "\n".join(lines)
