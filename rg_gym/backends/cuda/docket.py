"""How the search, which runs on the CPU, puts its trials to a GPU in batches.

A launch costs far more than the search. So the search notes each env's first unanswered trial and runs on with
a guess. One launch then answers the trials of all envs, and the search starts again with one more answer on
record. It asks the same trials each time, since it depends on nothing else.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..cpu.compiled import compiled, copy
from ..interface import Demand, Trial
from ..structs import Ints, Reals, Struct

_GUESS = 0  # that the first reference passes, which ends a search soonest. What follows from it is thrown away.


@dataclasses.dataclass(eq=False, kw_only=True)
class Docket(Struct):
    """Each array has a row for each env."""

    most_trials: int
    most_references: int
    n_references: int  # of the plant
    answers: Ints
    n_answers: Ints
    # The trial that waits for an answer. There is none where `count` is 0.
    count: Ints
    steps: Ints
    level: Ints
    references: Reals


def new_docket(demand: Demand, n_references: int) -> Docket:
    return Docket(
        most_trials=demand.n_trials,
        most_references=demand.n_references,
        n_references=n_references,
        answers=np.zeros((demand.n_envs, demand.n_trials), np.int64),
        n_answers=np.zeros(demand.n_envs, np.int64),
        count=np.zeros(demand.n_envs, np.int64),
        steps=np.zeros(demand.n_envs, np.int64),
        level=np.zeros(demand.n_envs, np.int64),
        references=np.zeros((demand.n_envs, demand.n_references, n_references)),
    )


@compiled
def answer_or_put_off(trial: Trial, docket: Docket) -> int:
    env = trial.env
    if trial.number < docket.n_answers[env]:
        return docket.answers[env * docket.most_trials + trial.number]
    if trial.number == docket.n_answers[env]:
        docket.count[env] = trial.count
        docket.steps[env] = trial.steps
        docket.level[env] = trial.level
        size = docket.n_references
        for place in range(trial.count):
            noted = docket.references[(env * docket.most_references + place) * size :]
            copy(trial.references[trial.rows[place] * size :], noted, size)
    return _GUESS
