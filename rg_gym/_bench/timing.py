"""Timing on a machine whose speed wanders."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping

import numpy as np

from ..checks import Array

_ROUNDS = 6  # enough for a slow spell to hit every call, and few enough for caches to stay warm


def time_in_turns(calls: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, Array]:
    """The seconds that each call took, made for about `seconds` in all and at least once.

    The calls take turns, which keeps their ratios fair.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1, _ROUNDS + 1):
        due = seconds * turn / _ROUNDS
        for name, call in calls.items():
            spent = sum(times[name])  # a call that overran sits out until the others catch up
            while spent < due:
                started = time.perf_counter()
                call()
                elapsed = time.perf_counter() - started
                times[name].append(elapsed)
                spent += elapsed
    return {name: np.array(each) for name, each in times.items()}
