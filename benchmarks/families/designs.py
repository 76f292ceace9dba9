"""Seeded generators of plants, by family. In the units of each, a margin and a time constant are about 1."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

RANGE = 1.6  # of each reference: well beyond what the limits allow


@dataclasses.dataclass
class Design:
    """A plant that rests at zero. Its functions take `x`, `v` and `p`, and each output must stay within ±1."""

    law: Callable  # dx/dt, or the next state if `is_discrete`
    outputs: Callable  # gives a list
    n_states: int
    dt: float
    settling: float  # about how long a transient lasts
    noisy: list[int]  # the states that the noise enters
    n_references: int = 1
    is_discrete: bool = False
    fastest: float = 1.0  # rate, from which the true simulator takes its own step
    tolerances: dict[str, float] = dataclasses.field(default_factory=dict)  # of parameters whose nominal value is 1
    load_rate: float | None = None  # of the measured parameter "load", which lies within ±0.4
    colour: Callable | None = None  # from a generator and a length to a log of the noise
    backup: Callable | str | None = None
    between_samples: bool = False
    reach: float = 1.0  # of the limit: beyond it, the plant cannot be held at all
    authority: float = np.inf  # the most that the controller can change the rate of a noisy state by
    home: Callable | None = None  # from the state and `p` to the command that stays at zero, if that is not 0 itself
    controller: Callable | None = None  # if it is sampled: from `x`, `v` and `p` to what `law` takes in place of `v`
    delay: int = 0  # steps, of that controller
    actions: np.ndarray | None = None  # a row for each, if they are discrete
    noise: np.ndarray | None = None  # the bound for each state. By default it is drawn to suit the plant's response.
    is_gaussian: bool = False
    state_error: np.ndarray | None = None  # likewise
    speeds: dict[int, int] = dataclasses.field(default_factory=dict)  # the state that is the speed of each position


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def lags(x, source, times):
    """The rates of a chain of lags."""
    return [(before - state) / time for before, state, time in zip([source, *x], x, times, strict=False)]


def chain(rng):
    size = int(rng.integers(3, 25))
    times = log_uniform(rng, 0.7, 1.4, size)
    return Design(
        law=lambda x, v, p: lags(x, v[0], times),
        outputs=lambda x, v, p: [x[-1]],
        n_states=size,
        dt=rng.uniform(0.1, 0.4),
        settling=times.sum() + 4 * np.sqrt(size),
        noisy=[int(rng.integers(size // 2 + 1))],
        fastest=1.5,
    )


def resonance(rng):
    """A lightly damped mass, on a spring that may harden. Some are sampled so seldom that the peaks fall between."""
    damping = log_uniform(rng, 0.02, 0.3)
    hardening = rng.choice([0.0, rng.uniform(0.1, 0.6)])
    is_coarse = rng.random() < 0.25
    return Design(
        law=lambda x, v, p: [x[1], v[0] - x[0] - (hardening * x[0] ** 3 if hardening else 0) - 2 * damping * x[1]],
        outputs=lambda x, v, p: [x[0]],
        n_states=2,
        dt=rng.uniform(0.8, 2.0) if is_coarse else rng.uniform(0.08, 0.15),
        settling=3 / damping,
        noisy=[] if is_coarse else [1],
        fastest=2.0,
        between_samples=is_coarse,
    )


def saturated(rng):
    """A position loop whose force runs out, sharply or smoothly, perhaps behind an actuator's lag."""
    speed = rng.uniform(2, 6)
    damping = rng.uniform(0.7, 1.2)
    force = log_uniform(rng, 0.5, 3)
    limit = (lambda u: np.clip(u, -1, 1)) if rng.random() < 0.6 else np.tanh
    lag = rng.choice([0.0, 0.15 / speed])

    def law(x, v, p):
        demand = force * limit((speed**2 * (v[0] - x[0]) - 2 * damping * speed * x[1]) / force)
        return [x[1], x[2], (demand - x[2]) / lag] if lag else [x[1], demand]

    return Design(
        law=law,
        outputs=lambda x, v, p: [x[0]],
        n_states=3 if lag else 2,
        dt=rng.uniform(0.15, 0.3) / speed,
        settling=3 / np.sqrt(force) + 4 / speed,
        noisy=[1],
        fastest=1 / lag if lag else 2 * speed,
        authority=force,
    )


