"""`Rollout`: one episode, plant step by plant step, and its files."""

from __future__ import annotations

import csv
import dataclasses
import json
import os
import zipfile
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
Path = str | os.PathLike[str]

_BY_OUTPUT = ("outputs", "start_outputs")
_DESCRIPTION = (
    "dt",
    "seed",
    "governed",
    "diverged",
    "episode_return",
    "state_units",
    "reference_units",
    "output_units",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """Arrays have a row for each plant step, in physical units. A single reference has no axis of its own.

    Attributes:
        state: The state before each step, and after the last.
        reference: What the plant received.
        demand: What the profile asked for. In an env that is not ours, the same as `desired`.
        desired: What the policy asked for.
        outputs: Each output at the end of each step, as in `info`.
        start_outputs: Each output at the start of each step, already under that step's reference.
        decision_time: The seconds that each decision took.
        episode_return: The sum of the rewards that the policy was given.
        state_units: Each state's name and unit; likewise `reference_units` and `output_units`.

    `reward`, `cost`, `kappa`, `intervened`, `feasible` and `recovered` are as in `step`'s results.
    """

    state: Array
    reference: Array
    demand: Array
    desired: Array
    reward: Array
    cost: Array
    kappa: Array
    intervened: Array
    feasible: Array
    recovered: Array
    decision_time: Array
    outputs: dict[str, Array]
    start_outputs: dict[str, Array]
    limits: dict[str, tuple[float | None, float | None]]
    dt: float
    seed: int | None
    governed: bool
    diverged: bool
    episode_return: float
    state_units: dict[str, str]
    reference_units: dict[str, str]
    output_units: dict[str, str]

    def __repr__(self) -> str:
        return f"<Rollout: {self.steps} steps, {self.violations} violations, return {self.episode_return:.6g}>"

    @property
    def steps(self) -> int:
        return len(self.cost)

    @property
    def violations(self) -> int:
        """Steps with a limit broken at either end."""
        return int(np.count_nonzero(self.cost))

    @property
    def time(self) -> Array:
        """When each step starts."""
        return np.arange(self.steps) * self.dt

    @property
    def margins(self) -> dict[str, Array]:
        """For each limit, how far inside it each step stayed at both ends. Negative means broken."""
        margins = {}
        for name, (low, high) in self.limits.items():
            ends = np.array([self.start_outputs[name], self.outputs[name]])
            sides = [sign * (ends - bound) for sign, bound in ((1, low), (-1, high)) if bound is not None]
            margins[name] = np.min(sides, axis=(0, 1))
        return margins

    def plot(self, path: Path | None = None, *, ungoverned: Rollout | None = None) -> Figure:
        """Draw demand and reference, each output against its limit, and κ. Save the figure if `path` is given."""
        from .plots import draw

        figure = draw(self, ungoverned)
        if path is not None:
            figure.savefig(path)
        return figure

    def to_csv(self, path: Path) -> None:
        """Write a row for each step. Names from the plant get a prefix, so that none reads as a formula."""
        columns: dict[str, Array] = {"time": self.time}
        for kind in ("demand", "desired", "reference"):
            values = getattr(self, kind)
            names = [kind] if values.ndim == 1 else [f"{kind}.{name}" for name in self.reference_units]
            columns |= zip(names, values.reshape(self.steps, -1).T, strict=True)
        columns |= zip((f"state.{name}" for name in self.state_units), self.state[:-1].T, strict=True)
        for kind, values in (("output", self.outputs), ("margin", self.margins)):
            columns |= {f"{kind}.{name}": column for name, column in values.items()}
        columns |= {name: getattr(self, name) for name in ("reward", "cost", "kappa")}
        columns |= {name: getattr(self, name).astype(int) for name in ("intervened", "feasible", "recovered")}
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, quoting=csv.QUOTE_ALL).writerow(columns)
            csv.writer(file).writerows(zip(*(column.tolist() for column in columns.values()), strict=True))

    def save(self, path: Path) -> None:
        """Write an .npz file, which holds no pickle and which `Rollout.load` reads in this and every later release."""
        arrays: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        arrays |= {name: np.column_stack(list(getattr(self, name).values())) for name in _BY_OUTPUT}
        description = json.dumps({name: getattr(self, name) for name in (*_DESCRIPTION, "limits")})
        with open(path, "wb") as file:  # given a name, NumPy would append ".npz" to it
            np.savez_compressed(file, format_version=FORMAT_VERSION, description=description, **arrays)

    @classmethod
    def load(cls, path: Path) -> Rollout:
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                fields: dict[str, Any] = dict(archive)
            version = int(fields.pop("format_version"))
            if version == FORMAT_VERSION:
                fields |= json.loads(str(fields.pop("description")))
                fields |= {name: dict(zip(fields["output_units"], fields[name].T, strict=True)) for name in _BY_OUTPUT}
                fields["limits"] = {name: tuple(limit) for name, limit in fields["limits"].items()}
                return cls(**fields)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, or not a file that Rollout.save wrote. Save it again.") from error
        raise ValueError(
            f"{path} has format version {version}, and this rg_gym reads {FORMAT_VERSION}. Upgrade rg_gym."
        )
