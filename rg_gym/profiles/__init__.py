"""Demand over time: built in, scripted, random or read from a file.

A demand is what the plant is asked to deliver, in the unit of its reference. Times are in seconds.
"""

import os

import numpy as np

from .profile import Profile, from_array, interval, ramp, steps
from .reader.read import from_csv
from .shapes import from_function, random_steps, sine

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


_CHOICES = (
    "Pass a built-in name ('paper', 'steps', 'fc-dlc'), the path of a CSV file, "
    "or a profile made by rg_gym.profiles, such as steps(...), "
    "from_array(...) or from_function(...)."
)

# The EU fuel cell dynamic load cycle (JRC report EUR 27632), as (seconds, percent of load).
_URBAN = ((13, 12.5), (33, 5.0), (35, 26.7), (47, 5.0), (20, 41.7), (25, 29.2))
_EXTRA_URBAN = ((58, 58.3), (82, 41.7), (85, 58.3), (50, 83.3), (44, 100.0))
_FC_DLC = (
    (15, 0.0),
    *(*_URBAN, (22, 5.0)) * 3,
    *_URBAN,
    (68, 5.0),
    *_EXTRA_URBAN,
    (21, 0.0),
)


def load(
    profile: Profile | str | os.PathLike[str],
    steady_range: tuple[float, float] = (139.2, 300.0),
) -> Profile:
    """Return the profile that a name or path stands for.

    Args:
        profile: "paper", "steps" or "fc-dlc"; the path of a file that `from_csv` reads with no
            options; or a profile, which is returned as it is. A built-in name wins over a file of
            that name.
        steady_range: The demands that 0% and 100% of "fc-dlc" stand for. The default is the
            admissible steady range of the default fuel cell, in amperes.

    Returns:
        The profile.

    Raises:
        ValueError: There is no such name or file, or the file cannot be read without doubt.
        TypeError: `profile` is neither a name, a path nor a profile.

    Examples:
        >>> load("fc-dlc")
        <Profile: 35 steps, 1181 s>
    """
    if isinstance(profile, Profile):
        return profile
    if not isinstance(profile, str | os.PathLike):
        raise TypeError(f"A profile cannot be of type {type(profile).__name__}. {_CHOICES}")
    if profile == "paper":
        return steps([180, 250, 300, 200], 7.5)
    if profile == "steps":
        return steps([100, 180, 220, 200, 260, 300], [2, 4, 4, 4, 8, 8])
    if profile == "fc-dlc":
        seconds, percents = np.transpose(_FC_DLC)
        demands = np.interp(percents, (0, 100), interval("steady_range", steady_range))
        return steps(demands, seconds)
    if not os.path.isfile(os.path.expanduser(profile)):
        raise ValueError(
            f"{os.fspath(profile)!r} is neither a built-in profile nor a file. "
            "Pass profile='paper', profile='steps', profile='fc-dlc' or the path of a file.",
        )
    return from_csv(profile)
