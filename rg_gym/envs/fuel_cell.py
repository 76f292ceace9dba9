"""`FuelCellAirPath-v0`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from .. import plants, profiles
from ..model.distributions import Distribution
from .plant_env import PlantEnv, ProfileLike
from .spaces import RewardFunction
from .vector import vector_entry_point

if TYPE_CHECKING:
    from .rendering import View


class FuelCellAirPathEnv(PlantEnv):
    """Draw the demanded current from a fuel cell, without starving it of oxygen, or surging or choking its compressor.

    The reference is the stack current, from 100 to 300 A, for a step of 0.01 s.

    Args:
        profile: The demand: a profile, a built-in name or the path of a file. By default, random steps.
        constraints: The limits that count, of "oer", "surge" and "choke".
        disturbance: Whether the plant's noise acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1], or are in physical units.
        render_mode: "rgb_array", "human" or None.
        uncertainty: For some of the plant's parameters, the distribution of their error. A governor allows for it.
        randomize: Whether each reset draws those errors.
        reward: A function `reward(outputs, reference, demand)` in place of the tracking reward, as for `PlantEnv`.

    Examples:
        >>> env = FuelCellAirPathEnv(normalize=False)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([200.0])[4]["reference"]
        200.0
    """

    def __init__(
        self,
        profile: ProfileLike = None,
        constraints: Sequence[str] = ("oer", "surge", "choke"),
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
        *,
        uncertainty: Mapping[str, Distribution] | None = None,
        randomize: bool = False,
        reward: RewardFunction | None = None,
    ) -> None:
        if profile is None:
            profile = profiles.random_steps(140, 300, hold=(2, 5), duration=20)
        super().__init__(
            plants.fuel_cell(constraints, uncertainty=uncertainty),
            profile,
            disturbance,
            normalize,
            render_mode,
            preview=(0.25, 0.5, 1.0, 2.0),
            scale=(8e4, 2.5e3, 9e4, 0.02),
            randomize=randomize,
            reward=reward,
        )

    @staticmethod
    def _view_class() -> type[View]:
        from .rendering import CompressorMapView  # Matplotlib is slow to import

        return CompressorMapView


make_vector = vector_entry_point(FuelCellAirPathEnv)
