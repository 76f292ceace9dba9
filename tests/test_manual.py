"""The examples, the benchmarks and the code in the docs all run."""

import importlib.util
import inspect
import json
import re
import subprocess
import sys

import pytest
from support import ROOT, python

import rg_gym
from rg_gym.governor.settings import describe_settings

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Arguments for a short run, and what it must print.
SCRIPTS = {
    "examples/load_profile.py": ("", r"violations +0\n"),
    "examples/own_plant.py": ("", r"ungoverned: [1-9].*\ngoverned: 0 violations"),
    "examples/fast_charge.py": ("", r"ungoverned: [1-9].*\ngoverned: 0 violations, 80% full after 1\d\.\d min"),
    "examples/foreign_env.py": ("", r"ungoverned: .*broken.*\ngoverned: .*kept"),
    "examples/mujoco_pendulum.py": ("--measure 20000 --train 2048 --episodes 1", r"True violations in training: 0\n"),
    "examples/backup_ppo.py": ("--steps 512 --episodes 1", r"ungoverned: [1-9].*\ngoverned: 0 falls.*\n.*: 0 falls"),
    "examples/train_ppo.py": ("--decisions 1024 --episodes 1", r"training: 0\n"),
    "examples/train_sac.py": ("--decisions 200 --episodes 1", r"training: 0\n"),
    "examples/penalty.py": ("--decisions 1024 --episodes 1", r"intervention rate"),
    "benchmarks/stress.py": ("--steps 200", r"fuel cell +1,000 +0 "),
    "benchmarks/defaults.py": ("--steps 100", r"horizon"),
    "benchmarks/envs.py": ("--steps 200", r"TwoTanks-v0"),
    "benchmarks/scaling.py": ("--seconds 0.001 --scenarios 64 --states 4", r"states"),
}

# The others train an agent, or run for many steps.
QUICK_SCRIPTS = ("examples/own_plant.py", "examples/foreign_env.py", "examples/train_ppo.py")
SLOW_PAGES = ("evaluation.md", "training.md", "stress.md", "simulators.md", "envs.md")


def skip_without_sb3(code):
    if "sb3" in code and importlib.util.find_spec("stable_baselines3") is None:
        pytest.skip("needs the extra sb3")


def skip_without_mujoco(script):
    if "mujoco" in script and importlib.util.find_spec("mujoco") is None:
        pytest.skip("needs the extra mujoco")


def test_every_script_is_listed():
    found = {
        path.relative_to(ROOT).as_posix() for name in ("examples", "benchmarks") for path in ROOT.glob(f"{name}/*.py")
    }
    assert found == set(SCRIPTS)


@pytest.mark.parametrize(
    "script", [pytest.param(script, marks=[] if script in QUICK_SCRIPTS else [pytest.mark.slow]) for script in SCRIPTS]
)
def test_script(tmp_path, script):
    skip_without_sb3((ROOT / script).read_text("utf-8"))
    skip_without_mujoco(script)
    arguments, expected = SCRIPTS[script]
    result = subprocess.run(
        [sys.executable, ROOT / script, *arguments.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-4000:]
    assert re.search(expected, result.stdout), result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [], id=page.name) for page in PAGES],
)
def test_the_code_of_a_page(tmp_path, page):
    text = page.read_text("utf-8")
    if code := "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        skip_without_sb3(code)
        (tmp_path / "page.py").write_text(code + "\nprint('ran to the end')", "utf-8")
        assert python(tmp_path / "page.py", cwd=tmp_path).endswith("ran to the end")


def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "examples" / "tour.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    printed = python(code, cwd=tmp_path)
    assert re.search(r"violations: [1-9]\d* without the governor, 0 with it", printed)
    assert "PASSED" in printed


def test_the_table_of_settings_is_that_of_their_declarations():
    assert describe_settings() in (ROOT / "docs" / "governor.md").read_text("utf-8")


def test_the_citation_is_of_this_version():
    assert f"version: {rg_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("package", ["", ".envs", ".plants", ".profiles", ".wrappers", ".wrappers.vector", ".sb3"])
def test_the_api_reference_lists_every_public_name(package):
    skip_without_sb3(package)
    module = importlib.import_module(f"rg_gym{package}")
    names = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    listed = re.findall(rf"^::: {module.__name__}\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert names <= set(listed)
