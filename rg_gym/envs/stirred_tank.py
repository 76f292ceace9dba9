"""`StirredTank-v0`."""

from __future__ import annotations

from .. import plants, profiles
from .plant_env import PlantEnv, ProfileLike
from .vector import vector_entry_point


class StirredTankEnv(PlantEnv):
    """Set a reactor's coolant temperature as demanded, while the reactor stays between 321 and 327 K.

    The arguments are those of `PlantEnv`.
    """

    def __init__(
        self,
        profile: ProfileLike = None,
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
    ) -> None:
        profile = profiles.random_steps(298.4, 300.8, (180, 480), 2400) if profile is None else profile
        plant, preview, scale = plants.stirred_tank(), (30, 60, 120, 240), (0.025, 3.0)
        super().__init__(plant, profile, disturbance, normalize, render_mode, preview=preview, scale=scale)


make_vector = vector_entry_point(StirredTankEnv)
