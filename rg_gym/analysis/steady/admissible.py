"""The tightened steady-state check: which references may be held for ever."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...model.model import NO_CONSTRAINT, Model
from .corners import MAX_CORNERS, WorstCorners, at_signs, box_corners, search_corners
from .equilibrium import SteadyStates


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


# Nodes along each axis of the table, by the number of axes. With more, every candidate is solved for.
_NODES = {1: 513, 2: 33, 3: 11, 4: 7}
_SAMPLES = 256  # in place of nodes, where there are too many axes for a table
_PARAMETER_CORNERS = 16
_PARAMETER_CASES = 17  # references at which the worst corner of the parameters is searched for
_UNSTABLE = -1e3  # the margin that a corner with no stable steady state counts as, in nominal ones
_ZOOMS = 12  # each halves the box in which an admissible reference is looked for
_LADDER = 33  # points on each of the ever finer ladders that find an edge
_ON_EDGE = 1e-4  # of a nominal margin: an edge with more to spare comes from the range or from stability
UNKNOWN = 1e30  # the slack of the table next to a node with no stable steady state


class Solved(NamedTuple):
    """A reference's *steady margin* is its least margin at rest beyond the floor, as a share of the nominal one."""

    steady_margin: Array  # NaN without a stable steady state
    states: Array  # for each reference and each row of `SteadySet.parameters`
    tightest: Array  # the constraint that has the steady margin, or `NO_CONSTRAINT`


class MarginTable(NamedTuple):
    """Over the references and then the measured signals: bounds on the steady margin, and states to solve from."""

    grid: Grid
    least: Array
    most: Array
    states: Array
    tightest: Array


