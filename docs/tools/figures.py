"""Draw the manual's pictures again, but for bench.png, which `rg-gym bench` writes. Needs the extra sb3."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import rg_gym
from rg_gym.display.figures import APPLIED, DEMAND, LIMIT, UNGOVERNED, finish, label, new_panels

DOCS = Path(__file__).parents[1]
NOISE = np.array([0.0, 0.02])
STEPS = 120


def draw_the_idea() -> None:
    """One decision on a swing, with the predictions that lead to it."""
    plant = rg_gym.Plant.linear(
        [[0, 1], [-4, -1.2]],
        [0, 4],
        [[1, 0]],
        limits={"output": (None, 1.0)},
        dt=0.05,
        reference_range=(0, 2),
        disturbance=rg_gym.Uniform(NOISE),
    )
    desired = 0.9
    decision = rg_gym.ReferenceGovernor(plant, seed=0).decide(plant.nominal_state, 0.0, desired)
    generator = np.random.default_rng(0)

    def outputs(reference: float, noise: np.ndarray) -> list[float]:
        states = [plant.nominal_state]
        for _ in range(STEPS):
            states.append(plant.step(states[-1], reference) + generator.uniform(-noise, noise))
        return [state[0] for state in states]

    figure, (above, below) = new_panels(2, DOCS / "idea.png")
    figure.set_figheight(4.6)
    times = plant.dt * np.arange(STEPS + 1)
    edges = [-0.6, 0, 0, times[-1]]
    above.plot(edges, [0, 0, desired, desired], "--", color=UNGOVERNED, label="the command (κ = 1)")
    held = [0, 0, decision.reference, decision.reference]
    above.plot(edges, held, color=APPLIED, label=f"the governor's choice (κ = {decision.kappa:.2f})")
    above.annotate("previous", (-0.58, 0.05), color=DEMAND)
    label(above, "reference", "")

    below.plot(times, outputs(desired, 0 * NOISE), "--", color=UNGOVERNED)
    for _ in range(32):
        below.plot(times, outputs(decision.reference, NOISE), color=APPLIED, linewidth=0.6, alpha=0.3)
    below.axhline(1.0, color=LIMIT, linewidth=1.0, label="limit")
    below.annotate("the command would overshoot", (2.25, 1.12), color=DEMAND)
    below.annotate("the choice stays below the limit in every scenario", (2.4, 0.3), color=APPLIED)
    below.set_xlabel("time from now (s)")
    below.set_xlim(edges[0], edges[-1])
    label(below, "predicted output", "")
    finish(figure, DOCS / "idea.png")


def draw_an_explanation() -> None:
    plant = rg_gym.plants.fuel_cell()
    rg_gym.ReferenceGovernor(plant, seed=0).explain(plant.nominal_state, 200.0, 300.0).plot(DOCS / "explain.png")


def copy_pictures_of(command: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *command], cwd=folder, check=True)
        for picture in Path(folder).rglob("*.png"):
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    draw_the_idea()
    draw_an_explanation()
    copy_pictures_of(["-m", "rg_gym", "run"])
    tutorial = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as scripts:
        script = Path(scripts, "tutorial.py")
        script.write_text("\n".join(tutorial), "utf-8")
        copy_pictures_of([str(script)])
