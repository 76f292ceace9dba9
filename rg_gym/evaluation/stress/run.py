"""`stress`: check a governor on a plant, report the verdict, and find which setting would mend a failure."""

from __future__ import annotations

import collections
import dataclasses
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import checks
from ...analysis.analysis import Analysis
from ...definition.plant import Plant, analysis_of
from ...governor.calibration import calibrate
from ...governor.governor import ReferenceGovernor
from ...governor.settings import DECLARATIONS, Settings
from ...model.model import MAX_HORIZON
from ..results import Rollout, rate_bound, table
from ..storage import Path
from .batch import EpisodeSimulator, Score, score_of, total
from .inputs import POLICIES, EpisodeSpec, full_length, plan_episodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100  # characters in a line of the verdict


@dataclasses.dataclass(frozen=True, repr=False)
class StressReport:
    """What `stress` returns. Printing it gives a table by policy and the verdict.

    Attributes:
        steps: Plant steps, of all policies together.
        violations: Steps at which a limit was broken.
        infeasible_steps: Steps at which no κ passed.
        uncertified_steps: Those of them at which recovery failed too, so that the reference was a best guess.
        tracking_error: The root mean square of the reference less the command, in physical units.
        worst_margins: For each limit, the least distance inside it. Negative means broken.
        verdict: The result in words, with the setting to change if the test failed.
        worst_episode: The episode that came nearest to a limit, or went farthest beyond one.
    """

    steps: int
    violations: int
    infeasible_steps: int
    uncertified_steps: int
    tracking_error: float
    worst_margins: dict[str, float]
    verdict: str
    worst_episode: Rollout = dataclasses.field(compare=False)
    _table: str

    @property
    def passed(self) -> bool:
        """Whether no limit was broken."""
        return not self.violations

    def __repr__(self) -> str:
        return f"{self._table}\n\n{textwrap.fill(self.verdict, _WIDTH, break_on_hyphens=False)}"

    def plot(self, path: Path | None = None) -> Figure:
        """Draw the worst episode. Without a `path` to save it at, a notebook or `pyplot.show()` shows it."""
        return self.worst_episode.plot(path)


def table_of(by_policy: dict[str, Score]) -> str:
    rows = [["policy", "steps", "violations", "no kappa", "not certified", "error (half ranges)"]]
    for policy, score in {**by_policy, "all": total(by_policy.values())}.items():
        counts = (score.steps, score.violations, score.infeasible, score.uncertified)
        rows.append([policy, *(f"{count:,}" for count in counts), f"{score.relative_error:.3f}"])
    return table(rows)


def result_in_words(score: Score, shares: dict[str, float]) -> str:
    """`shares` are the least margins, as shares of the nominal ones."""
    if score.violations:
        broken = ", ".join(repr(name) for name, share in shares.items() if not share >= 0)
        cause = f"broke the limit of {broken}" if broken else "gave a state that is not finite"
        return f"FAILED: {score.violations:,} of {score.steps:,} steps {cause}."
    nearest = min(shares, key=shares.__getitem__)
    words = (
        f"PASSED: no violation in {score.steps:,} hostile steps, which bounds the rate at "
        f"{rate_bound(0, score.steps):.2g} a step (95% confidence, if steps were independent). "
        f"The closest call left {shares[nearest]:.1%} of the nominal margin of {nearest!r}."
    )
    if not score.is_sound:
        words += f" But at {score.uncertified:,} steps no reference was certified, and a limit could have broken."
    return words


DEFAULT_STEPS = 100_000
_MOST_STEPS = 10**9
_SHORT = 0.25  # of an episode's full length: about one long hold


