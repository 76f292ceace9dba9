"""Record the governor's decisions on this processor, or compare two such records. `check.sh` runs it."""

import argparse
import faulthandler
import importlib.metadata
import platform
import sys
import time
from pathlib import Path

import numpy as np

ENVS = ("TwoTanks-v0", "FuelCellAirPath-v0", "StirredTank-v1", "FastCharge-v0")
LIBRARIES = ("cloudpickle", "gymnasium", "joblib", "llvmlite", "numba", "numpy", "platformdirs", "scipy", "tqdm")
RECORDED = ("reference", "kappa", "feasible")
STEPS_FOR_EACH_COMMAND = 25
SECONDS_BETWEEN_TRACEBACKS = 300
TOLERANCE = 1e-6  # Relative. The processors may round differently, but must choose the same candidates.


def governed_steps(env_id: str, steps: int) -> dict[str, np.ndarray]:
    """Govern seeded commands from the ends of their range, and print where the processor time went."""
    import gymnasium as gym

    from rg_gym.wrappers import GovernAction

    started = time.process_time()
    # The back end is named, so that a kernel that does not compile is an error and not a fall-back on NumPy.
    env = GovernAction(gym.make(env_id), backend="cpu", threads=2)
    env.reset(seed=0)
    rng = np.random.default_rng(0)
    infos = []
    for step in range(steps):
        if step % STEPS_FOR_EACH_COMMAND == 0:
            action = rng.choice([-1.0, 1.0], env.action_space.shape).astype(np.float32)
        *_, terminated, truncated, info = env.step(action)
        infos.append(info)
        if terminated or truncated:
            env.reset()
        if step == 0:
            ready = time.process_time()
    env.close()
    print(
        f"{platform.machine()} {env_id}: {ready - started:.1f} CPU-s up to the first decision, "
        f"then {time.process_time() - ready:.2f} CPU-s for {steps - 1} more",
        flush=True,
    )
    return {f"{env_id} {key}": np.array([info[key] for info in infos], float) for key in RECORDED}


def record(arguments: argparse.Namespace) -> int:
    """Save the decisions for each env."""
    arrays = {}
    for env_id in arguments.envs:
        # Tracebacks that differ tell a slow run from one that hangs.
        faulthandler.dump_traceback_later(SECONDS_BETWEEN_TRACEBACKS, repeat=True)
        arrays |= governed_steps(env_id, arguments.steps)
    np.savez(arguments.path, **arrays)
    return 0


def compare(arguments: argparse.Namespace) -> int:
    """Print how far two records differ, and return 1 if any decision does."""
    status = 0
    with np.load(arguments.first) as first, np.load(arguments.second) as second:
        for name, ours in first.items():
            theirs = second[name]
            agrees = np.allclose(ours, theirs, rtol=TOLERANCE, atol=0)
            verdict = "agrees" if agrees else "DIFFERS"
            print(
                f"{name}: {verdict} over {len(ours)} steps with {len(np.unique(ours))} distinct values; "
                f"largest difference {np.abs(ours - theirs).max():.1e}"
            )
            if not agrees:
                status = 1
    return status


def requirements(_: argparse.Namespace) -> int:
    """Print the installed versions of the libraries that a governed env needs."""
    for name in LIBRARIES:
        print(f"{name}=={importlib.metadata.version(name)}")
    return 0


parser = argparse.ArgumentParser(description=__doc__)
commands = parser.add_subparsers(required=True)

command = commands.add_parser("record", help=record.__doc__)
command.add_argument("path", type=Path)
command.add_argument("--envs", nargs="+", default=ENVS, metavar="ID")
command.add_argument("--steps", type=int, default=300)
command.set_defaults(run=record)

command = commands.add_parser("compare", help=compare.__doc__)
command.add_argument("first", type=Path)
command.add_argument("second", type=Path)
command.set_defaults(run=compare)

commands.add_parser("requirements", help=requirements.__doc__).set_defaults(run=requirements)

arguments = parser.parse_args()
sys.exit(arguments.run(arguments))
