"""A governor's settings.

Each is declared once, in `Settings`; the flags and the docs follow from that.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import checks
from ..certificate.base import Analysis
from ..certificate.invariance import InvarianceBounds, invariance_bounds
from ..model.model import MAX_HORIZON
from .recovery import recovery_rounds, recovery_size
from .risk import scenarios_needed, violation_probability

# If a move keeps the reserve but fails the scenarios, these shares of it are tried before the hold.
# Without them a plant whose reserve is underestimated would be offered the same move for ever.
BACK_OFFS = (15 / 16, 3 / 4, 1 / 2, 1 / 8)

LINE_ROUNDS = 2  # in which several references go on beyond their common κ

# Under a backup, several actions turn off the line toward the command by these angles, to either side. Each row says
# how far that takes them along the line and across it, as shares of the way that is left.
_SIDE_ANGLES = np.radians([20, -20, 40, -40, 57, -57, 70, -70, 80, -80, 86, -86])
SIDE_STEPS = np.column_stack([np.cos(_SIDE_ANGLES) ** 2, np.cos(_SIDE_ANGLES) * np.sin(_SIDE_ANGLES)])
SIDE_RANKS = 997  # their distances are rounded down to so many levels, so that rounding errors break no tie

PRESETS = (None, "paper")
MAX_SCENARIOS = 2**20
EXTRA_HALVINGS = 16  # halvings below the finest grid's first point


@dataclasses.dataclass(frozen=True)
class Values:
    """What a setting may be."""

    described: str
    check: Callable[[str, Any], object]  # from the setting's name and a value to the value in its own type
    parse: Callable[[str], object] = str  # from the text of a flag
    options: tuple[str, ...] = ()


def _whole(low: int, high: int) -> Values:
    return Values(f"{low} to {high:,}", lambda name, value: checks.integer(name, value, low, high), int)


def _one_of(*options: str) -> Values:
    described = ", ".join(f'`"{option}"`' for option in options)
    return Values(described, lambda name, value: checks.choice(name, value, options), options=options)


def _check_reserve(name: str, value: object) -> float | str:
    if isinstance(value, str) and value == "worst":
        return value
    try:
        return checks.real(name, value, 0, allow_low=True)
    except ValueError:
        raise ValueError(
            f'{name} must be a number of standard deviations (0 turns it off) or "worst", got {value!r}.'
        ) from None


_SHARE = Values("0 to below 1", lambda name, value: checks.real(name, value, 0, 1, allow_low=True), float)
_CHANCE = Values("between 0 and 1", lambda name, value: checks.real(name, value, 0, 1), float)
_RESERVE = Values('0 or more, or `"worst"`', _check_reserve, lambda text: text if text == "worst" else float(text))
_FLAG = Values("`True`, `False`", checks.flag, bool)


@dataclasses.dataclass(frozen=True)
class Declaration:
    meaning: str
    values: Values
    default: object = None
    paper: object = None  # under preset="paper", where that differs
    from_plant: Callable[[Analysis], object] | None = None  # in place of a default


def _setting(meaning: str, values: Values, **defaults: Any) -> Any:
    return dataclasses.field(metadata={"declaration": Declaration(meaning, values, **defaults)})


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings in force, as `ReferenceGovernor` describes them.

    Attributes:
        risk: The bound that `n_scenarios` gives at `confidence`.
        candidates: How many different references one decision could test against its scenarios.
    """

    method: str = _setting(
        "How to search: the paper's Algorithm 3, or its Algorithm 2",
        _one_of("grid", "bisection"),
        default="grid",
    )
    grid_size: int = _setting("Points on the grid of kappa; with a backup, 15 by default", _whole(2, 4096), default=32)
    iterations: int = _setting("Steps of the bisection", _whole(1, 52), default=8)
    n_scenarios: int = _setting("Sampled scenarios", _whole(1, MAX_SCENARIOS), default=64, paper=8192)
    horizon: int = _setting(
        "Steps to predict",
        _whole(1, MAX_HORIZON),
        from_plant=lambda analysis: analysis.horizon,
        paper=1024,
    )
    epsilon: float = _setting(
        "The share of each nominal margin that a steady state must keep",
        _SHARE,
        from_plant=lambda analysis: analysis.model.epsilon,
    )
    refinements: int = _setting(
        "How often to grid again between the winner and the next point",
        _whole(0, 8),
        default=1,
        paper=0,
    )
    vertex_steps: int = _setting(
        "Steps for which the corner scenarios stay at their corner; 0 adds none",
        _whole(0, MAX_HORIZON),
        from_plant=lambda analysis: analysis.reaction_steps,
        paper=0,
    )
    recovery: bool = _setting("Whether to try other references when no kappa passes", _FLAG, default=True, paper=False)
    reserve: float | str = _setting(
        "Standard deviations of the noise that a move must leave room for; 0 turns the reserve off",
        _RESERVE,
        default=6.0,
        paper=0.0,
    )
    per_reference: bool = _setting(
        "Whether those of several references that can go on beyond the common kappa do so",
        _FLAG,
        default=True,
        paper=False,
    )
    risk: float = _setting("In place of n_scenarios: take as many as bound the risk at this", _CHANCE)
    confidence: float = _setting("The confidence of that bound", _CHANCE, default=0.99)
    backend: str = _setting(
        "Where to predict; numpy is plain float64, slow and readable",
        _one_of("auto", "cpu", "cuda", "numpy"),
        default="auto",
    )
    precision: str = _setting(
        "The arithmetic of the compiled back ends",
        _one_of("float32", "float64"),
        default="float32",
    )
    threads: int | None = _setting(
        "The most to use; by default all usable cores, or one in a worker process",
        _whole(1, 256),
    )
    candidates: int = 0


