"""Steps of random height and length."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Floats, finite, interval, per_reference, positive
from ._profile import Profile
from ._table import Table

_MAX_STEPS = 10_000_000


class RandomSteps(Profile):
    """A distribution of step profiles. Called directly, it is the draw of seed 0."""

    def __init__(self, limits: Floats, hold: tuple[float, float], duration: float) -> None:
        super().__init__(duration)
        self._limits = limits
        self._hold = hold

    def draw(self, rng: np.random.Generator) -> Table:
        """Return new steps for one episode."""
        if not isinstance(rng, np.random.Generator):
            raise TypeError(
                f"rng must be a Generator, not {type(rng).__name__}. Pass np.random.default_rng(seed).",
            )
        low, high = self._limits
        shortest, longest = self._hold
        most_steps = int(self._duration / shortest) + 1
        edges = np.cumsum(rng.uniform(shortest, longest, most_steps))
        # An edge that only rounding puts before the end would start a step of no length.
        starts = np.append(0.0, edges[edges < self._duration * (1 - 1e-9)])
        demands = rng.uniform(low, high, (len(starts), *low.shape))
        return Table(starts, demands, self._duration, "hold")

    @cached_property
    def _fixed_draw(self) -> Table:
        return self.draw(np.random.default_rng(0))

    def _evaluate(self, times: Floats) -> Floats:
        return self._fixed_draw._evaluate(times)

    def _extremes(self) -> Floats:
        return self._limits

    def _contents(self) -> tuple[object, ...]:
        return self._limits, self._hold

    def _describe(self) -> str:
        low, high = self._limits
        return f"random steps from {low} to {high}"


def random_steps(
    low: ArrayLike = 140,
    high: ArrayLike = 300,
    hold: float | tuple[float, float] = (2, 5),
    duration: float = 20,
    seed: int | None = None,
) -> Profile:
    """Step between uniformly random demands, each held for a uniformly random time.

    Args:
        low: The lowest demand, or one for each reference.
        high: The highest demand, or one for each reference.
        hold: The shortest and longest step in seconds, or one number for steps of equal length.
        duration: The length in seconds. The last step is cut short there.
        seed: Fixes the steps. With None, an env draws new ones for each episode from its own
            generator.

    Examples:
        >>> random_steps().bounds
        (140.0, 300.0)
        >>> random_steps(seed=1) == random_steps().draw(np.random.default_rng(1))
        True
    """
    limits = per_reference(low=low, high=high)
    lows, highs = limits
    if (lows > highs).any():
        raise ValueError(f"low ({lows}) is above high ({highs}). Pass both, with low <= high.")
    holds = finite("hold", hold)
    if holds.ndim == 0:
        hold = (float(holds), float(holds))
    shortest, longest = interval("hold", hold)
    duration = positive("duration", duration)
    if duration / positive("The shortest hold", shortest) > _MAX_STEPS:
        raise ValueError(
            f"That could take over {_MAX_STEPS:,} steps. Pass a longer hold or a shorter duration.",
        )
    profile = RandomSteps(limits, (shortest, longest), duration)
    if seed is None:
        return profile
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer or None, not {seed!r}.")
    return profile.draw(np.random.default_rng(seed))
