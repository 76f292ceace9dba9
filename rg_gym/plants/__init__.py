"""Ready-made plants: physics only. `rg_gym.envs` adds the demand, the observation and the reward."""

from .fuel_cell import fuel_cell
from .lithium_cell import lithium_cell
from .stirred_tank import stirred_tank
from .two_tanks import two_tanks

__all__ = ["fuel_cell", "lithium_cell", "stirred_tank", "two_tanks"]
