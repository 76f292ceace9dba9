"""`FuelCellAirPath-v0`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .. import plants, profiles
from .plant_env import PlantEnv, ProfileLike
from .vector import vector_entry_point


class FuelCellAirPathEnv(PlantEnv):
    """Draw the demanded current from a fuel cell without starving it of oxygen, or surging or choking its compressor.

    Args:
        profile: By default, random steps of 140 to 300 A, held 2 to 5 s, for 20 s.
        constraints: The limits that count, from "oer", "surge" and "choke".
        disturbance: As for `PlantEnv`, and so are `normalize` and `render_mode`.
    """

    def __init__(
        self,
        profile: ProfileLike = None,
        constraints: Sequence[str] = ("oer", "surge", "choke"),
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
    ) -> None:
        profile = profiles.random_steps(140, 300, (2, 5), 20) if profile is None else profile
        plant, preview, scale = plants.fuel_cell(constraints), (0.25, 0.5, 1.0, 2.0), (8e4, 2.5e3, 9e4, 0.02)
        super().__init__(plant, profile, disturbance, normalize, render_mode, preview=preview, scale=scale)

    def _new_view(self) -> Any:
        from .rendering import CompressorMapView

        return CompressorMapView(self.plant, self.render_mode == "human", self.metadata["render_fps"])


make_vector = vector_entry_point(FuelCellAirPathEnv)
