"""`stress`: check a governor on a plant or on an env, and report the verdict."""

from __future__ import annotations

import collections
import dataclasses
import math
import textwrap
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from ... import checks
from ...checks import GovernorWarning
from ...definition.plant import Plant, analysis_of
from ...display.text import table
from ...evaluation.progress import progress_bar
from ...evaluation.results import BY_MODEL, Rollout, Tally, rate_bound
from ...evaluation.storage import Path
from ...governor.governor import ReferenceGovernor, engine_of
from ...governor.terms import TermSize, term_sizes, terms_table
from ...wrappers.govern_action import GovernAction, arguments_of, regoverned
from .advice import advise, is_sound
from .batch import simulate_episodes
from .inputs import POLICIES, EpisodeSpec, full_length, plan_episodes
from .simulator import CYCLE, drive_episodes, episode_length, governor_in, numbered_episodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_STEPS = 100_000  # for a plant
_DEFAULT_EPISODES = 32  # for an env, whose steps may take a thousand times as long
_MOST_STEPS = 10**9
_SHORT = 0.25  # of an episode's full length: about one long hold
_WIDTH = 100  # characters in a line of the verdict


@dataclasses.dataclass(frozen=True, repr=False)
class StressReport:
    """What `stress` returns. Printing it gives a table by policy, one of the terms, and the verdict.

    Attributes:
        steps: Plant steps, of all policies together.
        violations: Steps at which a limit was broken.
        infeasible_steps: Steps at which no κ passed.
        uncertified_steps: Those of them at which recovery failed too, so that the reference was a best guess.
        command_error: The root mean square, over steps and references, of the reference less the command, in
            physical units. Use it to compare settings.
        worst_margins: For each limit, the least distance inside it. Negative means broken.
        verdict: The result in words, with the setting to change if the test failed.
        worst_episode: The episode that came nearest to a limit, or went farthest beyond one.
        interventions_by_limit: For each limit, at how many steps it kept the reference from the command.
        terms: Those of the tightening. Each has a `name`, what it `applies_to`, its `basis`, and its largest `shares`
            of the nominal margin of each limit.

    Examples:
        >>> import rg_gym
        >>> report = stress(rg_gym.plants.fuel_cell(), steps=5000, progress=False)
        >>> report.passed, report.worst_margins["oer"] > 0
        (True, True)
    """

    steps: int
    violations: int
    infeasible_steps: int
    uncertified_steps: int
    command_error: float
    worst_margins: dict[str, float]
    verdict: str
    worst_episode: Rollout = dataclasses.field(compare=False)
    _table: str
    interventions_by_limit: dict[str, int] = dataclasses.field(default_factory=dict)
    terms: tuple[TermSize, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether no limit was broken."""
        return not self.violations

    @property
    def tracking_error(self) -> float:
        """The earlier name of `command_error`. It warns, since `Report.tracking_error` is another figure."""
        warnings.warn(
            "StressReport.tracking_error is now called command_error. It averages over the references, and so is not "
            "the figure that Report.tracking_error gives.",
            GovernorWarning,
            stacklevel=2,
        )
        return self.command_error

    def __repr__(self) -> str:
        verdict = textwrap.fill(self.verdict, _WIDTH, break_on_hyphens=False)
        return f"{self._table}\n\n{terms_table(self.terms, self.interventions_by_limit)}\n\n{verdict}"

    def plot(self, path: Path | None = None) -> Figure:
        """Draw the worst episode, as `Rollout.plot` does.

        Args:
            path: Where to save the figure. Without one, a notebook or `pyplot.show()` shows it.

        Returns:
            The Matplotlib figure.
        """
        return self.worst_episode.plot(path)


def stress(
    plant: Plant | gym.Env,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool = True,
    **settings: Any,
) -> StressReport:
    """Drive a plant or an env with hostile policies behind a governor, and count the steps that break a limit.

    The policies switch between the ends of the reference range at many holds, command at random, stay at an end,
    and lean on the nearest limit.

    A plant is simulated by its own equations. It has its own disturbances and state errors, draws its uncertain
    parameters for each episode, and moves its measured signals as fast as their rates allow. If the test fails, the
    worst episodes run again under other settings, to find the one to change.

    A governed env is stepped itself, and judged by its true outputs, so this also tests the model. The commands go
    straight to its `GovernAction`. Reset the env before you use it again.

    Args:
        plant: The plant to simulate and to govern, or a single env with a `GovernAction`.
        steps: Plant steps, of all policies together. By default 100,000 for a plant, and 32 episodes for an env.
        seed: Fixes all that is random.
        progress: Whether to show a progress bar on standard error.
        **settings: Those of `ReferenceGovernor`. For an env they take the place of its governor's, during the test.

    Returns:
        The counts, the worst episode, and a verdict in words.

    Raises:
        TypeError: `plant` is neither a plant nor a governed env, or a setting is unknown.
        ValueError: An argument is out of range.

    Examples:
        >>> import rg_gym
        >>> report = stress(rg_gym.plants.fuel_cell(), steps=5000, progress=False)
        >>> report.steps, report.violations
        (5000, 0)
    """
    if steps is not None:
        steps = checks.integer("steps", steps, 1, _MOST_STEPS)
    seed = checks.integer("seed", seed, 0)
    progress = checks.flag("progress", progress)
    if isinstance(plant, gym.Env | gym.vector.VectorEnv):
        return _stress_env(governor_in(plant), steps, seed, progress, settings)
    return _stress_plant(plant, steps or DEFAULT_STEPS, seed, progress, settings)


def _stress_plant(plant: Plant, steps: int, seed: int, progress: bool, settings: Mapping[str, Any]) -> StressReport:
    analysis = analysis_of(plant)
    specs = plan_episodes(analysis, steps, seed)
    governor = ReferenceGovernor(plant, **settings)
    findings = _Findings(governor)
    with progress_bar(steps, "steps", "stress", show=progress) as advance:
        for episode, spec in zip(simulate_episodes(governor, specs, advance), specs, strict=True):
            findings.add(spec, episode)
    advice = [] if is_sound(findings.total) else [advise(governor, settings, findings.failed)]
    return findings.report(advice, enough=round(_SHORT * full_length(analysis)) * len(POLICIES))


def _stress_env(
    wrapper: GovernAction, steps: int | None, seed: int, progress: bool, settings: Mapping[str, Any]
) -> StressReport:
    changed = {name: value for name, value in settings.items() if value is not None}
    error = changed.pop("model_error", arguments_of(wrapper).model_error)
    wrapper = regoverned(wrapper, error, changed)
    length = episode_length(wrapper)
    steps = steps or _DEFAULT_EPISODES * length
    specs = numbered_episodes(seed, min(length, math.ceil(steps / CYCLE)))
    findings = _Findings(wrapper.governor)
    with progress_bar(steps, "steps", "stress", show=progress) as advance:
        for episode in drive_episodes(wrapper, specs, steps, advance):
            findings.add(episode.spec, episode.rollout)

    advice = []
    if findings.total.violations and error is None:
        advice.append(
            "If stress passes on the plant alone, the cause is the model's error. Measure it with "
            "rg_gym.model_error(env), and give the result to GovernAction as model_error=."
        )
    elif findings.total.violations:
        advice.append(
            "Its model_error does not cover all that the env does. Measure it again with rg_gym.model_error and a "
            "larger budget, or improve the model, for which ModelError.plot shows where it errs."
        )
    if findings.total.by_model:
        advice.append(BY_MODEL)
    return findings.report(advice, enough=round(_SHORT * length) * CYCLE)


class _Findings:
    """What is kept of the episodes, so that memory hardly grows with their number.

    Attributes:
        total: The counts of all episodes.
        failed: Those of each episode that was not sound.
    """

    _worst: Rollout

    def __init__(self, governor: ReferenceGovernor) -> None:
        analysis = analysis_of(governor.plant)
        self._terms = term_sizes(engine_of(governor).problem.certificate)
        self.total = Tally(timed=False)
        self.failed: dict[EpisodeSpec, Tally] = {}
        self._by_policy: dict[str, Tally] = collections.defaultdict(lambda: Tally(timed=False))
        self._between_samples = analysis.model.between_samples
        self._n_references = analysis.model.n_references
        self._nominal: dict[str, float] = {}  # for each limit, the margin of its nearer side
        for constraint, margin in zip(analysis.model.constraints, analysis.nominal_margins.tolist(), strict=True):
            self._nominal[constraint.name] = min(margin, self._nominal.get(constraint.name, margin))

    def add(self, spec: EpisodeSpec, episode: Rollout) -> None:
        is_first = not self.total.steps
        least_so_far = min(self._shares().values(), default=math.inf)
        self.total.add(episode)
        self._by_policy[spec.policy].add(episode)
        alone = Tally([episode], timed=False)
        if not is_sound(alone):
            self.failed[spec] = alone
        is_first_to_break = episode.violations and not is_first and not self._worst.violations
        if is_first or is_first_to_break or min(self._shares().values()) < least_so_far:
            self._worst = episode

    def report(self, advice: list[str], enough: int) -> StressReport:
        """`enough` is the fewest steps in which a pass means something."""
        total = self.total
        verdict = [self._result_in_words(), *advice]
        if total.steps < enough and not total.violations:
            verdict.append(
                f"The episodes were too short for this plant's slower transients. Give steps={enough} or more."
            )
        return StressReport(
            steps=total.steps,
            violations=total.violations,
            infeasible_steps=total.infeasible,
            uncertified_steps=total.uncertified,
            command_error=math.sqrt(total.squared_error / (total.steps * self._n_references)),
            worst_margins=self._margins(),
            verdict=" ".join(verdict),
            worst_episode=self._worst,
            _table=self._table(),
            interventions_by_limit={name: total.by_limit[name] for name in self._nominal},
            terms=self._terms,
        )

    def _margins(self) -> dict[str, float]:
        """The least of each limit. An output that was NaN has broken its limit."""
        return {name: -math.inf if math.isnan(margin) else margin for name, margin in self.total.worst_margins.items()}

    def _shares(self) -> dict[str, float]:
        return {name: margin / self._nominal[name] for name, margin in self._margins().items()}

    def _table(self) -> str:
        rows = [["policy", "steps", "violations", "no kappa", "not certified", "error (half ranges)"]]
        for policy, tally in [*sorted(self._by_policy.items()), ("all", self.total)]:
            counts = (tally.steps, tally.violations, tally.infeasible, tally.uncertified)
            error = math.sqrt(abs(sum(tally.returns)) / (tally.steps * self._n_references))
            rows.append([policy, *(f"{count:,}" for count in counts), f"{error:.3f}"])
        return table(rows)

    def _result_in_words(self) -> str:
        total = self.total
        shares = self._shares()
        if total.violations:
            broken = ", ".join(repr(name) for name, share in shares.items() if share < 0)
            unseen = "broke a limit between two samples" if self._between_samples else "gave a state that is not finite"
            cause = f"broke the limit of {broken}" if broken else unseen
            return f"FAILED: {total.violations:,} of {total.steps:,} steps {cause}."
        nearest = min(shares, key=shares.__getitem__)
        words = (
            f"PASSED: no violation in {total.steps:,} hostile steps, which bounds the rate at "
            f"{rate_bound(0, total.steps):.2g} a step (95% confidence, if steps were independent). "
            f"The closest call left {shares[nearest]:.1%} of the nominal margin of {nearest!r}."
        )
        if not is_sound(total):
            words += f" But at {total.uncertified:,} steps no reference was certified, and a limit could have broken."
        return words
