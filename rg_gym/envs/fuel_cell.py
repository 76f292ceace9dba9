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
    """Draw the demanded current from a fuel cell without starving it of oxygen, or surging or choking its compressor.

    Args:
        profile: By default, random steps of 140 to 300 A, held 2 to 5 s, for 20 s.
        constraints: The limits that count, from "oer", "surge" and "choke".
        disturbance: As for `PlantEnv`, and so are `normalize`, `render_mode`, `randomize` and `reward`.
        uncertainty: As for `Plant`: what a governor allows for, and what `randomize` draws.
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
