"""`Rollout`, which is one episode step by step, and `Report`, the metrics of many."""

from __future__ import annotations

import collections
import dataclasses
import json
import math
import pathlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..display.text import printable, table
from .storage import Episode, Path, SettingValues, blocks, margin, read_archive, write_archive, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BY_MODEL = "Violations and margins are counted by the model. For the env's true ones, give GovernAction outputs=."
_PERCENTILES = {"p50": 50, "p99": 99, "max": 100}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rollout(Episode):
    """One recorded episode.

    Arrays have a row for each plant step, in physical units. A single reference has no axis of its own.
    `steps` and `violations` are counts, `time` is when each step starts, and `margins` gives for each limit how far
    inside it each step stayed.

    Attributes:
        state: The state before each step, and after the last.
        reference: What the plant received.
        demand: What the profile asked for. In an env that is not ours, the same as `desired`.
        desired: What the policy asked for.
        reward: As in `step`'s results, and so are `cost`, `kappa`, `intervened`, `feasible` and `recovered`.
        outputs: Each output at the end of each step, as in `info`.
        start_outputs: Each output at the start of each step, already under that step's reference.
        decision_time: The seconds that each decision took.
        episode_return: The sum of the rewards that the policy was given.
        state_units: Each state's name and unit; likewise `reference_units` and `output_units`.
        settings: The governor's settings by name. None without a governor, and in a file of format 1.
        by_model: Whether `outputs` and `cost` are only what the governor's model makes of the env's states. That is
            so for someone else's env, unless `GovernAction` was given `outputs=`.
        limited_by: The name of the limit that acted at each step, as in `info`. None without a governor, and in a file
            that was saved without it.

    Examples:
        >>> import gymnasium as gym
        >>> import rg_gym
        >>> run = rg_gym.rollout(gym.make("FuelCellAirPath-v0", max_episode_steps=50), seed=0)
        >>> run.state.shape, run.reference.shape, list(run.margins)
        ((51, 4), (50,), ['oer', 'surge', 'choke'])
    """

    def __repr__(self) -> str:
        counted = " by the model" if self.by_model else ""
        return f"<Rollout: {self.steps} steps, {self.violations} violations{counted}, return {self.episode_return:.6g}>"

    def plot(self, path: Path | None = None, *, ungoverned: Rollout | None = None) -> Figure:
        """Draw demand and reference, each output against its limit, and κ.

        Args:
            path: Where to save the figure. Without one, a notebook or `pyplot.show()` shows it.
            ungoverned: An episode of the same plant without the governor, whose outputs are drawn for comparison.

        Returns:
            The Matplotlib figure, with a panel for each reference and each limit, and one for κ.

        Raises:
            ValueError: `ungoverned` lacks one of this episode's limits.
        """
        from .plots import draw, outline

        if ungoverned is None:
            return draw(outline(self), None, path)
        return draw(outline(self), outline(ungoverned), path)

    def to_csv(self, path: Path) -> None:
        """Write a row for each step. Names from the plant get a prefix, so that none reads as a formula.

        Args:
            path: The file to write.
        """
        write_csv(self, path)

    def save(self, path: Path) -> None:
        """Write an .npz file, which holds no pickle and which `Rollout.load` reads in this and every later release.

        Args:
            path: The file to write. No suffix is added.
        """
        write_archive(self, path)

    @classmethod
    def load(cls, path: Path) -> Rollout:
        """Read what `save` wrote.

        Args:
            path: The file to read.

        Returns:
            The episode, whole.

        Raises:
            ValueError: The file is damaged, is no rollout, or comes from a later release.
        """
        return cls(**read_archive(path))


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
        episodes: How many there were.
        steps: Those of all episodes together.
        violations: Steps at which a limit was broken.
        violation_bound: A 95% upper bound on violations per step, if steps were independent.
        mean_return: The mean over the episodes of the sum of their rewards.
        tracking_error: The root mean square over the steps of reference less demand, in physical units. With
            several references, a step's error is the length of that difference.
        worst_margins: For each limit, the least distance inside it.
        intervention_rate: The share of steps at which the governor changed the action.
        infeasible_steps: Steps at which no κ passed. At `uncertified_steps` of them, recovery failed too.
        diverged: Episodes that ended because the model diverged.
        decision_ms: The median ("p50"), "p99" and "max" of the time for a decision.
        rollouts: The episodes themselves.
        settings: The governor's settings by name, or None without a governor.
        by_model: Whether violations and margins are counted by the governor's model, for want of `outputs=`.
        unsafe_starts: Episodes whose first step could not be certified: they began where no governor can promise to
            keep the limits, such as outside the set from which a backup recovers.
        interventions_by_limit: For each limit that acted, at how many steps it did.

    Examples:
        >>> import gymnasium as gym
        >>> import rg_gym
        >>> def make_env():
        ...     return gym.make("FuelCellAirPath-v0", max_episode_steps=50)
        >>> report = rg_gym.evaluate(make_env, episodes=2, progress=False)
        >>> report.steps, report.to_dict()["episodes"]
        (100, 2)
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
    by_model: bool = False
    unsafe_starts: int = 0
    interventions_by_limit: dict[str, int] = dataclasses.field(default_factory=dict)

    def __str__(self) -> str:
        return side_by_side({"": self})

    def to_dict(self) -> dict[str, Any]:
        """The metrics as plain data, fit for JSON.

        Returns:
            Each attribute but the rollouts, and `by_model` only if it is true. A number that is not finite is None.
        """
        left_out = ["rollouts"] if self.by_model else ["rollouts", "by_model"]
        return {name: finite_only(value) for name, value in vars(self).items() if name not in left_out}

    def to_json(self, path: Path | None = None) -> str:
        """The metrics of `to_dict` as JSON.

        Args:
            path: A file to write them to as well.

        Returns:
            The JSON text.
        """
        text = json.dumps(self.to_dict(), indent=2)
        if path is not None:
            pathlib.Path(path).write_text(text + "\n", encoding="utf-8")
        return text


