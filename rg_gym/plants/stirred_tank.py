"""The textbook exothermic stirred-tank reactor, with the parameters and limits of pc-gym."""

from __future__ import annotations

import functools

import numpy as np

from ..definition.plant import Plant
from ..model.distributions import Uniform
from ..tracing.symbols import Value


def dynamics(x: Value, v: Value) -> list[Value]:
    C_a, T = x
    T_c = v[0]
    r = 7.2e10 * np.exp(-8750 / T) * C_a  # the rate of the reaction
    per_minute = [(1 - C_a) - r, (350 - T) + (5e4 / 239) * r + (5e4 / 23900) * (T_c - T)]
    return [rate / 60 for rate in per_minute]  # profiles are timed in seconds


@functools.cache
def stirred_tank() -> Plant:
    """The reactor on its cool, stable branch. The reference is the coolant's temperature in K."""
    return Plant(
        dynamics=dynamics,
        outputs=lambda x, v: {"temperature": x[1]},
        limits={"temperature": (321.0, 327.0)},
        dt=1.2,
        nominal_state=[0.88, 324.0],
        nominal_reference=299.8,
        reference_range=(290.0, 310.0),
        disturbance=Uniform([0.0002, 0.02]),
        horizon=192,
        epsilon=0.3,
        substeps=1,
        states={"C_a": "mol/L", "T": "K"},
        references={"coolant": "K"},
        units={"temperature": "K"},
    )
