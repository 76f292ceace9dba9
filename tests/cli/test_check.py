import json
import sys

import pytest

from rg_gym.cli import main

PLANTS = """
from support import pendulum
from neighbour import ANGLE

print("loading")
fixed = pendulum(limits={"angle": (-ANGLE, ANGLE)})
def make():
    return fixed
def broken():
    return 1 / 0
number = 3
if __name__ == "__main__":
    raise SystemExit("only when run as a script")
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "neighbour.py").write_text("ANGLE = 0.6\n")
    (tmp_path / "plants.py").write_text(PLANTS)
    yield tmp_path / "plants.py"
    sys.modules.pop("neighbour", None)


@pytest.mark.parametrize("name", [":fixed", ":make", ""])
def test_a_plant_or_a_function_in_a_file(file, name, capsys):
    assert main(["check", f"{file}{name}", "--steps", "2000", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["passed"], report["steps"], report["violations"]) == (True, 2000, 0)


def test_an_env(capsys):
    assert main(["check", "StirredTank-v0", "--steps", "1000"]) == 0
    assert "PASSED" in capsys.readouterr().out


def test_a_violation_gives_status_1_and_names_a_flag(file, capsys):
    picture = file.parent / "new" / "worst.png"
    too_short = ["--horizon", "3", "--reserve", "0"]
    assert main(["check", f"{file}:make", "--steps", "3000", *too_short, "--plot", str(picture)]) == 1
    words = " ".join(capsys.readouterr().out.split())
    assert "FAILED" in words
    assert "Set --horizon " in words
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("{}:fixd", "Did you mean 'fixed'"),
        ("{}:number", "must be an rg_gym.Plant"),
        ("{}:broken", "line 10: ZeroDivisionError"),
        ("missing.py:plant", "no file missing.py"),
        ("NoSuchEnv-v0", "FILE.py:NAME"),
        ("CartPole-v1", "not an rg_gym env"),
        ("{}:make --plot worst.txt", "--plot must end in"),
        ("{0}:make --plot {0}/worst.png", "another --plot"),
        ("{}:make --steps 0", "steps must be"),
    ],
)
def test_bad_input_gives_status_2(file, arguments, message, capsys):
    assert main(["check", *(word.format(file) for word in arguments.split())]) == 2
    assert message in capsys.readouterr().err
