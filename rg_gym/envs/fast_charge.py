"""`FastCharge-v0`."""

from __future__ import annotations

from collections.abc import Mapping

from .. import plants, profiles
from ..model.distributions import Distribution
from .plant_env import PlantEnv, ProfileLike
from .spaces import RewardFunction
from .vector import vector_entry_point


class FastChargeEnv(PlantEnv):
    """Charge a lithium cell with the current that a charger offers, without overvoltage, overheating or plating.

    The cell's parameters are illustrative. `uncertainty` is as for `Plant`, and the other arguments as for `PlantEnv`.
    """

    def __init__(
        self,
        profile: ProfileLike = None,
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
        *,
        uncertainty: Mapping[str, Distribution] | None = None,
        randomize: bool = False,
        reward: RewardFunction | None = None,
    ) -> None:
        if profile is None:
            profile = profiles.random_steps(8.0, 20.0, hold=(120, 300), duration=1800)
        super().__init__(
            plants.lithium_cell(uncertainty=uncertainty),
            profile,
            disturbance,
            normalize,
            render_mode,
            preview=(30, 60, 120, 240),
            scale=(0.9, 0.12, 0.2, 20.0),
            randomize=randomize,
            reward=reward,
        )


make_vector = vector_entry_point(FastChargeEnv)
