"""A governor's settings: defaults, presets and limits."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..model import checks
from ..model.model import Model
from ..model.steady import MAX_HORIZON
from .guarantee import scenarios_needed, violation_probability
from .recovery import recovery_offsets

DEFAULTS: dict[str, Any] = {
    **{"method": "grid", "grid_size": 32, "iterations": 8, "n_scenarios": 64, "horizon": None, "epsilon": None},
    **{"refinements": 1, "vertex_steps": None, "recovery": True, "risk": None, "confidence": 0.99},
    **{"backend": "auto", "precision": "float32", "threads": None},
}
PRESETS: dict[str | None, dict[str, Any]] = {
    None: {},
    "paper": {"n_scenarios": 8192, "horizon": 1024, "refinements": 0, "vertex_steps": 0, "recovery": False},
}
CHOICES = {
    "method": ("grid", "bisection"),
    "backend": ("auto", "cpu", "cuda", "numpy"),
    "precision": ("float32", "float64"),
}
RANGES = {
    **{"grid_size": (2, 4096), "iterations": (1, 52), "n_scenarios": (1, 2**20), "horizon": (1, MAX_HORIZON)},
    **{"refinements": (0, 8), "vertex_steps": (0, MAX_HORIZON)},
}
MAX_THREADS = 256
CREEP = 16  # halvings below the finest grid's first point


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings in force, as `ReferenceGovernor` describes them.

    Attributes:
        candidates: How many different references one decision could return.
        risk: The bound that `n_scenarios` gives at `confidence`.
    """

    method: str
    grid_size: int
    iterations: int
    n_scenarios: int
    horizon: int
    epsilon: float
    refinements: int
    vertex_steps: int
    recovery: bool
    risk: float
    confidence: float
    backend: str
    precision: str
    threads: int | None
    candidates: int


def refinement_size(grid_size: int) -> int:
    """Points in a refined grid, its ends included. Two would add nothing."""
    return max(grid_size, 3)


def resolve(model: Model, preset: str | None, given: Mapping[str, Any]) -> Settings:
    """Check the settings. One that is missing or None comes from the preset, the defaults or the plant."""
    checks.known("setting", given, [*DEFAULTS, "preset", "seed"], TypeError)
    given = {name: value for name, value in given.items() if value is not None}
    values = {**DEFAULTS, "horizon": model.horizon, "epsilon": model.epsilon, "vertex_steps": model.reaction_steps}
    values |= PRESETS[checks.choice("preset", preset, PRESETS)] | given

    values |= {name: checks.choice(name, values[name], options) for name, options in CHOICES.items()}
    values |= {name: checks.integer(name, values[name], *span) for name, span in RANGES.items()}
    values["epsilon"] = checks.real("epsilon", values["epsilon"], 0, 1, allow_low=True)
    values["confidence"] = checks.real("confidence", values["confidence"], 0, 1)
    values["recovery"] = checks.flag("recovery", values["recovery"])
    if "threads" in given:
        values["threads"] = checks.integer("threads", given["threads"], 1, MAX_THREADS)

    intervals = values["grid_size"] - 1 if values["method"] == "grid" else 2 ** (values["iterations"] - 1)
    intervals *= (refinement_size(values["grid_size"]) - 1) ** values["refinements"]
    candidates = intervals + 1 + (CREEP if values["refinements"] else 0)
    candidates += len(recovery_offsets(model)) if values["recovery"] else 0
    bound = {"candidates": candidates, "confidence": values["confidence"]}
    if "risk" in given:
        if "n_scenarios" in given:
            raise ValueError("Give n_scenarios or risk, not both: risk chooses the number of scenarios.")
        values["n_scenarios"], most = scenarios_needed(given["risk"], **bound), RANGES["n_scenarios"][1]
        if values["n_scenarios"] > most:
            raise ValueError(
                f"risk={given['risk']:g} needs {values['n_scenarios']:,} scenarios, and the limit is {most:,}. "
                f"The lowest risk within it is {violation_probability(most, **bound):.3g}."
            )
    values["risk"] = violation_probability(values["n_scenarios"], **bound)
    return Settings(**values, candidates=candidates)
