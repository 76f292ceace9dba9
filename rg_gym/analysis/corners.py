"""Which corners of the uncertainty box get a scenario."""

from __future__ import annotations

import itertools

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.scenarios import Corners
from ..tracing.derivatives import linearise

MAX_CORNERS = 64  # a scenario finds its corner in a mask of 64 bits
_STEPS_AHEAD = 4  # corners matter only until the reference can react


def box_corners(size: int, most: int, wanted: Array | None = None) -> Array:
    """Corners as rows of truth values (high or low): all of them, or `most` if there are more.

    `wanted` has rows of signs, most wanted first, where 0 means either. Rows that do not conflict
    share a corner.
    """
    if 2**size <= most:
        every = list(itertools.product((False, True), repeat=size))
        return np.array(every, bool).reshape(2**size, size)
    if wanted is None:
        wanted = np.repeat([[1.0], [-1.0]], size, axis=1)
    signs = np.zeros((most, size))
    for row in wanted:
        fits = np.flatnonzero((signs * row >= 0).all(axis=1))
        if fits.size:
            signs[fits[0]] = np.where(row != 0, row, signs[fits[0]])
    filler = np.random.default_rng(0).random(signs.shape) < 0.5
    return np.where(signs != 0, signs > 0, filler)


def choose_corners(model: Model, nominal_state: Array) -> Corners:
    """The corners of the box that holds all sources of uncertainty together."""
    varies = Corners(
        disturbance=model.disturbance.low < model.disturbance.high,
        state_error=model.state_error.low < model.state_error.high,
        parameters=np.array([each.error.low[0] < each.error.high[0] for each in model.parameters], bool),
    )
    varying = np.concatenate(varies)
    size = int(varying.sum())
    corners = np.zeros((0, varying.size), bool)
    if size:
        wanted = _most_harmful(model, nominal_state)[:, varying] if 2**size > MAX_CORNERS else None
        chosen = box_corners(size, MAX_CORNERS, wanted)
        corners = np.zeros((len(chosen), varying.size), bool)
        corners[:, varying] = chosen
    edges = np.cumsum([len(source) for source in varies])
    return Corners(*np.split(corners, edges[:-1], axis=1))


def _most_harmful(model: Model, nominal_state: Array) -> Array:
    """For each limit, the signs that shrink its margin most in the next steps, by the linearisation."""
    columns = model.layout.columns
    point = model.points(state=nominal_state[None])
    transition = linearise(model.step, point).jacobians[0]
    sensitivity = linearise(model.margins, point).jacobians[0]
    by_state = sensitivity[:, columns.state]
    by_parameter = sensitivity[:, columns.parameters]
    rows = []
    for _ in range(_STEPS_AHEAD):
        by_disturbance = by_state
        by_parameter = by_parameter + by_state @ transition[:, columns.parameters]
        by_state = by_state @ transition[:, columns.state]
        for by_error in (by_disturbance, by_state):  # the state error counts at both ends of the step
            rows.append(np.hstack(Corners(by_disturbance, by_error, by_parameter)))
    return -np.sign(np.nan_to_num(np.vstack(rows)))
