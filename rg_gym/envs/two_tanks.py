"""`TwoTanks-v0`."""

from __future__ import annotations

from collections.abc import Mapping

from .. import plants, profiles
from ..model.distributions import Distribution
from .plant_env import PlantEnv, ProfileLike
from .spaces import RewardFunction
from .vector import vector_entry_point


class TwoTanksEnv(PlantEnv):
    """Set the levels of two coupled tanks as demanded, within the limits of the tanks and their pumps.

    `uncertainty` is as for `Plant`, and the other arguments as for `PlantEnv`.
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
            profile = profiles.random_steps([0.6, 0.6], [1.4, 1.4], hold=(20, 50), duration=200)
        super().__init__(
            plants.two_tanks(uncertainty=uncertainty),
            profile,
            disturbance,
            normalize,
            render_mode,
            preview=(2.5, 5.0, 10.0, 20.0),
            scale=(0.8, 0.8, 0.8, 0.8),
            randomize=randomize,
            reward=reward,
        )


make_vector = vector_entry_point(TwoTanksEnv)