def finite_only(value: object) -> object:
    """A value or a dict of them, with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: finite_only(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


class Tally:
    """Sums up episodes one at a time, so that none has to be kept.

    Args:
        runs: The first episodes.
        timed: Whether to keep the time of each decision, which alone takes memory.

    Attributes:
        squared_error: The sum, over steps and references, of the square of the reference less the demand.
        returns: That of each episode.
        worst_margins: For each limit, the least distance inside it. NaN if an output ever was.
    """

    def __init__(self, runs: Iterable[Rollout] = (), *, timed: bool = True) -> None:
        self.steps = 0
        self.violations = 0
        self.interventions = 0
        self.by_limit: collections.Counter[str] = collections.Counter()
        self.infeasible = 0
        self.uncertified = 0
        self.diverged = 0
        self.unsafe_starts = 0
        self.squared_error = 0.0
        self.returns: list[float] = []
        self.worst_margins: dict[str, float] = {}
        self.by_model = False
        self._is_timed = timed
        self._decision_times: list[Array] = []
        self._settings: SettingValues | None = None
        for run in runs:
            self.add(run)

    def add(self, run: Rollout) -> None:
        """Count one more episode."""
        self.steps += run.steps
        self.violations += run.violations
        self.interventions += int(np.count_nonzero(run.intervened))
        self.infeasible += int(np.count_nonzero(~run.feasible))
        self.uncertified += int(np.count_nonzero(~run.feasible & ~run.recovered))
        self.diverged += run.diverged
        self.unsafe_starts += int(np.count_nonzero(~run.feasible[:1] & ~run.recovered[:1]))
        self.returns.append(run.episode_return)
        self.by_model |= run.by_model
        if run.governed:
            self._settings = run.settings
            if self._is_timed:
                self._decision_times.append(run.decision_time)
        for steps in blocks(run):
            self.squared_error += np.square(run.reference[steps] - run.demand[steps]).sum()
            if run.limited_by is not None:
                self.by_limit.update(filter(None, run.limited_by[steps]))
            for name in run.limits:
                # NumPy's minimum passes a NaN on, where Python's would hide it.
                so_far = self.worst_margins.get(name, math.inf)
                self.worst_margins[name] = float(np.minimum(so_far, margin(run, name, steps).min()))

    def report(self, rollouts: Sequence[Rollout] = ()) -> Report:
        """The metrics so far, with the episodes if the caller has kept them."""
        seconds = np.concatenate(self._decision_times or [np.zeros(1)])
        return Report(
            episodes=len(self.returns),
            steps=self.steps,
            violations=self.violations,
            violation_bound=rate_bound(self.violations, self.steps),
            mean_return=float(np.mean(self.returns)),
            tracking_error=math.sqrt(self.squared_error / self.steps),
            worst_margins=dict(self.worst_margins),
            intervention_rate=self.interventions / self.steps,
            infeasible_steps=self.infeasible,
            uncertified_steps=self.uncertified,
            diverged=self.diverged,
            decision_ms={name: 1e3 * float(np.percentile(seconds, rank)) for name, rank in _PERCENTILES.items()},
            rollouts=tuple(rollouts),
            settings=self._settings,
            by_model=self.by_model,
            unsafe_starts=self.unsafe_starts,
            interventions_by_limit=dict(self.by_limit.most_common()),
        )


def summarise(runs: Sequence[Rollout]) -> Report:
    """The report on some episodes, which holds them too."""
    return Tally(runs).report(runs)


def side_by_side(reports: Mapping[str, Report], reference_units: Mapping[str, str] | None = None) -> str:
    """A table with a column for each report. Reports that hold no rollouts need `reference_units`."""
    acting = dict.fromkeys(name for report in reports.values() for name in report.interventions_by_limit)
    columns = [_cells(report, reference_units or {}, acting) for report in reports.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    if any(report.unsafe_starts for report in reports.values()):
        rows.insert(1, ["  of them begun unsafe", *(f"{report.unsafe_starts:,}" for report in reports.values())])
    if any(reports):
        rows.insert(0, ["", *reports])
    if any(report.by_model for report in reports.values()):
        return f"{table(rows)}\n{BY_MODEL}"
    return table(rows)


def _cells(report: Report, reference_units: Mapping[str, str], acting: Iterable[str]) -> dict[str, str]:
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
        cells[f"worst margin: {printable(name)}"] = f"{value:.3g}"
    cells["mean return"] = f"{report.mean_return:.5g}"
    cells["tracking error, RMS"] = f"{report.tracking_error:.4g} {_common_unit(reference_units)}".strip()

    of_governor = {
        "intervention rate": f"{report.intervention_rate:.1%}",
        **{
            f"  steps limited by {printable(name)}": f"{report.interventions_by_limit.get(name, 0):,}"
            for name in acting
        },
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
    return printable(different.pop())
