"""Which corners of the uncertainty box get a scenario."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from .checks import Array
from .derivatives import linearise

if TYPE_CHECKING:
    from .model import Model

MAX_CORNERS = 64


def box_corners(size: int, most: int, wanted: Array | None = None) -> Array:
    """Corners as rows of truth values (high or low): all of them, or `most` if there are more.

    `wanted` has rows of signs, most wanted first, where 0 means either. Rows that do not conflict share a corner.
    """
    if 2**size <= most:
        return np.array(list(itertools.product((False, True), repeat=size)), bool).reshape(2**size, size)
    signs = np.zeros((most, size))
    for row in np.repeat([[1.0], [-1.0]], size, axis=1) if wanted is None else wanted:
        fits = np.flatnonzero((signs * row >= 0).all(axis=1))
        if fits.size:
            signs[fits[0]] = np.where(row != 0, row, signs[fits[0]])
    filler = np.random.default_rng(0).random(signs.shape) < 0.5
    return np.where(signs != 0, signs > 0, filler)


def choose_corners(model: Model) -> Array:
    """Shape `(corners, components)`, over the disturbance, the state error and the parameter errors together."""
    sources = (model.disturbance, model.state_error, *model.errors)
    varies = np.concatenate([source._low < source._high for source in sources])
    size = int(varies.sum())
    if not size:
        return np.zeros((0, varies.size), bool)
    chosen = box_corners(size, MAX_CORNERS, _most_harmful(model)[:, varies] if 2**size > MAX_CORNERS else None)
    corners = np.zeros((len(chosen), varies.size), bool)
    corners[:, varies] = chosen
    return corners


def _most_harmful(model: Model) -> Array:
    """For each limit, the signs that shrink its margin most in the next steps, by the model's linearisation."""
    n = model.n_states
    point = np.concatenate([model.nominal_state, model.nominal_reference, model.parameters])[None]
    transition = linearise(model.step, point, point[:, :0])[1][0]
    sensitivity = linearise(model.margins, point, point[:, :0])[1][0]
    first_parameter = n + model.n_references
    by_state, by_parameter, rows = sensitivity[:, :n], sensitivity[:, first_parameter:], []
    for _ in range(4):
        by_disturbance = by_state
        by_parameter = by_parameter + by_state @ transition[:, first_parameter:]
        by_state = by_state @ transition[:, :n]
        rows.append(np.hstack([by_disturbance, by_disturbance, by_parameter]))
        rows.append(np.hstack([by_disturbance, by_state, by_parameter]))
    return -np.sign(np.nan_to_num(np.vstack(rows)))
