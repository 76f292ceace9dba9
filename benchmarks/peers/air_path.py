"""The fuel cell's equations, for JAX and CasADi alike.

The constants are multiplied out from the parameters in rg_gym/plants/fuel_cell.py, as someone who
wanted speed would write them. A state is any sequence of its four components.
"""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Generic, TypeVar

import numpy as np

import rg_gym

Value = TypeVar("Value")  # a JAX array, a CasADi expression or a float

PLANT = rg_gym.plants.fuel_cell()
NOISE = (50.0, 10.0, 50.0, 0.0)  # half-widths of the uniform disturbance that follows each step

P_ATM = 101325.0
P_SAT = 47066.5
GAMMA = 1.4
K_IN = 0.36293861487e-5
K_AIR = 2.73817383489e-4
K_V = 0.0153
K_P = 100.0
K_I = 500.0
A_IN = 36.5762225817
A_OUT = 3.06334575158
A_USE = 289.745399137
A_SM = 4295637.96810
B_VOLT = 367.5
B_LOAD = 7.4798e9
MACH_PER_OMEGA = 3.220151199e-04
PSI_SCALE = 4.821171677e07
FLOW_SCALE = 5.576605195e-03
LOWEST_OER = 1.9

# Polynomials, with the highest power first. The compressor map's are in the Mach number.
PHI_MAX = (-3.699056149e-5, 2.7039932787e-4, -5.3623540171e-4, -4.636845793e-5, 2.21194680963e-3)
BETA = (1.76566519766, -1.34836801555, 2.44418790092)
PSI_MAX = (-0.00978754892, 0.10580782155, -0.42936513568, 0.80120999043, -0.68344136822, 0.43331043049)
FEEDFORWARD = (0.6814, 33.8741)  # the motor's voltage against the current
SURGE_LINE = (50.0, -0.1)  # the pressure ratio against the air flow
CHOKE_LINE = (15.27, 0.6)


def polynomial(highest_first: Sequence[float], x: Value) -> Value:
    total = highest_first[0]
    for coefficient in highest_first[1:]:
        total = total * x + coefficient
    return total


class AirPath(Generic[Value]):
    """The equations over one library's values. `maths` is the module that supplies `exp` and `log`."""

    def __init__(self, maths: ModuleType) -> None:
        self.maths = maths

    def keep(self, values: list[Value]) -> list[Value]:
        """Marks results that are used more than once, for a compiler that needs telling."""
        return values

    def compressor(self, state: Sequence[Value]) -> list[Value]:
        """The head and the air flow."""
        _, omega, p_sm, _ = state
        head = self.maths.exp((1 - 1 / GAMMA) * self.maths.log(p_sm * (1 / P_ATM))) - 1
        mach = MACH_PER_OMEGA * omega
        load = PSI_SCALE * head / (omega * omega * polynomial(PSI_MAX, mach))
        share = 1 - self.maths.exp(polynomial(BETA, mach) * (load - 1))
        return self.keep([head, FLOW_SCALE * omega * polynomial(PHI_MAX, mach) * share])

    def rates(self, state: Sequence[Value], current: Value) -> list[Value]:
        p_ca, omega, p_sm, z = state
        head, flow = self.compressor(state)
        shortfall = K_AIR * current - flow
        volts = polynomial(FEEDFORWARD, current) + K_P * shortfall + K_I * z
        rates = [
            A_IN * (p_sm - p_ca) - A_OUT * (p_ca - P_SAT) - A_USE * current,
            B_VOLT * (volts - K_V * omega) - B_LOAD * head * flow / omega,
            (A_SM + A_SM / GAMMA * head) * (flow - K_IN * (p_sm - p_ca)),
            shortfall,
        ]
        return self.keep(rates)

    def step(self, state: Sequence[Value], current: Value) -> list[Value]:
        """One undisturbed step of classical Runge-Kutta."""
        slope = self.rates(state, current)
        slopes = [slope]
        for seconds in (PLANT.dt / 2, PLANT.dt / 2, PLANT.dt):
            probe = [x + seconds * rate for x, rate in zip(state, slope, strict=True)]
            slope = self.rates(probe, current)
            slopes.append(slope)
        columns = zip(state, *slopes, strict=True)
        return [x + PLANT.dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in columns]

    def margins(self, state: Sequence[Value], current: Value) -> list[Value]:
        """Negative where a limit is broken. That of `oer` is times the current, to save a division."""
        p_ca, _, p_sm, _ = state
        _, flow = self.compressor(state)
        ratio = p_sm * (1 / P_ATM)
        return [
            2 * K_IN / K_AIR * (p_sm - p_ca) - LOWEST_OER * current,
            polynomial(SURGE_LINE, flow) - ratio,
            ratio - polynomial(CHOKE_LINE, flow),
        ]


def check_equations() -> None:
    """Raises unless these equations follow rg_gym's through a step in the current."""
    model = AirPath(np)
    current = 250.0
    state = PLANT.nominal_state
    for _ in range(100):
        margins = PLANT.margins(state, current)
        expected = [margins["oer"] * current, margins["surge"], margins["choke"]]
        following = PLANT.step(state, current)
        # The constants have ten digits, of which the differences in the equations lose a few.
        np.testing.assert_allclose(model.margins(state, current), expected, atol=1e-6)
        np.testing.assert_allclose(model.step(state, current), following, rtol=1e-7)
        state = following
