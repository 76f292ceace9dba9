"""`model_error`: measure on a simulator how much margin its model's error takes, and confirm that it is enough.

Logs alone cannot tell. A governor corrects at every step, so it needs far less than the worst error over a whole
horizon, and a cautious governor drives the plant more gently than the one that was logged. So the logs give only the
*shape* of the allowance: how fast it must grow with the steps ahead. Its *level*, at which it stops growing, is found
for each constraint in closed loop, over a few rounds of episodes. Fresh episodes then give the evidence.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ... import checks
from ...checks import Array, GovernorWarning
from ...definition.plant import analysis_of
from ...evaluation.progress import Advance, progress_bar
from ...governor.governor import NoRoomError
from ...model.errors import Allowance, Signature
from ...wrappers.govern_action import GovernAction, regoverned, truth_of
from ..stress.inputs import POLICIES, EpisodeSpec
from ..stress.simulator import DrivenEpisode, drive_episodes, episode_length, governor_in, numbered_episodes
from .error_report import Comparison, Evidence, ModelError
from .shortfall import Log, shortfalls, true_margins

# The budget, in episodes. Another number of steps is shared out in the same proportions.
_ROUND = 16  # for the bare model, and for each round of calibration
_ROUNDS = 4
_LOWERING_ROUNDS = 2  # after these a level only rises, so that each lowering is tested more than once
_CONFIRMATION = 24
_ATTEMPTS = 2  # at confirming
_BUDGET = (1 + _ROUNDS) * _ROUND + _ATTEMPTS * _CONFIRMATION
_MOST_DEFAULT_STEPS = 250_000
_STEPS = (_BUDGET, 10**7)  # the fewest and the most that can be asked for

_HEADROOM = 1.5  # times the worst shortfall that was logged, for the steps ahead at which the level is not yet reached
_FAR = 0.25  # of the true margin beyond the closest call, taken off a shortfall: an error far from a limit matters less
_MOST_PREDICTED = 10**7  # logged steps times the horizon, for one round, which bounds the time of the predictions

_TAIL = 4  # the worst episodes, whose spread tells how much worse a fresh one can be
_SPREADS = 3.0  # to spare beyond the worst episode. In an exponential tail, each divides the odds of worse by e.
# An error in an output's formula shows at every step, so its worst is well known. It gets these shares to spare.
_LEAST_SPARE_OF_FORMULA = 0.03
_MOST_SPARE_OF_FORMULA = 0.05
# An error in the dynamics is worst only in rare moves. Even if the worst episodes are alike, it gets the sum of these.
_SPARE_OF_BREACH = 0.15  # of the farthest that it broke the limit
_SPARE_OF_SUDDEN = 0.2  # of its shortfall within two steps, which no later decision can mend
_SPARE_OF_EARLY = 0.03  # of its shortfall within a quarter of the horizon
_LEAST_SPARE = 0.01  # of the nominal margin, which costs next to nothing
_MOST_SPARE = 0.25  # of its whole shortfall, since a spread is wide too where few episodes come near the limit
_NEAR_MISS = 0.25  # of the margin to spare: a confirmation that comes closer than this is repeated at a higher level

# Against a wrong formula, a level buys exactly its own size in true margin. Against wrong dynamics it buys less.
_EXTRA_RISE = 0.5  # of the margin that was lacking
_GROWTH = 0.6  # of the level: the least rise after a violation
_LEAP = 2.0  # of the level: the rise toward the whole shortfall, if a higher level has not stopped the violations
_KEPT_BACK = 0.3  # of the margin that was not needed
_UNTESTED = 2.0  # shortfalls: a limit that no episode came this near to gets the whole shortfall, which costs nothing
_BACK_OFF = 0.8  # times a level that leaves no steady state
_FROZEN = 0.2  # of how much the reference moved under the bare model

_PROBES = 32  # points at which the equations are signed
_MOST_SHOWN = 1000  # steps in the plot


def model_error(env: gym.Env, seed: int = 0, *, steps: int | None = None, progress: bool = True) -> ModelError:
    """Measure how much margin a governor must keep because its model is only roughly right.

    It drives the env with the hostile policies of `stress`: first under the bare model, then in rounds that adjust the
    margin for each limit, and last on fresh episodes, which alone are reported as evidence.

    It breaks limits while it measures, so it is for simulators and not for hardware. The result is measured and not
    proven: it covers the starts and the conditions that the env's `reset` draws.

    Args:
        env: A single env with a `GovernAction`, which needs `outputs=` unless the env is one of ours. The commands go
            straight to that wrapper. Its governor stays as it is, and any `model_error` that it has plays no part.
            Reset the env before you use it again.
        seed: Fixes the commands, and the seeds with which the env is reset.
        steps: The most steps to take. By default, those of 128 episodes, up to 250,000.
        progress: Whether to show a progress bar on standard error.

    Returns:
        What to give `GovernAction` as `model_error=`. Print it to see the margins and the evidence.

    Raises:
        TypeError: The env has no governor, or is a vector env.
        ValueError: The env's true outputs are not known, or an argument is out of range.

    Warns:
        GovernorWarning: A limit still broke in the confirming episodes, or the error leaves no room to move.

    Examples:
        >>> import rg_gym
        >>> def lag(gain):
        ...     return rg_gym.Plant.linear(
        ...         [[0.5]], [[0.5 * gain]], [[1]], discrete=True, limits={"y": (-1, 1)}, dt=1, reference_range=(-2, 2))
        >>> env = rg_gym.wrappers.GovernAction(rg_gym.envs.PlantEnv(lag(1.2)), plant=lag(1.0))
        >>> error = model_error(env, steps=2000, progress=False)
        >>> error.violations, 0.1 < error.margins["y"] < 0.4
        (0, True)
    """
    seed = checks.integer("seed", seed, 0)
    if steps is not None:
        steps = checks.integer("steps", steps, *_STEPS)
    show = checks.flag("progress", progress)
    calibration = _Calibration(governor_in(env), seed, steps)
    with progress_bar(calibration.budget, "steps", "model_error", show=show) as advance:
        error = calibration.run(advance)
        advance(calibration.budget - error.total_steps)
    for doubt in error.doubts(error.epsilon, error.reserve):
        warnings.warn(doubt, GovernorWarning, stacklevel=2)
    return error


class _Round(NamedTuple):
    """Episodes under one allowance.

    Attributes:
        least: For each episode and constraint, the least true margin that the governor is to answer for.
    """

    episodes: list[DrivenEpisode]
    least: Array

    @property
    def movement(self) -> Array:
        """How much each reference varies within an episode."""
        return np.array([np.std(each.rollout.reference, axis=0) for each in self.episodes]).mean(axis=0)


class _Calibration:
    """The state of one measurement.

    Attributes:
        budget: The most steps that it takes.
    """

    def __init__(self, wrapper: GovernAction, seed: int, steps: int | None) -> None:
        self._wrapper = wrapper
        self._bare = self._governed(None)
        if truth_of(self._bare) is None:
            raise ValueError(
                "model_error needs the env's true outputs. Give GovernAction outputs=, a function from the env to a "
                "dict with the true value of each output that has a limit."
            )
        self._analysis = analysis_of(wrapper.governor.plant)
        self._model = self._analysis.model
        self._settings = wrapper.governor.settings

        length = episode_length(wrapper)
        self._counts_episodes = steps is None  # an env may end its episodes far sooner than can be told from outside
        self.budget = steps or min(_BUDGET * length, _MOST_DEFAULT_STEPS)
        per_round = self._share(_ROUND)
        # A small budget goes to fewer episodes before it makes them too short for the plant to respond.
        self._length = min(length, per_round, max(per_round // len(POLICIES), 2 * self._analysis.response_steps))
        self._fresh = numbered_episodes(seed, self._length)
        self._steps_taken = 0

        size = len(self._model.constraints)
        self._shape = np.zeros((min(self._settings.horizon, self._length) + 1, size))
        self._levels = np.zeros(size)
        self._too_low = np.zeros(size)  # the highest level at which each constraint lacked margin
        self._spares = np.zeros(size)
        self._breaches = np.zeros(size)  # the farthest that each was broken
        self._broke_last_round = np.zeros(size, bool)  # although it had a level
        self._is_capped = np.zeros(size, bool)

    def run(self, advance: Advance) -> ModelError:
        """Take all the rounds, and the confirmation."""
        bare = self._drive(self._bare, self._fresh, _ROUND, advance)
        signature = self._signature(bare)
        self._adjust(bare, may_lower=False)
        latest = bare
        for number in range(_ROUNDS):
            wrapper, _ = self._cautious(signature)
            latest = self._drive(wrapper, itertools.chain(self._hardest(latest), self._fresh), _ROUND, advance)
            self._adjust(latest, may_lower=number < _LOWERING_ROUNDS)

        for attempt in range(1, _ATTEMPTS + 1):
            wrapper, allowance = self._cautious(signature)
            latest = self._drive(wrapper, self._fresh, _CONFIRMATION, advance)
            if attempt == _ATTEMPTS or (latest.least.min(axis=0) >= _NEAR_MISS * self._spares).all():
                break
            self._adjust(latest, may_lower=False)

        return ModelError(
            table=allowance.table,
            signature=signature,
            names=tuple(constraint.name for constraint in self._model.constraints),
            nominal_margins=self._analysis.nominal_margins.copy(),
            bare=self._evidence(bare),
            confirmed=self._evidence(latest),
            most_attempts=_ATTEMPTS,
            total_steps=self._steps_taken,
            without_room=self._without_room(allowance, bool(np.any(latest.movement < _FROZEN * bare.movement))),
            epsilon=self._settings.epsilon,
            reserve=self._settings.reserve,
            comparison=self._comparison(bare),
        )

    # Running episodes.

    def _share(self, episodes: int) -> int:
        return self.budget * episodes // _BUDGET

    def _governed(self, allowance: Allowance | None) -> GovernAction:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GovernorWarning)  # the user has had those about their own settings
            return regoverned(self._wrapper, allowance, {})

    def _cautious(self, signature: Signature) -> tuple[GovernAction, Allowance]:
        """A governor at the present levels. Those that leave no steady state are lowered until one is left."""
        while True:
            allowance = Allowance(checks.frozen(self._table()), signature)
            try:
                return self._governed(allowance), allowance
            except NoRoomError:
                tightest = (self._levels / self._analysis.nominal_margins).argmax()
                self._levels[tightest] *= _BACK_OFF
                self._is_capped[tightest] = True

    def _table(self) -> Array:
        """The margin to spare and the shortfalls with headroom, up to the levels. A level beyond that scales them."""
        largest = self._shape[-1]
        factors = np.maximum(_HEADROOM, (self._levels - self._spares) / np.where(largest > 0, largest, np.inf))
        table = factors * self._shape
        table[1:] += self._spares  # or a plant that creeps up to its limit would get there at any level
        return np.minimum(table, self._levels)

    def _drive(self, wrapper: GovernAction, specs: Iterator[EpisodeSpec], share: int, advance: Advance) -> _Round:
        """Spend the steps of `share` episodes of the budget."""
        if self._counts_episodes:
            specs = itertools.islice(specs, share)
        episodes = list(drive_episodes(wrapper, specs, self._share(share), advance))
        self._steps_taken += sum(each.rollout.steps for each in episodes)
        return _Round(episodes, np.array([self._least_margins(each) for each in episodes]))

    def _least_margins(self, episode: DrivenEpisode) -> Array:
        """No margin could mend how an episode starts, so one counts only from where it first falls."""
        run = episode.rollout
        margins = true_margins(self._model, run.outputs)
        before = true_margins(self._model, run.start_outputs)
        has_been_inside = np.logical_or.accumulate(before >= 0, axis=0)
        has_fallen = np.logical_or.accumulate(has_been_inside & (margins < before), axis=0)
        return np.where(has_fallen, margins, np.inf).min(axis=0)

    def _hardest(self, latest: _Round) -> list[EpisodeSpec]:
        """The episodes that came nearest to each limit, to run again. They fill at most half a round."""
        shares = latest.least / self._analysis.nominal_margins
        tested = np.flatnonzero(~self._is_untested(latest))
        nearest_first = tested[shares.min(axis=0)[tested].argsort(kind="stable")]
        by_rank = shares.argsort(axis=0, kind="stable")[:, nearest_first]
        rows = list(dict.fromkeys(by_rank.ravel().tolist()))
        return [latest.episodes[row].spec for row in rows[: min(len(shares), self._share(_ROUND) // self._length) // 2]]

    # Learning from them.

    def _adjust(self, latest: _Round, may_lower: bool) -> None:
        """Move each level toward the least that leaves its true margin something to spare."""
        self._shape = np.maximum(self._shape, self._largest_shortfalls(latest))
        levels = self._levels
        least = latest.least.min(axis=0)
        self._breaches = np.maximum(self._breaches, -least)
        self._spares = np.maximum(self._spare(latest), 0.0 if may_lower else self._spares)
        lack = self._spares - least
        self._too_low = np.where(lack > 0, np.maximum(self._too_low, levels), self._too_low)
        largest = self._shape[-1]
        of_dynamics = 1 - self._shape[0] / np.where(largest > 0, largest, 1.0)
        rise = np.maximum((1 + _EXTRA_RISE * of_dynamics) * lack, (least < 0) * _GROWTH * of_dynamics * levels)
        # A plant with inertia gains nothing from a level until that covers the steps which it needs to turn round.
        breaks = (least < 0) & (levels > 0)
        rise = np.maximum(rise, (breaks & self._broke_last_round) * np.minimum(largest - levels, _LEAP * levels))
        self._broke_last_round = breaks
        lowered = np.maximum(levels + (1 - _KEPT_BACK * of_dynamics) * lack, (levels + self._too_low) / 2)
        self._levels = np.where(lack > 0, levels + rise, lowered if may_lower else levels)
        is_untested = self._is_untested(latest)
        self._levels[is_untested] = largest[is_untested]
        self._levels[largest == 0] = 0.0  # where the model never erred, it is not the cause

    def _is_untested(self, latest: _Round) -> Array:
        """For each constraint, whether all episodes stayed so far from it that the error could not have mattered."""
        return latest.least.min(axis=0) > _UNTESTED * self._shape[-1]

    def _largest_shortfalls(self, latest: _Round) -> Array:
        """For each step ahead and each constraint. The episodes nearest to a limit come first if not all can count."""
        horizon = len(self._shape) - 1
        order = (latest.least / self._analysis.nominal_margins).min(axis=1).argsort(kind="stable")
        count = max(_MOST_PREDICTED // (horizon * self._length), 1)
        log = Log.joined([Log.of(self._model, latest.episodes[row]) for row in order[:count]])
        excused = _FAR * (log.margins - log.margins.min(axis=0).clip(min=0)).clip(min=0)
        rows = [
            np.fmax.reduce(each - excused, axis=0, initial=0.0) for each in shortfalls(self._analysis, log, horizon)
        ]
        # A prediction that runs away can err by any amount, but cannot lose more margin than there is.
        widest = np.maximum(np.abs(log.margins).max(axis=0), self._analysis.nominal_margins)
        return np.minimum(np.maximum.accumulate(rows, axis=0), widest)

    def _spare(self, latest: _Round) -> Array:
        """For each constraint, the true margin that the worst episode should leave, since a fresh one can be worse."""
        rows = len(self._shape)
        formula = self._shape[0]
        sudden, early, whole = self._shape[[min(2, rows - 1), (rows + 2) // 4, -1]] - formula
        floor = _LEAST_SPARE_OF_FORMULA * formula + _SPARE_OF_BREACH * (self._breaches - formula).clip(min=0)
        floor += _SPARE_OF_SUDDEN * sudden + _SPARE_OF_EARLY * early
        floor = np.maximum(floor, _LEAST_SPARE * self._analysis.nominal_margins)
        ceiling = _MOST_SPARE_OF_FORMULA * formula + _MOST_SPARE * whole
        worst = np.sort(latest.least, axis=0)[: _TAIL + 1]
        spread = np.full(len(floor), np.inf)
        if len(worst) > _TAIL:
            is_known = np.isfinite(worst[-1])
            spread[is_known] = (worst[-1, is_known] - worst[:-1, is_known]).mean(axis=0)
        return np.minimum(np.maximum(_SPREADS * spread, floor), ceiling)

    # The result.

    def _signature(self, bare: _Round) -> Signature:
        """At points that the env visited, where the equations are sure to make sense, but with any parameters."""
        model = self._model
        starts = Log.joined([Log.of(model, each) for each in bare.episodes]).starts
        chosen = starts[np.linspace(0, len(starts) - 1, _PROBES).astype(int)]
        columns = model.layout.columns
        points = {kind: chosen[:, getattr(columns, kind)] for kind in ("state", "reference", "measured")}
        return Signature.of(model, points)

    def _evidence(self, latest: _Round) -> Evidence:
        runs = [each.rollout for each in latest.episodes]
        ends = [true_margins(self._model, outputs) for run in runs for outputs in (run.start_outputs, run.outputs)]
        return Evidence(
            episodes=len(runs),
            broken_episodes=sum(run.violations > 0 for run in runs),
            steps=sum(run.steps for run in runs),
            violations=sum(run.violations for run in runs),
            least_margins=np.vstack(ends).min(axis=0),
        )

    def _without_room(self, allowance: Allowance, is_frozen: bool) -> tuple[str, ...]:
        """The limits whose error leaves the governor nothing to work with."""
        lacks_room = self._is_capped.copy()
        if is_frozen:
            lacks_room[(allowance.table[-1] / self._analysis.nominal_margins).argmax()] = True
        return tuple(dict.fromkeys(each.name for each in itertools.compress(self._model.constraints, lacks_room)))

    def _comparison(self, bare: _Round) -> Comparison:
        """Of the episode in which the bare model did worst, around its worst step."""
        model = self._model
        nominal = self._analysis.nominal_margins
        log = Log.of(model, bare.episodes[(bare.least / nominal).min(axis=1).argmin()])
        first = max(int((log.margins / nominal).min(axis=1).argmin()) - _MOST_SHOWN // 2, 0)
        log = Log(*(column[first : first + _MOST_SHOWN] for column in log))
        ahead = max(min(len(self._shape) - 1, len(log.starts)) // 4, 1)
        now, *_, later = shortfalls(self._analysis, log, ahead)

        def as_outputs(margins: Array) -> dict[str, Array]:
            pairs = zip(model.constraints, margins.T, strict=True)
            return {each.name: each.bound + each.sign * column for each, column in pairs}

        plant = self._wrapper.governor.plant
        return Comparison(
            times=(first + 1 + np.arange(len(log.starts))) * model.dt,
            true=as_outputs(log.margins),
            from_state=as_outputs(log.margins + now),
            predicted=as_outputs(log.margins + later),
            steps_ahead=ahead,
            bounds={name: [bound for bound in limit if bound is not None] for name, limit in plant.limits.items()},
            units={name: plant.units[name] for name in plant.limits},
        )
