"""`Rollout`: one episode, plant step by plant step."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from .archive import read_archive, write_archive
from .episode import Episode, Path
from .spreadsheet import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rollout(Episode):
    """One recorded episode.

    Arrays have a row for each plant step, in physical units. A single reference has no axis of its own.
    `steps` and `violations` are counts, `time` is when each step starts, and `margins` gives for each limit how far
    inside it each step stayed.

    Attributes:
        state: The state before each step, and after the last.
        reference: What the plant received.
        demand: What the profile asked for. In an env that is not ours, the same as `desired`.
        desired: What the policy asked for.
        reward: As in `step`'s results, and so are `cost`, `kappa`, `intervened`, `feasible` and `recovered`.
        outputs: Each output at the end of each step, as in `info`.
        start_outputs: Each output at the start of each step, already under that step's reference.
        decision_time: The seconds that each decision took.
        episode_return: The sum of the rewards that the policy was given.
        state_units: Each state's name and unit; likewise `reference_units` and `output_units`.
        settings: The governor's settings by name. None without a governor, and in a file of format 1.
    """

    def __repr__(self) -> str:
        return f"<Rollout: {self.steps} steps, {self.violations} violations, return {self.episode_return:.6g}>"

    def plot(self, path: Path | None = None, *, ungoverned: Rollout | None = None) -> Figure:
        """Draw demand and reference, each output against its limit, and κ.

        Args:
            path: Where to save the figure. Without one, a notebook or `pyplot.show()` shows it.
            ungoverned: An episode of the same plant without the governor, whose outputs are drawn for comparison.
        """
        from .plots import draw, outline

        if ungoverned is None:
            return draw(outline(self), None, path)
        return draw(outline(self), outline(ungoverned), path)

    def to_csv(self, path: Path) -> None:
        """Write a row for each step. Names from the plant get a prefix, so that none reads as a formula."""
        write_csv(self, path)

    def save(self, path: Path) -> None:
        """Write an .npz file, which holds no pickle and which `Rollout.load` reads in this and every later release."""
        write_archive(self, path)

    @classmethod
    def load(cls, path: Path) -> Rollout:
        """Read what `save` wrote.

        Raises:
            ValueError: The file is damaged, is no rollout, or comes from a later release.
        """
        return cls(**read_archive(path))
