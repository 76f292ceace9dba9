"""Which corners of a box of uncertainty are tried, where there are too many to try all.

A corner is a row of signs: 1 for the high end of a component, -1 for its low end, and 0 where either will do.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...checks import Array

MAX_CORNERS = 64  # a scenario finds its corner in a mask of 64 bits
_PASSES = 3
_NO_EFFECT = 1e-9  # of a nominal margin

# From a case and a corner in each row to the margins there, as shares of the nominal ones.
MarginsAt = Callable[[Array, Array], Array]


class WorstCorners(NamedTuple):
    """The lowest first."""

    signs: Array
    constraints: Array  # the one that each corner is worst for


def box_corners(size: int, count: int, wanted: Array | None = None, most: int = 0) -> Array:
    """Corners as rows of truth values (high or low): all of them, or `count` if there are more.

    `wanted` has rows of signs, most wanted first. Rows that do not conflict share a corner, and the rest is filled at
    random. Where the wanted rows need more than `count` corners, they get up to `most`.
    """
    if 2**size <= count:
        every = list(itertools.product((False, True), repeat=size))
        return np.array(every, bool).reshape(2**size, size)
    if wanted is None:
        wanted = np.repeat([[1.0], [-1.0]], size, axis=1)
    signs = np.zeros((max(count, most), size))
    for row in wanted:
        fits = np.flatnonzero((signs * row >= 0).all(axis=1))
        if fits.size:
            signs[fits[0]] = np.where(row != 0, row, signs[fits[0]])
    signs = signs[: max(count, np.count_nonzero(signs.any(axis=1)))]
    filler = np.random.default_rng(0).random(signs.shape) < 0.5
    return np.where(signs != 0, signs > 0, filler)


def search_corners(size: int, n_cases: int, margins_at: MarginsAt) -> WorstCorners:
    """For each case and constraint, the corner with the least margin.

    It starts where the sensitivities at the centre point, and turns components over for as long as that does harm,
    since a sensitivity can be zero at the centre, or change its sign on the way.
    """
    turns = np.vstack([np.ones(size), 1 - 2 * np.eye(size)])  # a corner, and each of its neighbours

    def margins_of(cases: Array, signs: Array) -> Array:
        flat = margins_at(np.repeat(cases, signs.shape[1]), signs.reshape(-1, size))
        return flat.reshape(*signs.shape[:2], -1)

    axes = np.vstack([np.eye(size), -np.eye(size)])
    along_axes = margins_of(np.arange(n_cases), np.tile(axes, (n_cases, 1, 1)))
    falls = (along_axes[:, size:] - along_axes[:, :size]).transpose(0, 2, 1)
    cases, constraints = np.indices(falls.shape[:2]).reshape(2, -1)
    signs = np.where(falls < 0, -1.0, 1.0).reshape(-1, size)

    rows = np.arange(len(signs))
    worst = np.zeros_like(signs)
    least = np.full(len(signs), np.inf)
    for _ in range(_PASSES):
        around = margins_of(cases, signs[:, None] * turns)[rows, :, constraints]
        changes = around[:, 1:] - around[:, :1]
        is_lower = around[:, 0] < least
        worst[is_lower] = np.where(np.abs(changes) > _NO_EFFECT, signs, 0.0)[is_lower]
        least[is_lower] = around[is_lower, 0]
        does_harm = changes < -_NO_EFFECT
        if not does_harm.any():
            break
        signs = np.where(does_harm, -signs, signs)
    order = least.argsort(kind="stable")
    return WorstCorners(worst[order], constraints[order])


def at_signs(signs: Array, low: Array, high: Array) -> Array:
    """The values at these corners of a box round zero. A sign of 0 gives 0."""
    return np.where(signs > 0, high, np.where(signs < 0, low, 0.0))
