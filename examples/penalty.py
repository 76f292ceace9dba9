"""What `penalty` does to how much a trained agent relies on the governor. Needs the extra sb3."""

import argparse
from collections.abc import Callable

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import rg_gym
from rg_gym.sb3 import make_vec_env
from rg_gym.wrappers import GovernAction, HoldAction

ENV = "FuelCellAirPath-v0"
HOLD = 10  # plant steps for each action

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--decisions", type=int, default=80_000)
parser.add_argument("--episodes", type=int, default=20, help="to evaluate on")
arguments = parser.parse_args()
torch.set_num_threads(1)  # a small network gains nothing from more, and idle ones spin on the governor's cores


def on_unseen_seeds(make_env: Callable[[], gym.Env], model: PPO) -> rg_gym.Report:
    return rg_gym.evaluate(make_env, model, episodes=arguments.episodes, seed=1000, progress=False)


print("penalty  intervention rate  mean correction  tracking error  violations with no governor")
for penalty in (0.0, 1.0, 10.0):
    envs = make_vec_env(ENV, n_envs=16, seed=0, hold=HOLD, penalty=penalty)
    model = PPO("MlpPolicy", envs, n_steps=64, gamma=0.95, policy_kwargs={"log_std_init": -1}, seed=0)
    model.learn(arguments.decisions)

    governed = on_unseen_seeds(lambda: HoldAction(GovernAction(gym.make(ENV)), HOLD), model)
    alone = on_unseen_seeds(lambda: HoldAction(gym.make(ENV), HOLD), model)
    correction = sum(abs(run.reference - run.desired).sum() for run in governed.rollouts) / governed.steps
    print(
        f"{penalty:7g}  {governed.intervention_rate:17.1%}  {correction:13.1f} A  {governed.tracking_error:12.1f} A  "
        f"{alone.violations / alone.steps:18.1%} of steps"
    )
