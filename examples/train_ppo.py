"""Train PPO behind the governor, save it, load it, and compare it with following the demand. Needs the extra sb3."""

import argparse
import time

import gymnasium as gym
import torch
from stable_baselines3 import PPO

import rg_gym
from rg_gym.sb3 import GovernorCallback, load_policy, make_vec_env
from rg_gym.wrappers import GovernAction, HoldAction

ENV = "FuelCellAirPath-v0"
HOLD = 10  # the agent decides at 10 Hz, and the governor at 100 Hz
UNSEEN_SEED = 1000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--decisions", type=int, default=80_000)
parser.add_argument("--episodes", type=int, default=20, help="to evaluate on")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)  # a small network gains nothing from more, and idle ones spin on the governor's cores

envs = make_vec_env(ENV, n_envs=16, seed=arguments.seed, hold=HOLD)
callback = GovernorCallback()
model = PPO("MlpPolicy", envs, n_steps=64, gamma=0.95, policy_kwargs={"log_std_init": -1}, seed=arguments.seed)
started = time.perf_counter()
model.learn(arguments.decisions, callback)
print(f"{time.perf_counter() - started:.0f} s. Violations in training: {callback.violations}")
model.save("rg-gym-ppo/model")

agent = rg_gym.evaluate(
    lambda: HoldAction(GovernAction(gym.make(ENV)), HOLD),
    load_policy("rg-gym-ppo/model"),
    episodes=arguments.episodes,
    seed=UNSEEN_SEED,
)
follower = rg_gym.evaluate(lambda: GovernAction(gym.make(ENV)), episodes=arguments.episodes, seed=UNSEEN_SEED)
print(agent)
print(f"Squared tracking error against following the demand: {agent.mean_return / follower.mean_return - 1:+.0%}")
