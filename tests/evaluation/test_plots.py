import dataclasses
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot
from support import FUEL_CELL

import rg_gym
from rg_gym.evaluation.plots import outline
from rg_gym.wrappers import GovernAction


@pytest.fixture(autouse=True)
def without_a_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def short_run(env_id=FUEL_CELL):
    return rg_gym.rollout(GovernAction(gym.make(env_id, max_episode_steps=20)), seed=0)


def test_axes_carry_names_and_units():
    labels = [panel.get_ylabel() for panel in short_run("TwoTanks-v0").plot().axes]
    assert {"setpoint_1 (m)", "level_2 (m)", "pump_1 (m³/s)", "κ"} <= set(labels)
    assert short_run().plot().axes[-1].get_xlabel() == "time (s)"


def test_pyplot_knows_a_figure_for_the_screen_but_not_one_for_a_file(tmp_path):
    run = short_run()
    run.plot(tmp_path / "run.png")
    assert pyplot.get_fignums() == []
    assert run.plot() is pyplot.gcf()


def test_a_notebook_gets_one_picture(monkeypatch):
    shown = []
    display = types.SimpleNamespace(display=lambda bundle, raw: shown.append(bundle))
    figure = short_run().plot()
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    figure._ipython_display_()
    (bundle,) = shown
    assert bundle["image/png"].startswith(b"\x89PNG")


def test_thinning_a_long_episode_keeps_a_violation_of_one_step():
    run = short_run()
    oer = np.full(100_003, 2.0)
    oer[54_321] = 1.5
    steady = np.ones_like(oer)
    long = dataclasses.replace(
        run,
        **dict.fromkeys(("demand", "reference", "cost", "kappa"), steady),
        feasible=steady > 0,
        limits={"oer": (1.9, None)},
        outputs={"oer": 2 * steady},
        start_outputs={"oer": oer},
    )
    times, values = outline(long).outputs["oer"].output
    assert len(times) < 20_000
    assert values.min() == 1.5
    assert times[values.argmin()] == pytest.approx(543.21, abs=0.3)


def test_a_comparison_with_another_plant_is_refused():
    with pytest.raises(ValueError, match="same plant"):
        short_run().plot(ungoverned=short_run("TwoTanks-v0"))
