"""One design as a plant in random units, and hostile episodes of it on a simulator that shares no code with rg_gym."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import rg_gym
from rg_gym.definition.plant import with_actions

from .designs import RANGE, Design, log_uniform

LOAD = 0.4
BETWEEN_SAMPLES = 0.005  # of a margin: by how much a peak between the substeps may exceed a limit
LOG_ROWS = 4000


class World(NamedTuple):
    """How the true plant behaves."""

    is_hostile: bool = False  # whether the noise and the state error stay at their bounds
    without: str | None = None  # "noise", "load" or "parameters": a cause that is taken away
    fineness: int = 1  # times the usual number of steps of integration


class Episode(NamedTuple):
    largest: float  # output. Above 1, a limit is broken.
    uncertified: int  # steps
    left_plan: int  # steps at which the last decision's plan was no longer certified


class Truth:
    """The design's own equations, by Ralston's third-order rule in small steps."""

    def __init__(self, design: Design, fineness: int = 1) -> None:
        self.design = design
        self.nominal = dict.fromkeys(design.tolerances, 1.0) | {"load": 0.0}
        self._parts = fineness * int(np.ceil(design.dt * design.fastest / 0.12))

    def size(self, x, v, p):
        """The largest output."""
        return np.abs(self.design.outputs(x, v, p)).max()

    def step(self, x, v, p, held=None):
        """The next state, and the largest output on the way if that counts. `held` is a sampled controller's input."""
        law = self.design.law
        given = v if held is None else held
        if self.design.is_discrete:
            return np.array(law(x, given, p)), 0.0
        h = self.design.dt / self._parts
        peak = 0.0
        for _ in range(self._parts):
            first = np.array(law(x, given, p))
            second = np.array(law(x + h / 2 * first, given, p))
            third = np.array(law(x + 3 * h / 4 * second, given, p))
            x = x + h / 9 * (2 * first + 3 * second + 4 * third)
            if self.design.between_samples:
                peak = max(peak, self.size(x, v, p) - BETWEEN_SAMPLES)
        return x, peak

    def impulse_response(self, direction, steps):
        """Of the first output, to a push along `direction`, while the reference stays at zero."""
        tiny = 1e-6
        x = tiny * direction
        v = np.zeros(self.design.n_references)
        response = []
        for _ in range(steps):
            response.append(self.design.outputs(x, v, self.nominal)[0] / tiny)
            x, _ = self.step(x, v, self.nominal)
        return np.array(response)


