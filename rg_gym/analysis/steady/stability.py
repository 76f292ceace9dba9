"""Whether a steady state is stable: by its linearisation, and by simulation where that says nothing."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...model.integration import Method, amplification
from ...model.model import Model
from ...tracing.program import Program
from ...tracing.symbols import Value, apply, symbols
from ..linearise import linearise_law, sides_of_kinks
from ..simulator import evaluator, simulate, simulator_of

MARGINAL = 1e-9  # a mode whose factor for each step is this near 1 neither grows nor decays
_LASTING = 0.005  # a mode of which less is left after a step has died out

_PUSHES = (1.0, 1 / 4, 1 / 32)  # as shares of the way to an end of the reference range
_PUSH_STEPS = 256
_WINDOWS = (64, 64, 128, 256, 512, 1024)  # the steps after a push; each window doubles the time
_SHRUNK = 0.8  # of the farthest that a state has been
_ARRIVED = 0.05  # of the same, under any push
_GROWN = 1.05  # from one window to the next; sampling alone moves the peak of a steady swing a little
_UNDAMPED = 0.25  # at this many radians a substep, RK4 takes less than 2e-6 from a swing
_MOST_SUBSTEPS = 16

_NUDGES = 0.5 ** np.arange(24)  # as shares of how far a push has moved the state
_NUDGE_WINDOW = 256  # steps
_TREND = 0.01  # from one window to the next


def poles(model: Model, points: Array) -> Array:
    """The eigenvalues of the law at each point, and at a kink those of the more stable side.

    They are NaN where a slope is infinite or undefined.
    """
    return poles_by_side(model, points)[0]


def poles_by_side(model: Model, points: Array) -> tuple[Array, Array]:
    """Those on the more stable side of a kink at each point, and those on the other."""
    sides = sides_of_kinks(model.law, lambda points: linearise_law(model, points).jacobians, points)
    ahead = _eigenvalues(sides.ahead, points)
    if np.array_equal(*sides, equal_nan=True):
        return ahead, ahead
    behind = _eigenvalues(sides.behind, points)
    is_calmer = (exact_factors(model, behind).max(axis=1) < exact_factors(model, ahead).max(axis=1))[:, None]
    return np.where(is_calmer, behind, ahead), np.where(is_calmer, ahead, behind)


def growth_by_side(model: Model, points: Array) -> tuple[Array, Array]:
    """For each point, the largest of the `exact_factors` on the more stable side of a kink, and on the other."""
    calmer, other = (exact_factors(model, modes).max(axis=1) for modes in poles_by_side(model, points))
    return calmer, other


def continuous_poles(model: Model, points: Array) -> Array:
    """Those of the motion within a step, for a model that has a `resolution`."""
    return poles(model, points) if model.flow is None else _eigenvalues(model.flow.jacobians(points), points)


def fastest_pole(model: Model, points: Array, swinging: bool = False) -> float:
    """The size of the largest of the `continuous_poles`, or of the largest imaginary part."""
    modes = continuous_poles(model, points)
    return float(np.nan_to_num(np.abs(modes.imag if swinging else modes)).max())


def is_misrepresented(model: Model, points: Array) -> Array:
    """Whether the substeps get a mode so wrong that halving them need not show it.

    RK4 makes a mode grow that in truth decays. The implicit method damps one that in truth swings on or grows.
    """
    if not model.is_integrated:
        return np.zeros(len(points), bool)
    modes = continuous_poles(model, points)
    with np.errstate(all="ignore"):
        exact = np.exp(modes.real * model.dt)
    integrated = _amplified(model, modes)
    if model.method is Method.IMPLICIT:
        return np.asarray(((exact > _LASTING) & (integrated < exact / 2)).any(axis=1))
    return np.asarray(((integrated > 1) & (exact < 0.999)).any(axis=1))


def _eigenvalues(jacobians: Array, points: Array) -> Array:
    defined = np.isfinite(jacobians).all(axis=(1, 2)) & np.isfinite(points).all(axis=1)
    found = np.full(jacobians.shape[:2], np.nan, complex)
    found[defined] = np.linalg.eigvals(jacobians[defined])
    return found


def exact_factors(model: Model, poles: Array) -> Array:
    """By how much one sample time multiplies each mode."""
    if model.substeps is None:
        return np.abs(poles)
    with np.errstate(all="ignore"):
        return np.exp(poles.real * model.dt)


def integrated_factors(model: Model, poles: Array) -> Array:
    """The same in the model's own step, which its integration may distort."""
    if model.substeps is None:
        return np.abs(poles)
    return _amplified(model, poles)


