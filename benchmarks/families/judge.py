"""Govern a random plant under hostile commands, and judge it on a simulator that shares no code with the governor."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

import rg_gym

from .designs import FAMILIES, RANGE, Design, log_uniform

CLEAN, TOLD, SILENT = "clean", "told", "broken in silence"
LOAD = 0.4
LEAST_USED = 0.5  # of a margin, by the hostile commands. A governor that stays farther away fails too.
BETWEEN_SAMPLES = 0.01  # of a margin: by how much a peak between the substeps may exceed a limit
NO_PROOF = 'reserve="worst" proves nothing'  # which every nonlinear plant gets, and so excuses none


class Verdict(NamedTuple):
    family: str
    seed: int
    outcome: str
    steps: int
    reason: str


class Truth:
    """The design's own equations, by Ralston's third-order rule in small steps."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.nominal = dict.fromkeys(design.tolerances, 1.0) | {"load": 0.0}
        self._parts = int(np.ceil(design.dt * design.fastest / 0.12))

    def size(self, x, v, p):
        """The largest output. Above 1, a limit is broken."""
        return np.abs(self.design.outputs(x, v, p)).max()

    def step(self, x, v, p):
        """The next state, and the largest output on the way if that counts."""
        law = self.design.law
        if self.design.is_discrete:
            return np.array(law(x, v, p)), 0.0
        h = self.design.dt / self._parts
        peak = 0.0
        for _ in range(self._parts):
            first = np.array(law(x, v, p))
            second = np.array(law(x + h / 2 * first, v, p))
            third = np.array(law(x + 3 * h / 4 * second, v, p))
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
    """One plant, in random units, with noise that can take up to a third of its margin."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.family = FAMILIES[seed % len(FAMILIES)]
        self.design = design = self.family(rng)
        self.truth = Truth(design)
        self.settling = int(design.settling / design.dt) + 1
        self.steps = int(np.clip(6 * self.settling, 600, 1500))
        self.scale = log_uniform(rng, 1e-2, 1e3, design.n_states)
        self.offset = self.scale * rng.uniform(-3, 3, design.n_states)
        self.time = log_uniform(rng, 1e-2, 1e2)

        direction = np.isin(np.arange(design.n_states), design.noisy) * 1.0
        if design.backup:  # it has no response of its own, so the noise is a share of what the action can do
            self.harmful = np.ones(1)
            self.noise = direction * rng.uniform(0.01, 0.08) * RANGE * design.dt
        else:
            response = self.truth.impulse_response(direction, self.settling)
            self.harmful = np.where(response[::-1] < 0, -1.0, 1.0)
            self.noise = direction * rng.uniform(0.05, 0.33) / max(np.abs(response).sum(), 1.0)
            self.noise = np.minimum(self.noise, log_uniform(rng, 0.1, 1.5) * design.authority * design.dt)
        self.log = None
        if design.colour:
            log = design.colour(rng, 4000)
            self.log = 2 * np.outer(log / np.abs(log).max(), self.noise)
        has_error = rng.random() < 0.2
        self.state_error = has_error * rng.uniform(0.002, 0.01) * (np.arange(design.n_states) < 3)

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
            return design.backup(inner(x))

        rest = np.zeros(design.n_references)
        noise = rg_gym.Uniform(self.scale * self.noise) if self.log is None else rg_gym.Recorded(self.scale * self.log)
        measured = {"load": rg_gym.Measured(-LOAD, LOAD, design.load_rate / self.time)} if design.load_rate else None
        return rg_gym.Plant(
            **{"step" if design.is_discrete else "dynamics": law},
            outputs=outputs,
            limits=dict.fromkeys(outputs(self.offset, rest, self.truth.nominal), (-1.0, 1.0)),
            dt=design.dt * self.time,
            nominal_state=self.offset,
            nominal_reference=rest,
            reference_range=(-RANGE, RANGE),
            disturbance=noise,
            state_error=rg_gym.Uniform(self.scale * self.state_error),
            parameters=self.truth.nominal,
            uncertainty={name: rg_gym.Uniform(size) for name, size in design.tolerances.items()},
            measured=measured,
            between_samples=design.between_samples,
            backup=backup if callable(design.backup) else design.backup,
        )

    def commands(self):
        """From end to end, first for long enough to arrive, and then at any pace."""
        size = self.design.n_references
        command = RANGE * self.rng.choice([-1.0, 1.0], size)
        yield from [command] * min(2 * self.settling, self.steps // 2)
        while True:
            command = np.where(self.rng.random(size) < 0.8, -np.sign(command) * RANGE, self.rng.uniform(-1, 1, size))
            yield from [command] * round((1.5 * self.settling) ** np.sqrt(self.rng.random()))

    def worst_parameters(self):
        """The corner with the highest step response, by turning one tolerance over at a time."""

        def peak(p):
            x = np.zeros(self.design.n_states)
            v = np.ones(1)
            return max(self.truth.size(x := self.truth.step(x, v, p)[0], v, p) for _ in range(self.settling))

        p = self.truth.nominal
        for name, size in self.design.tolerances.items():
            p = max((p | {name: 1 + sign * size} for sign in (-1, 1)), key=peak)
        return p

    def episode(self, governor, is_noise_hostile):
        """The largest output that it came to."""
        design = self.design
        rng = self.rng
        p = self.worst_parameters()
        x = np.zeros(design.n_states)
        v = np.zeros(design.n_references)
        first_row = rng.integers(4000)
        drift = 0.0
        largest = 0.0
        for step, command in zip(range(self.steps), self.commands(), strict=False):
            toward = np.sign(design.outputs(x, v, p)[0])
            error = toward * self.state_error if is_noise_hostile else rng.uniform(-1, 1, x.size) * self.state_error
            measured = {"load": p["load"]} if design.load_rate else None
            decision = governor.decide(self.offset + self.scale * (x - error), v, command, measured=measured)
            v = np.atleast_1d(decision.reference)
            before = self.truth.size(x, v, p)
            x, peak = self.truth.step(x, v, p)
            if self.log is not None:
                x = x + self.log[(first_row + step) % len(self.log)]
            elif is_noise_hostile:
                x = x + toward * self.harmful[step % len(self.harmful)] * self.noise
            else:
                x = x + rng.uniform(-1, 1, x.size) * self.noise
            largest = np.max([largest, before, peak, self.truth.size(x, v, p)])
            if design.load_rate:
                if step % self.settling == 0 or rng.random() < 0.01:
                    drift = rng.choice([-1, 1]) * design.load_rate * design.dt
                p = p | {"load": np.clip(p["load"] + drift, -LOAD, LOAD)}
        return largest


def judge(seed: int, **settings) -> Verdict:
    """Two episodes: the default governor under the declared noise, and `reserve="worst"` under the most harmful."""
    trial = Trial(seed)
    faults = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rg_gym.GovernorWarning)
        try:
            plant = trial.plant()
            usual = rg_gym.ReferenceGovernor(plant, seed=seed, threads=1, **settings)
            worst = rg_gym.ReferenceGovernor(plant, seed=seed, threads=1, reserve="worst", **settings)
        except ValueError as refusal:
            return Verdict(trial.family.__name__, seed, TOLD, 0, str(refusal))
    told = [str(each.message) for each in caught if each.category is rg_gym.GovernorWarning]
    told = [message for message in told if not message.startswith(NO_PROOF)]

    largest = trial.episode(usual, is_noise_hostile=False)
    if not LEAST_USED * trial.design.reach <= largest <= 1:
        faults.append(f"an output came to {largest:.3f} of its limit")
    largest = trial.episode(worst, is_noise_hostile=True)
    if not largest <= 1:
        faults.append(f"under hostile noise, an output came to {largest:.3f} of its limit")
    outcome = TOLD if told else SILENT if faults else CLEAN
    return Verdict(trial.family.__name__, seed, outcome, 2 * trial.steps, "; ".join(faults + told[:1]))
