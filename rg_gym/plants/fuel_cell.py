"""The air path of a hydrogen fuel cell, under its compressor's PI controller.

The equations and figures are those of the program published with Ossareh, Shayne and Chevalier
(arXiv 2510.08288), which follows Talj et al. (2009) and Pukrushpan et al. (2004).
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import numpy as np

from .. import checks
from ..definition.plant import Plant
from ..model.distributions import Distribution, Uniform
from ..tracing.symbols import Value

# SI units throughout.
PARAMETERS = {
    # stack
    "n": 381,  # cells
    "V_ca": 0.01,  # the cathode's volume
    "T_st": 353,
    "p_sat": 47066.5,  # of water vapour
    "k_in": 0.36293861487e-5,  # the inlet's flow for each pascal
    "C_d": 0.0124,  # the outlet's discharge coefficient
    "A_t": 0.002,  # and its area
    "V_sm": 0.02,  # the supply manifold's volume
    # air
    "p_atm": 101325,
    "T_atm": 298,
    "T_a": 303.15,  # at the compressor's inlet
    "gamma": 1.4,
    "C_p": 1004,
    "rho": 1.23,
    "R_air": 286.9,
    "x_O2": 0.23301,  # by mass
    "w": 0.009835,  # humidity ratio
    # constants
    "R": 8.31451,
    "F": 96485,
    "M_O2": 0.032,
    "M_N2": 0.028,
    "M_air": 0.02884,
    # compressor and motor
    "d_c": 0.2286,  # diameter
    "J": 5e-5,
    "eta_cp": 0.8,
    "eta_cm": 0.98,
    "k_v": 0.0153,
    "k_t": 0.0225,
    "R_cm": 1.2,
    # controller
    "K_p": 100,
    "K_i": 500,
}
LIMITS = {"oer": (1.9, None), "surge": (0.0, None), "choke": (0.0, None)}
DISTURBANCE = Uniform([50.0, 10.0, 50.0, 0.0])
# Pressure ratio against air flow.
SURGE_LINE = (50.0, -0.1)
CHOKE_LINE = (15.27, 0.6)

# The compressor map, as polynomials in the blade tip's Mach number.
PHI_MAX = (-3.699056149e-5, 2.7039932787e-4, -5.3623540171e-4, -4.636845793e-5, 2.21194680963e-3)
BETA = (1.76566519765589, -1.34836801554691, 2.44418790092002)
PSI_MAX = (-0.00978754892186, 0.10580782154809, -0.42936513568305, 0.80120999043258, -0.68344136821569, 0.4333104304864)
THETA = 298 / 288


def coefficients(parameters: Mapping[str, Value]) -> SimpleNamespace:
    """The parameters, and the coefficients of the equations that follow from them."""
    p = SimpleNamespace(**parameters)
    n_z = p.C_d * p.A_t * np.sqrt(p.gamma / (p.R * p.T_st)) * (2 / (p.gamma + 1)) ** ((p.gamma + 1) / (2 * p.gamma - 2))
    p.a_in = p.R * p.T_st * p.k_in / (p.V_ca * (1 + p.w)) * (p.x_O2 / p.M_O2 + (1 - p.x_O2) / p.M_N2)
    p.a_out = 0.88 * p.R * p.T_st * n_z / (p.V_ca * 0.026428)
    p.a_use = p.R * p.T_st * p.n / (4 * p.F * p.V_ca)
    p.k_air = 2 * (1 + p.w) / p.x_O2 * p.n * p.M_O2 / (4 * p.F)  # the flow per ampere that gives an OER of 2
    p.b_volt = p.eta_cm * p.k_t / (p.J * p.R_cm)
    p.b_load = p.C_p * p.T_atm / (p.J * p.eta_cp)
    p.a_sm = p.R * p.T_atm / (p.M_air * p.V_sm)
    return p


def compressor(omega: Value, p_sm: Value, p: SimpleNamespace) -> tuple[Value, Value]:
    """The compressor's head and its air flow in kg/s."""
    h = (p_sm / p.p_atm) ** ((p.gamma - 1) / p.gamma) - 1
    U = p.d_c * omega / (2 * np.sqrt(THETA))
    M = U / np.sqrt(p.gamma * p.R_air * p.T_a)
    psi = 2 * p.C_p * p.T_a * h / U**2
    phi = np.polyval(PHI_MAX, M) * (1 - np.exp(np.polyval(BETA, M) * (psi / np.polyval(PSI_MAX, M) - 1)))
    return h, phi * p.rho * (np.pi / 4) * p.d_c**2 * U / np.sqrt(THETA)