def stress(
    plant: Plant,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    progress: bool = True,
    **settings: Any,
) -> StressReport:
    """Drive a plant with hostile policies behind a governor, and count the steps that break a limit.

    The policies switch between the ends of the reference range at many holds, command at random, stay at an end,
    and lean on the nearest limit. The true plant has its own disturbances and state errors, draws its uncertain
    parameters for each episode, and moves its measured signals as fast as their rates allow.

    If the test fails, the worst episodes run again under other settings, to find the one to change.

    Args:
        plant: The plant to simulate and to govern.
        steps: Plant steps, of all policies together.
        seed: Fixes all that is random.
        progress: Whether to show a progress bar on standard error.
        **settings: Those of `ReferenceGovernor`.

    Examples:
        >>> import rg_gym
        >>> report = stress(rg_gym.plants.fuel_cell(), steps=5000, progress=False)
        >>> report.steps, report.violations
        (5000, 0)
    """
    from tqdm import tqdm

    analysis = analysis_of(plant)
    steps = checks.integer("steps", steps, 1, _MOST_STEPS)
    specs = plan_episodes(analysis, steps, checks.integer("seed", seed, 0))
    is_hidden = not checks.flag("progress", progress)
    governor = ReferenceGovernor(plant, **settings)

    findings = _Findings(analysis)
    with tqdm(total=steps, desc="stress", unit=" steps", unit_scale=True, disable=is_hidden) as bar:
        for episode, spec in zip(EpisodeSimulator(governor).run(specs, bar.update), specs, strict=True):
            findings.add(spec, episode)
        score = total(findings.scores.values())
        verdict = [result_in_words(score, findings.shares)]
        if not score.is_sound:
            bar.set_postfix_str("trying other settings")
            failed = {spec: each for spec, each in findings.scores.items() if not each.is_sound}
            verdict.append(advise(governor, settings, failed))
            bar.set_postfix_str("")

    enough = round(_SHORT * full_length(analysis)) * len(POLICIES)
    if steps < enough and not score.violations:
        verdict.append(f"The episodes were too short for this plant's slower transients. Give steps={enough} or more.")
    return StressReport(
        steps=score.steps,
        violations=score.violations,
        infeasible_steps=score.infeasible,
        uncertified_steps=score.uncertified,
        tracking_error=score.tracking_error,
        worst_margins=findings.margins,
        verdict=" ".join(verdict),
        worst_episode=findings.worst,
        _table=table_of(_by_policy(findings.scores)),
    )


class _Findings:
    """What is kept of the episodes, so that memory hardly grows with their number."""

    worst: Rollout

    def __init__(self, analysis: Analysis) -> None:
        self.scores: dict[EpisodeSpec, Score] = {}
        self._nominal: dict[str, float] = {}  # for each limit, the margin of its nearer side
        for constraint, margin in zip(analysis.model.constraints, analysis.nominal_margins.tolist(), strict=True):
            self._nominal[constraint.name] = min(margin, self._nominal.get(constraint.name, margin))
        self.margins = dict.fromkeys(self._nominal, np.inf)

    @property
    def shares(self) -> dict[str, float]:
        return {name: margin / self._nominal[name] for name, margin in self.margins.items()}

    def add(self, spec: EpisodeSpec, episode: Rollout) -> None:
        is_first = not self.scores
        least_so_far = min(self.shares.values())
        self.scores[spec] = score_of(episode)
        for name, margins in episode.margins.items():
            least = np.where(np.isnan(margins), -np.inf, margins).min()
            self.margins[name] = min(self.margins[name], float(least))
        is_first_to_break = episode.violations and not is_first and not self.worst.violations
        if is_first or is_first_to_break or min(self.shares.values()) < least_so_far:
            self.worst = episode


def _by_policy(scores: Mapping[EpisodeSpec, Score]) -> dict[str, Score]:
    groups = collections.defaultdict(list)
    for spec, score in scores.items():
        groups[spec.policy].append(score)
    return {policy: total(groups[policy]) for policy in sorted(groups)}


Change = dict[str, Any]

_MOST_RETRIED = 8  # episodes
_MOST_EPSILON = 0.9
_LARGE_RESERVE = 24.0  # beyond that, more deviations rarely add anything to the worst case
_FEW_SCENARIOS = 1024


