"""Hostile policies against every plant that ships, and against the paper's algorithm on the fuel cell."""

import argparse
import time

import rg_gym
from rg_gym import plants
from rg_gym.display.text import table
from rg_gym.evaluation.results import rate_bound

PAPER = {"preset": "paper", "n_scenarios": 64, "horizon": 64}  # the default's sizes
# A plant, the governor's settings, and its steps as a multiple of --steps.
RUNS = {
    "fuel cell": (plants.fuel_cell, {}, 5),
    "stirred tank": (plants.stirred_tank, {}, 1),
    "two tanks": (plants.two_tanks, {}, 1),
    "lithium cell": (plants.lithium_cell, {}, 1),
    "fuel cell, paper's algorithm": (plants.fuel_cell, PAPER, 1),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2_000_000, help="for each plant; five times as many for the fuel cell")
parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

rows = [["plant", "steps", "violations", "95% bound on rate", "no kappa", "not certified", "error", "seconds"]]
for name in arguments.only:
    make_plant, settings, multiple = RUNS[name]
    started = time.perf_counter()
    report = rg_gym.stress(make_plant(), multiple * arguments.steps, arguments.seed, **settings)
    row = [
        name,
        f"{report.steps:,}",
        f"{report.violations:,}",
        f"{rate_bound(report.violations, report.steps):.2g}",
        f"{report.infeasible_steps:,}",
        f"{report.uncertified_steps:,}",
        f"{report.command_error:.4g}",
        f"{time.perf_counter() - started:.0f}",
    ]
    rows.append(row)
print(table(rows))
