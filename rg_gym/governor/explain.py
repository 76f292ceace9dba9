"""`Explanation`: why a decision went no farther, as a record, a table and a figure."""

from __future__ import annotations

import dataclasses
import math
import os
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import checks
from ..backends.numpy_backend import NumpyBackend
from ..certificate.cause import Cause, Stage, find_cause
from ..certificate.tightening import Basis, Term
from ..checks import Array, Plain
from ..display.text import printable, table
from ..model.model import NO_CONSTRAINT
from .engine import Engine
from .explanation_plot import Curves, Mark
from .problem import Decision, DecisionInputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100  # characters in a line


class TermShare(NamedTuple):
    """One term of the margin that a reference had to keep.

    Attributes:
        name: What takes that part of the margin.
        margin: Its size, in the output's unit.
        share: Of all the terms together.
        basis: "proven" for a bound that follows from what the plant declares, "measured" for one that was found by
            simulation or linearisation, and "tuned" for a setting or a constant.
    """

    name: str
    margin: float
    share: float
    basis: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `ReferenceGovernor.explain` and `GovernAction.explain` return. Printing it gives a table.

    It describes the nearest reference beyond the decision that the search refused. If the command went through, it
    describes where the command came nearest to being refused.

    Attributes:
        decision: What the governor decided.
        refused: That reference, or None if the command went through.
        test: The one that it failed: "steady state", "prediction", "terminal set" or "scenarios". None if it passed.
        limit: The name of the output. None for a reference that is out of range, or has no stable steady state.
        bound: The side of that limit, in the output's unit.
        step: Of the prediction, where 0 is now. None for a steady state.
        case: The values of the unknowns in that prediction, in words.
        margin: How far inside the limit it was predicted to be, in the output's unit.
        terms: What it had to keep. Each has a `name`, a `margin`, a `share` and a `basis`.

    Examples:
        >>> import rg_gym
        >>> plant = rg_gym.plants.fuel_cell()
        >>> why = rg_gym.ReferenceGovernor(plant, seed=0).explain(plant.nominal_state, 200.0, 300.0)
        >>> why.limit, why.test, why.margin < why.needed
        ('oer', 'prediction', True)
    """

    decision: Decision
    refused: Plain | None
    test: str | None
    limit: str | None
    bound: float
    step: int | None
    case: str
    margin: float
    terms: tuple[TermShare, ...]
    _curves: Curves

    @property
    def needed(self) -> float:
        """The sum of the terms."""
        return math.fsum(term.margin for term in self.terms)

    def __repr__(self) -> str:
        summary = textwrap.fill(self._summary(), _WIDTH, break_on_hyphens=False)
        if not self.terms:
            return summary
        rows = [["term", "margin", "share", "basis"]]
        rows += [[term.name, f"{term.margin:.3g}", f"{term.share:.0%}", term.basis] for term in self.terms]
        return f"{summary}\n\n{table(rows)}"

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the predicted outputs against their limits and the tightening, with and without the governor.

        Args:
            path: Where to save the figure. Without one, a notebook or `pyplot.show()` shows it.

        Returns:
            The Matplotlib figure, with a panel for each limit.
        """
        from .explanation_plot import draw

        return draw(self._curves, path)

    def _summary(self) -> str:
        reference, kappa, feasible, recovered = self.decision
        how = f"kappa = {kappa:.3g}" if feasible else "by recovery" if recovered else "NOT CERTIFIED"
        applied = f"Applied {_rounded(reference)} ({how})."
        if self.refused is None:
            start = f"{applied} That is the command. It comes nearest to"
        elif self.limit is None:
            return f"{applied} {_rounded(self.refused)} is out of range, or has no stable steady state."
        else:
            start = f"{applied} {_rounded(self.refused)} was refused by"
        when = "in its steady state" if self.step is None else f"at step {self.step}"
        if self.test == Stage.TERMINAL_SET:
            when += ", beyond the horizon"
        return (
            f"{start} the limit of {self.limit!r} at {self.bound:g}, {when} (case: {printable(self.case)}). "
            f"There it keeps a margin of {self.margin:.4g}, and needs {self.needed:.4g}."
        )