def delay(rng):
    """A lag behind a dead time, under proportional feedback or none, and perhaps with an inverse response."""
    steps = int(rng.integers(2, 25))
    pole = rng.uniform(0.6, 0.95)
    feedback = rng.choice([0.0, rng.uniform(0.2, 0.7)])
    inverse = rng.choice([0.0, rng.uniform(0.1, 0.5)])
    return Design(
        law=lambda x, v, p: [(1 + feedback) * v[0] - feedback * x[-1], *x[:-2], pole * x[-1] + (1 - pole) * x[-2]],
        outputs=lambda x, v, p: [(1 + inverse) * x[-1] - inverse * x[-2]],
        n_states=steps + 1,
        dt=1.0,
        settling=(steps + 3 / (1 - pole)) * (1 + 6 * feedback),
        noisy=[int(rng.choice([0, steps]))],
        is_discrete=True,
    )


def integrator(rng):
    """A level behind some lags. Half have a setpoint beside it, whose rate is limited."""
    size = int(rng.integers(1, 9))
    times = log_uniform(rng, 0.5, 1.5, size)
    gain = log_uniform(rng, 0.02, 0.3)
    flow = np.tanh if rng.random() < 0.5 else (lambda u: u)
    has_setpoint = rng.random() < 0.5

    def law(x, v, p):
        rates = [*lags(x[:size], v[0], times), gain * flow(x[size - 1])]
        return [*rates, v[1] - x[-1]] if has_setpoint else rates

    return Design(
        law=law,
        outputs=lambda x, v, p: [x[size], x[-1], 4 * (v[1] - x[-1])] if has_setpoint else [x[size]],
        n_states=size + 1 + has_setpoint,
        dt=rng.uniform(0.15, 0.4),
        settling=times.sum() + 4 * np.sqrt(size) + 0.5 / gain,
        noisy=[0],
        n_references=1 + has_setpoint,
        fastest=2.0,
    )


def shared_limits(rng):
    """Several second-order loops, each with its own limit, and with one on a sum of their levels or of their rates."""
    size = int(rng.integers(2, 6))
    speeds = log_uniform(rng, 0.7, 1.5, size)
    dampings = rng.uniform(0.3, 1.0, size)
    weights = rng.uniform(0.3, 1.0, size) * rng.choice([-1, 1], size)
    first = size * int(rng.integers(2))

    def law(x, v, p):
        return [*x[size:], *(speeds**2 * (v - x[:size]) - 2 * dampings * speeds * x[size:])]

    return Design(
        law=law,
        outputs=lambda x, v, p: [*x[:size], weights @ x[first : first + size]],
        n_states=2 * size,
        dt=rng.uniform(0.08, 0.16),
        settling=3 / (dampings * speeds).min(),
        noisy=list(range(size, 2 * size)),
        n_references=size,
        fastest=3.0,
    )


def many_parameters(rng):
    """Each parameter multiplies or divides the gain, the stiffness or the damping of a second-order loop."""
    names = [f"p{index}" for index in range(rng.integers(5, 11))]
    roles = dict(zip(names, rng.integers(3, size=len(names)), strict=True))
    powers = dict(zip(names, rng.choice([-1, 1], len(names)), strict=True))
    damping = rng.uniform(0.3, 0.9)

    def law(x, v, p):
        factors = [1.0, 1.0, 2 * damping]
        for name, role in roles.items():
            factors[role] = factors[role] * p[name] if powers[name] > 0 else factors[role] / p[name]
        gain, stiffness, friction = factors
        return [x[1], stiffness * (gain * v[0] - x[0]) - friction * x[1]]

    return Design(
        law=law,
        outputs=lambda x, v, p: [x[0]],
        n_states=2,
        dt=rng.uniform(0.1, 0.2),
        settling=4 / damping,
        noisy=[1] if rng.random() < 0.5 else [],
        fastest=2.0,
        tolerances={name: rng.uniform(0.02, 0.07) for name in names},
    )


