"""`TwoTanks-v0`."""

from __future__ import annotations

from .. import plants, profiles
from .plant_env import PlantEnv, ProfileLike
from .vector import vector_entry_point


class TwoTanksEnv(PlantEnv):
    """Set the levels of two coupled tanks as demanded, within the limits of the tanks and their pumps.

    The arguments are those of `PlantEnv`.
    """

    def __init__(
        self,
        profile: ProfileLike = None,
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
    ) -> None:
        profile = profiles.random_steps([0.6, 0.6], [1.4, 1.4], (20, 50), 200) if profile is None else profile
        plant, preview, scale = plants.two_tanks(), (2.5, 5.0, 10.0, 20.0), (0.8, 0.8, 0.8, 0.8)
        super().__init__(plant, profile, disturbance, normalize, render_mode, preview=preview, scale=scale)


make_vector = vector_entry_point(TwoTanksEnv)