def advise(governor: ReferenceGovernor, given: Mapping[str, Any], failed: Mapping[EpisodeSpec, Score]) -> str:
    """`given` are the settings that the governor was made with."""
    worst = sorted(failed, key=lambda spec: _badness(failed[spec]), reverse=True)[:_MOST_RETRIED]
    before = total(failed[spec] for spec in worst)
    episodes = "the worst episode" if len(worst) == 1 else f"the {len(worst)} worst episodes"
    given = {**given, "risk": None, "n_scenarios": governor.settings.n_scenarios}  # the two exclude each other
    best: Change = {}
    least = before
    tried = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user has had those about their own settings
        for change in _changes(governor.plant, governor.settings):
            try:
                changed = ReferenceGovernor(governor.plant, **{**given, **change})
            except ValueError:  # no reference is admissible under it
                continue
            tried.append(change)
            after = total(map(score_of, EpisodeSimulator(changed).run(worst, progress=lambda steps: None)))
            if _badness(after) < _badness(least):
                best = change
                least = after
            if after.is_sound:
                return (
                    f"Set {_in_words(change)}: in {episodes}, that took {_compared(before, after)}. "
                    "Then run the test again."
                )

    plant_advice = (
        "The plant may have no reference that holds against its noise: widen the limits, make the controller "
        "reject the disturbance better, or check the disturbance, state_error, uncertainty and rates that it declares."
    )
    if not best:
        names = ", ".join(dict.fromkeys(name for change in tried for name in change))
        return f"Changing a setting did not help (tried: {names or 'none'}). {plant_advice}"
    return (
        f"No setting cured it. The best was {_in_words(best)}: in {episodes}, that took "
        f"{_compared(before, least)}. {plant_advice}"
    )


def _badness(score: Score) -> tuple[int, int]:
    return score.violations, score.uncertified


def _compared(before: Score, after: Score) -> str:
    if before.violations > after.violations:
        return f"the violations from {before.violations:,} to {after.violations:,}"
    return f"the steps not certified from {before.uncertified:,} to {after.uncertified:,}"


def _in_words(change: Change) -> str:
    return " and ".join(f"{name}={value!r}" for name, value in change.items())


def _changes(plant: Plant, settings: Settings) -> Iterator[Change]:
    """One setting at a time, the likeliest first; and then all of them together."""
    together: Change = {}
    changes = 0
    for change in _single_changes(plant, settings):
        yield change
        together |= change
        changes += 1
    if changes > 1:
        yield together


def _single_changes(plant: Plant, settings: Settings) -> Iterator[Change]:
    analysis = analysis_of(plant)
    is_uncertain = bool(analysis.corners.size)
    if settings.horizon < analysis.slowest_steps:
        yield {"horizon": analysis.slowest_steps}
    if not settings.reserve:
        yield {"reserve": DECLARATIONS["reserve"].default}
    if not settings.recovery:
        yield {"recovery": True}
    if is_uncertain and settings.vertex_steps < analysis.reaction_steps:
        yield {"vertex_steps": analysis.reaction_steps}

    epsilon = max(calibrate(plant)["epsilon"], round(2 * settings.epsilon, 3), 0.05)
    if settings.epsilon < _MOST_EPSILON:
        yield {"epsilon": min(epsilon, _MOST_EPSILON)}
    if is_uncertain and not isinstance(settings.reserve, str) and 0 < settings.reserve < _LARGE_RESERVE:
        yield {"reserve": max(2 * settings.reserve, 6.0)}
    if analysis.slowest_steps <= settings.horizon < MAX_HORIZON:
        yield {"horizon": min(2 * settings.horizon, MAX_HORIZON)}
    if is_uncertain and settings.n_scenarios < _FEW_SCENARIOS:
        yield {"n_scenarios": 4 * settings.n_scenarios}
