"""Train SAC on a single governed env, save it, load it and evaluate it. Needs the extra sb3."""

import argparse

import gymnasium as gym
import torch
from stable_baselines3 import SAC

import rg_gym
from rg_gym.sb3 import GovernorCallback
from rg_gym.wrappers import GovernAction, HoldAction


def make_env() -> gym.Env:
    return HoldAction(GovernAction(gym.make("FuelCellAirPath-v0")), 10)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--decisions", type=int, default=12_000)
parser.add_argument("--episodes", type=int, default=20, help="to evaluate on")
arguments = parser.parse_args()
torch.set_num_threads(1)  # a small network gains nothing from more, and idle ones spin on the governor's cores

model = SAC(
    "MlpPolicy",
    make_env(),
    gamma=0.95,
    policy_kwargs={"net_arch": [64, 64]},
    learning_rate=1e-3,
    seed=0,
)
callback = GovernorCallback()
model.learn(arguments.decisions, callback)
print(f"Violations in training: {callback.violations}")
model.save("rg-gym-sac/model")
print(rg_gym.evaluate(make_env, SAC.load("rg-gym-sac/model"), arguments.episodes, seed=1000))
