"""`stress`: check a governor on a plant."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import checks
from ...analysis.analysis import Analysis
from ...definition.plant import Plant, analysis_of
from ...governor.governor import ReferenceGovernor
from ..trajectory import Rollout
from .advice import advise
from .policies import POLICIES
from .report import StressReport, result_in_words, table_of
from .rig import Rig
from .score import Score, score_of, total
from .scripts import Booking, book, full_length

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
    bookings = book(analysis, steps, checks.integer("seed", seed, 0))
    is_hidden = not checks.flag("progress", progress)
    governor = ReferenceGovernor(plant, **settings)

    findings = _Findings(analysis)
    with tqdm(total=steps, desc="stress", unit=" steps", unit_scale=True, disable=is_hidden) as bar:
        for episode, booking in zip(Rig(governor).run(bookings, bar.update), bookings, strict=True):
            findings.add(booking, episode)
        score = total(findings.scores.values())
        verdict = [result_in_words(score, findings.shares)]
        if not score.is_sound:
            bar.set_postfix_str("trying other settings")
            failed = {booking: each for booking, each in findings.scores.items() if not each.is_sound}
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
        self.scores: dict[Booking, Score] = {}
        self._nominal: dict[str, float] = {}  # for each limit, the margin of its nearer side
        for side, margin in zip(analysis.model.sides, analysis.nominal_margins.tolist(), strict=True):
            self._nominal[side.name] = min(margin, self._nominal.get(side.name, margin))
        self.margins = dict.fromkeys(self._nominal, np.inf)

    @property
    def shares(self) -> dict[str, float]:
        return {name: margin / self._nominal[name] for name, margin in self.margins.items()}

    def add(self, booking: Booking, episode: Rollout) -> None:
        is_first = not self.scores
        least_so_far = min(self.shares.values())
        self.scores[booking] = score_of(episode)
        for name, margins in episode.margins.items():
            least = np.where(np.isnan(margins), -np.inf, margins).min()
            self.margins[name] = min(self.margins[name], float(least))
        is_first_to_break = episode.violations and not is_first and not self.worst.violations
        if is_first or is_first_to_break or min(self.shares.values()) < least_so_far:
            self.worst = episode


def _by_policy(scores: Mapping[Booking, Score]) -> dict[str, Score]:
    groups = collections.defaultdict(list)
    for booking, score in scores.items():
        groups[booking.policy].append(score)
    return {policy: total(groups[policy]) for policy in sorted(groups)}
