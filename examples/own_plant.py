"""Govern a plant of your own: a lightly damped pendulum, whose reference is a torque."""

import numpy as np

import rg_gym
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction

plant = rg_gym.Plant(
    dynamics=lambda x, v: [x[1], 4 * (v[0] - np.sin(x[0])) - 0.8 * x[1]],
    outputs=lambda x, v: {"angle": x[0]},
    limits={"angle": (-0.6, 0.6)},
    dt=0.05,
    nominal_state=[0.0, 0.0],
    nominal_reference=0.0,
    reference_range=(-0.9, 0.9),
    disturbance=rg_gym.Uniform([0.0, 0.002]),
)
settings = rg_gym.calibrate(plant)
print(settings)


def pump(observation: np.ndarray) -> list[float]:
    """Push the way that it swings."""
    return [1.0 if observation[1] >= 0 else -1.0]


envs = {
    "ungoverned": PlantEnv(plant),
    "governed": GovernAction(PlantEnv(plant), **settings),
}
for name, env in envs.items():
    run = rg_gym.rollout(env, pump, seed=0)
    print(f"{name}: {run.violations} violations in {run.steps} steps")