def _amplified(model: Model, poles: Array) -> Array:
    substeps = model.resolution or 1
    with np.errstate(all="ignore"):
        return np.abs(amplification(poles * model.dt / substeps, model.method)) ** substeps


class Release(NamedTuple):
    """What a plant did after the reference had pushed it from a steady state and come back."""

    returns: Array  # for each point
    moved: Array  # for each point and state: whether any push moved it
    ends: Array  # for each point and push: the last state


def push_and_release(model: Model, points: Array) -> Release:
    """Push with the reference, so that only states that the plant can reach are tried.

    A concentration that decays as its square is stable, though a negative one would diverge.
    """
    model = finely_integrated(model, points)
    held = points[:, None, None, :]
    pushing = model.with_references(held, _pushes(model, points[:, model.layout.columns.reference]))
    with np.errstate(all="ignore"):
        inputs = np.concatenate(np.broadcast_arrays(pushing, held), axis=-1)
        push = evaluator(_push_program(model), slice(model.n_states))
        return _release(model, held, push(inputs, _PUSH_STEPS * (model.substeps or 1)))


def _push_program(model: Model) -> Program:
    """One substep of a point, which stops at the limits, since beyond them the equations may mean nothing.

    The point at rest follows among the inputs. Its reference counts for the limits, but for those that it breaks.
    """
    size = model.layout.size
    inputs = symbols(2 * size)
    pushing, rest = inputs[:size], inputs[size:]
    state = pushing[: model.n_states]
    following = model.substep.run(pushing)
    goes_on: Value = abs(sum(state)) < math.inf
    margins = model.margins.run([*state, *rest[model.n_states :]])
    for margin, at_rest in zip(margins, model.margins.run(rest), strict=True):
        goes_on = goes_on & ((at_rest < 0) | ((margin >= 0) & (margin < math.inf)))
    for value in following:
        goes_on = goes_on & apply("equal", value, value)
    return Program.record(inputs, [apply("where", goes_on, *pair) for pair in zip(following, state, strict=True)])


def _release_program(model: Model) -> Program:
    """One substep, with the farthest that each state has been from rest. It takes those, a point, and that rest."""
    n = model.n_states
    inputs = symbols(2 * n + model.layout.size)
    following = model.substep.run(inputs[n:-n])
    distances = [abs(value - rest) for value, rest in zip(following, inputs[-n:], strict=True)]
    return Program.record(inputs, [*map(np.maximum, inputs[:n], distances), *following])


def _release(model: Model, held: Array, states: Array) -> Release:
    """`states` has an axis each for the point, the direction and the strength of the push."""
    found = Release(np.zeros(len(held), bool), np.zeros((len(held), model.n_states), bool), np.empty(states.shape))
    release = evaluator(_release_program(model), slice(2 * model.n_states))
    going = np.arange(len(held))
    rest = held[..., model.layout.columns.state]
    farthest = before = np.abs(states - rest)
    for window in _WINDOWS:
        points = model.with_states(held, states)
        rests = np.broadcast_to(rest, states.shape)
        inputs = np.concatenate([np.zeros_like(states), points, rests], axis=-1)
        lately, states = np.split(release(inputs, window * (model.substeps or 1)), 2, axis=-1)
        failed = np.isnan(states).any(axis=-1) & np.isfinite(points).all(axis=-1)
        if failed.any():
            near = np.broadcast_to(_ARRIVED * farthest.max(axis=-2, keepdims=True), states.shape)
            lately[failed], states[failed] = _release_to_floor(
                model, points[failed], near[failed], rests[failed], window
            )
        moved = ~(np.maximum(farthest, lately) <= 1e-12 * np.abs(rest))
        shrinks = (~moved | (lately <= _SHRUNK * farthest)).all(axis=-1) & moved.any(axis=-1)
        shrinks &= np.isfinite(lately).all(axis=-1)  # or infinity would pass for less than itself
        is_bounded = np.isfinite(lately) & (lately <= _GROWN * np.maximum(before, 0.1 * farthest))
        grows = (moved & ~is_bounded).any(axis=-1)
        # In each direction some push must fade. A strong one may leave the basin; the gentlest must not.
        pushed = moved.any(axis=(-1, -2))
        fades = shrinks.any(axis=-1) & ~grows[..., -1]
        returns = (fades | ~pushed).all(axis=-1) & pushed.any(axis=-1)
        found.returns[going] = returns
        found.moved[going] = moved.any(axis=(1, 2))
        found.ends[going] = states

        undecided = ~returns
        if not undecided.any():
            break
        going, held, rest, states = going[undecided], held[undecided], rest[undecided], states[undecided]
        farthest = np.maximum(farthest, lately)[undecided]
        before = lately[undecided]
    return found._replace(ends=found.ends.reshape(len(found.ends), -1, model.n_states))


