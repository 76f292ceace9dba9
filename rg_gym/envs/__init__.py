"""Gymnasium envs around plants."""

import gymnasium as gym

from .fuel_cell import FuelCellAirPathEnv
from .plant_env import PlantEnv
from .stirred_tank import StirredTankEnv
from .two_tanks import TwoTanksEnv
from .vector import PlantVectorEnv

__all__ = ["FuelCellAirPathEnv", "PlantEnv", "PlantVectorEnv", "StirredTankEnv", "TwoTanksEnv"]

_MODULES = {"FuelCellAirPath": "fuel_cell", "StirredTank": "stirred_tank", "TwoTanks": "two_tanks"}
ENV_IDS = tuple(f"{name}-v0" for name in _MODULES)

# Stored env specs hold these entry points, so they must keep resolving.
for _id, (_name, _module) in zip(ENV_IDS, _MODULES.items(), strict=True):
    gym.register(_id, f"{__name__}:{_name}Env", vector_entry_point=f"{__name__}.{_module}:make_vector")
