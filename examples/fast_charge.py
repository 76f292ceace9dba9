"""Ask a lithium cell for the charger's full current, and let the governor find a charging curve within the limits."""

import gymnasium as gym
import numpy as np

import rg_gym
from rg_gym.wrappers import GovernAction

FULL_CURRENT = rg_gym.profiles.steps([20.0], 2400)  # 20 A for 40 minutes
TARGET = 0.8  # of the capacity

for name in ("ungoverned", "governed"):
    env = gym.make("FastCharge-v0", profile=FULL_CURRENT)
    if name == "governed":
        env = GovernAction(env)
    run = rg_gym.rollout(env, seed=0)  # with no policy, it asks for the demand
    step = np.argmax(run.outputs["charge"] >= TARGET)
    hottest = run.outputs["temperature"][: step + 1].max()
    print(
        f"{name}: {run.violations} violations, {TARGET:.0%} full after {(step + 1) * run.dt / 60:.1f} min, "
        f"at most {hottest:.1f} °C until then"
    )

run.plot("rg-gym-fast-charge.png")
