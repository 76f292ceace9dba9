"""The tightened steady-state check: which references may be held for ever."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from .corners import box_corners
from .steady import SteadyStates

# Nodes along each axis of the table, by the number of references. With more, every candidate is solved for.
_NODES = {1: 513, 2: 33, 3: 11, 4: 7}
_PARAMETER_CORNERS = 16
_ODD = np.arange(_NODES[1] + 3) % 2 == 1


class SteadySet:
    """References in range whose steady margins are all at least `epsilon` times those at the nominal point.

    One reference: intervals, whose edges are found once. Several: a table settles the clear cases,
    and those near the edge are solved for.
    """

    def __init__(self, steady: SteadyStates, epsilon: float) -> None:
        self.steady = steady
        self.model = model = steady.model
        self._epsilon = epsilon
        self._parameters = model.nominal.parameters[None]
        if model.parameters:
            low = np.concatenate([each.error.low for each in model.parameters])
            high = np.concatenate([each.error.high for each in model.parameters])
            corners = np.where(box_corners(len(low), _PARAMETER_CORNERS), high, low)
            self._parameters = np.vstack([self._parameters, self._parameters + corners])

        self._shape = (_NODES[model.n_references],) * model.n_references if model.n_references in _NODES else ()
        self._edges: Array | None = None
        self.references = self._nodes()
        room, self._states = self._room(self.references)
        if not (room >= 0).any():
            raise ValueError(
                f"No reference keeps its steady state inside the limits with epsilon={epsilon:g} for all values of "
                "the uncertain parameters. Lower epsilon or the uncertainty, or widen the limits."
            )
        if model.n_references == 1:
            self._edges = self._find_edges(room >= 0)
        elif self._shape:
            self._bracket(room[: np.prod(self._shape)].reshape(self._shape))
        self.references = self.references[room >= 0]

    def _nodes(self) -> Array:
        model = self.model
        if self._shape:
            axes = np.linspace(model.low, model.high, self._shape[0]).T
            nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, model.n_references)
        else:
            nodes = np.random.default_rng(0).uniform(model.low, model.high, (256, model.n_references))
        nodes = np.vstack([nodes, model.nominal_reference])
        return np.unique(nodes, axis=0) if model.n_references == 1 else nodes

    def _room(self, references: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """The smallest relative margin less epsilon (NaN without a stable steady state), and the states."""
        model, count = self.model, len(self._parameters)
        held = model.points(reference=references[:, None], parameters=self._parameters).reshape(-1, model.layout.size)
        states = self.steady.solve(held, None if guess is None else guess.reshape(len(held), -1))
        margins = model.margins(model.moved(held, states)) / self.steady.nominal_margins
        margins[~np.isfinite(margins) | np.isnan(states).any(axis=1, keepdims=True)] = np.nan
        room = margins.reshape(len(references), -1).min(axis=1) - self._epsilon
        return room, states.reshape(len(references), count, -1)

    def _find_edges(self, passes: Array) -> Array:
        """Sorted edges of half-open intervals: a reference is inside if an odd number lie at or below it."""
        nodes = self.references[:, 0]
        edges = [nodes[0]] if passes[0] else []
        for left in np.flatnonzero(passes[:-1] != passes[1:]):
            good, bad = (left, left + 1) if passes[left] else (left + 1, left)
            inside, outside, guess = nodes[good], nodes[bad], self._states[good]
            for _ in range(6):
                trial = np.linspace(inside, outside, 33)
                room, states = self._room(trial[1:-1, None], np.tile(guess, (31, 1, 1)))
                count = int(np.cumprod(room >= 0).sum())
                inside, outside, guess = trial[count], trial[count + 1], states[count - 1] if count else guess
            edges.append(np.nextafter(inside, np.inf) if passes[left] else inside)
        return np.array([*edges, np.nextafter(nodes[-1], np.inf)] if passes[-1] else edges)

    def _bracket(self, room: Array) -> None:
        """Tables that bound the room from both sides. Second differences are 8 times the interpolation error."""
        from scipy import ndimage

        bend = np.zeros_like(room)
        for axis in range(room.ndim):
            padding = [(1, 1) if other == axis else (0, 0) for other in range(room.ndim)]
            bend += np.pad(np.abs(np.diff(room, 2, axis)), padding, mode="edge")
        slack = ndimage.maximum_filter(np.nan_to_num(bend, nan=1e30), size=3) + 1e-9
        known = np.nan_to_num(room, nan=0.0)
        self._bounds = (known - slack, known + slack)

    def contains(self, references: Array) -> Array:
        """Truth values for references that lie along the last axis."""
        if self._edges is not None:
            return _ODD.take(self._edges.searchsorted(references[..., 0], "right"))
        model = self.model
        flat = references.reshape(-1, model.n_references)
        inside = ((flat >= model.low) & (flat <= model.high)).all(axis=1)
        doubtful, guess = inside.copy(), None
        if self._shape:
            from scipy import ndimage

            position = ((flat - model.low) / (model.high - model.low) * (self._shape[0] - 1)).T
            least, most = (ndimage.map_coordinates(table, position, order=1, mode="nearest") for table in self._bounds)
            inside &= most >= 0
            doubtful = inside & (least < 0)
            if doubtful.any():
                guess = self._states[np.ravel_multi_index(np.rint(position[:, doubtful]).astype(int), self._shape)]
        if doubtful.any():
            guess = None if guess is None or np.isnan(guess).any() else guess
            inside[doubtful] = self._room(flat[doubtful], guess)[0] >= 0
        return inside.reshape(references.shape[:-1])

    def span(self) -> tuple[Array, Array]:
        """The lowest and highest admissible value of each reference (of several: among the table's nodes)."""
        if self._edges is not None:
            return self._edges[:1].copy(), np.nextafter(self._edges[-1:], -np.inf)
        return self.references.min(axis=0), self.references.max(axis=0)

    def nearest(self, reference: Array) -> Array:
        """The nearest admissible reference (of several: the edge, on the way to the nearest admissible node)."""
        model = self.model
        reference = np.clip(reference, model.low, model.high)
        if self.contains(reference[None])[0]:
            return reference
        if self._edges is not None:
            # A hair inside, so that scaling it to an action and back cannot push it out.
            low, high = self._edges[::2], np.nextafter(self._edges[1::2], -np.inf)
            ends = np.concatenate([low + 1e-12 * (high - low), high - 1e-12 * (high - low)])
            return ends[[np.abs(ends - reference).argmin()]]
        inside = self.references[np.square((self.references - reference) / (model.high - model.low)).sum(1).argmin()]
        for _ in range(3):
            trial = np.linspace(inside, reference, 33)
            count = int(np.cumprod(self.contains(trial[1:-1])).sum())
            inside, reference = trial[count], trial[count + 1]
        return inside
