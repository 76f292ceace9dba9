"""The plan for a plant that takes raw actions: hand over to a backup controller, which brings it to rest."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .. import checks
from ..analysis.peaks import missed_peaks
from ..analysis.probes import at_parameter_corners, beside_limits, distances_to_limits, on_the_way, probe_steps
from ..analysis.progress import Progress
from ..analysis.simulator import simulator_of
from ..analysis.steady.admissible import SteadySet
from ..analysis.steady.equilibrium import Nominal, NominalRest, checked_margins, settling_steps
from ..analysis.steady.stability import MARGINAL, poles
from ..checks import Array
from ..model.model import Model, within_limits
from ..model.plans import Plan
from ..tracing.program import Program, linearise
from .backup_checks import backup_plan, chatter, creeps, returning_box
from .base import FOLLOWED_HORIZONS, Boxes, SearchHints
from .cases import Cases
from .returning import ReturningAnalysis
from .tightening import Basis, Term

_SHORTEST_RETURN = 16  # steps


class BackupAnalysis(ReturningAnalysis):
    """Its terminal set is a box round the nominal state, from which the controller was seen to return."""

    hints = SearchHints(
        grid_size=15,  # fills one block of predictions. An action counts for one step, so a finer grid gains nothing.
        screens=False,  # a candidate only fails when the plant has all but stopped
        steps_aside=True,
        cases_by_lane=True,
    )
    turning_share = 1.0

    def __init__(self, model: Model, progress: Progress) -> None:
        point = model.points()[None]
        margins = checked_margins(model, point)
        self._plan = backup_plan(model)
        modes = poles(self.loop, point)[0]
        steps = settling_steps(self.loop, modes, is_decided=bool(np.abs(modes).max() < 1 - MARGINAL))
        super().__init__(NominalRest(model, Nominal(model.state_guess, checks.frozen(margins), steps)), progress)

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def loop(self) -> Model:
        return self._plan.closed_loop

    @property
    def backup_law(self) -> Program:
        return self._plan.continuous_law

    def restricted(self, actions: Array) -> Model:
        """The controller is rounded to the nearest action, and can do no more than the outermost."""
        nominal = self.model.nominal_reference
        low = actions.min(axis=0)
        high = actions.max(axis=0)
        if not ((low <= nominal) & (nominal <= high) & (low < high)).all():
            raise ValueError(
                "The discrete actions cannot carry out the backup, since they do not surround nominal_reference, "
                f"{checks.plain(nominal)}. Give actions on both sides of it."
            )
        return dataclasses.replace(self.model, actions=actions, low=low, high=high)

    @functools.cached_property
    def _creeps(self) -> bool:
        return creeps(self.plan, self.admissible.parameters)

    def _steps_to_settle(self, most: int) -> int | None:
        model = self.model
        probes = at_parameter_corners(self.admissible, probe_steps(self.admissible))
        if self._creeps:  # no horizon would see the end of that
            probes = model.points(reference=probes[:, model.layout.columns.reference])
        steps = self._steps_to_rest(probes, np.vstack([on_the_way(model, probes), beside_limits(model)]), most)
        return None if steps is None else max(steps, _SHORTEST_RETURN)

    def _steps_with_tails(self) -> int:
        """The terminal set covers a tail that is not far longer."""
        steps = super()._steps_with_tails()
        return self.transient_steps if steps <= 2 * self.transient_steps else steps

    def turning_probes(self) -> Array:
        """Half get a corner of the range, and the others keep the backup's action."""
        model = self.model
        generator = np.random.default_rng(0)
        probes = self._moving_probes(generator)
        is_low = generator.random((len(probes) // 2, model.n_references)) < 0.5
        probes[::2, model.layout.columns.reference] = np.where(is_low, model.low, model.high)
        return probes

    def _feedback(self, points: Array) -> Array:
        return linearise(self.backup_law, points, self.model.layout.columns.state).jacobians

    def _probe_peaks(self) -> Array:
        """For two steps, since no action is held for long."""
        return missed_peaks(self.model, self.turning_probes(), 2, self.nominal_margins, may_stay=False)

    def own_terms(self, horizon: int) -> list[Term]:
        """With discrete actions, the controller switches between them for ever, from the second step on."""
        if self.model.actions is None:
            return []
        switching = np.zeros((horizon + 1, len(self.model.constraints)))
        switching[2:] = chatter(self.plan, self.nominal_state, horizon)
        return [Term("discrete actions", switching, Basis.MEASURED)]

    @property
    def terminal_scale(self) -> Array:
        """A held action may topple the plant long before a state has reached its limit."""
        distances = distances_to_limits(self.model).min(axis=0)
        return np.maximum(self.state_scale, np.where(np.isfinite(distances), distances, 0.0))

    def terminal_boxes(self, width: Array, is_pushed: bool) -> Boxes:
        """It keeps out the balance at which a saturated backup just holds the plant, which looks like rest."""
        width = returning_box(self.loop, self._open_where_free(width), FOLLOWED_HORIZONS * self.slowest_steps)
        return Boxes.one(self.model, self.nominal_state, width)

    def settling_cases(self, cases: Cases) -> int:
        """The controller may be losing the plant in any of them."""
        return 1 if self._creeps else cases.size

    def doubts(self, steady: SteadySet) -> Iterator[str]:
        if self._creeps:
            yield (
                "The backup does not bring this plant to rest for every value of its uncertain or measured parameters. "
                "So the governor has no plan that is safe for ever, and can only look one horizon ahead. Make the "
                "backup counter each measured load, which it finds in p, and pull toward a position as well as brake. "
                "If it does, the actions are too weak for some of those values."
            )
        elif where := self._first_failing_signals(self._rests_within_limits):
            yield (
                f"With the measured {where}, the backup brings the plant to rest outside its limits, so nothing can be "
                "certified there. Make the backup follow that signal, which it finds in p, or narrow its range."
            )

    def _rests_within_limits(self, measured: Array) -> bool:
        """Under these signals, at each corner of the parameters."""
        points = self.model.points(parameters=self.admissible.parameters, measured=measured)
        simulator = simulator_of(self.loop)
        rests = simulator.step(points, FOLLOWED_HORIZONS * self.horizon)
        return bool(within_limits(rests, simulator.margins(self.model.with_states(points, rests))).all())
