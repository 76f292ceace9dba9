"""Plants with raw actions, each with a backup controller for the governor and with barrier functions for cbfpy.

Every barrier allows for the limit of the actuator, by the distance that braking takes. One that does not, such as a
plain high-order barrier, asks for more force than there is, or else must be tuned to be very slow.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

import rg_gym

Floats = NDArray[np.float64]

BRAKING = 0.9  # of the actuator's force. The rest is left for the noise and the sampling.


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    plant: rg_gym.Plant
    rates: Callable[[ModuleType, Floats, Floats], list]  # dx/dt, given NumPy or its twin in JAX
    barriers: Callable[[Floats], list]  # each is safe where it is not negative
    noise: list[float]  # half-widths
    box: tuple[list[float], list[float]]  # of the states that are sampled
    goal: Callable[[int], Floats]  # at each step, for the first states
    task: Callable[[Floats, int], Floats]  # follows the goal, and ignores the limits
    hostile: Callable[[Floats, int], Floats]  # aims at a limit

    def step(self, state: Floats, action: Floats) -> Floats:
        """The true plant: two steps of the midpoint rule, so that it shares no solver with either filter."""
        half = self.plant.dt / 2
        for _ in range(2):
            middle = state + half / 2 * np.array(self.rates(np, state, action))
            state = state + half * np.array(self.rates(np, middle, action))
        return state

    def is_within(self, states: Floats) -> NDArray[np.bool_]:
        actions = np.tile(self.plant.nominal_reference, (len(states), 1))
        return np.min(list(self.plant.margins(states, actions).values()), axis=0) >= 0


def alternating(values: Sequence, hold: int) -> Callable[[int], Floats]:
    return lambda step: np.atleast_1d(values[step // hold % len(values)])


def after_braking(gap: float, approach: float) -> float:
    """What is left of a gap when a unit mass has stopped. The term in the speed keeps the slope from vanishing."""
    return gap - jnp.maximum(approach, 0.0) ** 2 / (2 * BRAKING) - 0.05 * approach


def wall() -> Problem:
    """A unit mass between two walls, with a force of at most 1."""

    def rates(xp, x, u):
        return [x[1], u[0]]

    noise = [0.0, 0.0025]
    goal = alternating([0.9, -0.9], 100)
    push = alternating([1.0, -1.0], 125)
    plant = rg_gym.Plant(
        dynamics=lambda x, u: rates(np, x, u),
        outputs=lambda x, u: {"position": x[0]},
        limits={"position": (-1.0, 1.0)},
        dt=0.05,
        nominal_state=[0.0, 0.0],
        nominal_reference=0.0,
        reference_range=(-1.0, 1.0),
        disturbance=rg_gym.Uniform(noise),
        backup=lambda x: [-10 * (x[0] + x[1])],
    )
    return Problem(
        name="wall",
        plant=plant,
        rates=rates,
        barriers=lambda x: [after_braking(1 - side * x[0], side * x[1]) for side in (1, -1)],
        noise=noise,
        box=([-1.0, -2.0], [1.0, 2.0]),
        goal=goal,
        task=lambda x, step: 16 * (goal(step) - x[0]) - 4 * x[1],
        hostile=lambda x, step: push(step),
    )


def pendulum() -> Problem:
    """The constants of Gymnasium's Pendulum-v1, near upright. Its torque holds 0.41 rad, and the limit is 0.5."""

    def rates(xp, x, u):
        return [x[1], 15 * xp.sin(x[0]) + 3 * u[0]]

    def barriers(x):
        """The unstable mode must stay where the torque can turn it back, and the angle within its limit."""
        holdable = np.arcsin(6 / 15)
        mode = (x[0] + x[1] / np.sqrt(15 * np.cos(holdable))) / holdable
        angle = (x[0] + x[1] / 15) / 0.5
        return [1 - mode, 1 + mode, 1 - angle, 1 + angle]

    noise = [0.0, 0.01]
    goal = alternating([0.35, -0.35], 60)
    push = alternating([2.0, -2.0], 125)
    plant = rg_gym.Plant(
        dynamics=lambda x, u: rates(np, x, u),
        outputs=lambda x, u: {"angle": x[0]},
        limits={"angle": (-0.5, 0.5)},
        dt=0.05,
        nominal_state=[0.0, 0.0],
        nominal_reference=0.0,
        reference_range=(-2.0, 2.0),
        disturbance=rg_gym.Uniform(noise),
        backup="lqr",
    )
    return Problem(
        name="pendulum",
        plant=plant,
        rates=rates,
        barriers=barriers,
        noise=noise,
        box=([-0.5, -2.5], [0.5, 2.5]),
        goal=goal,
        task=lambda x, step: 12 * (goal(step) - x[0]) - 2 * x[1] - 5 * np.sin(x[0]),
        hostile=lambda x, step: push(step),
    )


def obstacle() -> Problem:
    """A unit mass in a square, with a disc in the middle that lies on the straight way to each goal."""

    def rates(xp, x, u):
        return [x[2], x[3], u[0], u[1]]

    def barriers(x):
        distance = jnp.hypot(x[0], x[1])
        walls = [after_braking(4 - side * x[axis], side * x[2 + axis]) for axis in (0, 1) for side in (1, -1)]
        return [after_braking(distance - 1, -(x[:2] @ x[2:]) / distance), *walls]

    noise = [0.0, 0.0, 0.005, 0.005]
    goal = alternating([[2.5, 1.5], [-2.5, -0.5], [2.0, -1.0], [-2.0, 2.0]], 125)
    plant = rg_gym.Plant(
        dynamics=lambda x, u: rates(np, x, u),
        outputs=lambda x, u: {"distance": np.hypot(x[0], x[1]), "east": x[0], "north": x[1]},
        limits={"distance": (1.0, None), "east": (-4.0, 4.0), "north": (-4.0, 4.0)},
        dt=0.1,
        nominal_state=[-2.5, 0.0, 0.0, 0.0],
        nominal_reference=[0.0, 0.0],
        reference_range=([-1.0, -1.0], [1.0, 1.0]),
        disturbance=rg_gym.Uniform(noise),
        backup=lambda x: -5 * x[2:],
    )
    return Problem(
        name="obstacle",
        plant=plant,
        rates=rates,
        barriers=barriers,
        noise=noise,
        box=([-4.0, -4.0, -2.0, -2.0], [4.0, 4.0, 2.0, 2.0]),
        goal=goal,
        task=lambda x, step: goal(step) - x[:2] - 1.6 * x[2:],
        hostile=lambda x, step: -3 * x[:2] / np.hypot(x[0], x[1]),
    )


PROBLEMS = {make.__name__: make for make in (wall, pendulum, obstacle)}