def dynamics(x: Value, v: Value, parameters: Mapping[str, Value]) -> list[Value]:
    """The rates of the cathode's pressure, the compressor's speed, the manifold's pressure and the PI integral."""
    p_ca, omega, p_sm, z = x
    current = v[0]
    p = coefficients(parameters)
    h, W = compressor(omega, p_sm, p)
    V = 0.6814 * current + 33.8741 + p.K_p * (p.k_air * current - W) + p.K_i * z
    return [
        p.a_in * (p_sm - p_ca) - p.a_out * (p_ca - p.p_sat) - p.a_use * current,
        p.b_volt * (V - p.k_v * omega) - p.b_load * h * W / omega,
        p.a_sm * (1 + h / p.gamma) * (W - p.k_in * (p_sm - p_ca)),  # the authors' 1/γ; textbooks have 1/η_cp
        p.k_air * current - W,
    ]


def outputs(x: Value, v: Value, parameters: Mapping[str, Value]) -> dict[str, Value]:
    """The oxygen excess ratio, and the margins of the compressor's pressure ratio to surge and to choke."""
    p_ca, omega, p_sm, _ = x
    current = v[0]
    p = coefficients(parameters)
    _, W = compressor(omega, p_sm, p)
    values = {
        "oer": 2 * p.k_in * (p_sm - p_ca) / (p.k_air * current),
        "surge": np.polyval(SURGE_LINE, W) - p_sm / p.p_atm,
        "choke": p_sm / p.p_atm - np.polyval(CHOKE_LINE, W),
    }
    # The equations stay finite for an empty cathode, but mean nothing there. NaN counts as a violation.
    return {name: np.where(p_ca > 0, value, np.nan) for name, value in values.items()}


def fuel_cell(
    constraints: Sequence[str] = ("oer", "surge", "choke"),
    *,
    disturbance: Distribution | None = DISTURBANCE,
    uncertainty: Mapping[str, Distribution] | None = None,
    state_error: Distribution | None = None,
    **parameters: float,
) -> Plant:
    """The fuel cell air path, whose reference is the stack current in A.

    Args:
        constraints: The limits to enforce. "oer" keeps the oxygen excess ratio at 1.9 or more, and "surge" and
            "choke" keep the compressor between those two lines of its map.
        disturbance: What is added to the four states after each step, in their units. None adds nothing.
        uncertainty: For some parameters, the distribution of their error, in the parameter's own unit.
        state_error: The distribution of the true state less the state that the governor is given.
        **parameters: Any physical parameter in SI units, such as `V_sm=0.03`. The module's `PARAMETERS` lists them.

    Returns:
        A plant with steps of 0.01 s and currents from 100 to 300 A. Its states are the cathode's pressure `p_ca` in
        Pa, the compressor's speed `omega` in rad/s, the supply manifold's pressure `p_sm` in Pa, and the
        controller's integral `z` in kg.

    Raises:
        ValueError: There is no constraint or an unknown one, or a parameter is negative or not finite.
        TypeError: A parameter is unknown.

    Examples:
        >>> round(fuel_cell().steady_range[0], 1)
        139.2
    """
    names = (constraints,) if isinstance(constraints, str) else tuple(constraints or ())
    if not names:
        raise ValueError(f"constraints must name at least one of {', '.join(LIMITS)}.")
    checks.known("constraint", names, LIMITS)
    checks.known("parameter", parameters, PARAMETERS, TypeError)
    values = tuple((name, checks.real(name, value, 0, allow_low=True)) for name, value in parameters.items())
    return _build(names, disturbance, tuple((uncertainty or {}).items()), state_error, values)


@functools.lru_cache(maxsize=16)  # plants are immutable, so the envs of a vector env can share one
def _build(
    constraints: tuple[str, ...],
    disturbance: Distribution | None,
    uncertainty: tuple[tuple[str, Distribution], ...],
    state_error: Distribution | None,
    values: tuple[tuple[str, float], ...],
) -> Plant:
    # Only the stock plant's horizon has been measured. Without a limit, slower currents become admissible.
    is_stock = set(constraints) == set(LIMITS) and not (values or uncertainty or state_error)
    return Plant(
        dynamics=dynamics,
        outputs=outputs,
        limits={name: LIMITS[name] for name in constraints},
        dt=0.01,
        nominal_state=[208310.0, 8420.0, 223399.0, -0.0155],
        nominal_reference=200.0,
        reference_range=(100.0, 300.0),
        disturbance=disturbance,
        horizon=64 if is_stock else 128,
        epsilon=0.3,
        substeps=1,
        parameters={**PARAMETERS, **dict(values)},
        uncertainty=dict(uncertainty),
        state_error=state_error,
        states={"p_ca": "Pa", "omega": "rad/s", "p_sm": "Pa", "z": "kg"},
        references={"current": "A"},
    )
