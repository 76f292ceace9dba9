"""Hostile policies against four filters on the fuel cell: none, the paper's, a rate limiter, and the default."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np

import rg_gym
from rg_gym.evaluation.report import rate_bound, table

HOLDS = (1, 2, 5, 10, 20, 50, 100, 200, 400, 700)
POLICIES = ("uniform random", *(f"bang-bang {hold}" for hold in HOLDS), "stuck low", "stuck high", "leaning", "demand")
GOVERNORS = {"paper": {"preset": "paper", "n_scenarios": 64}, "default": {}}
LOW, HIGH = 100.0, 300.0

# From the states, the previous references and the desired ones to the references to apply.
Filter = Callable[[Any, Any, Any], Any]


class Outcome(NamedTuple):
    """Sums over the steps, one for each policy."""

    counts: Any
    broken: Any
    squares: Any  # of the reference less what the policy asked for
    infeasible: Any
    uncertified: Any
    seconds: float

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    @property
    def violations(self) -> int:
        return int(self.broken.sum())

    @property
    def tracking_error(self) -> float:
        return float(np.sqrt(self.squares.sum() / self.steps))


class Hostile:
    """Each policy drives one env of a batch."""

    def __init__(self, plant: rg_gym.Plant, seed: int) -> None:
        self._generator, self._edge = np.random.default_rng(seed), plant.steady_range[0]
        self._limits, self._nominal = plant.limits, plant.margins(plant.nominal_state, plant.nominal_reference)

    def __call__(self, step: int, info: dict[str, Any]) -> Any:
        switching = [HIGH if step // hold % 2 else LOW for hold in HOLDS]
        return np.array(
            [self._generator.uniform(LOW, HIGH), *switching, LOW, HIGH, self._lean(info), info["demand"][-1]]
        )

    def _lean(self, info: dict[str, Any]) -> float:
        """Push toward the nearest limit, and turn round where the range ends."""
        env = POLICIES.index("leaning")
        nearest = min(self._limits, key=lambda name: (info[name][env] - self._limits[name][0]) / self._nominal[name])
        reference = info["reference"][env]
        return LOW if reference > HIGH - 1 or (nearest == "surge" and reference > self._edge + 1) else HIGH


def simulate(
    steps: int,
    seed: int,
    settings: dict[str, Any] | None = None,
    own_filter: Filter | None = None,
    *,
    until_broken: bool = False,
    **env_options: Any,
) -> Outcome:
    """`steps` for each policy, under a governor with these settings, a filter of one's own, or neither."""
    base = gym.make_vec("FuelCellAirPath-v0", len(POLICIES), normalize=False, autoreset_mode="Disabled", **env_options)
    envs = base if settings is None else rg_gym.wrappers.vector.GovernAction(base, **settings)
    policy, sums, (_, info) = Hostile(base.plant, seed), np.zeros((5, len(POLICIES))), envs.reset(seed=seed)
    always, started = np.ones(len(POLICIES), bool), time.perf_counter()
    for step in range(steps):
        desired = policy(step, info)
        actions = own_filter(base.state, base.reference, desired) if own_filter else desired
        _, _, terminated, truncated, info = envs.step(actions)
        infeasible = ~info.get("feasible", always)
        uncertified = infeasible & ~info.get("recovered", always)
        sums += [always, info["cost"], (info["reference"] - desired) ** 2, infeasible, uncertified]
        if until_broken and info["cost"].any():
            break
        if (ended := terminated | truncated).any():
            _, info = envs.reset(options={"reset_mask": ended})
    return Outcome(*sums, time.perf_counter() - started)


def rate_limiter(up: float, down: float) -> Filter:
    """Amperes a step. It also keeps to the admissible steady range, or no rate would be safe."""
    low, high = rg_gym.plants.fuel_cell().steady_range
    return lambda states, previous, desired: desired.clip(low, high).clip(previous - down, previous + up)


def tune_rates(steps: int, seed: int) -> list[float]:
    """The fastest rates up and down, to about 4%, that break no limit in this very run."""
    rates = [0.05, 0.05]
    for which in range(2):
        safe, unsafe = rates[which], 8.0
        for _ in range(7):
            rates[which] = (safe * unsafe) ** 0.5
            broken = simulate(steps, seed, own_filter=rate_limiter(*rates), until_broken=True).violations
            safe, unsafe = (safe, rates[which]) if broken else (rates[which], unsafe)
        rates[which] = safe
    return rates


def run(name: str, steps: int, seed: int) -> Outcome:
    if name != "rate limiter":
        return simulate(steps, seed, GOVERNORS.get(name))
    rates = tune_rates(steps, seed)
    print(
        "The rate limiter allows {:.0f} A/s up and {:.0f} A/s down.".format(*(100 * rate for rate in rates)), flush=True
    )
    return simulate(steps, seed, own_filter=rate_limiter(*rates))


def summary(label: str, outcomes: dict[str, Outcome]) -> str:
    rows = [[label, "steps", "violations", "95% bound on rate", "error (A)", "no kappa", "uncertified", "µs a step"]]
    for name, each in outcomes.items():
        cells = [f"{each.steps:,}", f"{each.violations:,}", f"{rate_bound(each.violations, each.steps):.2g}"]
        cells += [f"{each.tracking_error:.2f}", f"{each.infeasible.sum() / each.steps:.2%}"]
        rows.append([name, *cells, f"{each.uncertified.sum():,.0f}", f"{1e6 * each.seconds / each.steps:.0f}"])
    return table(rows)


def by_policy(outcomes: dict[str, Outcome]) -> str:
    rows = [["violations (error in A)", *outcomes]]
    for env, policy in enumerate(POLICIES):
        cells = ((each.broken[env], np.sqrt(each.squares[env] / each.counts[env])) for each in outcomes.values())
        rows.append([policy, *(f"{broken:,.0f} ({error:.1f})" for broken, error in cells)])
    return table(rows)


if __name__ == "__main__":
    names = ["paper", "rate limiter", "default", "none"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=134_000, help=f"for each of the {len(POLICIES)} policies")
    parser.add_argument("--filters", nargs="+", choices=names, default=names)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    jobs = (joblib.delayed(run)(name, arguments.steps, arguments.seed) for name in arguments.filters)
    outcomes = dict(zip(arguments.filters, joblib.Parallel(arguments.jobs)(jobs), strict=True))
    print(summary("filter", outcomes), by_policy(outcomes), sep="\n\n")
