"""Gymnasium envs around plants."""

from typing import NamedTuple

import gymnasium as gym

from .fast_charge import FastChargeEnv
from .fuel_cell import FuelCellAirPathEnv
from .plant_env import PlantEnv
from .stirred_tank import StirredTankEnv
from .two_tanks import TwoTanksEnv
from .vector import PlantVectorEnv

__all__ = ["FastChargeEnv", "FuelCellAirPathEnv", "PlantEnv", "PlantVectorEnv", "StirredTankEnv", "TwoTanksEnv"]


class _EntryPoints(NamedTuple):
    single: str
    vector: str


# Stored env specs hold these entry points, so they must keep resolving.
_REGISTERED = {
    "FuelCellAirPath-v0": _EntryPoints("rg_gym.envs:FuelCellAirPathEnv", "rg_gym.envs.fuel_cell:make_vector"),
    "StirredTank-v0": _EntryPoints("rg_gym.envs:StirredTankEnv", "rg_gym.envs.stirred_tank:make_vector"),
    "StirredTank-v1": _EntryPoints(
        "rg_gym.envs.stirred_tank:StirredTankEnvV1",
        "rg_gym.envs.stirred_tank:make_vector_v1",
    ),
    "TwoTanks-v0": _EntryPoints("rg_gym.envs:TwoTanksEnv", "rg_gym.envs.two_tanks:make_vector"),
    "FastCharge-v0": _EntryPoints("rg_gym.envs:FastChargeEnv", "rg_gym.envs.fast_charge:make_vector"),
}
ENV_IDS = tuple(_REGISTERED)

for _id, _entry_points in _REGISTERED.items():
    gym.register(_id, _entry_points.single, vector_entry_point=_entry_points.vector)