class SteadySet:
    """References in range whose steady margins are all at least `floor` times those at the nominal point.

    One reference: intervals, whose edges are found once. With several, or with measured signals, a table
    settles the clear cases, and those near the edge are solved for.

    Attributes:
        parameters: The nominal values of the uncertain parameters and their corners. All must pass.
        worst_parameters: The corners that are worst for each constraint at rest, if there are too many to take all.
        references: A sample of admissible references, at the nominal values of the measured signals.
        states: Their steady states, with the nominal parameters.
        edges: Of half-open intervals: a single reference is inside if an odd number lie at or below it.
    """

    def __init__(self, steady: SteadyStates, floor: Array) -> None:
        self.steady = steady
        self.model = model = steady.model
        self.floor = floor
        self.parameters = model.nominal.parameters[None]
        self.worst_parameters = self._search_parameters()
        if model.parameters:
            corners = box_corners(len(model.parameters), _PARAMETER_CORNERS, self.worst_parameters.signs, MAX_CORNERS)
            errors = np.where(corners, model.parameter_errors.high, model.parameter_errors.low)
            self.parameters = np.vstack([self.parameters, self.parameters + errors])

        nodes = self._nodes()
        self._at_nodes = self.solve(nodes, model.nominal.measured)
        passes = self._at_nodes.steady_margin >= 0
        if not passes.any():
            raise ValueError(
                f"No reference keeps its steady state inside the limits with epsilon={floor.max():g} for all "
                "values of the uncertain parameters. Lower epsilon or the uncertainty, or widen the limits."
            )
        self.edges = self._find_edges(nodes[:, 0], passes) if model.n_references == 1 else None
        self.references = nodes[passes]
        self.states = self._at_nodes.states[passes, 0]

    @property
    def is_intervals(self) -> bool:
        """Whether `edges` tell all."""
        return self.edges is not None and not self.model.measured

    def solve(self, references: Array, measured: Array, guess: Array | None = None) -> Solved:
        model = self.model
        held = model.points(reference=references[:, None], parameters=self.parameters, measured=measured[..., None, :])
        shape = held.shape[:2]
        held = held.reshape(-1, model.layout.size)
        states = self.steady.solve(held, None if guess is None else guess.reshape(len(held), -1))
        shares = model.margins(model.with_states(held, states)) / self.steady.nominal.margins
        shares[~np.isfinite(shares) | np.isnan(states).any(axis=1, keepdims=True)] = np.nan
        spare = (shares - self.floor).reshape(*shape, -1).min(axis=1)
        steady_margin = spare.min(axis=1)
        tightest = np.where(np.isnan(steady_margin), NO_CONSTRAINT, spare.argmin(axis=1))
        return Solved(steady_margin, states.reshape(*shape, -1), tightest)

    def contains(self, references: Array, measured: Array | None = None, slack: Array | float = 0.0) -> Array:
        """A truth value for each row. Where the steady margin is solved for, it may lack `slack`."""
        model = self.model
        measured = model.nominal.measured if measured is None else measured
        if self.edges is not None and self.is_intervals:
            return self.edges.searchsorted(references[:, 0], "right") % 2 == 1
        from scipy import ndimage

        table = self.table
        values = np.hstack([references, np.tile(measured, (len(references), 1))])
        positions = table.grid.positions(values).T
        least = ndimage.map_coordinates(table.least, positions, order=1, mode="nearest")
        most = ndimage.map_coordinates(table.most, positions, order=1, mode="nearest")
        inside = ((references >= model.low) & (references <= model.high)).all(axis=1) & (most >= -slack)
        doubtful = inside & (least < 0)
        if doubtful.any():
            guess = table.states[table.grid.nearest(values[doubtful])]
            steady_margin = self.solve(references[doubtful], measured, guess).steady_margin
            inside[doubtful] = steady_margin >= -np.broadcast_to(slack, inside.shape)[doubtful]
        return inside

    def has_any(self, measured: Array) -> bool:
        """Whether some reference is admissible under these signals. They may all lie between two nodes."""
        model = self.model
        nodes = self._nodes()
        if self.contains(nodes, measured).any():
            return True
        generator = np.random.default_rng(0)
        for width in 0.5 ** np.arange(2, 2 + _ZOOMS):
            steady_margin = np.nan_to_num(self.solve(nodes, measured).steady_margin, nan=-np.inf)
            if steady_margin.max() >= 0:
                return True
            best = nodes[steady_margin.argmax()]
            around = width * (model.high - model.low) * generator.uniform(-1, 1, (_SAMPLES, model.n_references))
            nodes = np.vstack([best, (best + around).clip(model.low, model.high)])
        return False

    def span(self) -> tuple[Array, Array]:
        """The lowest and highest admissible value of each reference (of several: among the table's nodes)."""
        if self.edges is not None:
            return self.edges[:1].copy(), np.nextafter(self.edges[-1:], -np.inf)
        return self.references.min(axis=0), self.references.max(axis=0)

    @functools.cached_property
    def edge_constraints(self) -> Array:
        """For each of the `edges`, the constraint that puts it there, or `NO_CONSTRAINT`."""
        assert self.edges is not None
        inside = self.edges.copy()
        inside[1::2] = np.nextafter(inside[1::2], -np.inf)
        solved = self.solve(inside[:, None], self.model.nominal.measured)
        return np.where(solved.steady_margin < _ON_EDGE, solved.tightest, NO_CONSTRAINT)

    def nearest(self, reference: Array, measured: Array | None = None) -> Array:
        """The nearest admissible reference (of several: the edge, on the way to the nearest admissible node)."""
        model = self.model
        reference = np.clip(reference, model.low, model.high)
        if self.contains(reference[None], measured)[0]:
            return reference
        if self.edges is not None and self.is_intervals:
            low = self.edges[::2]
            high = np.nextafter(self.edges[1::2], -np.inf)
            hair = 1e-12 * (high - low)  # so that scaling it to an action and back cannot push it out
            ends = np.concatenate([low + hair, high - hair])
            return ends[[np.abs(ends - reference).argmin()]]

        nodes = self.references
        if model.measured:
            nodes = self._nodes()
            nodes = nodes[self.contains(nodes, measured)]
        if not len(nodes):
            return model.nominal_reference.copy()
        inside = nodes[np.square((nodes - reference) / (model.high - model.low)).sum(axis=1).argmin()]
        for _ in range(3):
            ladder = np.linspace(inside, reference, _LADDER)
            passed = _leading(self.contains(ladder[1:-1], measured))
            inside = ladder[passed]
            reference = ladder[passed + 1]
        return inside

    @functools.cached_property
    def table(self) -> MarginTable:
        model = self.model
        low = np.concatenate([model.low, model.measured_range.low])
        high = np.concatenate([model.high, model.measured_range.high])
        grid = Grid(low, high, _NODES.get(low.size, 1))
        if grid.count == 1:
            return self._uniform_table(-UNKNOWN, UNKNOWN)

        nodes = grid.nodes()
        solved = self._at_nodes
        if model.measured:
            solved = self.solve(nodes[:, : model.n_references], nodes[:, model.n_references :])
        steady_margin = solved.steady_margin[: len(nodes)]
        states = solved.states[grid.stand_ins(np.isfinite(steady_margin))]
        slack = _interpolation_slack(steady_margin.reshape(grid.shape))
        known = np.nan_to_num(steady_margin, nan=0.0).reshape(grid.shape)
        return MarginTable(grid, known - slack, known + slack, states, solved.tightest[: len(nodes)].copy())

    def _uniform_table(self, least: float, most: float) -> MarginTable:
        """With the same bounds everywhere."""
        model = self.model
        low = np.concatenate([model.low, model.measured_range.low])
        high = np.concatenate([model.high, model.measured_range.high])
        grid = Grid(low, high, 1)
        states = np.tile(self.steady.nominal.state, (1, len(self.parameters), 1))
        return MarginTable(
            grid, np.full(grid.shape, least), np.full(grid.shape, most), states, np.full(1, NO_CONSTRAINT)
        )

    def _search_parameters(self) -> WorstCorners:
        if 2 ** len(self.model.parameters) <= _PARAMETER_CORNERS:
            return _no_corners(self.model)
        return _worst_parameters(self.steady)

    def _nodes(self) -> Array:
        """Those of a table over the references, and then the nominal one; sorted, for a single reference."""
        model = self.model
        if model.n_references in _NODES:
            nodes = Grid(model.low, model.high, _NODES[model.n_references]).nodes()
        else:
            nodes = np.random.default_rng(0).uniform(model.low, model.high, (_SAMPLES, model.n_references))
        nodes = np.vstack([nodes, model.nominal_reference])
        return np.unique(nodes, axis=0) if model.n_references == 1 else nodes

    def _find_edges(self, nodes: Array, passes: Array) -> Array:
        edges = [nodes[0]] if passes[0] else []
        for left in np.flatnonzero(passes[:-1] != passes[1:]):
            if passes[left]:
                last = self._last_inside(nodes[left], nodes[left + 1], self._at_nodes.states[left])
                edges.append(np.nextafter(last, np.inf))
            else:
                edges.append(self._last_inside(nodes[left + 1], nodes[left], self._at_nodes.states[left + 1]))
        if passes[-1]:
            edges.append(np.nextafter(nodes[-1], np.inf))
        return np.array(edges)

    def _last_inside(self, inside: float, outside: float, guess: Array) -> float:
        for _ in range(6):  # to a billionth of a cell
            ladder = np.linspace(inside, outside, _LADDER)
            guesses = np.tile(guess, (_LADDER - 2, 1, 1))
            steady_margin, states, _ = self.solve(ladder[1:-1, None], self.model.nominal.measured, guesses)
            passed = _leading(steady_margin >= 0)
            inside = ladder[passed]
            outside = ladder[passed + 1]
            if passed:
                guess = states[passed - 1]
        return inside


