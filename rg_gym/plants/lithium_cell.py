"""A lithium-ion cell on a fast charger: a plant that integrates.

It is an equivalent circuit with one RC branch, a lag of the charge at the electrodes' surface, and one thermal
mass. The parameters are illustrative: of the right size for a 5 Ah cell, but fitted to no real one.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..checks import Array
from ..definition.plant import Plant, family
from ..model.distributions import Distribution, Uniform
from ..tracing.symbols import Value

PARAMETERS = {
    "capacity": 5.0,  # Ah
    "resistance": 0.018,  # Ω, at 25 °C
    "activation": 2500.0,  # K: how steeply the resistance falls as the cell warms
    "polarisation_resistance": 0.01,  # Ω
    "polarisation_time": 15.0,  # s
    "diffusion_gain": 0.006,  # how far the surface runs ahead of the charge, for each A
    "diffusion_time": 60.0,  # s
    "anode_share": 0.35,  # of the overpotential
    "heat_capacity": 80.0,  # J/K
    "thermal_resistance": 8.0,  # K/W
    "ambient": 25.0,  # °C
}
_KELVIN = 273.15


def overpotential(x: Array, current: Value, p: Mapping[str, Value]) -> Value:
    """The voltage that the current adds to that of the cell at rest."""
    _, _, polarisation, temperature = x
    coldness = 1 / (temperature + _KELVIN) - 1 / (25.0 + _KELVIN)
    return current * p["resistance"] * np.exp(p["activation"] * coldness) + polarisation


def dynamics(x: Array, v: Array, p: Mapping[str, Value]) -> list[Value]:
    """The rates of the charge, the surface's lead, the polarisation and the temperature."""
    _, surface_lead, polarisation, temperature = x
    (current,) = v
    heating = current * overpotential(x, current, p)
    cooling = (temperature - p["ambient"]) / p["thermal_resistance"]
    return [
        current / (3600 * p["capacity"]),
        (p["diffusion_gain"] * current - surface_lead) / p["diffusion_time"],
        (p["polarisation_resistance"] * current - polarisation) / p["polarisation_time"],
        (heating - cooling) / p["heat_capacity"],
    ]


def outputs(x: Array, v: Array, p: Mapping[str, Value]) -> dict[str, Value]:
    """The charge as a share of the capacity, the voltage and the anode's potential in V, and the temperature in °C."""
    charge, surface_lead, _, temperature = x
    surface = charge + surface_lead
    cell_at_rest = 3.45 + 0.55 * surface + 0.2 * surface**3  # 4.2 V when full
    anode_at_rest = 0.085 + 0.25 * np.exp(-5 * surface)
    extra = overpotential(x, v[0], p)
    return {
        "charge": charge,
        "voltage": cell_at_rest + extra,
        "anode_potential": anode_at_rest - p["anode_share"] * extra,  # below zero, lithium plates on the anode
        "temperature": temperature,
    }


def lithium_cell(*, uncertainty: Mapping[str, Distribution] | None = None) -> Plant:
    """The cell, a tenth full. The reference is the charging current in A. Its parameters are illustrative.

    Args:
        uncertainty: For some parameters, the distribution of their error, in the parameter's own unit.
            They include "capacity" (Ah), "resistance" (Ω) and "ambient" (°C). The module's `PARAMETERS` lists all.

    Returns:
        A plant with steps of 2 s and currents from 0 to 20 A. Its states are the charge and the surface's lead over it,
        as shares of the capacity, the polarisation in V and the temperature in °C. The voltage must stay below
        4.2 V, the anode's potential above 0 V and the temperature below 45 °C.

    Raises:
        ValueError: `uncertainty` names a parameter that the plant does not have.

    Examples:
        >>> lithium_cell().nominal_state.tolist()
        [0.1, 0.0, 0.0, 25.0]
    """
    return _build(uncertainty)


@family
def _build(uncertainty: Mapping[str, Distribution] | None) -> Plant:
    return Plant(
        dynamics=dynamics,
        outputs=outputs,
        limits={"voltage": (None, 4.2), "anode_potential": (0.0, None), "temperature": (None, 45.0)},
        dt=2.0,
        nominal_state=[0.1, 0.0, 0.0, 25.0],
        nominal_reference=0.0,
        reference_range=(0.0, 20.0),
        disturbance=Uniform([0.0, 0.0, 0.0002, 0.002]),
        horizon=32,
        substeps=1,
        parameters=PARAMETERS,
        uncertainty=uncertainty,
        states={"charge": "", "surface_lead": "", "polarisation": "V", "temperature": "°C"},
        references={"current": "A"},
        units={"voltage": "V", "anode_potential": "V", "temperature": "°C"},
    )
