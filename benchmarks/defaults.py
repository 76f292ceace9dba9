"""Why the defaults are what they are: the stress run with one setting changed at a time, and a check of the horizon."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from stress import simulate, summary

import rg_gym
from rg_gym.evaluation.report import table

CHANGES: list[dict[str, Any]] = [
    {},
    *({"vertex_steps": 0}, {"recovery": False}, {"refinements": 0}, {"refinements": 2}),
    *({"n_scenarios": 16}, {"n_scenarios": 256}, {"horizon": 16}, {"horizon": 128}),
]
HORIZONS = (16, 24, 32, 64, 96, 128)


def missed_by(horizon: int, constraints: tuple[str, ...], steps: int) -> int:
    """How many references pass this horizon, but fail 1024 steps of the same scenarios."""
    plant, missed = rg_gym.plants.fuel_cell(constraints), []
    short, long = (rg_gym.ReferenceGovernor(plant, horizon=h, seed=0, recovery=h < 1024) for h in (horizon, 1024))

    def govern(states: Any, previous: Any, desired: Any) -> Any:
        references = []
        for state, before, wanted in zip(states, previous, desired, strict=True):
            reference, _, feasible, recovered = short.decide(state, before, wanted)
            missed.append(not long.decide(state, reference, reference).feasible and (feasible or recovered))
            references.append(reference)
        return np.array(references)

    simulate(steps, 0, own_filter=govern, constraints=constraints)
    return sum(missed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="for each policy; a fifth as many for the horizon")
    steps = parser.parse_args().steps
    outcomes = {
        ", ".join(f"{k}={v}" for k, v in each.items()) or "default": simulate(steps, 0, each) for each in CHANGES
    }
    print(summary("setting", outcomes), end="\n\n")
    rows = [["passed the horizon, but not 1024", *map(str, HORIZONS)]]
    for constraints in (("oer", "surge", "choke"), ("oer",)):
        rows.append([", ".join(constraints), *(str(missed_by(each, constraints, steps // 5)) for each in HORIZONS)])
    print(table(rows))