DECLARATIONS: dict[str, Declaration] = {
    field.name: field.metadata["declaration"] for field in dataclasses.fields(Settings) if field.metadata
}


def describe_settings() -> str:
    """A Markdown table of all the settings."""
    lines = [
        '| Setting | Meaning | Values | Default | `preset="paper"` |',
        "| --- | --- | --- | --- | --- |",
    ]
    for name, declared in DECLARATIONS.items():
        default = "the plant's" if declared.from_plant else _as_code(declared.default)
        cells = (f"`{name}`", declared.meaning, declared.values.described, default, _as_code(declared.paper))
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _as_code(value: object) -> str:
    return "" if value is None else f"`{value!r}`".replace("'", '"')


def refinement_size(grid_size: int) -> int:
    """Points in a refined grid, its ends included. Two would add nothing."""
    return max(grid_size, 3)


def resolve(analysis: Analysis, preset: str | None, given: Mapping[str, object]) -> Settings:
    """Check the settings. One that is missing or None comes from the preset, the defaults or the plant."""
    checks.known("setting", given, [*DECLARATIONS, "preset", "seed"], TypeError)
    checks.choice("preset", preset, PRESETS)
    values: dict[str, Any] = {}
    for name, declared in DECLARATIONS.items():
        value = given.get(name)
        if value is None and preset == "paper":
            value = declared.paper
        if value is None and name == "grid_size":
            value = analysis.hints.grid_size
        if value is None:
            value = declared.from_plant(analysis) if declared.from_plant else declared.default
        values[name] = None if value is None else declared.values.check(name, value)

    is_horizon_free = given.get("horizon") is None and preset is None and analysis.model.given_horizon is None
    if values["reserve"] == "worst" and is_horizon_free:
        bounds = invariance_bounds(analysis)
        if isinstance(bounds, InvarianceBounds):
            values["horizon"] = max(values["horizon"], bounds.horizon)

    settings = Settings(**values)
    candidates = _count_candidates(analysis, settings)
    count = settings.n_scenarios
    if given.get("risk") is not None:
        if given.get("n_scenarios") is not None:
            raise ValueError("Give n_scenarios or risk, not both: risk chooses the number of scenarios.")
        count = _scenarios_for(settings.risk, candidates, settings.confidence)
    risk = violation_probability(count, candidates=candidates, confidence=settings.confidence)
    return dataclasses.replace(settings, n_scenarios=count, risk=risk, candidates=candidates)


def _count_candidates(analysis: Analysis, settings: Settings) -> int:
    """All the references that the scenarios could be asked about, whatever they answer."""
    model = analysis.model
    if model.actions is not None:
        return len(model.actions) + 1
    rounds = recovery_rounds(model)
    offsets = rounds * recovery_size(model) + 2 * (rounds - 1) if settings.recovery else 0
    if settings.reserve:
        # The move, which is found before the draw, and the hold. Recovery also tries the desired reference.
        return 2 + (len(BACK_OFFS) + offsets + 1 if settings.recovery else 0)
    intervals = settings.grid_size - 1 if settings.method == "grid" else 2 ** (settings.iterations - 1)
    intervals *= (refinement_size(settings.grid_size) - 1) ** settings.refinements
    on_a_line = intervals + 1 + (EXTRA_HALVINGS if settings.refinements else 0)
    lines = 1 + LINE_ROUNDS * (model.n_references + 1) if settings.per_reference and model.n_references > 1 else 1
    return on_a_line**lines + offsets


def _scenarios_for(risk: float, candidates: int, confidence: float) -> int:
    count = scenarios_needed(risk, candidates=candidates, confidence=confidence)
    if count > MAX_SCENARIOS:
        lowest = violation_probability(MAX_SCENARIOS, candidates=candidates, confidence=confidence)
        raise ValueError(
            f"risk={risk:g} needs {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}. "
            f"The lowest risk within it is {lowest:.3g}."
        )
    return count
