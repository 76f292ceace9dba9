"""A predictive safety filter for the fuel cell, in CasADi with IPOPT.

It applies the current nearest to the command from which some plan of currents keeps the limits, and
ends nearly at rest at an admissible current. The plan is predicted without noise, so the limits are
tightened by what the noise may add. They are soft, so that the problem always has a solution.
"""

from __future__ import annotations

import os
from pathlib import Path

import casadi
import numpy as np
from air_path import NOISE, PLANT, AirPath
from closed_loop import Floats

N_STATES = len(NOISE)
# On the commands of closed_loop.py, 3 steps are a little faster but track long holds worse, and 12
# track a little better but are slower and broke a limit.
HORIZON = 6
DEVIATIONS = 3.0
# The back-offs come from steady states, and a transient is more sensitive to the noise.
HEADROOM = 1.25
# "Nearly at rest": the last step moves no state by more than the noise does. The integrator has no
# noise, and may move as it does when the air flow is about 1.5 A short.
DRIFT = np.array([50.0, 10.0, 50.0, 4e-6])

PLAN_WEIGHT = 1e-3  # only the first current matters, but this makes the later ones unique
# Far above the cost of any tracking error. The limits come before the end of the plan.
LIMIT_WEIGHT = 1000.0
DRIFT_WEIGHT = 1.0

# Typical sizes, which bring the problem's numbers near 1.
STATE_SCALE = np.array([1e4, 500.0, 1e4, 1e-2])
CURRENT_SCALE = 100.0
MARGIN_SCALE = np.array([CURRENT_SCALE, 1.0, 1.0])
TOLERANCE = 1e-4

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "tol": TOLERANCE,
    "max_iter": 100,
    "warm_start_init_point": "yes",
    "mu_init": TOLERANCE,  # a larger barrier would push the warm start away from the solution
    # The problem is small and already scaled, so these safeguards only cost time.
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


def model_functions() -> tuple[casadi.Function, casadi.Function]:
    """The next state and the margins, each from a state and a current."""
    model = AirPath(casadi)
    state = casadi.SX.sym("state", N_STATES)
    current = casadi.SX.sym("current")
    components = casadi.vertsplit(state)
    following = casadi.vertcat(*model.step(components, current))
    margins = casadi.vertcat(*model.margins(components, current))
    return (
        casadi.Function("step", [state, current], [following]),
        casadi.Function("margins", [state, current], [margins]),
    )


STEP, MARGINS = model_functions()


def noise_reach(current: float) -> Floats:
    """What the noise may take from each margin after 0, 1, ... steps, linearised at this current.

    It is `DEVIATIONS` standard deviations, or the worst case where that is less.
    """
    state = PLANT.steady_state(current)
    transition, _ = STEP.jacobian()(state, current, 0)
    sensitivity, _ = MARGINS.jacobian()(state, current, 0)
    effects = [np.zeros(sensitivity.shape)]
    for _ in range(HORIZON):
        effects.append(sensitivity.full() * NOISE)
        sensitivity = sensitivity @ transition
    worst = np.abs(effects).sum(axis=2).cumsum(axis=0)
    variance = np.square(effects).sum(axis=2).cumsum(axis=0) / 3  # that of uniform noise within ±1
    return np.minimum(worst, DEVIATIONS * np.sqrt(variance))


def back_offs() -> Floats:
    """The scaled margins that the plan must keep after 0, 1, ... steps."""
    reaches = [noise_reach(current) for current in np.linspace(*PLANT.steady_range, 5)]
    return HEADROOM * np.max(reaches, axis=0) / MARGIN_SCALE + TOLERANCE


