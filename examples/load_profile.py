"""Run a load profile from a CSV file behind the governor, and save the report, the figure and the steps."""

from pathlib import Path

import gymnasium as gym

import rg_gym
from rg_gym.wrappers import GovernAction

folder = Path("rg-gym-profile")
folder.mkdir(exist_ok=True)
(folder / "load.csv").write_text("Time (s);Stack current (A)\n0;150\n2;262,5\n6;170\n10;290\n15;290\n")

profile = rg_gym.profiles.from_csv(folder / "load.csv")
report = rg_gym.evaluate(lambda: GovernAction(gym.make("FuelCellAirPath-v0", profile=profile)), episodes=5)
print(report)

report.to_json(folder / "report.json")
report.rollouts[0].plot(folder / "figure.png")
report.rollouts[0].to_csv(folder / "steps.csv")
