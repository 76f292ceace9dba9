"""The risk that a number of scenarios bounds.

A reference that fails with probability above `risk` survives N independent scenarios with probability below
(1 - risk)^N. The search can only return one of a set of candidates that is fixed before the draw, so a union bound
over that set covers whichever it picks:

    candidates · (1 - risk)^N ≤ 1 - confidence

No convexity or monotonicity in κ is needed. log1p and expm1 keep the digits of a small risk.
"""

from __future__ import annotations

import math

from .. import checks

_LEAST_RISK = 1e-300  # the number of scenarios for a far smaller one overflows a float


def _log_odds(confidence: float, candidates: int) -> float:
    """log(candidates / (1 - confidence)), which -N · log(1 - risk) must reach."""
    confidence = checks.real("confidence", confidence, 0, 1)
    candidates = checks.integer("candidates", candidates, 1)
    return math.log(candidates) - math.log1p(-confidence)


def violation_probability(n_scenarios: int, *, candidates: int, confidence: float = 0.99) -> float:
    """A bound on the chance that an accepted reference, followed by its plan for the horizon, breaks a limit.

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
