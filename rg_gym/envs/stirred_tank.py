"""`StirredTank-v0` and `StirredTank-v1`."""

from __future__ import annotations

from collections.abc import Mapping

from .. import plants, profiles
from ..model.distributions import Distribution
from .plant_env import PlantEnv, ProfileLike
from .spaces import RewardFunction
from .vector import vector_entry_point


class StirredTankEnv(PlantEnv):
    """Set a reactor's coolant temperature as demanded, while the reactor stays between 321 and 327 K.

    The reference is from 290 to 310 K, for a step of 1.2 s. The default demand keeps within the limits by itself.

    Args:
        profile: The demand: a profile, a built-in name or the path of a file. By default, random steps.
        disturbance: Whether the plant's noise acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1], or are in physical units.
        render_mode: "rgb_array", "human" or None.
        uncertainty: For some of the plant's parameters, the distribution of their error. A governor allows for it.
        randomize: Whether each reset draws those errors.
        reward: A function `reward(outputs, reference, demand)` in place of the tracking reward, as for `PlantEnv`.

    Examples:
        >>> env = StirredTankEnv(normalize=False)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([300.0])[4]["reference"]
        300.0
    """

    _DEMAND_RANGE = (298.4, 300.8)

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
            profile = profiles.random_steps(*self._DEMAND_RANGE, hold=(180, 480), duration=2400)
        super().__init__(
            plants.stirred_tank(uncertainty=uncertainty),
            profile,
            disturbance,
            normalize,
            render_mode,
            preview=(30, 60, 120, 240),
            scale=(0.025, 3.0),
            randomize=randomize,
            reward=reward,
        )


class StirredTankEnvV1(StirredTankEnv):
    """The same reactor, with a default demand that breaks both limits unless a governor acts."""

    _DEMAND_RANGE = (296.0, 303.0)


make_vector = vector_entry_point(StirredTankEnv)
make_vector_v1 = vector_entry_point(StirredTankEnvV1)
