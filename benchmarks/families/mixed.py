"""A gantry whose seed chooses how it is commanded, and then each of the governor's other features by chance."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from .designs import RANGE, Design

COMMANDS = ("setpoint", "sampled", "speed", "backup", "lqr")


@dataclasses.dataclass
class Gantry:
    """Its states are the positions, the speeds, and then the angle and the rate of a load that hangs from it."""

    command: str
    axes: int
    dt: float
    drag: float
    slope: float  # of the rail, which sags or arches
    pace: float  # of its controller
    delay: int
    sway: float  # the load's frequency, or 0 with no load
    sway_damping: float
    coupling: float  # of the load to the drive. At 0, only the noise swings it.
    top_speed: float  # or 0 for none
    post: tuple[float, float, float] | None  # its place and its radius
    top_power: float  # or 0 for none
    load_acts_on: str  # "force", "rail" or ""

    @property
    def is_raw(self):
        return self.command in ("backup", "lqr")

    def steering(self, x, target):
        places, speeds = x[: self.axes], x[self.axes : 2 * self.axes]
        stiffness = self.pace**2 + max(self.slope, 0.0)
        return [
            stiffness * (to - at) - 1.6 * self.pace * speed
            for to, at, speed in zip(target, places, speeds, strict=True)
        ]

    def forces(self, x, v, p):
        if self.is_raw:
            return [each / RANGE for each in v]
        if self.command == "speed":
            asked = [2 * self.pace * (wanted / 2 - speed) for wanted, speed in zip(v, x[self.axes :], strict=False)]
        else:
            asked = self.steering(x, v)
        return [np.clip(each, -1.0, 1.0) for each in asked]

    def home(self, x, p):
        if self.command == "speed":
            return [-each for each in x[: self.axes]]
        known = p["load"] * (self.load_acts_on == "force") / 2
        return [RANGE * (2 * each - known) for each in self.steering(x, [0.0] * self.axes)]

    def rates(self, x, forces, p):
        places, speeds = x[: self.axes], x[self.axes : 2 * self.axes]
        load = p["load"] / 2 if self.load_acts_on == "force" else 0.0
        accelerations = []
        for place, speed, force in zip(places, speeds, forces, strict=True):
            tilt = self.slope * np.sin(place) if self.slope else 0.0
            accelerations.append((force + load + tilt - self.drag * speed) / p.get("mass", 1.0))
        if not self.sway:
            return [*speeds, *accelerations]
        angle, rate = x[-2:]
        friction = 2 * self.sway_damping * p.get("friction", 1.0) * self.sway * rate
        return [*speeds, *accelerations, rate, -(self.sway**2) * angle - friction - self.coupling * accelerations[0]]

    def outputs(self, x, v, p):
        places, speeds = list(x[: self.axes]), x[self.axes : 2 * self.axes]
        if self.sway:
            places[0] = places[0] + x[-2]
        found = [place - p["load"] / 2 if self.load_acts_on == "rail" else place for place in places]
        if self.top_speed:
            found.append(sum(speed**2 for speed in speeds) / self.top_speed**2)
        if self.post:
            across, along, radius = self.post
            found.append(1 - (np.hypot(places[0] - across, places[1] - along) - radius) / 2)
        if self.top_power:
            power = sum(force * speed for force, speed in zip(v, speeds, strict=True)) / RANGE
            found.append(np.maximum(power, 0.0) / self.top_power)
        return found


def mixed(rng):
    def by_chance(chance, low, high):
        return rng.uniform(low, high) * (rng.random() < chance)

    command = COMMANDS[rng.integers(len(COMMANDS))]
    is_raw = command in ("backup", "lqr")
    axes = int(rng.choice([1, 1, 2] if is_raw else [1, 1, 1, 2, 2, 3]))
    dt = rng.uniform(0.08, 0.18)
    delay = int(rng.integers(3)) if command == "sampled" else int(is_raw and rng.random() < 0.25)
    has_post = axes == 2 and rng.random() < 0.5
    gantry = Gantry(
        command=command,
        axes=axes,
        dt=dt,
        drag=rng.uniform(0.05, 0.5),
        slope=0.0 if command == "speed" else rng.choice([-0.35, 0.0, 0.35]),
        pace=min(rng.uniform(0.9, 1.8), 0.2 / (dt * (delay + 0.5))),
        delay=delay,
        sway=by_chance(0.5 * (axes == 1), 0.5, 2.0) / dt,
        sway_damping=rng.uniform(0.02, 0.15),
        coupling=by_chance(0.6, 0.3, 1.0),
        top_speed=by_chance(0.3, 0.5, 1.0),
        post=(rng.uniform(0.4, 0.6), rng.uniform(-0.3, 0.3), rng.uniform(0.05, 0.2)) if has_post else None,
        top_power=by_chance(0.3 * is_raw, 0.3, 0.6),
        load_acts_on=str(rng.choice(["", "", "rail", "" if command == "speed" else "force"])),
    )

    speeds = {place: axes + place for place in range(axes)}
    if gantry.sway:
        speeds[2] = 3
    size = 2 * len(speeds)
    noise = np.zeros(size)
    noise[list(speeds.values())] = rng.uniform(0.02, 0.14) * dt
    noise[-1] *= 4 if gantry.sway else 1
    tolerances = {"mass": by_chance(0.35, 0.05, 0.25), "friction": by_chance(0.4 * bool(gantry.sway), 0.3, 0.7)}
    actions = None
    if axes < 3 and rng.random() < 0.15:
        levels = np.linspace(-RANGE, RANGE, 5) if is_raw else np.linspace(-0.7, 0.7, 5)
        actions = np.array(list(itertools.product(levels, repeat=axes)))
    is_sampled = command == "sampled" or delay > 0
    kind_of_noise = rng.choice(["uniform", "uniform", "uniform", "gaussian", "gusts"])
    return Design(
        law=gantry.rates if is_sampled else lambda x, v, p: gantry.rates(x, gantry.forces(x, v, p), p),
        outputs=gantry.outputs,
        n_states=size,
        dt=dt,
        settling=10.0,
        noisy=list(speeds.values()),
        n_references=axes,
        fastest=max(gantry.sway, 3.0),
        tolerances={name: size for name, size in tolerances.items() if size},
        load_rate=rng.uniform(0.03, 0.2) if gantry.load_acts_on else None,
        colour=_gusts if kind_of_noise == "gusts" else None,
        backup={"backup": gantry.home, "lqr": "lqr"}.get(command),
        between_samples=axes < 3 and rng.random() < 0.3,
        reach=0.6,
        home=gantry.home if is_raw or command == "speed" else None,
        controller=gantry.forces if is_sampled else None,
        delay=delay,
        actions=actions,
        noise=noise,
        is_gaussian=kind_of_noise == "gaussian",
        state_error=np.full(size, by_chance(0.35, 0.001, 0.012)),
        speeds=speeds,
    )


def _gusts(rng, length):
    log = rng.normal(size=length)
    for step in range(1, length):
        log[step] += 0.85 * log[step - 1]
    return log
