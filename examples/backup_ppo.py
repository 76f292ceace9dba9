"""Train PPO on Gymnasium's CartPole-v1 without a single fall, beside a run with no governor. Needs the extra sb3."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

import rg_gym
from rg_gym.wrappers import GovernAction

ENV = "CartPole-v1"
UNSEEN_SEED = 1000
N_ENVS = 8
SMOOTHED_EPISODES = 20

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60_000, help="of each training run")
parser.add_argument("--episodes", type=int, default=20, help="to evaluate on")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--plot", default="backup-training.png")
arguments = parser.parse_args()
torch.set_num_threads(1)
cartpole = gym.make(ENV).unwrapped


def step(x, force):
    """The env's own equations, with Euler's rule."""
    sin, cos = np.sin(x[2]), np.cos(x[2])
    push = (force[0] + cartpole.polemass_length * x[3] ** 2 * sin) / cartpole.total_mass
    inertia = cartpole.length * (4 / 3 - cartpole.masspole * cos**2 / cartpole.total_mass)
    turn = (cartpole.gravity * sin - cos * push) / inertia
    along = push - cartpole.polemass_length * turn * cos / cartpole.total_mass
    return x + cartpole.tau * np.array([x[1], along, x[3], turn])


plant = rg_gym.Plant(
    step=step,
    outputs=lambda x, force: {"position": x[0], "angle": x[2]},
    limits={
        "position": (-cartpole.x_threshold, cartpole.x_threshold),
        "angle": (-cartpole.theta_threshold_radians, cartpole.theta_threshold_radians),
    },
    dt=cartpole.tau,
    nominal_state=np.zeros(4),
    nominal_reference=0.0,
    reference_range=(-cartpole.force_mag, cartpole.force_mag),
    backup="lqr",
)


def governed(env, penalty=0.0):
    forces = [-cartpole.force_mag, cartpole.force_mag]
    return GovernAction(env, plant=plant, state=lambda env: env.unwrapped.state, action_table=forces, penalty=penalty)


class Episodes(BaseCallback):
    """Notes when each episode ends, its return before any penalty, and whether the env ended it by a fall."""

    def __init__(self):
        super().__init__()
        self.ends = []
        self.returns = []
        self.falls = []

    def _on_step(self):
        for info in self.locals["infos"]:
            if "episode" in info:
                self.ends.append(self.num_timesteps)
                self.returns.append(info["episode"]["r"])
                self.falls.append(not info["TimeLimit.truncated"])
        return True


def train(wrapper):
    envs = make_vec_env(ENV, N_ENVS, seed=arguments.seed, wrapper_class=wrapper)
    model = PPO("MlpPolicy", envs, n_steps=64, batch_size=256, gamma=0.98, learning_rate=1e-3, seed=arguments.seed)
    episodes = Episodes()
    model.learn(arguments.steps, episodes)
    return model, episodes


def without_governor(model):
    """The mean return of the policy alone, and how many of its episodes end in a fall."""
    envs = make_vec_env(ENV, arguments.episodes, seed=UNSEEN_SEED)
    observations = envs.reset()
    first_episodes = {}
    while len(first_episodes) < arguments.episodes:
        observations, _, ended, infos = envs.step(model.predict(observations, deterministic=True)[0])
        for index in np.flatnonzero(ended):
            first_episodes.setdefault(index, infos[index])
    infos = first_episodes.values()
    return np.mean([info["episode"]["r"] for info in infos]), sum(not info["TimeLimit.truncated"] for info in infos)


RUNS = {  # a wrapper, and the style of its lines
    "ungoverned": (None, {"color": "#E69F00"}),
    "governed": (governed, {"color": "#56B4E9", "linewidth": 4}),
    "governed, with a penalty": (lambda env: governed(env, penalty=1.0), {"color": "#0072B2", "linestyle": "--"}),
}
figure = Figure(figsize=(9, 4.6), dpi=110, layout="constrained")
falls, returns = figure.subplots(2, sharex=True)
for name, (wrapper, style) in RUNS.items():
    model, episodes = train(wrapper)
    mean_return, later_falls = without_governor(model)
    print(
        f"{name}: {sum(episodes.falls)} falls in {len(episodes.falls)} episodes of training. With no governor, it "
        f"then returns {mean_return:.0f} and falls in {later_falls} of {arguments.episodes} episodes."
    )
    smoothed = [np.mean(episodes.returns[: end + 1][-SMOOTHED_EPISODES:]) for end in range(len(episodes.returns))]
    falls.step([0, *episodes.ends], np.cumsum([0, *episodes.falls]), where="post", label=name, **style)
    returns.plot(episodes.ends, smoothed, **style)
falls.set_ylabel("falls so far")
returns.set(xlabel="steps of training", ylabel=f"return\n(mean of {SMOOTHED_EPISODES} episodes)", ylim=(0, 525))
figure.legend(loc="outside upper center", ncols=len(RUNS), frameon=False)
figure.align_ylabels()
figure.savefig(arguments.plot)
