"""All that a decision depends on, worked out once from a plant and the settings, and what a decision gives."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .. import checks
from ..backends.choose import kernel_guards
from ..backends.interface import Ensemble, InitialCondition
from ..certificate.assemble import make_certificate
from ..certificate.base import Analysis, Request
from ..certificate.certificate import Certificate, Situation
from ..certificate.noise import WORST
from ..certificate.worst_cases import scenario_corners
from ..checks import Array, Plain
from ..model.model import NO_CONSTRAINT, Box, Model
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
    measured_before: Array  # at the last decision, whose plan follows the change

    def initial(self, env: int) -> InitialCondition:
        """What one env's scenarios start from."""
        return InitialCondition(self.states[env], self.measured[env], int(self.keys[env]))


class Decisions(NamedTuple):
    """The fields of `Decision` for a batch, each a fresh array with a row for each env."""

    references: Array
    kappa: Array
    feasible: Array
    recovered: Array
    constraint: Array  # the one that kept the reference from the desired one, or `NO_CONSTRAINT`

    @classmethod
    def passing(cls, references: Array) -> Decisions:
        """Those that pass each of the references on as it is."""
        rows = references.shape[:-1]
        return cls(
            references=references.copy(),
            kappa=np.ones(rows),
            feasible=np.ones(rows, bool),
            recovered=np.zeros(rows, bool),
            constraint=np.full(rows, NO_CONSTRAINT),
        )

    def first(self) -> Outcome:
        """The first row in plain numbers."""
        reference = checks.plain(self.references[0])
        return reference, self.kappa.item(0), self.feasible.item(0), self.recovered.item(0), self.constraint.item(0)


Outcome = tuple[Plain, float, bool, bool, int]  # one row of `Decisions`. Naming its fields would slow each step.


_LEAST_SCREEN = 12  # steps; most references that fail do so within a few, before the controller has reacted
_MOST_SIDE_ROUNDS = 6
_INSIDE = 1e-6  # of the range: more than a float32 action can be off by


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Plain data: the settings, and what follows from them.

    Attributes:
        certificate: What a reference must pass.
        ensemble: The scenarios.
        screen: Steps for the grids before the last, since only the last one's winner needs the whole horizon.
        side_rounds: How often several references step to the side of their line, in place of going on alone.
        cases_by_lane: Whether a block of predictions has one candidate in all cases, or else many in one case.
        span: The box to which recovery clips its candidates.
        nominal: The nominal reference, as an action can stand for it.
        grid: The references that actions can stand for, if not all.
    """

    certificate: Certificate
    settings: Settings
    ensemble: Ensemble
    screen: int
    side_rounds: int
    cases_by_lane: bool
    span: Box
    nominal: Array
    grid: ActionGrid | None

    def __deepcopy__(self, memo: object) -> Problem:
        return self

    @property
    def model(self) -> Model:
        return self.certificate.plan.model

    @property
    def separates(self) -> bool:
        return self.settings.per_reference and self.model.n_references > 1

    def situation(self, inputs: DecisionInputs, env: int) -> Situation:
        """What one env's decision starts from, with the fallback as an action can stand for it."""
        state = inputs.states[env]
        previous = inputs.previous[env]
        fallback = self.certificate.plan.fallback(state, previous, inputs.measured[env], inputs.measured_before[env])
        return Situation(state, inputs.measured[env], self.snapped(fallback, previous))

    def snapped(self, reference: Array, start: Array) -> Array:
        """The nearest that an action can stand for. `start` is known to be one."""
        return reference if self.grid is None else np.where(reference == start, start, self.grid.snap(reference))

    def between(self, start: Array, target: Array, kappa: float) -> Array:
        """Exactly the target at κ = 1, since that may be the very end of the range."""
        return target if kappa == 1 else self.snapped(start + kappa * (target - start), start)

    def nearest_actions(self, desired: Array) -> Array:
        """The discrete actions, nearest to the command first."""
        model = self.model
        assert model.actions is not None
        distances = np.square((model.actions - desired) / (model.high - model.low)).sum(axis=1)
        return model.actions[distances.argsort(kind="stable")]

    def explicit(self, scenarios: Array | None) -> Ensemble:
        """The ensemble with these scenarios in place of the sampled ones."""
        if scenarios is None:
            return self.ensemble
        return self.ensemble._replace(n_sampled=len(scenarios), given=scenarios)

    def on_grid(self, grid: ActionGrid) -> Problem:
        """The same problem for an env whose actions can only stand for some references."""
        inward = _INSIDE * (self.model.high - self.model.low)
        span = Box(grid.snap(self.span.low + inward), grid.snap(self.span.high - inward))
        return dataclasses.replace(self, span=span, nominal=grid.snap(self.nominal), grid=grid)


def make_problem(analysis: Analysis, settings: Settings, allowance: Array | None = None) -> Problem:
    """`allowance` has a row for each step to the horizon: what the model's own error can take from each margin."""
    model = analysis.model
    hints = analysis.hints
    deviations = WORST if isinstance(settings.reserve, str) else settings.reserve
    request = Request(deviations, settings.horizon, settings.vertex_steps)
    guards = kernel_guards(analysis, settings.backend, settings.precision)
    certificate = make_certificate(analysis, request, settings.epsilon, guards, allowance)

    corners = scenario_corners(analysis).size
    ensemble = Ensemble(
        n_corners=corners if settings.vertex_steps else 0,
        n_sampled=settings.n_scenarios if corners else 1,  # with nothing uncertain, all are the same one
        vertex_steps=settings.vertex_steps,
        allowance=certificate.allowance,
    )
    screen = settings.horizon
    if settings.refinements and hints.screens:
        screen = min(max(settings.horizon // 8, _LEAST_SCREEN), screen)
    steps_aside = hints.steps_aside and settings.per_reference and request.has_reserve
    steady = certificate.steady
    return Problem(
        certificate=certificate,
        settings=settings,
        ensemble=ensemble,
        screen=screen,
        side_rounds=min(2 * (model.n_references - 1), _MOST_SIDE_ROUNDS) if steps_aside else 0,
        cases_by_lane=hints.cases_by_lane and certificate.cases.size > 1,
        span=Box(*steady.span()) if steady.is_intervals else Box(model.low, model.high),
        nominal=model.nominal_reference,
        grid=None,
    )
