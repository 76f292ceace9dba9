"""Two coupled tanks, each with a pump under PI control of its level: a plant with two references."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..definition.plant import Plant, family
from ..model.distributions import Distribution, Uniform
from ..tracing.symbols import Value

AREA = 0.5  # m²
OUTLET = 0.05  # m³/s at a level of 1 m
PIPE = 0.04  # m³/s for each metre between the levels
K_P = 0.2
K_I = 0.08
PARAMETERS = {"area": AREA, "outlet": OUTLET, "pipe": PIPE, "k_p": K_P, "k_i": K_I}


def pumps(x: Value, v: Value, p: Mapping[str, Value] = PARAMETERS) -> Value:
    """The flow in m³/s that each PI controller asks of its pump."""
    return p["k_p"] * (v - x[:2]) + p["k_i"] * x[2:]


def dynamics(x: Value, v: Value, p: Mapping[str, Value] = PARAMETERS) -> Value:
    """The rates of the two levels, and of the integrals of their errors."""
    levels = x[:2]
    inflow = pumps(x, v, p) + p["pipe"] * (levels[::-1] - levels)
    outflow = p["outlet"] * np.sqrt(np.maximum(levels, 0.0))
    return np.concatenate([(inflow - outflow) / p["area"], v - levels])


def outputs(x: Value, v: Value, p: Mapping[str, Value] = PARAMETERS) -> dict[str, Value]:
    """The levels in m and the pumps' flows in m³/s, which the limits apply to."""
    flows = pumps(x, v, p)
    return {"level_1": x[0], "level_2": x[1], "pump_1": flows[0], "pump_2": flows[1]}


def two_tanks(*, uncertainty: Mapping[str, Distribution] | None = None) -> Plant:
    """The tanks, whose references are the two level setpoints in m. No tank may spill, and no pump run backwards.

    Args:
        uncertainty: For some parameters, the distribution of their error, in the parameter's own unit.
            They are "area" (m²), "outlet" (m³/s at a level of 1 m), "pipe" (m³/s for each metre between the levels),
            and the controllers' gains "k_p" and "k_i".

    Returns:
        A plant with steps of 0.1 s. Its states are the two levels in m, and the integrals of their errors in m s.
        The setpoints and the levels lie between 0.2 and 1.8 m, and each pump's flow between 0 and 0.12 m³/s.

    Raises:
        ValueError: `uncertainty` names a parameter that the plant does not have.

    Examples:
        >>> two_tanks().nominal_reference.tolist()
        [1.0, 1.0]
    """
    return _build(uncertainty)


@family
def _build(uncertainty: Mapping[str, Distribution] | None) -> Plant:
    return Plant(
        dynamics=dynamics,
        outputs=outputs,
        limits={"level_1": (0.2, 1.8), "level_2": (0.2, 1.8), "pump_1": (0.0, 0.12), "pump_2": (0.0, 0.12)},
        dt=0.1,
        nominal_state=[1.0, 1.0, 0.6, 0.6],
        nominal_reference=[1.0, 1.0],
        reference_range=(0.2, 1.8),
        disturbance=Uniform([0.0005, 0.0005, 0.0, 0.0]),
        horizon=128,
        epsilon=0.1,
        substeps=1,
        parameters=PARAMETERS,
        uncertainty=uncertainty,
        states={"level_1": "m", "level_2": "m", "integral_1": "m s", "integral_2": "m s"},
        references={"setpoint_1": "m", "setpoint_2": "m"},
        units={"level_1": "m", "level_2": "m", "pump_1": "m³/s", "pump_2": "m³/s"},
    )