def _rounded(reference: Plain) -> str:
    numbers = ", ".join(f"{value:.6g}" for value in np.atleast_1d(reference))
    return f"[{numbers}]" if np.ndim(reference) else numbers


def explain(engine: Engine, inputs: DecisionInputs, units: Mapping[str, str]) -> Explanation:
    """Decide for a single row again, and find the cause in float64. `units` has that of each output."""
    certificate = engine.problem.certificate
    model = engine.problem.model
    (reference, kappa, feasible, recovered, _), refused = engine.decide_with_refusal(inputs)
    now = engine.problem.situation(inputs, 0)
    applied = np.atleast_1d(reference)
    went_through = np.array_equal(applied, inputs.desired[0])
    described = applied if went_through else refused
    cause = find_cause(certificate, now, described)
    if not went_through and cause.test is None:
        # If the scenarios pass it too, it failed by the rounding of the kernels.
        cause = _in_scenarios(engine, inputs, refused, cause) or cause._replace(test=Stage.PREDICTION)

    constraint = None if cause.constraint == NO_CONSTRAINT else model.constraints[cause.constraint]
    is_pushed = certificate.cases.is_pushed
    of_applied, of_command = certificate.predict(
        now, np.vstack([applied, inputs.desired]), certificate.request.horizon
    ).margins
    curves = Curves(
        constraints=model.constraints,
        units=dict(units),
        dt=model.dt,
        applied=of_applied,
        tightening=certificate.tightening.of(described[None], is_pushed)[0, 0],
        command=None if went_through else of_command[0],
        refused=None if went_through else cause.path,
        marked=None if constraint is None else Mark(cause.constraint, cause.step, cause.margin),
    )
    return Explanation(
        decision=Decision(reference, kappa, feasible, recovered),
        refused=None if went_through else checks.plain(refused),
        test=None if went_through or cause.test is None else cause.test.value,
        limit=None if constraint is None else constraint.name,
        bound=math.nan if constraint is None else constraint.bound,
        step=cause.step,
        case=cause.case,
        margin=cause.margin,
        terms=_shares(cause.terms),
        _curves=curves,
    )


def _shares(terms: list[Term]) -> tuple[TermShare, ...]:
    """The largest first. A term that is waived has a negative share."""
    whole = sum(float(term.table) for term in terms if term.table > 0) or math.inf
    shares = [TermShare(term.name, float(term.table), float(term.table) / whole, term.basis.value) for term in terms]
    return tuple(sorted(shares, key=lambda term: -term.margin))


def _in_scenarios(engine: Engine, inputs: DecisionInputs, reference: Array, tightest: Cause) -> Cause | None:
    """The first scenario that the reference fails in, if there is one."""
    ensemble = engine.problem.ensemble
    initial = inputs.initial(0)
    survives = engine.table(ensemble, initial, reference[None])[0]
    if survives.all():
        return None
    lane = int(survives.argmin())
    horizon = engine.problem.settings.horizon
    samples = NumpyBackend(engine.analysis).predict(ensemble, initial, horizon, reference[None], [lane])
    path = np.array([sample.margins[0, 0] for sample in samples])
    allowance = np.zeros_like(path) if ensemble.allowance is None else ensemble.allowance
    spare = np.nan_to_num((path - allowance) / engine.analysis.nominal_margins, nan=-np.inf)
    least = spare.min(axis=0)
    constraint = tightest.constraint if least[tightest.constraint] < 0 else int(least.argmin())
    step = int(spare[:, constraint].argmin())
    return Cause(
        test=Stage.SCENARIOS,
        constraint=constraint,
        case=f"corner scenario {lane}" if lane < ensemble.n_corners else f"scenario {lane - ensemble.n_corners}",
        step=step,
        margin=path[step, constraint].item(),
        terms=[Term("model error", allowance[step, constraint], Basis.MEASURED)] if allowance.any() else [],
        path=path,
    )
