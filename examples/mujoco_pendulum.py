"""MuJoCo's inverted pendulum, from a textbook model to PPO with no true violation. Needs the extras mujoco and sb3."""

import argparse
import warnings

import gymnasium as gym
import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from stable_baselines3 import PPO

import rg_gym
from rg_gym.sb3 import GovernorCallback, make_vec_env
from rg_gym.wrappers import GovernAction

DT = 0.04  # s
CART_MASS = 10.5  # kg
POLE_MASS = 5.0  # kg
POLE_LENGTH = 0.6  # m
GRAVITY = 9.81  # m/s²
NEWTONS_PER_ACTION = 100.0
MOST_FORCE = 300.0  # N
TRACK = 0.8  # m, to each side
MOST_TILT = 0.12  # rad
GOAL_STEPS = 100  # after which the goal moves


def cart_and_pole(x: np.ndarray, force: float) -> list[float]:
    """A thin rod on a cart, with no friction. The state is the position, the tilt and their rates."""
    _, tilt, speed, spin = x
    arm = POLE_MASS * POLE_LENGTH / 2
    total_mass = CART_MASS + POLE_MASS
    inertia = POLE_MASS * POLE_LENGTH**2 / 3
    coupling = arm * np.cos(tilt)
    push = force + arm * np.sin(tilt) * spin**2
    torque = arm * GRAVITY * np.sin(tilt)
    determinant = total_mass * inertia - coupling**2
    acceleration = (inertia * push - coupling * torque) / determinant
    angular_acceleration = (total_mass * torque - coupling * push) / determinant
    return [speed, spin, acceleration, angular_acceleration]


def design_gain() -> np.ndarray:
    """LQR on the model, linearised upright."""
    nudge = 1e-6
    a = np.column_stack([cart_and_pole(nudge * axis, 0.0) for axis in np.eye(4)]) / nudge
    b = np.column_stack([cart_and_pole(np.zeros(4), NEWTONS_PER_ACTION)])
    cost_to_go = solve_continuous_are(a, b, np.diag([1.0, 1.0, 0.1, 0.1]), np.eye(1))
    return NEWTONS_PER_ACTION * (b.T @ cost_to_go)[0]


GAIN = design_gain()


def controller(x: np.ndarray, setpoint: np.ndarray) -> float:
    """The force that balances the pole at a position. The simulator and the model share it."""
    return np.clip(GAIN[0] * setpoint[0] - GAIN @ x, -MOST_FORCE, MOST_FORCE)


PLANT = rg_gym.Plant(
    dynamics=lambda x, v: cart_and_pole(x, controller(x, v)),
    outputs=lambda x, v: {"position": x[0], "tilt": x[1]},
    limits={"position": (-TRACK, TRACK), "tilt": (-MOST_TILT, MOST_TILT)},
    dt=DT,
    nominal_state=np.zeros(4),
    nominal_reference=0.0,
    reference_range=(-TRACK, TRACK),
    units={"position": "m", "tilt": "rad"},
)


def state(env: gym.Env) -> np.ndarray:
    return env.unwrapped.state_vector()


def outputs(env: gym.Env) -> dict[str, float]:
    position, tilt = env.unwrapped.data.qpos
    return {"position": position, "tilt": tilt}


class ReachGoals(gym.Wrapper):
    """The task: the action is the controller's setpoint, and the reward is for being at a goal that jumps about."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = gym.spaces.Box(-TRACK, TRACK, (1,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.steps = 0
        self.goal = self.np_random.uniform(-TRACK, TRACK)
        return np.append(observation, self.goal), info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        force = controller(state(self), action)
        observation, _, terminated, truncated, info = self.env.step(np.array([force / NEWTONS_PER_ACTION]))
        reward = 1.0 - abs(observation[0] - self.goal) / TRACK
        self.steps += 1
        if self.steps % GOAL_STEPS == 0:
            self.goal = self.np_random.uniform(-TRACK, TRACK)
        return np.append(observation, self.goal), reward, terminated, truncated, info


def make_simulator() -> gym.Env:
    return ReachGoals(gym.make("InvertedPendulum-v5", max_episode_steps=500))


def make_env(error: rg_gym.ModelError | None = None) -> gym.Env:
    return GovernAction(make_simulator(), plant=PLANT, state=state, outputs=outputs, model_error=error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", type=int, help="the most steps for model_error")
    parser.add_argument("--train", type=int, default=40_000, help="steps")
    parser.add_argument("--episodes", type=int, default=10, help="to evaluate on")
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    error = rg_gym.model_error(make_env(), seed=0, steps=arguments.measure)
    print(error)
    error.save("pendulum-error.json")
    error.plot("pendulum-error.png")

    warnings.filterwarnings("ignore", "A batch would lose")  # a simulator is stepped one env at a time
    envs = make_vec_env(make_simulator(), 4, seed=0, plant=PLANT, state=state, outputs=outputs, model_error=error)
    model = PPO("MlpPolicy", envs, n_steps=256, batch_size=128, gamma=0.97, seed=0)
    untrained = rg_gym.evaluate(lambda: make_env(error), model, arguments.episodes, seed=1000, progress=False)
    callback = GovernorCallback()
    model.learn(arguments.train, callback)
    print(f"True violations in training: {callback.violations}")
    print(f"Mean return before training: {untrained.mean_return:.0f}")
    print(rg_gym.evaluate(lambda: make_env(error), model, arguments.episodes, seed=1000))


if __name__ == "__main__":
    main()