def coloured(rng):
    """A second-order loop under a log of gusts, of a swell near its own frequency, or of rare bursts."""
    damping = rng.uniform(0.15, 0.9)
    dt = rng.uniform(0.08, 0.16)
    kind = rng.integers(3)
    pole = rng.uniform(0.7, 0.98) if kind == 0 else 0.995 * np.exp(1j * dt * rng.uniform(0.6, 1.5))

    def colour(rng, length):
        if kind == 2:
            return np.repeat(rng.normal(size=length) * (rng.random(length) < 0.1), 12)[:length]
        log = np.zeros(length, complex)
        for step, kick in enumerate(rng.normal(size=length)):
            log[step] = pole * log[step - 1] + kick
        return log.real

    return Design(
        law=lambda x, v, p: [x[1], v[0] - x[0] - 2 * damping * x[1]],
        outputs=lambda x, v, p: [x[0]],
        n_states=2,
        dt=dt,
        settling=4 / damping,
        noisy=[1],
        fastest=2.0,
        colour=colour,
    )


def measured_load(rng):
    """A load that is measured and drifts, on a loop with a slow second state. The reference acts through a lag."""
    lag = log_uniform(rng, 0.3, 3)
    slow = log_uniform(rng, 3, 20)
    return Design(
        law=lambda x, v, p: [(v[0] - x[0]) / lag, x[0] + p["load"] - x[1] + 0.2 * (x[2] - x[1]), (x[1] - x[2]) / slow],
        outputs=lambda x, v, p: [x[1]],
        n_states=3,
        dt=rng.uniform(0.2, 0.4),
        settling=4 * (lag + 1) + slow,
        noisy=[1] if rng.random() < 0.5 else [],
        fastest=4.0,
        load_rate=log_uniform(rng, 0.002, 0.04),
    )


def slow_on_the_way(rng):
    """A first stage that all but stalls somewhere on its way, ahead of a second one that overshoots."""
    where = rng.uniform(-0.6, 0.6)
    width = rng.uniform(0.05, 0.3)
    slowest = log_uniform(rng, 0.03, 0.4)
    damping = rng.uniform(0.1, 0.5)

    def law(x, v, p):
        speed = 1 - (1 - slowest) * np.exp(-(((x[0] - where) / width) ** 2))
        return [2 * speed * (v[0] - x[0]), x[2], x[0] - x[1] - 2 * damping * x[2]]

    return Design(
        law=law,
        outputs=lambda x, v, p: [x[1]],
        n_states=3,
        dt=rng.uniform(0.1, 0.2),
        settling=4 / damping + 1 / slowest,
        noisy=[2],
        fastest=4.0,
    )


def raw_force(rng):
    """A mass that may be unstable, as a pendulum is, under LQR or a backup that only brakes."""
    tipping = rng.choice([0.0, rng.uniform(0.5, 3.0)])
    brakes = not tipping and rng.random() < 0.5
    return Design(
        law=lambda x, v, p: [x[1], v[0] + tipping * np.sin(x[0])],
        outputs=lambda x, v, p: [x[0]],
        n_states=2,
        dt=rng.uniform(0.03, 0.08),
        settling=4.0,
        noisy=[1],
        fastest=2.0,
        reach=min(np.arcsin(RANGE / tipping), 1.0) if tipping > RANGE else 1.0,
        backup=(lambda x, p: [-5 * x[1]]) if brakes else "lqr",
        home=lambda x, p: [-8 * x[0] - 5 * x[1]],
    )


def with_curved_outputs(design, rng):
    """The same limits on outputs that are not affine: flat at rest, steepest there, or one for both sides."""
    plain = design.outputs
    curves = [lambda y: y * abs(y), lambda y: np.tanh(y) / np.tanh(1.0), lambda y: y * y]
    curve = curves[rng.integers(len(curves))]
    return dataclasses.replace(
        design, outputs=lambda x, v, p: list(map(curve, plain(x, v, p))), reach=0.5 * design.reach
    )


FAMILIES = [
    chain,
    resonance,
    saturated,
    delay,
    integrator,
    shared_limits,
    many_parameters,
    coloured,
    measured_load,
    slow_on_the_way,
    raw_force,
]
