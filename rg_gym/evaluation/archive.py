"""A rollout's .npz file. docs/evaluation.md gives the format, and tests/stored has a file of each version."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ..checks import Array
from .episode import BLOCK, Episode, Path, blocks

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
_DESCRIBED = tuple(field.name for field in dataclasses.fields(Episode) if field.name not in _ARRAYS)


class _NewerFormat(Exception):
    pass


def write_archive(episode: Episode, path: Path) -> None:
    """As `np.savez_compressed` would, but in blocks, so that no array is copied whole."""
    description = json.dumps({name: getattr(episode, name) for name in _DESCRIBED})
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
    if version == 1:
        description["settings"] = None
    _check_lengths(arrays)

    fields = arrays | {name: description[name] for name in _DESCRIBED}
    for name in _BY_OUTPUT:
        fields[name] = dict(zip(description["output_units"], arrays[name].T, strict=True))
    fields["limits"] = {name: tuple(limit) for name, limit in description["limits"].items()}
    return fields


def _check_lengths(arrays: dict[str, Array]) -> None:
    steps = len(arrays["state"]) - 1
    for name in (*_BY_STEP, *_BY_OUTPUT):
        if len(arrays[name]) != steps:
            raise ValueError(f"{name} has {len(arrays[name])} rows for {steps} steps.")
