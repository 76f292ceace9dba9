"""Govern someone else's env: Gymnasium's Pendulum-v1, held upright by a controller whose setpoint is the action."""

import gymnasium as gym
import numpy as np

import rg_gym
from rg_gym.wrappers import GovernAction

LIMIT = 0.2  # rad
DT = 0.05  # s


def torque(x: np.ndarray, setpoint: np.ndarray) -> float:
    """The env and the model share this controller. It cancels gravity, and is poorly damped."""
    return np.clip(-5 * np.sin(x[0]) + 3 * (setpoint[0] - x[0]) - 0.5 * x[1], -2, 2)


def step(x: np.ndarray, v: np.ndarray) -> list[float]:
    """The equations of Pendulum-v1."""
    speed = x[1] + (15 * np.sin(x[0]) + 3 * torque(x, v)) * DT
    return [x[0] + speed * DT, speed]


PLANT = rg_gym.Plant(
    step=step,
    outputs=lambda x, v: {"angle": x[0]},
    limits={"angle": (-LIMIT, LIMIT)},
    dt=DT,
    nominal_state=[0.0, 0.0],
    nominal_reference=0.0,
    reference_range=(-LIMIT, LIMIT),
)


def state_of(env: gym.Env) -> np.ndarray:
    return env.unwrapped.state


class Stabilise(gym.ActionWrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = gym.spaces.Box(-LIMIT, LIMIT, (1,))

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        return self.env.reset(seed=seed, options={"x_init": 0.05, "y_init": 0.05})  # start near upright

    def action(self, action: np.ndarray) -> np.ndarray:
        return np.array([torque(state_of(self.env), action)])


def make_env() -> gym.Env:
    return Stabilise(gym.make("Pendulum-v1"))


def largest_angle(env: gym.Env) -> float:
    """Over 20 episodes in which the setpoint jumps from end to end, at a different pace in each."""
    largest = 0.0
    for episode in range(20):
        env.reset(seed=episode)
        for t in range(200):
            env.step([LIMIT * (-1) ** (t // (3 * episode + 1))])
            largest = max(largest, abs(state_of(env)[0]))
    return largest


if __name__ == "__main__":
    envs = {
        "ungoverned": make_env(),
        "governed": GovernAction(make_env(), plant=PLANT, state=state_of),
    }
    for name, env in envs.items():
        angle = largest_angle(env)
        verdict = "kept" if angle <= LIMIT else "broken"
        print(f"{name}: largest angle {angle:.6f} rad, limit {verdict}")
