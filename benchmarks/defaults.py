"""Why the defaults are what they are: the stress test with one setting changed at a time, and the horizon."""

import argparse
import warnings

import numpy as np

import rg_gym
from rg_gym.display.text import table

CHANGES = [
    {},
    {"reserve": 0},
    {"reserve": 3},
    {"reserve": 9},
    {"recovery": False},
    {"vertex_steps": 0},
    {"refinements": 0},
    {"refinements": 2},
    {"n_scenarios": 16},
    {"n_scenarios": 256},
]
HORIZONS = (8, 16, 32, 64, 128)
LONG_HORIZON = 1024
LONGEST_HOLD = 400  # steps
NOISE = np.array([50.0, 10.0, 50.0, 0.0])  # the fuel cell's own


def by_setting(steps: int) -> str:
    rows = [["setting", "violations", "no kappa", "not certified", "error (A)"]]
    for change in CHANGES:
        report = rg_gym.stress(rg_gym.plants.fuel_cell(), steps, progress=False, **change)
        name = ", ".join(f"{key}={value}" for key, value in change.items())
        counts = (report.violations, report.infeasible_steps, report.uncertified_steps)
        rows.append([name or "default", *(f"{count:,}" for count in counts), f"{report.command_error:.2f}"])
    return table(rows)


def missed_by(horizon: int, steps: int) -> int:
    """How many references pass this horizon, but fail a long one on the same scenarios."""
    plant = rg_gym.plants.fuel_cell()
    short = rg_gym.ReferenceGovernor(plant, horizon=horizon, seed=0)
    long = rg_gym.ReferenceGovernor(plant, horizon=LONG_HORIZON, seed=0, recovery=False)
    generator = np.random.default_rng(0)
    state = plant.nominal_state
    reference = plant.nominal_reference
    missed = 0
    next_change = 0
    for step in range(steps):
        if step == next_change:
            desired = generator.choice(plant.reference_range)
            next_change += round(LONGEST_HOLD ** generator.random())
        decision = short.decide(state, reference, desired)
        reference = decision.reference
        lasts = long.decide(state, reference, reference).feasible
        missed += (decision.feasible or decision.recovered) and not lasts
        state = plant.step(state, reference) + generator.uniform(-NOISE, NOISE)
    return missed


def by_horizon(steps: int) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the short horizons, which are the point here
        counts = [missed_by(horizon, steps) for horizon in HORIZONS]
    return table([["horizon", *map(str, HORIZONS)], [f"passed it, but not {LONG_HORIZON}", *map(str, counts)]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="for each setting; a twentieth for each horizon")
    steps = parser.parse_args().steps
    print(by_setting(steps), end="\n\n")
    print(by_horizon(steps // 20))
