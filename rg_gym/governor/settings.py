"""A governor's settings, and the risk that they bound.

Each is declared once, in `Settings`; the flags and the docs follow from that.

A reference that fails with probability above `risk` survives N independent scenarios with probability below
(1 - risk)^N. The search can only return one of a set of candidates that is fixed before the draw, so a union bound
over that set covers whichever it picks:

    candidates · (1 - risk)^N ≤ 1 - confidence

No convexity or monotonicity in κ is needed. log1p and expm1 keep the digits of a small risk.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import checks
from ..analysis.analysis import Analysis
from ..analysis.invariance import InvarianceBounds, invariance_bounds
from ..checks import Array
from ..model.model import MAX_HORIZON, Model

_LEAST_RISK = 1e-300  # the number of scenarios for a far smaller one overflows a float

# As shares of the reference range: 20 fine steps (0.25 A to 5 A for the fuel cell), then ever wider ones.
_DISTANCES = np.concatenate([np.arange(1, 21) / 800, 0.025 * 1.5 ** np.arange(1, 10)])
_MOST_FOR_DIAGONALS = 3  # references; beyond that there are too many pairs

# If a move keeps the reserve but fails the scenarios, these shares of it are tried before the hold.
# Without them a plant whose reserve is underestimated would be offered the same move for ever.
BACK_OFFS = (15 / 16, 3 / 4, 1 / 2, 1 / 8)

LINE_ROUNDS = 2  # in which several references go on beyond their common κ

# Under a backup, several actions turn off the line toward the command by these angles, to either side. Each row says
# how far that takes them along the line and across it, as shares of the way that is left.
_SIDE_ANGLES = np.radians([20, -20, 40, -40, 57, -57, 70, -70, 80, -80, 86, -86])
SIDE_STEPS = np.column_stack([np.cos(_SIDE_ANGLES) ** 2, np.cos(_SIDE_ANGLES) * np.sin(_SIDE_ANGLES)])
SIDE_RANKS = 997  # their distances are rounded down to so many levels, so that rounding errors break no tie
_BACKUP_GRID = 15  # fills one noise-free block. An action counts for one step only, so a finer grid gains nothing.

PRESETS = (None, "paper")
MAX_SCENARIOS = 2**20
EXTRA_HALVINGS = 16  # halvings below the finest grid's first point


def _log_odds(confidence: float, candidates: int) -> float:
    """log(candidates / (1 - confidence)), which -N · log(1 - risk) must reach."""
    confidence = checks.real("confidence", confidence, 0, 1)
    candidates = checks.integer("candidates", candidates, 1)
    return math.log(candidates) - math.log1p(-confidence)


def violation_probability(n_scenarios: int, *, candidates: int, confidence: float = 0.99) -> float:
    """A bound on the chance that an accepted reference, held for the horizon, breaks a limit.

    Args:
        n_scenarios: The number of sampled scenarios.
        candidates: How many references a decision could return: `governor.settings.candidates`.
        confidence: The chance, over one decision's draw, that the bound holds.

    Returns:
        The bound, between 0 and 1.

    Raises:
        ValueError: A count is below 1, or `confidence` is not between 0 and 1.

    Examples:
        >>> round(violation_probability(8192, candidates=32), 5)
        0.00098
    """
    log_odds = _log_odds(confidence, candidates)
    n_scenarios = checks.integer("n_scenarios", n_scenarios, 1)
    return -math.expm1(-log_odds / n_scenarios)


def scenarios_needed(risk: float, *, candidates: int, confidence: float = 0.99) -> int:
    """The fewest scenarios for which `violation_probability` is at most `risk`.

    Args:
        risk: The chance of breaking a limit within the horizon that an accepted reference may have.
        candidates: How many references a decision could return: `governor.settings.candidates`.
        confidence: The chance, over one decision's draw, that the bound holds.

    Returns:
        The number to give as `n_scenarios`.

    Raises:
        ValueError: `risk` or `confidence` is not between 0 and 1, or `candidates` is below 1.

    Examples:
        >>> scenarios_needed(0.01, candidates=32)
        804
    """
    log_odds = _log_odds(confidence, candidates)
    risk = checks.real("risk", risk, _LEAST_RISK, 1)
    return math.ceil(log_odds / -math.log1p(-risk))


def recovery_shares(model: Model) -> Array:
    """Points on the line from the previous reference to the nominal one, and beyond, on which all back off together."""
    return 2.0 ** (np.arange(-12, 3) / 2) if model.n_references > 1 else np.zeros(0)


def recovery_size(model: Model) -> int:
    """How many references recovery tries, beside the previous and the desired one."""
    if model.actions is not None:
        return len(model.actions)
    return 2 * len(recovery_offsets(model)) + len(recovery_shares(model))


def recovery_offsets(model: Model) -> Array:
    """Moves away from the previous reference, nearest first. Each is tried both ways."""
    axes = list(np.eye(model.n_references))
    diagonals = []
    if model.n_references <= _MOST_FOR_DIAGONALS:
        for first, second in itertools.combinations(axes, 2):
            diagonals += [(first + second) / np.sqrt(2), (first - second) / np.sqrt(2)]
    shares = _DISTANCES[:, None, None] * np.array(axes + diagonals)
    return shares.reshape(-1, model.n_references) * (model.high - model.low)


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
        if value is None and name == "grid_size" and analysis.plan.has_feedback:
            value = _BACKUP_GRID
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
    offsets = recovery_size(model) if settings.recovery else 0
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