class WholeRange(SteadySet):
    """For a plant that rests wherever its state leaves it. Only predictions tell, so every reference passes here."""

    @property
    def is_intervals(self) -> bool:
        return self.edges is not None

    def solve(self, references: Array, measured: Array, guess: Array | None = None) -> Solved:
        states = np.tile(self.steady.nominal.state, (len(references), len(self.parameters), 1))
        return Solved(np.ones(len(references)), states, np.full(len(references), NO_CONSTRAINT))

    @functools.cached_property
    def table(self) -> MarginTable:
        return self._uniform_table(1.0, 1.0)

    def _search_parameters(self) -> WorstCorners:
        return _no_corners(self.model)


def _no_corners(model: Model) -> WorstCorners:
    return WorstCorners(np.zeros((0, len(model.parameters))), np.zeros(0, int))


def _worst_parameters(steady: SteadyStates) -> WorstCorners:
    """They are searched for across the references, since at the nominal one a gain's error may do nothing."""
    model = steady.model
    size = len(model.parameters)
    generator = np.random.default_rng(0)
    spread = np.linspace(model.low, model.high, _PARAMETER_CASES)
    held = model.points(
        reference=generator.permuted(spread, axis=0),
        measured=generator.uniform(*model.measured_range, (_PARAMETER_CASES, len(model.measured))),
    )
    guesses = steady.solve(held)
    is_stable = np.isfinite(guesses).all(axis=1)
    held = np.vstack([held[is_stable], model.points()])
    guesses = np.vstack([guesses[is_stable], steady.nominal.state])

    def steady_margins(cases: Array, signs: Array) -> Array:
        points = held[cases]
        points[:, model.layout.columns.parameters] += at_signs(signs, *model.parameter_errors)
        margins = model.margins(model.with_states(points, steady.solve(points, guesses[cases])))
        return np.nan_to_num(margins / steady.nominal.margins, nan=_UNSTABLE)

    return search_corners(size, len(held), steady_margins)


def _leading(passes: Array) -> int:
    """How many pass before the first that fails."""
    return int(np.cumprod(passes).sum())


def _interpolation_slack(steady_margin: Array) -> Array:
    """The largest second difference around each node, which is 8 times the error of interpolating there."""
    bend = np.zeros_like(steady_margin)
    for axis in range(steady_margin.ndim):
        padding = [(1, 1) if other == axis else (0, 0) for other in range(steady_margin.ndim)]
        bend += np.pad(np.abs(np.diff(steady_margin, 2, axis)), padding, mode="edge")
    padded = np.pad(np.nan_to_num(bend, nan=UNKNOWN), 1, mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3,) * steady_margin.ndim)
    return windows.max(axis=tuple(range(steady_margin.ndim, 2 * steady_margin.ndim))) + 1e-9
