"""By how much an env's true margins fell short of those that its model predicted, at each number of steps ahead.

Replaying the logged references through the model would tell that for a stable loop. But an unstable plant under raw
actions would run away from any replay. So each logged step is taken on its own: predict on, as the governor would,
both from the state that the model expected and from the state that came. The difference is what that one step's error
does to each later margin, and the shortfall over many steps is the sum of those of its steps. For a linear loop, that
is exactly the error of a replay.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...certificate.base import Analysis
from ...checks import Array
from ...codegen.llvm import Rowwise
from ...model.model import Model
from ..stress.simulator import DrivenEpisode


class Log(NamedTuple):
    """Steps of an env, with a row for each. Several episodes may follow one another.

    Attributes:
        starts: The model's point at the start of the step, with the reference that was applied.
        ends: The state at its end.
        margins: The true ones at its end, with a column for each constraint.
        is_last: Whether its episode ended there.
    """

    starts: Array
    ends: Array
    margins: Array
    is_last: Array

    @classmethod
    def of(cls, model: Model, episode: DrivenEpisode) -> Log:
        run = episode.rollout
        references = run.reference.reshape(run.steps, -1)
        return cls(
            starts=model.points(state=run.state[:-1], reference=references, measured=episode.measured),
            ends=run.state[1:],
            margins=true_margins(model, run.outputs),
            is_last=np.arange(run.steps) == run.steps - 1,
        )

    @classmethod
    def joined(cls, logs: Sequence[Log]) -> Log:
        return cls(*map(np.concatenate, zip(*logs, strict=True)))


def true_margins(model: Model, outputs: dict[str, Array]) -> Array:
    """A column for each constraint, from the outputs of a rollout."""
    return np.column_stack([constraint.margin(outputs[constraint.name]) for constraint in model.constraints])


def shortfalls(analysis: Analysis, log: Log, horizon: int) -> Iterator[Array]:
    """For 0 to `horizon` steps ahead: the predicted margins less the true ones, at the end of each logged step.

    With 0 steps ahead, the model is given the true state, so only its formulas for the outputs can be wrong.
    A row is NaN if its episode had not yet begun that many steps before, or if the prediction is not finite.
    """
    model = analysis.model
    count = len(log.starts)
    expected = Rowwise(model.step, count)(log.starts)
    points = np.vstack([model.with_states(log.starts, expected), model.with_states(log.starts, log.ends)])
    step_of = Rowwise(model.step, 2 * count)
    margins_of = Rowwise(model.margins, 2 * count)
    steps = np.arange(count)
    first_of_episode = np.maximum.accumulate(np.where(np.roll(log.is_last, 1), steps, 0))

    total = margins_of(points)[count:] - log.margins
    yield total
    for ahead in range(horizon):
        with np.errstate(all="ignore"):
            margins = margins_of(points)
            effects = margins[:count] - margins[count:]
            total = total + np.roll(effects, ahead, axis=0)
            total[(steps - ahead < first_of_episode)[:, None] | ~np.isfinite(total)] = np.nan
            points = analysis.plan.applied(points)
            points[:, model.layout.columns.state] = step_of(points)
        yield total
