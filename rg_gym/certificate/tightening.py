"""The tightening: how much of each margin a prediction must keep, as a sum of named terms.

This is the one place where margins are added up. Whoever has a reason to keep more makes a `Term` for it.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..analysis.steady.admissible import Grid
from ..checks import Array
from ..model.model import Model


class Basis(str, enum.Enum):
    """What a term's size rests on."""

    PROVEN = "proven"  # a bound that follows from the declarations
    MEASURED = "measured"  # found on probes, or by linearising at some points
    TUNED = "tuned"  # a setting, or a constant that was chosen by trial


class Scope(enum.Enum):
    """The cases that must keep a term. One that is pushed has its noise already."""

    ALL = enum.auto()
    UNPUSHED = enum.auto()
    PUSHED = enum.auto()


class Term(NamedTuple):
    """One reason to keep a margin.

    Attributes:
        name: What takes the margin, as users read it.
        table: In the outputs' units. It broadcasts to `(nodes, steps, constraints)`.
    """

    name: str
    table: Array
    basis: Basis
    scope: Scope = Scope.ALL

    def counts(self, is_pushed: bool) -> bool:
        return self.scope is not (Scope.UNPUSHED if is_pushed else Scope.PUSHED)


@dataclasses.dataclass(frozen=True, eq=False)
class Tightening:
    """The sum of some terms, for each node of a grid over the references, each step and each constraint.

    A reference takes the table of its nearest node.
    """

    grid: Grid
    steps: int  # rows, from step 0 on
    n_constraints: int
    terms: tuple[Term, ...] = ()

    @classmethod
    def empty(cls, model: Model, steps: int) -> Tightening:
        """With no term, and one node for all references."""
        return cls(Grid(model.nominal_reference, model.nominal_reference, 1), steps, len(model.constraints))

    @property
    def shape(self) -> tuple[int, int, int]:
        return math.prod(self.grid.shape), self.steps, self.n_constraints

    def plus(self, *terms: Term) -> Tightening:
        """A copy with these terms too, but for those that are zero throughout."""
        return dataclasses.replace(self, terms=(*self.terms, *(term for term in terms if term.table.any())))

    def at_least(self, floor: Term) -> Tightening:
        """A copy whose sum is nowhere below `floor`. That term is left with what the others lack."""
        return self.plus(floor._replace(table=(floor.table - self.table).clip(0), scope=Scope.UNPUSHED))

    @functools.cached_property
    def table(self) -> Array:
        """For the cases with no push: `(nodes, steps, constraints)`."""
        return self._sum(is_pushed=False)

    @functools.cached_property
    def when_pushed(self) -> Array:
        """For the others, which take the most of any node: `(steps, constraints)`."""
        return self._sum(is_pushed=True)[0]

    def of(self, references: Array, is_pushed: Array) -> Array:
        """For each reference, case, step and constraint. `is_pushed` has a truth value for each case."""
        return np.where(is_pushed[:, None, None], self.when_pushed, self.table[self.grid.nearest(references), None])

    def terms_of(self, reference: Array, is_pushed: bool) -> list[Term]:
        """Those that count for one reference in one case, each with a table `(steps, constraints)`."""
        (node,) = self.grid.nearest(reference[None])
        return [term._replace(table=term.table[node]) for term in self._counting(is_pushed)]

    def _counting(self, is_pushed: bool) -> Iterator[Term]:
        """With tables of the whole `shape`."""
        for term in self.terms:
            if term.counts(is_pushed):
                table = np.broadcast_to(term.table, self.shape)
                yield term._replace(table=np.broadcast_to(table.max(axis=0), self.shape) if is_pushed else table)

    def _sum(self, is_pushed: bool) -> Array:
        return sum((term.table for term in self._counting(is_pushed)), np.zeros(self.shape))
