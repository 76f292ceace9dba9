"""`StressReport`: the verdict of `stress`."""

from __future__ import annotations

import dataclasses
import textwrap
from typing import TYPE_CHECKING

from ..episode import Path
from ..report import rate_bound, table
from ..trajectory import Rollout
from .score import Score, total

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100  # characters in a line of the verdict


@dataclasses.dataclass(frozen=True, repr=False)
class StressReport:
    """What `stress` returns. Printing it gives a table by policy and the verdict.

    Attributes:
        steps: Plant steps, of all policies together.
        violations: Steps at which a limit was broken.
        infeasible_steps: Steps at which no κ passed.
        uncertified_steps: Those of them at which recovery failed too, so that the reference was a best guess.
        tracking_error: The root mean square of the reference less the command, in physical units.
        worst_margins: For each limit, the least distance inside it. Negative means broken.
        verdict: The result in words, with the setting to change if the test failed.
        worst_episode: The episode that came nearest to a limit, or went farthest beyond one.
    """

    steps: int
    violations: int
    infeasible_steps: int
    uncertified_steps: int
    tracking_error: float
    worst_margins: dict[str, float]
    verdict: str
    worst_episode: Rollout = dataclasses.field(compare=False)
    _table: str

    @property
    def passed(self) -> bool:
        """Whether no limit was broken."""
        return not self.violations

    def __repr__(self) -> str:
        return f"{self._table}\n\n{textwrap.fill(self.verdict, _WIDTH, break_on_hyphens=False)}"

    def plot(self, path: Path | None = None) -> Figure:
        """Draw the worst episode. Without a `path` to save it at, a notebook or `pyplot.show()` shows it."""
        return self.worst_episode.plot(path)


def table_of(by_policy: dict[str, Score]) -> str:
    rows = [["policy", "steps", "violations", "no kappa", "not certified", "error (half ranges)"]]
    for policy, score in {**by_policy, "all": total(by_policy.values())}.items():
        counts = (score.steps, score.violations, score.infeasible, score.uncertified)
        rows.append([policy, *(f"{count:,}" for count in counts), f"{score.relative_error:.3f}"])
    return table(rows)


def result_in_words(score: Score, shares: dict[str, float]) -> str:
    """`shares` are the least margins, as shares of the nominal ones."""
    if score.violations:
        broken = ", ".join(repr(name) for name, share in shares.items() if not share >= 0)
        cause = f"broke the limit of {broken}" if broken else "gave a state that is not finite"
        return f"FAILED: {score.violations:,} of {score.steps:,} steps {cause}."
    nearest = min(shares, key=shares.__getitem__)
    words = (
        f"PASSED: no violation in {score.steps:,} hostile steps, which bounds the rate at "
        f"{rate_bound(0, score.steps):.2g} a step (95% confidence, if steps were independent). "
        f"The closest call left {shares[nearest]:.1%} of the nominal margin of {nearest!r}."
    )
    if not score.is_sound:
        words += f" But at {score.uncertified:,} steps no reference was certified, and a limit could have broken."
    return words
