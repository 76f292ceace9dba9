"""Small simulators, each with something that their common model lacks."""

import functools

import gymnasium as gym
import numpy as np

import rg_gym
from rg_gym.wrappers import GovernAction

DT = 0.2
FLAWS = {
    "lag": {"lag": 0.4},
    "delay": {"delay": 1},
    "friction": {"friction": 0.3},
    "formula": {"sensor": 1.15},
}


def spring(**changes):
    """A damped mass, which a proportional controller pulls toward the reference."""
    arguments = {
        "step": lambda x, v: [x[0] + DT * x[1], x[1] + DT * (4 * (v[0] - x[0]) - 2 * x[1])],
        "outputs": lambda x, v: {"position": x[0], "speed": x[1]},
        "limits": {"position": (-1.0, 1.0)},
        "dt": DT,
        "nominal_state": [0.0, 0.0],
        "nominal_reference": 0.0,
        "reference_range": (-1.5, 1.5),
    }
    return rg_gym.Plant(**arguments | changes)


shared_spring = functools.cache(spring)


class Spring(gym.Env):
    """The model's equations, unless it is given a flaw. It keeps its own record of what broke."""

    def __init__(self, lag=0.0, delay=0, friction=0.0, sensor=1.0, noise=0.0, breaks_at=np.inf):
        self.action_space = gym.spaces.Box(-1.5, 1.5, (1,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.lag = lag
        self.delay = delay
        self.friction = friction
        self.sensor = sensor
        self.noise = noise
        self.breaks_at = breaks_at
        self.steps = 0
        self.seeds = []
        self.broken = []

    @property
    def position(self):
        return self.sensor * self.x[0]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seeds.append(seed)
        self.x = np.array([self.np_random.uniform(-0.1, 0.1), 0.0])
        self.actuator = 0.0
        self.waiting = [0.0] * self.delay
        return self.x.copy(), {}

    def step(self, action):
        before = self.position
        position, speed = self.x
        self.waiting.append(4 * (action[0] - position))
        self.actuator = self.lag * self.actuator + (1 - self.lag) * self.waiting.pop(0)
        force = self.actuator - 2 * speed - self.friction * np.tanh(5 * speed)
        self.x = np.array([position + DT * speed, speed + DT * force + self.noise * self.np_random.uniform(-1, 1)])
        self.steps += 1
        self.broken.append(max(abs(before), abs(self.position)) > 1)
        return self.x.copy(), 0.0, bool(abs(self.position) > self.breaks_at), False, {}


def state(env):
    return env.unwrapped.x


def outputs(env):
    return {"position": env.unwrapped.position}


def simulator(**flaws):
    return gym.wrappers.TimeLimit(Spring(**flaws), 60)


def governed(flaws, **options):
    options = {"plant": shared_spring(), "state": state, "outputs": outputs, "threads": 1} | options
    return GovernAction(simulator(**flaws), **options)


@functools.cache
def measured_error(flaw):
    return rg_gym.model_error(governed(FLAWS[flaw]), seed=0, steps=5120, progress=False)


def drive(env, episodes=8):
    """Jump from end to end, at another pace in each episode. It gives each step's `info`."""
    infos = []
    for episode in range(episodes):
        env.reset(seed=1000 + episode)
        for step in range(60):
            infos.append(env.step(np.array([1.5 * (-1) ** (episode + step // (3 + 2 * episode))]))[4])
    return infos
