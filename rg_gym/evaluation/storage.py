"""An episode's arrays, and its .npz and CSV files.

docs/evaluation.md gives the formats, and tests/stored has a file of each version.
"""

from __future__ import annotations

import csv
import dataclasses
import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ..checks import Array
from ..definition.plant import Limit

Path = str | os.PathLike[str]
SettingValues = dict[str, str | float | bool | None]

# Work on a long episode goes in blocks of this many steps, so that no temporary is as large as the episode.
BLOCK = 1024

FORMAT_VERSION = 2

_BY_STEP = (
    "reference",
    "demand",
    "desired",
    "reward",
    "cost",
    "kappa",
    "intervened",
    "feasible",
    "recovered",
    "decision_time",
)
_BY_OUTPUT = ("outputs", "start_outputs")  # stored as one table each, with a column for each output
_ARRAYS = ("state", *_BY_STEP, *_BY_OUTPUT)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """`Rollout` describes the fields."""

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
    limits: dict[str, Limit]
    dt: float
    seed: int | None
    governed: bool
    diverged: bool
    episode_return: float
    state_units: dict[str, str]
    reference_units: dict[str, str]
    output_units: dict[str, str]
    settings: SettingValues | None = None
    by_model: bool = False
    limited_by: Array | None = None

    @property
    def steps(self) -> int:
        """The number of plant steps."""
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
        return {name: margin(self, name, slice(None)) for name in self.limits}


def margin(episode: Episode, name: str, steps: slice) -> Array:
    """The margin of one limit over some of the steps."""
    low, high = episode.limits[name]
    ends = np.array([episode.start_outputs[name][steps], episode.outputs[name][steps]])
    sides = []
    if low is not None:
        sides.append(ends - low)
    if high is not None:
        sides.append(high - ends)
    return np.min(sides, axis=(0, 1))


def blocks(episode: Episode) -> Iterator[slice]:
    """An episode's steps, `BLOCK` at a time."""
    for start in range(0, episode.steps, BLOCK):
        yield slice(start, min(start + BLOCK, episode.steps))


_DESCRIBED = tuple(field.name for field in dataclasses.fields(Episode) if field.name not in (*_ARRAYS, "limited_by"))


class _NewerFormat(Exception):
    pass


def write_archive(episode: Episode, path: Path) -> None:
    """As `np.savez_compressed` would, but in blocks, so that no array is copied whole."""
    # The governor's plant may have other limits than the env's.
    acting = [] if episode.limited_by is None else list(dict.fromkeys(episode.limited_by))
    description = json.dumps({name: getattr(episode, name) for name in _DESCRIBED} | {"limited_by": acting})
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in (("format_version", FORMAT_VERSION), ("description", description)):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value)
        for name in ("state", *_BY_STEP):
            values = getattr(episode, name)
            starts = range(0, len(values), BLOCK)
            _write_array(archive, name, values.shape, values.dtype, (values[at : at + BLOCK] for at in starts))
        for name in _BY_OUTPUT:
            columns = [getattr(episode, name)[output] for output in episode.output_units]
            tables = (np.column_stack([column[steps] for column in columns]) for steps in blocks(episode))
            _write_array(archive, name, (episode.steps, len(columns)), np.dtype(float), tables)
        if episode.limited_by is not None:
            numbers = {name: number for number, name in enumerate(acting)}
            parts = (np.array([numbers[name] for name in episode.limited_by[steps]]) for steps in blocks(episode))
            _write_array(archive, "limited_by", (episode.steps,), np.dtype(np.int32), parts)


def _write_array(
    archive: zipfile.ZipFile,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    parts: Iterable[Array],
) -> None:
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for rows in parts:
            member.write(rows.astype(dtype).tobytes())


def read_archive(path: Path) -> dict[str, Any]:
    """The fields of the episode in a file of any version."""
    with open(path, "rb") as file:
        try:
            return _read_fields(file)
        except _NewerFormat as version:
            raise ValueError(
                f"{path} has format version {version}, and this rg_gym reads up to {FORMAT_VERSION}. Upgrade rg_gym."
            ) from None
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen types between them
            raise ValueError(f"{path} is damaged, or not a file that Rollout.save wrote. Save it again.") from error


def _read_fields(file: BinaryIO) -> dict[str, Any]:
    with np.load(file, allow_pickle=False) as archive:
        version = int(archive["format_version"])
        if version > FORMAT_VERSION:
            raise _NewerFormat(version)
        description = json.loads(str(archive["description"]))
        arrays = {name: archive[name] for name in _ARRAYS}
        if "limited_by" in archive:  # it is optional, so earlier releases read these files too
            arrays["limited_by"] = np.array(description["limited_by"], object)[archive["limited_by"]]
    if version == 1:
        description["settings"] = None
    description.setdefault("by_model", False)  # the key is optional, so earlier releases read these files too
    _check_lengths(arrays)

    fields = arrays | {name: description[name] for name in _DESCRIBED}
    for name in _BY_OUTPUT:
        fields[name] = dict(zip(description["output_units"], arrays[name].T, strict=True))
    fields["limits"] = {name: tuple(limit) for name, limit in description["limits"].items()}
    return fields


def _check_lengths(arrays: dict[str, Array]) -> None:
    steps = len(arrays["state"]) - 1
    for name in arrays.keys() - {"state"}:
        if len(arrays[name]) != steps:
            raise ValueError(f"{name} has {len(arrays[name])} rows for {steps} steps.")


def write_csv(episode: Episode, path: Path) -> None:
    """A row for each step, under a quoted header."""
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
