"""Plants and helpers that several test files use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

import rg_gym
from rg_gym.tracing.trace import trace as record

ROOT = Path(__file__).parent.parent
FUEL_CELL = "FuelCellAirPath-v0"
X0 = np.array([208310.0, 8420.0, 223399.0, -0.0155])  # the authors' starting state
NOISE = np.array([50.0, 10.0, 50.0, 0.0])


def pendulum(**changes):
    arguments = {
        "dynamics": lambda x, v: [x[1], 4 * (v[0] - np.sin(x[0])) - 0.8 * x[1]],
        "outputs": lambda x, v: {"angle": x[0]},
        "limits": {"angle": (-0.6, 0.6)},
        "dt": 0.05,
        "nominal_state": [0.0, 0.0],
        "nominal_reference": 0.0,
        "reference_range": (-0.9, 0.9),
        "disturbance": rg_gym.Uniform([0.0, 0.002]),
        "horizon": 200,
        "epsilon": 0.05,
    }
    return rg_gym.Plant(**arguments | changes)


def mass(**changes):
    """A unit mass within ±1, whose action is a force of at most 1. The backup brings it back to the middle."""
    arguments = {
        "dynamics": lambda x, v: [x[1], v[0]],
        "outputs": lambda x, v: {"position": x[0]},
        "limits": {"position": (-1.0, 1.0)},
        "dt": 0.05,
        "nominal_state": [0.0, 0.0],
        "nominal_reference": 0.0,
        "reference_range": (-1.0, 1.0),
        "backup": lambda x: [-10 * x[0] - 10 * x[1]],
    }
    return rg_gym.Plant(**arguments | changes)


def lag(**changes):
    """x' = (x + v) / 2, which must stay within ±1."""
    arguments = {
        "step": lambda x, v: [0.5 * x[0] + 0.5 * v[0]],
        "outputs": lambda x, v: {"level": x[0]},
        "limits": {"level": (-1.0, 1.0)},
        "dt": 1.0,
        "nominal_state": [0.0],
        "nominal_reference": 0.0,
        "reference_range": (-2.0, 2.0),
        "horizon": 20,
    }
    return rg_gym.Plant(**arguments | changes)


def tank(**changes):
    """A level from 0 to 1 that integrates a tenth of the flow."""
    arguments = {
        "step": lambda x, v: [x[0] + 0.1 * v[0]],
        "limits": {"level": (0.0, 1.0)},
        "nominal_state": [0.5],
        "reference_range": (-1.0, 1.0),
        "horizon": None,
    }
    return lag(**arguments | changes)


def capped(rate=0.0, **changes):
    """`lag`, below a measured limit."""
    arguments = {
        "step": lambda x, v, p: [0.5 * x[0] + 0.5 * v[0]],
        "outputs": lambda x, v, p: {"room": p["cap"] - x[0]},
        "limits": {"room": (0.0, None)},
        "parameters": {"cap": 1.0},
        "measured": {"cap": rg_gym.Measured(0.5, 1.5, rate)},
    }
    return lag(**arguments | changes)


def program_of(function, *sizes):
    """The program of a function of arrays of these sizes."""
    return record("model", function, sum(sizes), lambda inputs: np.split(inputs, np.cumsum(sizes)[:-1])).program


def transients(plant, count, seed):
    """(state, previous, desired) a few steps into a change of reference."""
    generator, (low, high) = np.random.default_rng(seed), np.array(plant.reference_range)
    nominal, (least, most) = np.array(plant.nominal_reference), np.array(plant.steady_range)
    for _ in range(count):
        start = nominal + (generator.uniform(least, most) - nominal) * (0.95 if nominal.ndim == 0 else 0.3)
        state, previous = plant.steady_state(start), start + generator.uniform(-0.04, 0.04) * (high - low)
        for _ in range(generator.integers(1, 12)):
            state = plant.step(state, previous)
        yield state, previous.clip(low, high), generator.uniform(low, high)


def python(code, *, cwd=None, **environment):
    """Run code in a new interpreter, and give what it printed. A variable set to None is removed."""
    variables = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment
    variables = {name: str(value) for name, value in variables.items() if value is not None}
    command = [sys.executable, str(code)] if isinstance(code, Path) else [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, env=variables, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout.strip()


def trace(env, actions):
    """The results of some steps, as plain data that compares with ==."""
    return [plain(env.step(action)) for action in actions]


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return plain(value.tolist()) if isinstance(value, np.ndarray | np.generic) else value


def random_actions(space, count, seed=0):
    return np.random.default_rng(seed).uniform(space.low, space.high, (count, *space.shape)).astype(space.dtype)
