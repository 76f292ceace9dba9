"""The references that the actions of someone else's env stand for: those of a `Box`, or of a `Discrete` space."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, GovernorWarning, Plain
from ..definition.plant import Plant, analysis_of
from ..envs.spaces import ActionScale
from ..governor.problem import ActionGrid

ActionRange = Sequence[ArrayLike]


class ForeignScale(ActionScale):
    """Actions keep the precision of their space, so only the references on `grid` can reach the env."""

    def __init__(self, plant: Plant, space: gym.Space, action_range: ActionRange | None) -> None:
        model = analysis_of(plant).model
        is_float_box = isinstance(space, gym.spaces.Box) and space.dtype.kind == "f"
        if not is_float_box or np.prod(space.shape or ()) != model.n_references:
            raise ValueError(
                f"The env's action must be the plant's reference: a Box of {model.n_references} float(s), but it is "
                f"{space}. For a Discrete space, give action_table=, with the reference that each action stands for. "
                "Or wrap the env in your controller first, so that its action is the setpoint."
            )
        assert isinstance(space, gym.spaces.Box)
        super().__init__(plant, normalize=False)
        self.dtype = space.dtype
        box_low = space.low.ravel().astype(np.float64)
        box_high = space.high.ravel().astype(np.float64)
        offset = np.zeros(model.n_references)
        scale = np.ones(model.n_references)
        if action_range is not None:
            if not (np.isfinite(box_low) & np.isfinite(box_high) & (box_low < box_high)).all():
                raise ValueError(f"action_range needs an action space with finite, different bounds, not {space}.")
            low, high = checked_range(action_range, model.n_references)
            scale = (high - low) / (box_high - box_low)
            offset = low - scale * box_low

        self.grid = ActionGrid(offset, scale, box_low, box_high, self.dtype)
        self._low = self._outermost(model.low, toward=box_high)
        self._high = self._outermost(model.high, toward=box_low)
        if not (self._low < self._high).all():
            raise ValueError(
                f"The action space {space} misses the plant's range {plant.reference_range}. Align them, or "
                "give action_range=(low, high): the references that the ends of the action space stand for."
            )
        self.grid = self.grid._replace(low=self._low, high=self._high)
        self.initial_reference = self.grid.snap(model.nominal_reference)
        if action_range is None:
            _warn_if_scaled(plant, box_low, box_high)

    def _outermost(self, end: Array, toward: Array) -> Array:
        """The last action whose reference has not passed this end of the plant's range."""
        grid = self.grid
        actions = grid.actions(end)
        inward = np.sign(toward - actions)
        has_passed = (grid.references(actions) - end) * inward < 0
        # The reference can be coarser than the action, so step by whichever is larger.
        rounding = np.spacing(np.abs(end) + np.abs(grid.offset)) / grid.scale
        stepped = np.nextafter((actions + 2 * inward * rounding).astype(self.dtype), toward.astype(self.dtype))
        return np.where(has_passed, stepped, actions).astype(np.float64)

    def references(self, actions: Plain) -> Plain:
        references = self.grid.references(np.asarray(actions).astype(self.dtype))
        return references.item() if isinstance(actions, float) else references

    def actions(self, references: Plain) -> Plain:
        return self.grid.actions(references)


def _warn_if_scaled(plant: Plant, box_low: Array, box_high: Array) -> None:
    """If such actions are taken for references, the env applies other values than the certified ones."""
    model = analysis_of(plant).model
    looks_scaled = np.isin(box_low, (-1, 0)) & (box_high == 1)
    falls_short = (model.low < box_low) | (model.high > box_high)
    if (looks_scaled & falls_short).any():
        warnings.warn(
            f"The env's actions look scaled: they end at 1, and the plant's range is {plant.reference_range}. The "
            "governor takes each action for the reference itself. If the env rescales it, limits will break. Give "
            "action_range=(low, high): the references that the ends of the action space stand for.",
            GovernorWarning,
            stacklevel=5,
        )


def checked_range(action_range: ActionRange, size: int) -> tuple[Array, Array]:
    """The two ends of `action_range`, each with a value for each of `size` references."""
    form = f"action_range must be (low, high), each one number or {size} of them, with low below high"
    if not isinstance(action_range, Sequence | np.ndarray) or len(action_range) != 2:
        raise ValueError(f"{form}, got {action_range!r:.100}.")
    low, high = (checks.vector("action_range", end) for end in action_range)
    if low.size not in (1, size) or high.size not in (1, size) or not (low < high).all():
        raise ValueError(f"{form}, got {action_range!r:.100}.")
    return np.resize(low, size), np.resize(high, size)


class DiscreteScale(ActionScale):
    """Each action is the number of a row of the plant's own `actions`, counted from the start of the space."""

    def __init__(self, plant: Plant, space: gym.spaces.Discrete) -> None:
        super().__init__(plant, normalize=False)
        model = analysis_of(plant).model
        assert model.actions is not None
        self.dtype = np.dtype(np.int64)
        self.table = model.actions
        self._first = int(space.start)
        self._width = model.high - model.low
        self.initial_reference = self.table[self._nearest_rows(model.nominal_reference[None])[0]]

    def checked(self, action: object, shape: tuple[int, ...]) -> Array:
        """The numbers of the table's rows, one for each env."""
        rows = checks.finite("action", action).reshape(-1) - self._first
        if rows.size != math.prod(shape) or not np.isin(rows, np.arange(len(self.table))).all():
            last = self._first + len(self.table) - 1
            raise ValueError(
                f"action must have shape {shape} and hold whole numbers from {self._first} to {last}, "
                f"got {action!r:.100}."
            )
        return rows.astype(int)

    def checked_one(self, action: object, shape: tuple[int, ...]) -> Plain:
        return self.checked(action, shape).item()

    def references(self, actions: Plain) -> Plain:
        references = self.table[actions]
        return checks.plain(references) if isinstance(actions, int) else references

    def actions(self, references: Plain) -> Plain:
        return self._first + self._nearest_rows(np.reshape(references, (-1, self._width.size)))

    def _nearest_rows(self, references: Array) -> Array:
        return np.square((references[:, None] - self.table) / self._width).sum(axis=-1).argmin(axis=1)


def checked_table(action_table: ArrayLike, space: gym.Space, plant: Plant) -> Array:
    """A row for each action of the space, with the references that it stands for."""
    analysis = analysis_of(plant)
    model = analysis.model
    if not isinstance(space, gym.spaces.Discrete):
        raise ValueError(f"action_table is for an env with a Discrete action space, but this one has {space}.")
    table = checks.finite("action_table", action_table, (int(space.n), model.n_references))
    if ((table < model.low) | (table > model.high)).any():
        raise ValueError(f"action_table must lie within the plant's reference_range, {plant.reference_range}.")
    if len(np.unique(table, axis=0)) < len(table):
        raise ValueError("Two actions in action_table stand for the same reference. Give each one its own.")
    return table