def pose_problem() -> tuple[dict[str, casadi.SX], dict[str, casadi.DM]]:
    """The problem by multiple shooting, and its bounds. Its first variable is the current to apply."""
    start = casadi.SX.sym("start", N_STATES)
    command = casadi.SX.sym("command")
    currents = casadi.SX.sym("currents", HORIZON)
    states = casadi.SX.sym("states", N_STATES, HORIZON)
    limit_slack = casadi.SX.sym("limit_slack")
    drift_slack = casadi.SX.sym("drift_slack")

    tightening = back_offs()
    zero = []
    nonnegative = []
    state = start
    for step in range(HORIZON):
        before = state
        state = states[:, step] * STATE_SCALE
        current = currents[step] * CURRENT_SCALE
        zero.append((STEP(before, current) - state) / STATE_SCALE)
        # A new current changes `oer` at once, so that limit is checked at both ends of the step.
        at_start = MARGINS(before, current) / MARGIN_SCALE - tightening[step]
        at_end = MARGINS(state, current) / MARGIN_SCALE - tightening[step + 1]
        if step == 0:
            nonnegative.append(at_start[0])  # a lower current can always keep this one
        else:
            nonnegative.append(at_start[0] + limit_slack)
        nonnegative.append(at_end + limit_slack)
    drift = (state - before) / DRIFT
    nonnegative += [1 - drift + drift_slack, 1 + drift + drift_slack]

    # Like the governor, aim only at currents that can be held. Following a command below them
    # is possible for a while, but adds more error later than it saves.
    lowest_held, highest_held = PLANT.steady_range
    target = casadi.fmin(casadi.fmax(command, lowest_held), highest_held)
    errors = currents - target / CURRENT_SCALE
    cost = errors[0] ** 2 + PLAN_WEIGHT * casadi.sumsqr(errors)
    cost += LIMIT_WEIGHT * limit_slack + DRIFT_WEIGHT * drift_slack
    equalities = casadi.vertcat(*zero)
    inequalities = casadi.vertcat(*nonnegative)
    problem = {
        "x": casadi.vertcat(currents, limit_slack, drift_slack, casadi.vec(states)),
        "p": casadi.vertcat(start, command),
        "f": cost,
        "g": casadi.cse(casadi.vertcat(equalities, inequalities)),
    }

    # The plan may use the whole range of currents, but ends within the governor's admissible one.
    ranges = np.array([PLANT.reference_range] * (HORIZON - 1) + [PLANT.steady_range])
    lowest, highest = ranges.T / CURRENT_SCALE
    unbounded = casadi.DM.inf(states.numel())
    bounds = {
        "lbx": casadi.vertcat(lowest, 0, 0, -unbounded),
        "ubx": casadi.vertcat(highest, np.inf, np.inf, unbounded),
        "lbg": casadi.DM(0),
        "ubg": casadi.vertcat(casadi.DM.zeros(equalities.shape), casadi.DM.inf(inequalities.shape)),
    }
    return problem, bounds


class SafetyFilter:
    """The filter, with its functions and their derivatives compiled to machine code in `folder`."""

    def __init__(self, folder: Path) -> None:
        problem, self._bounds = pose_problem()
        options = {
            "ipopt": IPOPT_OPTIONS,
            "print_time": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "jit": True,
            "compiler": "shell",
            "jit_cleanup": False,  # the folder's owner deletes it
            "jit_options": {"flags": ["-O1"], "directory": f"{folder}/", "cleanup": False},
        }
        home = Path.cwd()
        os.chdir(folder)  # CasADi writes its C source into the working directory
        try:
            self._solver = casadi.nlpsol("safety_filter", "ipopt", problem, options)
        finally:
            os.chdir(home)
        currents = np.full(HORIZON, PLANT.nominal_reference / CURRENT_SCALE)
        states = np.tile(PLANT.nominal_state / STATE_SCALE, HORIZON)
        self._warm_start = {"x0": casadi.vertcat(currents, 0, 0, states)}

    def __call__(self, state: Floats, previous: float, command: float) -> float:
        solution = self._solver(p=[*state, command], **self._bounds, **self._warm_start)
        self._warm_start = {
            "x0": solution["x"],
            "lam_x0": solution["lam_x"],
            "lam_g0": solution["lam_g"],
        }
        return float(solution["x"][0]) * CURRENT_SCALE
