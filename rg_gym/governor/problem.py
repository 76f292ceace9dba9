"""All that a decision depends on, worked out once from a plant and the settings, and what a decision gives."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..analysis.analysis import Analysis
from ..analysis.backup import creeps
from ..analysis.invariance import InvarianceBounds, invariance_bounds
from ..analysis.noise_bounds import WORST
from ..analysis.reserve import Request, Reserve, no_reserve, reserve_beyond, tabulate_reserve
from ..analysis.settling import EndCheck, end_check
from ..analysis.steady.admissible import SteadySet
from ..backends.choose import kernel_guards
from ..backends.interface import Ensemble
from ..checks import Array, Plain
from ..model.model import Box, Model
from .settings import Settings


class ActionGrid(NamedTuple):
    """An action `a`, of type `dtype` and from `low` to `high`, stands for the reference `offset + scale * a`.

    A governor that is given one tests only references on it, so that what it certifies is what the
    env receives. The previous and the desired reference are tested as they are given.
    """

    offset: Array
    scale: Array
    low: Array  # both ends are values of `dtype`, held in float64
    high: Array
    dtype: np.dtype

    def actions(self, references: Array) -> Array:
        """The nearest actions."""
        exact = (references - self.offset) / self.scale
        return np.minimum(np.maximum(exact, self.low), self.high).astype(self.dtype)

    def references(self, actions: Array) -> Array:
        return self.offset + self.scale * actions.astype(np.float64)

    def snap(self, references: Array) -> Array:
        return self.references(self.actions(references))


class Decision(NamedTuple):
    """What the governor decided.

    Attributes:
        reference: The reference to apply: a float, or an array if the plant has several.
        kappa: How far it lies from the previous reference (0) toward the desired one (1). Several
            references may each have gone on beyond this common κ. 0 if not `feasible`.
        feasible: Some κ passed every check. Under a backup, the reference may lie to the side of that line.
        recovered: No κ passed, but another reference did. If neither is true, the reference is not certified.

    Examples:
        >>> import rg_gym
        >>> plant = rg_gym.Plant.linear([[-1]], [[1]], [[1]], limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
        >>> decision = rg_gym.ReferenceGovernor(plant).decide([0.0], previous=0.0, desired=0.5)
        >>> decision
        Decision(reference=0.5, kappa=1.0, feasible=True, recovered=False)
    """

    reference: Plain
    kappa: float
    feasible: bool
    recovered: bool


class DecisionInputs(NamedTuple):
    """What a batch of decisions is made from, with a row for each env. `keys` is uint64, and the rest float64."""

    states: Array
    previous: Array
    desired: Array
    measured: Array
    keys: Array


class Decisions(NamedTuple):
    """The fields of `Decision` for a batch, each a fresh array with a row for each env."""

    references: Array
    kappa: Array
    feasible: Array
    recovered: Array


# A hold may lack this much room in the steady-state check, so that the solver's rounding cannot fail tomorrow
# what it passed today.
HOLD_SLACK = 1e-7
_CLEARANCE = 0.001  # of a nominal margin: what keeps a move clear of the kernels' rounding
_LEAST_SCREEN = 12  # steps; most references that fail do so within a few, before the controller has reacted
_NEAR_LIMIT = 0.1  # the share of the admissible references that count as nearest to each limit
_MOST_SIDE_ROUNDS = 6
_INSIDE = 1e-6  # of the range: more than a float32 action can be off by


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The settings, and what follows from them.

    Attributes:
        reserve: What a move must keep at each step. For a plant that integrates, that includes the steady margin.
        kept_beyond: The margins that a move must keep from the horizon until it has settled.
        ensemble: The scenarios.
        screen: Steps for the grids before the last, since only the last one's winner needs the whole horizon.
        end_check: What tells whether the prediction of a move has settled. Only moves with a reserve are checked.
        span: The box to which recovery clips its candidates.
        nominal: The nominal reference, as an action can stand for it.
        grid: The references that actions can stand for, if not all.
    """

    analysis: Analysis
    settings: Settings
    steady: SteadySet
    reserve: Reserve
    ensemble: Ensemble
    screen: int
    end_check: EndCheck | None
    kept_beyond: Array
    span: Box
    nominal: Array
    grid: ActionGrid | None

    def __deepcopy__(self, memo: object) -> Problem:
        return self

    @property
    def model(self) -> Model:
        return self.analysis.model

    @property
    def separates(self) -> bool:
        return self.settings.per_reference and self.model.n_references > 1

    @property
    def side_rounds(self) -> int:
        """How often the search steps to the side of its line. Under a backup, that replaces going on alone."""
        if self.separates and self.analysis.plan.has_feedback and self.settings.reserve:
            return min(2 * (self.model.n_references - 1), _MOST_SIDE_ROUNDS)
        return 0

    @functools.cached_property
    def n_settling(self) -> int:
        """How many of the first variants get the end check."""
        variants = self.reserve.variants
        plan = self.analysis.plan
        if plan.has_feedback:  # it may be losing the plant in any of them
            return 1 if creeps(plan, self.analysis.admissible.parameters) else variants.size
        # A drift leads to other steady states, and an error in a parameter may keep an integrator going.
        never_rests = variants.drift.any() or (self.model.parameters and not plan.holds)
        return 1 if never_rests else variants.size

    @property
    def checks_fallback(self) -> bool:
        """Whether the fallback must withstand the pushes and settle, as well as pass the scenarios.

        A hold needs no reserve. But a loop that saturates must back off while it still can, which recovery does.
        Pushes that fade start afresh at each decision, so a hold would often fail those for no good reason.
        """
        if self.settings.reserve == "worst" and self.reserve.variants.n_pushed:
            return True
        return bool(self.settings.reserve) and self.analysis.plan.has_feedback

    @property
    def certifies_fallback(self) -> bool:
        """Whether a decision is feasible if the backup's action passes the scenarios alone, as it is with a hold.

        Recovery still chooses the action then, since it may find one that wins the reserve back sooner.
        """
        return self.analysis.plan.has_feedback and bool(self.settings.reserve) and self.model.actions is None

    @property
    def last_pushes(self) -> Array:
        """What each variant goes on being pushed by beyond the horizon."""
        return self.reserve.gains[-1] * self.reserve.variants.push

    def fallback(self, state: Array, previous: Array, measured: Array) -> Array:
        """The reference at κ = 0, as an action can stand for it."""
        plan = self.analysis.plan
        if plan.holds:
            return previous
        planned = plan.fallback(state, previous, measured)
        return planned if self.grid is None else np.where(planned == previous, previous, self.grid.snap(planned))

    def start_reference(self, demand: Array, measured: Array) -> Array:
        """Where a governed episode starts: near the demand, at a reference that can be held with the reserve."""
        if not self.analysis.plan.holds or not self.settings.reserve:
            return self.analysis.start_reference(demand, measured)
        return self._with_reserve.nearest(demand, measured)

    @functools.cached_property
    def _with_reserve(self) -> SteadySet:
        return _keeping_reserve(self.analysis, self.steady, self.reserve)

    def explicit(self, scenarios: Array | None) -> Ensemble:
        """The ensemble with these scenarios in place of the sampled ones."""
        if scenarios is None:
            return self.ensemble
        return self.ensemble._replace(n_sampled=len(scenarios), given=scenarios)


def make_problem(
    analysis: Analysis, settings: Settings, grid: ActionGrid | None = None, allowance: Array | None = None
) -> Problem:
    """`allowance` has a row for each step to the horizon: what the model's own error can take from each margin."""
    model = analysis.model
    corners = analysis.corners.size
    ensemble = Ensemble(
        n_corners=corners if settings.vertex_steps else 0,
        n_sampled=settings.n_scenarios if corners else 1,  # with nothing uncertain, all are the same one
        vertex_steps=settings.vertex_steps,
        allowance=None if allowance is None else _allowance_in_scenarios(allowance, settings),
    )
    # Under a backup, a candidate only fails when the plant has all but stopped, so a short prediction tells nothing.
    screens = settings.refinements and not analysis.plan.has_feedback
    screen = max(settings.horizon // 8, _LEAST_SCREEN) if screens else settings.horizon
    steady = _steady_set(analysis, settings, allowance)
    reserve = _reserve(analysis, settings, allowance)
    if settings.reserve == "worst" and analysis.plan.holds and isinstance(invariance_bounds(analysis), str):
        # A plant may still be creeping at the horizon's end, to a steady state that lacks the reserve.
        steady = _keeping_reserve(analysis, steady, reserve)
    span = Box(*steady.span()) if steady.is_intervals else Box(model.low, model.high)
    nominal = model.nominal_reference
    if grid:
        inward = _INSIDE * (model.high - model.low)
        span = Box(grid.snap(span.low + inward), grid.snap(span.high - inward))
        nominal = grid.snap(nominal)
    return Problem(
        analysis=analysis,
        settings=settings,
        steady=steady,
        reserve=reserve,
        ensemble=ensemble,
        screen=min(screen, settings.horizon),
        end_check=end_check(analysis, settings.horizon, reserve.variants.n_pushed > 0) if settings.reserve else None,
        kept_beyond=_kept_beyond(analysis, settings, reserve),
        span=span,
        nominal=nominal,
        grid=grid,
    )


def _allowance_in_scenarios(allowance: Array, settings: Settings) -> Array:
    """The part of the allowance for model error that a hold must keep too.

    A move keeps all of it, in the reserve. The error then uses some up, as it is meant to, so demanding all of the
    hold would send the governor into recovery at every turn. Demanding none would let it react too late. The first row
    is the error of the outputs' own formulas, which is there at every step.
    """
    return np.maximum(allowance / 2, allowance[0]) if settings.reserve else allowance


def _clearance(analysis: Analysis, settings: Settings) -> Array:
    clearance = _CLEARANCE * analysis.nominal_margins
    # Both the move and the later hold are rounded, and the hold must then still clear the guard.
    return np.maximum(clearance, 2 * kernel_guards(analysis, settings.backend, settings.precision))


def _steady_set(analysis: Analysis, settings: Settings, allowance: Array | None) -> SteadySet:
    for_error = 0.0 if allowance is None else allowance[-1] / analysis.nominal_margins
    bounds = invariance_bounds(analysis) if settings.reserve == "worst" else None
    if not isinstance(bounds, InvarianceBounds):
        return analysis.steady_set(settings.epsilon + for_error)
    needed = bounds.floor(settings.horizon) + _clearance(analysis, settings) / analysis.nominal_margins
    try:
        return analysis.steady_set(np.maximum(needed, settings.epsilon) + for_error)
    except ValueError:
        constraint = analysis.model.constraints[needed.argmax()]
        raise ValueError(
            f'With reserve="worst" no reference can be held for ever: the worst noise takes {needed.max():.0%} of '
            f"the nominal margin of {constraint.name!r}, and no steady margin exceeds that. Give reserve a number of "
            "standard deviations, widen the limits, or make the controller reject the disturbance better."
        ) from None


def _keeping_reserve(analysis: Analysis, steady: SteadySet, reserve: Reserve) -> SteadySet:
    """Of the `steady` references, those whose margins cover the reserve that each limit needs where it is nearest."""
    model = analysis.model
    margins = model.margins(model.points(state=steady.states, reference=steady.references))
    needed = reserve.table.max(axis=1)[reserve.grid.nearest(steady.references)]
    is_near = margins <= np.quantile(margins, _NEAR_LIMIT, axis=0)
    floor = np.where(is_near, needed, 0.0).max(axis=0) / analysis.nominal_margins
    while (floor > steady.floor).any():
        try:
            return analysis.steady_set(np.maximum(floor, steady.floor))
        except ValueError:  # no steady state keeps it, which the user is warned of: keep as much as can be
            floor = 0.8 * floor
    return steady


def _request(settings: Settings) -> Request:
    deviations = WORST if isinstance(settings.reserve, str) else settings.reserve
    return Request(deviations, settings.horizon, settings.vertex_steps)


def _kept_beyond(analysis: Analysis, settings: Settings, reserve: Reserve) -> Array:
    """Half the steady margin, or half the reserve, so that a prediction can settle.

    A short horizon leaves noise to cover too.
    """
    half = settings.epsilon / 2 * analysis.nominal_margins
    if analysis.plan.holds and not reserve.variants.n_pushed:  # a pushed variant has its noise already
        half = np.maximum(half, reserve.table[:, -1].min(axis=0) / 2)
    if not settings.reserve or (analysis.model.given_horizon is None and settings.horizon >= analysis.horizon):
        return half
    return np.maximum(half, reserve_beyond(analysis, _request(settings)))


def _reserve(analysis: Analysis, settings: Settings, allowance: Array | None) -> Reserve:
    if settings.reserve:
        reserve = tabulate_reserve(analysis, _request(settings))
        reserve = reserve.raised_by(_clearance(analysis, settings))
    else:
        reserve = no_reserve(analysis, settings.horizon)
    table = reserve.table.copy()
    table[:, -1] = np.maximum(table[:, -1], analysis.plan.end_share(settings.epsilon) * analysis.nominal_margins)
    reserve = reserve._replace(table=table)
    return reserve if allowance is None else reserve.raised_by(allowance)
