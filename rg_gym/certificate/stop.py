"""The plan for a plant that integrates: return the references that feed an integrator to their nominal values."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import checks
from ..analysis.accuracy import steps_for_peaks
from ..analysis.linearise import is_affine, limited_states
from ..analysis.peaks import missed_peaks
from ..analysis.probes import at_parameter_corners, on_the_way, probe_steps
from ..analysis.progress import Progress
from ..analysis.steady.admissible import SteadySet
from ..analysis.steady.equilibrium import Nominal, NominalRest, nearest_rest
from ..analysis.steady.stability import exact_factors
from ..checks import Array
from ..model.model import Model
from ..model.plans import Plan, Stop
from ..tracing.program import linearise
from .base import Boxes
from .cases import Cases
from .returning import ReturningAnalysis
from .worst_cases import unpushed_cases


class StopAnalysis(ReturningAnalysis):
    """Its terminal set is any state in which the plant rests."""

    def __init__(self, model: Model, nominal: Nominal, progress: Progress) -> None:
        assert nominal.feeds_integrator is not None
        super().__init__(NominalRest(model, nominal), progress)
        self._plan = Stop(model, nominal.feeds_integrator)

    @property
    def plan(self) -> Plan:
        return self._plan

    def restricted(self, actions: Array) -> Model:
        measured = self.model.nominal.measured
        for action in actions:
            fallback = self.plan.fallback(self.nominal_state, action, measured, measured)
            if not (actions == fallback).all(axis=1).any():
                raise ValueError(
                    f"The plant integrates, and stops under {checks.plain(fallback)}, but no action in action_table "
                    "stands for that. Add one, or give the plant a backup= that switches between the others."
                )
        return super().restricted(actions)

    def _steps_to_settle(self, most: int) -> int | None:
        by_poles = self.steady.nominal.settling_steps
        if is_affine(self.model.law):
            return by_poles
        probes = at_parameter_corners(self.admissible, probe_steps(self.admissible))
        steps = self._steps_to_rest(probes, on_the_way(self.model, probes), most)
        return None if steps is None else max(steps, by_poles)

    def _probe_peaks(self) -> Array:
        steps = steps_for_peaks(self.admissible)
        return missed_peaks(self.model, probe_steps(self.admissible), steps, self.nominal_margins, may_stay=False)

    def terminal_boxes(self, width: Array, is_pushed: bool) -> Boxes:
        """A pushed prediction never rests, so it must come near the nominal state in all but the integrators."""
        if not is_pushed:
            return Boxes.unbounded(self.model)
        return Boxes.one(self.model, self.nominal_state, self._open_where_free(width))

    def settling_cases(self, cases: Cases) -> int:
        """An error in a parameter may keep an integrator going."""
        return 1 if self.model.parameters else super().settling_cases(cases)

    def doubts(self, steady: SteadySet) -> Iterator[str]:
        yield from self._restless_integrator()
        yield from self._idle_integrator()

    def _restless_integrator(self) -> Iterator[str]:
        """Whether an error in a parameter, or a measured signal, keeps it moving under its nominal reference."""
        model = self.model
        if not (model.parameters or model.measured):
            return
        points = model.points(
            state=self.nominal_state,
            parameters=unpushed_cases(self, 0).parameters,
            measured=np.array(model.measured_range)[:, None],
        )
        if not np.isfinite(nearest_rest(model, points.reshape(-1, model.layout.size))).all():
            yield (
                "This plant integrates, and does not rest at nominal_reference for every value of its uncertain or "
                "measured parameters. So the governor has no reference that is safe for ever, and can only look one "
                "horizon ahead. Feed the measured load forward in the equations, or close a loop around the state that "
                "integrates."
            )

    def _idle_integrator(self) -> Iterator[str]:
        """Whether the states that the limits depend on are stable by themselves, as a speed is beside its odometer."""
        model = self.model
        read = limited_states(model)
        if len(read) in (0, model.n_states):
            return
        point = model.points(state=self.nominal_state[None])
        jacobian = linearise(model.law, point, model.layout.columns.state).jacobians[0][np.ix_(read, read)]
        if np.isfinite(jacobian).all() and exact_factors(model, np.linalg.eigvals(jacobian)).max() < 1 - 1e-6:
            idle = ", ".join(f"x[{index}]" for index in range(model.n_states) if index not in read)
            yield (
                f"This plant integrates, but only in states that no limit depends on ({idle}). The governor still "
                "keeps a sudden return to nominal_reference safe at every step, which can hold the reference back. "
                "Leave those states out of the model."
            )