def _release_to_floor(model: Model, points: Array, near: Array, rest: Array, steps: int) -> tuple[Array, Array]:
    """A tank empties in a finite time, and RK4's last step then takes the root of a negative level.

    So a state that is `near` its rest when a step fails is put there. Gives the farthest distances, and the ends.
    """
    simulator = simulator_of(model)
    states = points[:, model.layout.columns.state]
    farthest = np.zeros_like(states)
    for _ in range(steps):
        following = simulator.step(model.with_states(points, states))
        has_arrived = np.isnan(following).any(axis=-1, keepdims=True) & (np.abs(states - rest) < near)
        if has_arrived.any():
            following = simulator.step(model.with_states(points, np.where(has_arrived, rest, states)))
        states = following
        farthest = np.maximum(farthest, np.abs(states - rest))
        if np.isnan(states).any(axis=-1).all():
            break
    return farthest, states


def repels(model: Model, point: Array, ends: Array) -> bool:
    """Whether the smallest deviations that do anything grow, as they do under `dx/dt = x**3 - x**5`.

    A push cannot tell: it may end at a stable state nearby, and seem to have come back. So the deviations that
    pushes have left, `ends`, are tried again at ever smaller sizes.
    """
    model = finely_integrated(model, point)
    rest = point[0, model.layout.columns.state]
    ways = ends[np.isfinite(ends).all(axis=1)] - rest
    ways = ways[(np.abs(ways) > 1e-6 * np.abs(rest)).any(axis=1)]
    if not len(ways):
        return False
    sizes = np.abs(ways).max(axis=0)
    sizes = np.where(sizes > 1e-9 * np.maximum(sizes.max(), np.abs(rest)), sizes, np.inf)
    starts = model.with_states(point, rest + ways[:, None] * _NUDGES[:, None])
    with np.errstate(all="ignore"):
        distances = [
            (np.abs(sample.states - rest) / sizes).max(axis=-1)
            for sample in simulate(model, starts, 4 * _NUDGE_WINDOW - 1)
        ]
        _, first, second, third = np.reshape(distances, (4, _NUDGE_WINDOW, *starts.shape[:2])).max(axis=1)
        is_flat = np.abs(third - second) <= _TREND * second
        speeds_up = (third > (1 + _TREND) * second) & (second > first) & (third - second >= second - first)
        is_small = third < 4 * _NUDGES
        has_left = is_flat & (third > 0.25) & ~is_small & (np.ptp(distances[-_NUDGE_WINDOW:], axis=0) < 1e-3 * third)
    for way in range(len(ways)):
        acting = np.flatnonzero(~(is_flat & is_small)[way])
        # What grows at every size is a slow linear mode that the deviation feeds, and that will decay in its turn.
        if acting.size and (has_left[way, acting[-1]] or (speeds_up[way, acting[-1]] and is_flat[way, -1])):
            return True
    return False


def _pushes(model: Model, references: Array) -> Array:
    """References for each point, direction and strength."""
    axes = np.eye(model.n_references)
    ways = [(end - references)[:, None, :] * axes for end in (model.low, model.high)]
    directions = np.concatenate(ways, axis=1)
    return references[:, None, None, :] + directions[:, :, None, :] * np.array(_PUSHES)[:, None]


def finely_integrated(model: Model, points: Array) -> Model:
    """RK4's own damping must not pass for the plant's."""
    if model.substeps is None:
        return model
    needed = min(math.ceil(fastest_pole(model, points) * model.dt / _UNDAMPED), _MOST_SUBSTEPS)
    return model if needed <= model.substeps else dataclasses.replace(model, substeps=needed)
