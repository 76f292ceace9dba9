"""What a number of sampled scenarios proves.

A reference that fails with probability above `risk` survives N independent scenarios with probability below
(1 - risk)^N. The search can only return one of a set of candidates that is fixed before the draw, so a union
bound over that set covers whichever it picks. No convexity or monotonicity in κ is needed.
"""

from __future__ import annotations

import math

from .. import checks


def _log_odds(confidence: float, candidates: int) -> float:
    confidence = checks.real("confidence", confidence, 0, 1)
    return math.log(checks.integer("candidates", candidates, 1)) - math.log1p(-confidence)


def violation_probability(n_scenarios: int, *, candidates: int, confidence: float = 0.99) -> float:
    """A bound on the chance that an accepted reference, held for the horizon, breaks a limit.

    Args:
        n_scenarios: The number of sampled scenarios.
        candidates: How many references a decision could return: `governor.settings.candidates`.
        confidence: The chance, over one decision's draw, that the bound holds.

    Example:
        >>> round(violation_probability(8192, candidates=32), 5)
        0.00098
    """
    return -math.expm1(-_log_odds(confidence, candidates) / checks.integer("n_scenarios", n_scenarios, 1))


def scenarios_needed(risk: float, *, candidates: int, confidence: float = 0.99) -> int:
    """The fewest scenarios for which `violation_probability` is at most `risk`.

    Example:
        >>> scenarios_needed(0.01, candidates=32)
        804
    """
    return math.ceil(_log_odds(confidence, candidates) / -math.log1p(-checks.real("risk", risk, 1e-300, 1)))
