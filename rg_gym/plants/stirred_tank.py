"""The textbook exothermic stirred-tank reactor, with the parameters and limits of pc-gym."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..definition.plant import Plant, family
from ..model.distributions import Distribution, Uniform
from ..tracing.symbols import Value

PARAMETERS = {
    "rate_constant": 7.2e10,  # 1/min
    "activation": 8750.0,  # K
    "feed_concentration": 1.0,  # mol/L
    "feed_temperature": 350.0,  # K
    "reaction_heat": 5e4,  # J/mol
    "heat_transfer": 5e4,  # J/(min K)
}
_HEAT_CAPACITY = 239  # J/(L K)
_VOLUME = 100  # L, which flow through in a minute


def dynamics(x: Value, v: Value, p: Mapping[str, Value] = PARAMETERS) -> list[Value]:
    """The rates of the concentration and the temperature, per second, from the balances of mass and heat."""
    C_a, T = x
    T_c = v[0]
    reaction = p["rate_constant"] * np.exp(-p["activation"] / T) * C_a
    heating = p["reaction_heat"] / _HEAT_CAPACITY * reaction
    exchange = p["heat_transfer"] / (_HEAT_CAPACITY * _VOLUME) * (T_c - T)
    per_minute = [
        (p["feed_concentration"] - C_a) - reaction,
        (p["feed_temperature"] - T) + heating + exchange,
    ]
    return [rate / 60 for rate in per_minute]  # profiles are timed in seconds


def stirred_tank(*, uncertainty: Mapping[str, Distribution] | None = None) -> Plant:
    """The reactor on its cool, stable branch. The reference is the coolant's temperature in K.

    Args:
        uncertainty: For some parameters, the distribution of their error, in the parameter's own unit.
            They are "rate_constant" (1/min), "activation" (K), "feed_concentration" (mol/L), "feed_temperature" (K),
            "reaction_heat" (J/mol) and "heat_transfer" (J/(min K)).

    Returns:
        A plant with steps of 1.2 s. Its states are the concentration `C_a` in mol/L and the temperature `T` in K.
        The coolant may be set from 290 to 310 K, and `T` must stay between 321 and 327 K.

    Raises:
        ValueError: `uncertainty` names a parameter that the plant does not have.

    Examples:
        >>> stirred_tank().dt
        1.2
    """
    return _build(uncertainty)


@family
def _build(uncertainty: Mapping[str, Distribution] | None) -> Plant:
    return Plant(
        dynamics=dynamics,
        outputs=lambda x, v, p: {"temperature": x[1]},
        limits={"temperature": (321.0, 327.0)},
        dt=1.2,
        nominal_state=[0.88, 324.0],
        nominal_reference=299.8,
        reference_range=(290.0, 310.0),
        disturbance=Uniform([0.0002, 0.02]),
        horizon=192,
        epsilon=0.3,
        substeps=1,
        parameters=PARAMETERS,
        uncertainty=uncertainty,
        states={"C_a": "mol/L", "T": "K"},
        references={"coolant": "K"},
        units={"temperature": "K"},
    )
