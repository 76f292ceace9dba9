"""The actions of someone else's env, each of which stands for a reference."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of
from ..envs.actions import ActionScale
from ..governor.actions import ActionGrid

ActionRange = Sequence[ArrayLike]


class ForeignScale(ActionScale):
    """Actions keep the precision of their space, so only the references on `grid` can reach the env."""

    def __init__(self, plant: Plant, space: gym.Space, action_range: ActionRange | None) -> None:
        model = analysis_of(plant).model
        is_float_box = isinstance(space, gym.spaces.Box) and space.dtype.kind == "f"
        if not is_float_box or np.prod(space.shape or ()) != model.n_references:
            raise ValueError(
                f"The env's action must be the plant's reference: a Box of {model.n_references} float(s), but it is "
                f"{space}. Wrap the env in your controller first, so that its action is the setpoint."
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
            stacklevel=5,
        )


def checked_range(action_range: ActionRange, size: int) -> tuple[Array, Array]:
    form = f"action_range must be (low, high), each one number or {size} of them, with low below high"
    if not isinstance(action_range, Sequence | np.ndarray) or len(action_range) != 2:
        raise ValueError(f"{form}, got {action_range!r:.100}.")
    low, high = (checks.vector("action_range", end) for end in action_range)
    if low.size not in (1, size) or high.size not in (1, size) or not (low < high).all():
        raise ValueError(f"{form}, got {action_range!r:.100}.")
    return np.resize(low, size), np.resize(high, size)
