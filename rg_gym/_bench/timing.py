"""Timing on a machine whose speed wanders."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..checks import Array

_ROUNDS = 6


def time_in_turns(calls: Mapping[str, Callable[[], Any]], seconds: float) -> dict[str, Array]:
    """The seconds of each call, made for about `seconds` in all and at least once. Taking turns keeps ratios fair."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1, _ROUNDS + 1):
        for name, call in calls.items():
            left = seconds * turn / _ROUNDS - sum(times[name])
            while left > 0:
                started = time.perf_counter()
                call()
                times[name].append(time.perf_counter() - started)
                left -= times[name][-1]
    return {name: np.array(each) for name, each in times.items()}
