"""What a governor decides."""

from __future__ import annotations

from typing import NamedTuple

from ..checks import Array, Plain


class Decision(NamedTuple):
    """What the governor decided.

    Attributes:
        reference: The reference to apply: a float, or an array if the plant has several.
        kappa: How far it lies from the previous reference (0) toward the desired one (1). Several
            references may each have gone on beyond this common κ. 0 if not `feasible`.
        feasible: Some κ passed every check.
        recovered: No κ passed, but another reference did. If neither is true, the reference is not certified.
    """

    reference: Plain
    kappa: float
    feasible: bool
    recovered: bool


class Question(NamedTuple):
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
