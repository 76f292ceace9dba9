"""Compare the governor under a backup controller with control barrier functions in cbfpy. Needs the extra peers.

Both filters get the same plants, noise and commands, and take turns, so that a busy machine slows them alike. Each
barrier has a back-off for the noise and the sampling. Of a grid of gains and back-offs, cbfpy gets the pair with the
least task error among those that break no limit in these very episodes. The governor runs with its defaults.
"""

from __future__ import annotations

import argparse
import itertools
import os
import time
from collections.abc import Callable
from typing import NamedTuple

# What cbfpy's manual asks for on a CPU. JAX reads it on import.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cbfpy
import jax
import jax.numpy as jnp
import machine
import numpy as np
from barrier_problems import PROBLEMS, Floats, Problem

import rg_gym

Filter = Callable[[Floats, Floats], Floats]  # from a state and a command to an action

RATES = (0.8, 0.4, 0.2)  # the gain of the class-K function, times dt
BACK_OFFS = (0.01, 0.03, 0.08)  # in each barrier's own unit, which is about its nominal value
SAMPLES = 2000


class Config(cbfpy.CBFConfig):
    """The gain and the back-off are arguments, so that one compiled filter serves the whole grid."""

    def __init__(self, problem: Problem, backend: str) -> None:
        self._problem = problem
        low, high = map(np.atleast_1d, problem.plant.reference_range)
        super().__init__(
            n=len(problem.plant.states),
            m=low.size,
            u_min=low,
            u_max=high,
            solver_tol=1e-5,
            backend=backend,
            init_args=(np.array([1.0, 0.0]),),
        )

    def f(self, z, tuning):
        return jnp.array(self._problem.rates(jnp, z, jnp.zeros(self.m)))

    def g(self, z, tuning):
        return jax.jacobian(lambda u: jnp.array(self._problem.rates(jnp, z, u)))(jnp.zeros(self.m))

    def h_1(self, z, tuning):
        return jnp.array(self._problem.barriers(z)) - tuning[1]

    def alpha(self, h, tuning):
        return tuning[0] * h


class Outcome(NamedTuple):
    violations: int  # steps outside a limit
    task_error: float  # the mean distance from the goal
    seconds: list[float]  # of each decision


def episode(problem: Problem, decide: Filter, policy: Callable[[Floats, int], Floats], steps: int) -> Outcome:
    plant = problem.plant
    noise = np.random.default_rng(0).uniform(-1, 1, (steps, len(problem.noise))) * problem.noise
    state = plant.nominal_state
    states = []
    seconds = []
    for step in range(steps):
        command = np.clip(policy(state, step), *plant.reference_range)
        started = time.perf_counter()
        action = decide(state, command)
        seconds.append(time.perf_counter() - started)
        state = problem.step(state, np.clip(np.atleast_1d(action), *plant.reference_range)) + noise[step]
        states.append(state)
    goals = np.array([problem.goal(step) for step in range(steps)])
    errors = np.linalg.norm(np.array(states)[:, : goals.shape[1]] - goals, axis=1)
    return Outcome(int((~problem.is_within(np.array(states))).sum()), errors.mean(), seconds)


def in_turns(problem: Problem, filters: dict[str, Filter], steps: int) -> dict[str, Outcome]:
    """An episode of the task, one that aims at a limit, and one of jumps between the ends of the range."""
    low, high = map(np.atleast_1d, problem.plant.reference_range)
    jumps = np.where(np.random.default_rng(1).random((steps, low.size)) < 0.5, low, high)
    policies = (problem.task, problem.hostile, lambda state, step: jumps[step // 20])
    found = [{name: episode(problem, decide, policy, steps) for name, decide in filters.items()} for policy in policies]
    return {
        name: Outcome(
            violations=sum(each[name].violations for each in found),
            task_error=found[0][name].task_error,
            seconds=[seconds for each in found for seconds in each[name].seconds],
        )
        for name in filters
    }


def barrier_filter(cbf: cbfpy.CBF, tuning: tuple[float, float]) -> Filter:
    """The tuning becomes a constant of the compiled filter, as it would be in use."""
    compiled = jax.jit(lambda state, command: cbf.safety_filter(state, command, jnp.array(tuning)))
    compiled(np.ones(cbf.n), np.zeros(cbf.m))
    return lambda state, command: np.asarray(compiled(state, command))


def tuned(problem: Problem, cbf: cbfpy.CBF, steps: int) -> tuple[float, float]:
    def score(tuning: tuple[float, float]) -> tuple[int, float]:
        def decide(state: Floats, command: Floats) -> Floats:
            return np.asarray(cbf.safety_filter(state, command, np.array(tuning)))

        return in_turns(problem, {"cbfpy": decide}, steps)["cbfpy"][:2]

    return min(itertools.product(np.array(RATES) / problem.plant.dt, BACK_OFFS), key=score)


def compare(problem: Problem, steps: int, backend: str) -> None:
    plant = problem.plant
    governor = rg_gym.ReferenceGovernor(plant, seed=0)
    idle = np.atleast_1d(plant.nominal_reference)
    cbf = cbfpy.CBF.from_config(Config(problem, backend))
    tuning = tuned(problem, cbf, steps)

    states = np.random.default_rng(2).uniform(*problem.box, (SAMPLES, len(plant.states)))
    states = states[problem.is_within(states)]
    barriers = jax.vmap(lambda state: cbf.h(state, jnp.array(tuning)))(states)
    admitted = {
        "rg_gym": np.mean([governor.decide(state, idle, idle).feasible for state in states]),
        "cbfpy": np.mean((barriers >= 0).all(axis=1)),
    }
    filters = {
        "rg_gym": lambda state, command: governor.decide(state, idle, command).reference,
        "cbfpy": barrier_filter(cbf, tuning),
    }
    notes = {"rg_gym": "", "cbfpy": "gain {:g}, back-off {:g}".format(*tuning)}
    for name, outcome in in_turns(problem, filters, steps).items():
        median, slow = np.percentile(outcome.seconds, [50, 99]) * 1e6
        print(
            f"{problem.name:<9} {name:<7} {median:>10.0f} {slow:>8.0f} {outcome.violations:>11} "
            f"{admitted[name]:>9.1%} {outcome.task_error:>11.3f}  {notes[name]}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--steps", type=int, default=500, help="of each of the three episodes")
    parser.add_argument("--solver", choices=("qpax", "elastiqp"), default="elastiqp", help="cbfpy's QP solver")
    arguments = parser.parse_args()
    print(machine.description())
    print("problem   filter  median, µs  99%, µs  violations  admitted  task error")
    for name in arguments.problems:
        compare(PROBLEMS[name](), arguments.steps, arguments.solver)


if __name__ == "__main__":
    main()
