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

    The references are the two setpoints, from 0.2 to 1.8 m, for a step of 0.1 s.

    Args:
        profile: The demand: a profile, a built-in name or the path of a file. By default, random steps.
        disturbance: Whether the plant's noise acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1], or are in physical units.
        render_mode: "rgb_array", "human" or None.
        uncertainty: For some of the plant's parameters, the distribution of their error. A governor allows for it.
        randomize: Whether each reset draws those errors.
        reward: A function `reward(outputs, reference, demand)` in place of the tracking reward, as for `PlantEnv`.

    Examples:
        >>> env = TwoTanksEnv(normalize=False)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1.0, 0.5])[4]["reference"]
        array([1. , 0.5])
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