class Trial:
    """One plant in random units. Unless its design says otherwise, its noise can take up to a third of its margin.

    `curved` is the same design with other outputs for the same limits.
    """

    def __init__(self, design: Design, seed: int, curved: Design | None = None) -> None:
        rng = np.random.default_rng([seed, 1])
        self.seed = seed
        self.design = curved or design
        self._plain = Truth(design)
        self.settling = int(design.settling / design.dt) + 1
        self.steps = int(np.clip(6 * self.settling, 600, 1500))
        self.scale = log_uniform(rng, 1e-2, 1e3, design.n_states)
        self.offset = self.scale * rng.uniform(-3, 3, design.n_states)
        self.time = log_uniform(rng, 1e-2, 1e2)

        direction = np.isin(np.arange(design.n_states), design.noisy) * 1.0
        self.harmful = np.ones(1)
        if design.backup or design.speeds:  # it may have no response of its own
            noise = direction * rng.uniform(0.01, 0.08) * RANGE * design.dt
        else:
            response = self._plain.impulse_response(direction, self.settling)
            self.harmful = np.where(response[::-1] < 0, -1.0, 1.0)
            noise = direction * rng.uniform(0.05, 0.33) / max(np.abs(response).sum(), 1.0)
            noise = np.minimum(noise, log_uniform(rng, 0.1, 1.5) * design.authority * design.dt)
        self.noise = noise if design.noise is None else design.noise
        self.log = None
        if design.colour:
            log = design.colour(rng, LOG_ROWS)
            self.log = np.outer(log / np.abs(log).max(), self.noise) * (2 if design.noise is None else 1)
        error = (rng.random() < 0.2) * rng.uniform(0.002, 0.01) * (np.arange(design.n_states) < 3)
        self.state_error = error if design.state_error is None else design.state_error

    def plant(self) -> rg_gym.Plant:
        design = self.design

        def inner(x):
            return (x - self.offset) / self.scale

        def law(x, v, p):
            found = self.scale * np.array(design.law(inner(x), v, p))
            return self.offset + found if design.is_discrete else found / self.time

        def outputs(x, v, p):
            return {f"y{index}": value for index, value in enumerate(design.outputs(inner(x), v, p))}

        def backup(x, p):
            return design.backup(inner(x), p)

        def controller(x, v, p):
            return design.controller(inner(x), v, p)

        rest = np.zeros(design.n_references)
        measured = {"load": rg_gym.Measured(-LOAD, LOAD, design.load_rate / self.time)} if design.load_rate else None
        plant = rg_gym.Plant(
            **{"step" if design.is_discrete else "dynamics": law},
            outputs=outputs,
            limits=dict.fromkeys(outputs(self.offset, rest, self._plain.nominal), (-1.0, 1.0)),
            dt=design.dt * self.time,
            nominal_state=self.offset,
            nominal_reference=rest,
            reference_range=(-RANGE, RANGE),
            disturbance=self._distribution(),
            state_error=rg_gym.Uniform(self.scale * self.state_error),
            parameters=self._plain.nominal,
            uncertainty={name: rg_gym.Uniform(size) for name, size in design.tolerances.items()},
            measured=measured,
            between_samples=design.between_samples,
            backup=backup if callable(design.backup) else design.backup,
            controller=controller if design.controller else None,
            delay=design.delay,
        )
        return plant if design.actions is None else with_actions(plant, design.actions)

    def _distribution(self):
        if self.log is not None:
            return rg_gym.Recorded(self.scale * self.log)
        return (
            rg_gym.Gaussian(self.scale * self.noise / 2)
            if self.design.is_gaussian
            else rg_gym.Uniform(self.scale * self.noise)
        )

    @property
    def has_worst_noise(self) -> bool:
        """Whether noise that stays at its bounds is within what was declared."""
        return not self.design.is_gaussian

    def episode(self, governor: rg_gym.ReferenceGovernor | None, world: World) -> Episode:
        """With no governor, the plant is told to stay at zero."""
        design = self.design
        truth = Truth(design, world.fineness)
        rng = np.random.default_rng([self.seed, 2, world.is_hostile])
        p = truth.nominal | ({} if world.without == "parameters" else self._true_parameters(world))
        x = np.zeros(design.n_states)
        v = np.zeros(design.n_references)
        waiting = [np.zeros(design.n_references)] * design.delay
        first_row = rng.integers(LOG_ROWS)
        is_noisy = world.without != "noise"
        drift = 0.0
        largest = 0.0
        uncertified = left_plan = 0
        for step, command in zip(range(self.steps), self._commands(rng), strict=False):
            signs = self._harmful_signs(x, v, p, step) if world.is_hostile else rng.uniform(-1, 1, (2, x.size))
            seen = x - is_noisy * signs[0] * self.state_error
            if governor is None:
                v = self._nearest(np.clip(design.home(seen, p), -RANGE, RANGE)) if design.home else v
            else:
                estimate = np.concatenate([self.offset + self.scale * seen, *waiting])
                measured = {"load": p["load"]} if design.load_rate else None
                decision = governor.decide(estimate, v, self._nearest(command), measured=measured)
                v = np.atleast_1d(decision.reference)
                left_plan += not decision.feasible
                uncertified += not (decision.feasible or decision.recovered)
            held = None
            if design.controller:
                waiting.append(np.array(design.controller(x, v, p)))
                held = waiting.pop(0)
            before = truth.size(x, v, p)
            x, peak = truth.step(x, v, p, held)
            x = x + is_noisy * self._disturbance(rng, signs[1], first_row + step)
            largest = np.max([largest, before, peak, truth.size(x, v, p)])
            if not largest < 100:
                break
            if design.load_rate:
                if step % self.settling == 0 or rng.random() < 0.01:
                    drift = rng.choice([-1, 1]) * design.load_rate * design.dt * (world.without != "load")
                p = p | {"load": np.clip(p["load"] + drift, -LOAD, LOAD)}
        return Episode(largest, uncertified, left_plan)

    def _nearest(self, command):
        actions = self.design.actions
        return command if actions is None else actions[np.square(actions - command).sum(axis=1).argmin()]

    def _disturbance(self, rng, signs, row):
        if self.log is not None:
            return self.log[row % LOG_ROWS]
        if self.design.is_gaussian:
            return self.noise / 2 * rng.normal(size=signs.size).clip(-4, 4)
        return signs * self.noise

    def _harmful_signs(self, x, v, p, step):
        """Those of the state error and of the noise. A mass is pushed outward or along its motion."""
        if not self.design.speeds:
            toward = np.sign(self._plain.design.outputs(x, v, p)[0]) * np.ones(x.size)
            return toward, toward * self.harmful[step % len(self.harmful)]
        signs = np.ones(x.size)
        for place, speed in self.design.speeds.items():
            is_pumped = place >= self.design.n_references or step // (2 * self.settling) % 2
            signs[[place, speed]] = np.copysign(1.0, x[speed if is_pumped else place])
        return signs, signs

    def _commands(self, rng):
        """From end to end, first for long enough to arrive, and then at any pace."""
        size = self.design.n_references
        command = RANGE * rng.choice([-1.0, 1.0], size)
        yield from [command] * min(2 * self.settling, self.steps // 2)
        while True:
            command = np.where(rng.random(size) < 0.8, -np.sign(command) * RANGE, rng.uniform(-1, 1, size))
            yield from [command] * round((1.5 * self.settling) ** np.sqrt(rng.random()))

    def _true_parameters(self, world):
        """A corner: for a gantry any, and else that with the highest step response, found one tolerance at a time."""
        tolerances = self.design.tolerances
        if self.design.speeds:
            signs = np.random.default_rng([self.seed, 3, world.is_hostile]).choice([-1, 1], len(tolerances))
            return {name: 1 + sign * size for (name, size), sign in zip(tolerances.items(), signs, strict=True)}

        def peak(p):
            x = np.zeros(self.design.n_states)
            v = np.ones(1)
            return max(self._plain.size(x := self._plain.step(x, v, p)[0], v, p) for _ in range(self.settling))

        p = self._plain.nominal
        for name, size in tolerances.items():
            p = max((p | {name: 1 + sign * size} for sign in (-1, 1)), key=peak)
        return p
