"""`Report`: the metrics of some episodes."""

from __future__ import annotations

import dataclasses
import json
import math
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .trajectory import Path, Rollout


def rate_bound(events: int, trials: int, confidence: float = 0.95) -> float:
    """The one-sided Clopper-Pearson upper bound on a rate."""
    from scipy.special import betaincinv

    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, confidence))


@dataclasses.dataclass(frozen=True)
class Report:
    """What `evaluate` returns. Counts are of plant steps. Printing it gives a table.

    Attributes:
        violation_bound: A 95% upper bound on violations per step, if steps were independent.
        tracking_error: The root mean square of reference less demand, in physical units.
        worst_margins: For each limit, the least distance inside it.
        infeasible_steps: Steps at which no κ passed. At `uncertified_steps` of them, recovery failed too.
        diverged: Episodes that ended because the model diverged.
        decision_ms: The median ("p50"), "p99" and "max" of the time for a decision.
        rollouts: The episodes themselves. They and the times are left out of comparisons.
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

    def __str__(self) -> str:
        return side_by_side({"": self})

    def to_dict(self) -> dict[str, Any]:
        """Everything but the rollouts, fit for JSON: a number that is not finite becomes None."""
        return _finite_only({name: value for name, value in vars(self).items() if name != "rollouts"})

    def to_json(self, path: Path | None = None) -> str:
        """The JSON text, which is also written to `path` if one is given."""
        text = json.dumps(self.to_dict(), indent=2)
        if path is not None:
            pathlib.Path(path).write_text(text + "\n", encoding="utf-8")
        return text


def summarise(runs: Sequence[Rollout]) -> Report:
    def joined(name: str) -> Any:
        return np.concatenate([getattr(run, name) for run in runs])

    steps, violations = sum(run.steps for run in runs), sum(run.violations for run in runs)
    times = 1e3 * np.percentile(joined("decision_time"), (50, 99, 100))
    margins = [run.margins for run in runs]
    return Report(
        episodes=len(runs),
        steps=steps,
        violations=violations,
        violation_bound=rate_bound(violations, steps),
        mean_return=float(np.mean([run.episode_return for run in runs])),
        tracking_error=math.sqrt(np.square(joined("reference") - joined("demand")).sum() / steps),
        worst_margins={name: float(np.min([each[name].min() for each in margins])) for name in margins[0]},
        intervention_rate=float(joined("intervened").mean()),
        infeasible_steps=int(np.sum(~joined("feasible"))),
        uncertified_steps=int(np.sum(~joined("feasible") & ~joined("recovered"))),
        diverged=sum(run.diverged for run in runs),
        decision_ms=dict(zip(("p50", "p99", "max"), times.tolist(), strict=True)),
        rollouts=tuple(runs),
    )


def _finite_only(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite_only(item) for key, item in value.items()}
    return value if math.isfinite(value) else None


def _cells(report: Report) -> dict[str, str]:
    run = report.rollouts[0]
    units = set(run.reference_units.values())
    governor = {
        "intervention rate": f"{report.intervention_rate:.1%}",
        "infeasible steps": f"{report.infeasible_steps:,}",
        "  of them not recovered": f"{report.uncertified_steps:,}",
        **{f"decision time, {name} (ms)": f"{value:.3f}" for name, value in report.decision_ms.items()},
    }
    return {
        "episodes": f"{report.episodes:,}",
        "  of them diverged": f"{report.diverged:,}",
        "steps": f"{report.steps:,}",
        "violations": f"{report.violations:,}",
        "  95% bound on their rate": f"{report.violation_bound:.2g}",
        **{f"worst margin: {repr(name)[1:-1]}": f"{value:.3g}" for name, value in report.worst_margins.items()},
        "mean return": f"{report.mean_return:.5g}",
        "tracking error, RMS": f"{report.tracking_error:.4g} {units.pop() if len(units) == 1 else ''}".strip(),
        **(governor if run.governed else dict.fromkeys(governor, "-")),
    }


def side_by_side(reports: Mapping[str, Report]) -> str:
    columns = [_cells(report) for report in reports.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return table([["", *reports], *rows] if any(reports) else rows)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Plain text, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
