"""The order of a model's inputs. It is declared here and nowhere else."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..checks import Array

Value = TypeVar("Value")


@dataclass(frozen=True)
class Inputs(Generic[Value]):
    """One value for each kind of input, in the order in which a model's programs take them."""

    state: Value
    reference: Value
    parameters: Value  # the uncertain ones; the others are constants of the programs
    measured: Value

    def in_order(self) -> list[Value]:
        return list(vars(self).values())


@dataclass(frozen=True)
class Layout:
    """Where each kind of input lies in a *point*: one row of all that a model's programs take."""

    sizes: Inputs[int]

    @classmethod
    def of(cls, example: Inputs[Array]) -> Layout:
        return cls(Inputs(*map(len, example.in_order())))

    @property
    def size(self) -> int:
        return sum(self.sizes.in_order())

    @functools.cached_property
    def columns(self) -> Inputs[slice]:
        edges = [0, *itertools.accumulate(self.sizes.in_order())]
        return Inputs(*itertools.starmap(slice, itertools.pairwise(edges)))

    def split(self, point: Sequence[Value]) -> Inputs[list[Value]]:
        return Inputs(*(list(point[columns]) for columns in self.columns.in_order()))

    def flatten(self, inputs: Inputs[Iterable[Value]]) -> list[Value]:
        """One point, of numbers or symbols."""
        return list(itertools.chain(*inputs.in_order()))

    def stack(self, inputs: Inputs[Array]) -> Array:
        """Points along the last axis. The other axes of the parts broadcast."""
        parts = inputs.in_order()
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        points = np.empty((*rows, self.size))
        for columns, part in zip(self.columns.in_order(), parts, strict=True):
            points[..., columns] = part
        return points
