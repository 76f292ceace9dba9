"""Evenly spaced nodes in a box, on which tables are kept."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..checks import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """`count` nodes along each axis, numbered with the last axis running fastest."""

    low: Array
    high: Array
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,) * self.low.size

    @property
    def density(self) -> Array:
        """Cells for each unit along each axis."""
        width = self.high - self.low
        return (self.count - 1) / np.where(width > 0, width, np.inf)

    def nodes(self) -> Array:
        axes = np.linspace(self.low, self.high, self.count).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.low.size)

    def positions(self, values: Array) -> Array:
        """In cells from the low corner, and within the box."""
        return ((values - self.low) * self.density).clip(0, self.count - 1)

    def nearest(self, values: Array) -> Array:
        """The number of the nearest node to each row."""
        along = np.floor(self.positions(values) + 0.5).astype(int)
        return along @ self.count ** np.arange(self.low.size)[::-1]

    def stand_ins(self, valid: Array) -> Array:
        """For each node, the number of the nearest valid one."""
        found = np.arange(len(valid))
        positions = self.positions(self.nodes())
        for node in np.flatnonzero(~valid):
            distances = np.square(positions - positions[node]).sum(axis=1)
            found[node] = np.where(valid, distances, np.inf).argmin()
        return found
