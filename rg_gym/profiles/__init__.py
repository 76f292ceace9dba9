"""Demand over time: built in, scripted, random or read from a file."""

from ._builtin import load
from ._csv.read import from_csv
from ._formulas import from_function, sine
from ._profile import Profile
from ._random import random_steps
from ._table import from_array, ramp, steps

__all__ = [
    "Profile",
    "from_array",
    "from_csv",
    "from_function",
    "load",
    "ramp",
    "random_steps",
    "sine",
    "steps",
]
