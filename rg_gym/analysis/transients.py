"""How long a plant's transients last."""

from __future__ import annotations

import collections
import warnings
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import MAX_HORIZON, Model, within_limits
from ..tracing.derivatives import linearise
from .admissible import SteadySet
from .linearity import is_affine
from .nominal import settling_steps
from .probes import LONGEST_CROSSING, at_parameter_corners, on_the_way, probe_steps, simulate
from .stability import MARGINAL, exact_factors, poles

_SETTLED = 0.02  # of the farthest that a state has been from where it ends
_TINY = 0.005
_STOPPED = 0.005  # of the fastest that a state has moved


def transient_steps(admissible: SteadySet) -> int:
    """Steps until every probe has settled or broken a limit. Under saturation that takes longer than the poles say."""
    nominal = admissible.steady.nominal
    least = nominal.settling_steps
    if is_affine(admissible.model.law):
        return least
    most = min(max(8 * least, 8192), MAX_HORIZON)
    with np.errstate(all="ignore"):
        steps = _steps_to_rest(admissible, most) if nominal.integrates else _steps_to_settle(admissible, most)
    if steps is None:
        warnings.warn(
            f"Some step responses have not settled after {most:,} steps, so no horizon is known to be long enough. "
            "Give the plant a horizon= that covers its longest transient, or a longer dt.",
            stacklevel=2,
        )
        return most
    return max(steps, least)


def steps_at_corners(admissible: SteadySet) -> int:
    """How long the slowest corner of the uncertain parameters takes to settle, by its poles."""
    model = admissible.model
    held = model.points(parameters=admissible.parameters)
    modes = poles(model, model.moved(held, admissible.steady.solve(held)))
    return settling_steps(model, modes.ravel(), is_decided=True)


def crossing_steps(admissible: SteadySet) -> int:
    """For a plant that integrates: steps in which the ends of the range take it from its nominal state to a limit."""
    model = admissible.model
    ends = np.array([model.low, model.high])
    ends = ends[(ends != model.nominal_reference).any(axis=1)]
    # A quarter of the way, since a full command often breaks some other limit at once.
    references = model.nominal_reference + (ends - model.nominal_reference) / 4
    points = model.points(state=admissible.steady.nominal.state, reference=references)
    crossed = np.zeros(len(points), int)
    for step, sample in enumerate(simulate(model, points, LONGEST_CROSSING), 1):
        crossed[(crossed == 0) & ~within_limits(*sample)] = step
        if crossed.all():
            break
    return int(crossed.max()) // 4


def _steps_to_settle(admissible: SteadySet, most: int) -> int | None:
    model = admissible.model
    columns = model.layout.columns
    points = probe_steps(admissible)
    # The first two cross the whole range, one each way.
    sums = admissible.references.sum(axis=1)
    points[:2] = model.points(reference=admissible.references[[sums.argmin(), sums.argmax()]])
    ends = admissible.steady.solve(points)
    points[:2, columns.state] = ends[1::-1]
    jacobians = linearise(model.law, points, columns.state).jacobians
    if np.allclose(jacobians, jacobians[0], rtol=1e-12, atol=0) and _is_decaying(admissible, jacobians[0]):
        return 0

    steps = _steps_to_reach(model, points, ends, most)
    if steps is None and not _is_decaying_at_nominal(admissible):
        # In a dead zone, where it comes to rest depends on the side from which it comes.
        (last,) = collections.deque(simulate(model, points, most), maxlen=1)
        following = model.step(model.moved(points, last.states))
        rests = np.isclose(following, last.states, rtol=1e-9, atol=1e-12).all(axis=1, keepdims=True)
        steps = _steps_to_reach(model, points, np.where(rests, last.states, ends), most)
    return steps


def _steps_to_reach(model: Model, points: Array, ends: Array, most: int) -> int | None:
    going = np.isfinite(ends).all(axis=1)
    farthest = np.zeros_like(ends)
    largest = np.zeros(model.n_states)
    last_notable = 0  # the last step with a distance that is not tiny beside the largest of any probe
    for step, (states, margins) in enumerate(simulate(model, points, most)):
        distance = np.abs(states - ends)
        farthest = np.maximum(farthest, distance)
        rounding = 1e-9 * (np.abs(ends) + farthest.max(axis=1, keepdims=True))
        going &= (margins >= 0).all(axis=1) & (distance > _SETTLED * farthest + rounding).any(axis=1)
        if not going.any():
            return step
        largest = np.maximum(largest, distance[going].max(axis=0))
        if (distance[going] > _TINY * largest).any():
            last_notable = step
    # RK4 may tremble for ever around an infinite slope, such as that of an empty tank.
    return last_notable + 1 if last_notable < most // 2 else None


def _is_decaying(admissible: SteadySet, jacobian: Array) -> bool:
    """Whether the poles say how long settling takes. With drag that is quadratic, they do not."""
    return bool(exact_factors(admissible.model, np.linalg.eigvals(jacobian)).max() < 1 - MARGINAL)


def _is_decaying_at_nominal(admissible: SteadySet) -> bool:
    model = admissible.model
    modes = poles(model, model.points(state=admissible.steady.nominal.state[None]))
    return bool(exact_factors(model, modes).max() < 1 - MARGINAL)


def _steps_to_rest(admissible: SteadySet, most: int) -> int | None:
    """From wherever the probes take a plant that integrates, under its nominal reference."""
    model = admissible.model
    probes = at_parameter_corners(admissible, probe_steps(admissible))
    first = _release(model, on_the_way(model, probes), most)
    if first.steps is None or not len(first.rests):
        return first.steps
    # From a rest beside one limit, it has the longest run toward another.
    shares = (model.margins(first.rests) / admissible.steady.nominal.margins).min(axis=1)
    outermost = first.rests[np.resize(shares.argsort(), len(probes))]
    probes = model.referred(outermost, probes[:, model.layout.columns.reference])
    second = _release(model, on_the_way(model, probes), most)
    return None if second.steps is None else max(first.steps, second.steps)


class _Released(NamedTuple):
    steps: int | None  # until all had come to rest or broken a limit
    rests: Array  # the last points of those that kept the limits


def _release(model: Model, reached: Array, most: int) -> _Released:
    states = reached[:, model.layout.columns.state]
    points = model.referred(reached, model.nominal_reference)
    fastest = np.abs(model.step(reached) - states)
    going = np.ones(len(points), bool)
    within = going.copy()
    for step, sample in enumerate(simulate(model, model.moved(points, model.step(points)), most)):
        speed = np.abs(sample.states - states)
        states = sample.states
        fastest = np.fmax(fastest, speed)
        within &= within_limits(*sample)
        going &= within & (speed > _STOPPED * fastest + 1e-12 * np.abs(states)).any(axis=1)
        if not going.any():
            return _Released(step, model.moved(points, states)[within])
    return _Released(None, points[:0])
