"""What a model's structure and Jacobians say: linearity, delay, responses to a push, and the most harmful corners."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.distributions import Noise
from ..model.model import Model
from ..model.scenarios import Corners
from ..tracing.program import Program, linearise

_CONSTANT, _AFFINE, _OTHER = range(3)


def is_affine(program: Program) -> bool:
    """Whether each output is a constant plus a weighted sum of the inputs."""
    degrees: list[int] = []
    for node in program.nodes:
        of_args = [degrees[arg] for arg in node.args]
        if node.op == "input":
            degree = _AFFINE
        elif not any(of_args):
            degree = _CONSTANT
        elif node.op in ("add", "subtract", "negative"):
            degree = max(of_args)
        elif node.op == "multiply":
            degree = min(sum(of_args), _OTHER)
        elif node.op == "divide" and of_args[1] == _CONSTANT:
            degree = of_args[0]
        else:
            degree = _OTHER
        degrees.append(degree)
    return all(degrees[output] <= _AFFINE for output in program.outputs)


def is_linear(model: Model) -> bool:
    return is_affine(model.law) and is_affine(model.margins)


def reaction_steps(model: Model) -> int:
    """Steps until the reference has reached every limit that it can. Until then nothing counters the noise."""
    inputs = model.layout.split(range(model.layout.size))
    reached = set(inputs.reference)
    waiting = [model.margins.ancestors([output]) for output in model.margins.outputs]
    latest = 1
    for steps in range(model.n_states + 1):
        if any(reached & read for read in waiting):
            latest = max(steps, 1)
        waiting = [read for read in waiting if reached.isdisjoint(read)]
        if not waiting:
            break
        moved = model.step.descendants(reached)
        reached |= {state for state, output in zip(inputs.state, model.step.outputs, strict=True) if output in moved}
    return latest


def limited_states(model: Model) -> list[int]:
    """The states on which some limit depends, at once or at any later step."""
    inputs = model.layout.split(range(model.layout.size)).state
    read = model.margins.ancestors(model.margins.outputs) & set(inputs)
    for _ in inputs:
        laws = [output for state, output in zip(inputs, model.law.outputs, strict=True) if state in read]
        read |= model.law.ancestors(laws) & set(inputs)
    return [index for index, state in enumerate(inputs) if state in read]


class Slopes(NamedTuple):
    """The Jacobians at one point, by all the model's inputs."""

    step: Array
    margins: Array

    def is_finite(self, model: Model) -> bool:
        """The slopes by the reference may be anything: they are only read of a linear plant."""
        both = np.delete(np.vstack(self), model.layout.columns.reference, axis=1)
        return bool(np.isfinite(both).all())


def slopes_at(model: Model, points: Array) -> list[Slopes]:
    steps = linearise(model.step, points).jacobians
    margins = linearise(model.margins, points).jacobians
    return [Slopes(*pair) for pair in zip(steps, margins, strict=True)]


def state_responses(model: Model, slopes: Slopes, steps: int) -> Array:
    """C A^j for j = 0 to `steps`: what a change of state does to each margin j steps later."""
    columns = model.layout.columns.state
    power = slopes.step[:, columns]
    responses = slopes.margins[None, :, columns]
    while len(responses) <= steps:  # doubling takes far fewer NumPy calls than stepping
        responses = np.concatenate([responses, responses @ power])
        power = power @ power
    return responses[: steps + 1]


def step_responses(slopes: Slopes, responses: Array, columns: slice) -> Array:
    """What a lasting change of some other inputs does to each margin at each step."""
    return slopes.margins[:, columns] + before(responses @ slopes.step[:, columns])


def before(values: Array) -> Array:
    """For each step, the sum over the steps before it."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values[:-1], axis=0)])


def harm(responses: Array, noise: Noise) -> Array:
    """The most that one draw from within the noise's box can take from each margin."""
    return np.maximum(-responses * noise.low, -responses * noise.high).sum(axis=-1)


MAX_CORNERS = 64  # a scenario finds its corner in a mask of 64 bits
_MAX_VARIANTS = 16  # each costs the search for a move as much again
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
    return _corners_of(model, nominal_state, _varying(model), MAX_CORNERS)


class Variants(NamedTuple):
    """The versions of the model that a move is predicted with, free of noise. The first is the nominal one."""

    parameters: Array
    drift: Array


def choose_variants(model: Model, nominal_state: Array) -> Variants:
    """What a parameter does to a transient shows in no linearisation at rest, so its corners are simulated."""
    no_state = np.zeros(model.n_states, bool)
    varies = _varying(model)._replace(disturbance=no_state, state_error=no_state)
    corners = _corners_of(model, nominal_state, varies, _MAX_VARIANTS)
    errors = np.where(corners.parameters, model.parameter_errors.high, model.parameter_errors.low)
    drifts = np.where(corners.drift, model.drift.high, model.drift.low)
    nominal = model.nominal.parameters
    return Variants(np.vstack([nominal, nominal + errors]), np.vstack([model.drift.mean, drifts]))


def _varying(model: Model) -> Corners:
    return Corners(
        disturbance=model.disturbance.low < model.disturbance.high,
        state_error=model.state_error.low < model.state_error.high,
        parameters=model.parameter_errors.low < model.parameter_errors.high,
        drift=model.drift.low < model.drift.high,
    )


def _corners_of(model: Model, nominal_state: Array, varies: Corners, most: int) -> Corners:
    varying = np.concatenate(varies)
    size = int(varying.sum())
    corners = np.zeros((0, varying.size), bool)
    if size:
        wanted = _most_harmful(model, nominal_state)[:, varying] if 2**size > most else None
        chosen = box_corners(size, most, wanted)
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
    by_constant = sensitivity  # by an input that stays as it is
    rows = []
    for _ in range(_STEPS_AHEAD):
        by_disturbance = by_state
        by_constant = by_constant + by_state @ transition
        by_state = by_state @ transition[:, columns.state]
        for by_error in (by_disturbance, by_state):  # the state error counts at both ends of the step
            effects = Corners(
                disturbance=by_disturbance,
                state_error=by_error,
                parameters=by_constant[:, columns.parameters],
                drift=by_constant[:, columns.measured],
            )
            rows.append(np.hstack(effects))
    return -np.sign(np.nan_to_num(np.vstack(rows)))
