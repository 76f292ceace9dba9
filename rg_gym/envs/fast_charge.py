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

    The reference is the charging current, from 0 to 20 A, for a step of 2 s. The cell's parameters are illustrative.

    Args:
        profile: The demand: a profile, a built-in name or the path of a file. By default, random steps.
        disturbance: Whether the plant's noise acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1], or are in physical units.
        render_mode: "rgb_array", "human" or None.
        uncertainty: For some of the plant's parameters, the distribution of their error. A governor allows for it.
        randomize: Whether each reset draws those errors.
        reward: A function `reward(outputs, reference, demand)` in place of the tracking reward, as for `PlantEnv`.

    Examples:
        >>> env = FastChargeEnv(normalize=False)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([5.0])[4]["reference"]
        5.0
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
