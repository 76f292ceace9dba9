"""A rollout as a CSV file."""

from __future__ import annotations

import csv

import numpy as np

from ..checks import Array
from .episode import Episode, Path, blocks, margin


def write_csv(episode: Episode, path: Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        names = _columns(episode, slice(0, 0))
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(names)
        writer = csv.writer(file)
        for steps in blocks(episode):
            cells = [column.tolist() for column in _columns(episode, steps).values()]
            writer.writerows(zip(*cells, strict=True))


def _columns(episode: Episode, steps: slice) -> dict[str, Array]:
    """Names from the plant get a prefix, so that a spreadsheet reads none as a formula."""
    columns: dict[str, Array] = {"time": np.arange(steps.start, steps.stop) * episode.dt}
    for kind in ("demand", "desired", "reference"):
        values = getattr(episode, kind)[steps]
        if values.ndim == 1:
            columns[kind] = values
            continue
        for index, name in enumerate(episode.reference_units):
            columns[f"{kind}.{name}"] = values[:, index]
    for index, name in enumerate(episode.state_units):
        columns[f"state.{name}"] = episode.state[steps, index]
    for name, values in episode.outputs.items():
        columns[f"output.{name}"] = values[steps]
    for name in episode.limits:
        columns[f"margin.{name}"] = margin(episode, name, steps)
    for name in ("reward", "cost", "kappa"):
        columns[name] = getattr(episode, name)[steps]
    for name in ("intervened", "feasible", "recovered"):
        columns[name] = getattr(episode, name)[steps].astype(int)
    return columns
