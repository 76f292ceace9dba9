"""How far a model's step errs: by its integration, and by the peaks that lie between its checks.

Each error is measured on probes, against a step with twice the substeps. Errors are shares of the nominal margins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..checks import Array
from ..model.integration import Method
from ..model.model import Model, within_limits
from .linearise import Slopes, slopes_at, state_responses
from .lqr import GROWING
from .peaks import early_margins
from .probes import at_parameter_corners, out_of_phase, probe_steps
from .simulator import Sample, simulate, simulator_of
from .steady.admissible import SteadySet
from .steady.stability import is_misrepresented

TOO_COARSE = 0.02  # of a nominal margin
PROBES = 128
_OUTLIERS = 2  # where a model switches, a rare probe switches a step apart at any step size
_STEPS = (16, 512)  # the fewest and the most to follow the probes for
_BUDGET = 2048  # substeps of the coarser simulation
_PEAK_STEPS = 128  # a peak that is narrow enough to be missed comes early
_WORST_PHASE = 2  # few probes have both the widest swing and a peak midway between two substeps
_STIFF_SHARE = 0.02  # of the references; fewer may be the surroundings of an infinite slope
_NUDGE = 1e-3  # of the way to the nominal reference


def step_errors(admissible: SteadySet, turning: Callable[[], Array | None], turning_share: float) -> Array:
    """For each constraint: how far the margin differs under steps half as long, as a share of the nominal one.

    Args:
        admissible: Where the probes start.
        turning: Gives moving points under a new reference, if the plant needs such probes.
        turning_share: How much of their error counts.

    Returns:
        Infinity if the integration is unstable at references that the plant could hold. With `between_samples`, the
        error includes what the substeps miss of a peak.
    """
    model = admissible.model
    nominal = admissible.steady.nominal
    if not (model.is_integrated or model.between_samples):
        return np.zeros(len(model.constraints))
    steps = _steps_to_compare(admissible)
    with np.errstate(all="ignore"):
        if _loses_references(admissible, steps):
            return np.full(len(model.constraints), np.inf)
        probes = at_parameter_corners(admissible, probe_steps(admissible, PROBES, 1e-3))
        errors = _but_outliers(_errors_along(model, probes, steps, nominal.margins))
        if model.between_samples or model.method is Method.IMPLICIT:
            large = at_parameter_corners(admissible, probe_steps(admissible, 2 * PROBES, 0.2))
            if model.between_samples:
                errors = np.maximum(errors, _but_outliers(_early_errors(model, probes, nominal.margins)))
                large = out_of_phase(model, large)
            # The implicit method errs most where the stiffness changes, as when a plant leaves its rest.
            large[::8, model.layout.columns.state] = nominal.state
            found = _but_outliers(_errors_along(model, large, steps, nominal.margins))
            errors = np.maximum(errors, _WORST_PHASE * found if model.between_samples else found)
        if (moving := turning()) is not None:
            found = turning_share * _but_outliers(_errors_along(model, moving, steps, nominal.margins))
            errors = np.maximum(errors, _WORST_PHASE * found if model.between_samples else found)
    return errors


def response_errors(model: Model, points: Array, feedback: Array, nominal_margins: Array, steps: int) -> Array:
    """The error that inputs can build up, by the linearisation: `Σ |h - h'|` times each input's size.

    `h` is a margin's impulse response under the model's substeps, and `h'` that under twice as many. A step of the
    reference may hardly stir a mode that the noise excites, or that commands in time with it pump. An input counts
    only up to the size at which its own response would fill the nominal margin, since the governor allows no more.
    With `between_samples`, the same sum bounds how far the middle of a substep lies off the line between its ends.

    Args:
        model: One that is integrated, or checked between its samples.
        points: Where to linearise.
        feedback: For each point, the slopes of the plan's references by the state.
        nominal_margins: The result is a share of these, for each constraint.
        steps: Of the responses.
    """
    errors = np.zeros(len(nominal_margins))
    finer = model.refined(2 * (model.resolution or 1))
    pairs = zip(slopes_at(model, points), slopes_at(finer, points, finer.margins_within), feedback, strict=True)
    for coarse, fine, gain in pairs:
        rough, exact = (_impulse_responses(model, slopes, gain, steps) for slopes in (coarse, fine))
        if rough is None or exact is None:
            continue
        gaps = np.abs(rough[:, 0] - exact[:, 0]).sum(axis=0)
        if model.between_samples:
            bends = np.abs(exact[:, 1::2] - (exact[:, :-1:2] + exact[:, 2::2]) / 2)
            bends[0, ..., model.n_states :] = 0.0  # the probes follow what a new reference does at once
            gaps += bends.sum(axis=0).max(axis=0)
        reach = (np.abs(exact).sum(axis=0) / nominal_margins[:, None]).max(axis=(0, 1))
        errors = np.fmax(errors, (gaps / np.maximum(reach, 1.0)).sum(axis=1) / nominal_margins)
    return errors


def _impulse_responses(model: Model, slopes: Slopes, gain: Array, steps: int) -> Array | None:
    """For each step, time within it, constraint and input. None where the linearisation says nothing.

    The inputs are the noise, the references and the changes of the signals, each at its size.
    """
    columns = model.layout.columns
    closed = Slopes(*(rows[:, columns.state] + rows[:, columns.reference] @ gain for rows in slopes))
    if not np.isfinite(np.vstack(closed)).all() or np.abs(np.linalg.eigvals(closed.step)).max() > GROWING:
        return None
    low, high = model.measured_range
    pushes = [
        np.diag(model.disturbance.extent),
        slopes.step[:, columns.reference] * (model.high - model.low) / 2,
        slopes.step[:, columns.measured] * np.minimum(model.drift.high, (high - low) / 2),
    ]
    responses = state_responses(model, closed, steps) @ np.hstack(pushes)
    return responses.reshape(steps + 1, -1, len(model.constraints), responses.shape[-1])


def _but_outliers(errors: Array) -> Array:
    return np.sort(errors, axis=0)[-1 - _OUTLIERS]


def steps_for_peaks(admissible: SteadySet) -> int:
    """How long to follow a probe in the search for peaks between the samples."""
    return min(_steps_to_compare(admissible), _PEAK_STEPS)


def _steps_to_compare(admissible: SteadySet) -> int:
    model = admissible.model
    affordable = _BUDGET // (model.resolution or 1)
    steps = min(admissible.steady.nominal.settling_steps, model.given_horizon or _STEPS[1], affordable)
    return int(np.clip(steps, *_STEPS))


def _early_errors(model: Model, probes: Array, nominal: Array) -> Array:
    """By how much each probe comes nearer to a limit before its first substep ends than after any substep."""
    steps = 1 + getattr(model.flow, "delay", 0)
    checked = np.min([sample.margins for sample in simulate(model, probes, steps)], axis=0)
    gaps = np.nan_to_num((np.minimum(checked, nominal) - early_margins(model, probes)) / nominal)
    return np.where((checked >= 0).all(axis=1, keepdims=True), gaps, 0.0)


def _errors_along(model: Model, points: Array, steps: int, nominal: Array) -> Array:
    """The largest error of each probe, until it leaves the limits."""
    finer = model.refined(2 * (model.resolution or 1))
    errors = np.zeros((len(points), len(nominal)))
    within = np.ones(len(points), bool)
    for coarse, fine in zip(_over_steps(model, points, steps), _over_steps(finer, points, steps), strict=True):
        # Beyond a limit, or far inside it, an error changes no verdict.
        shares = [np.nan_to_num(sample.margins / nominal).clip(0, 2) for sample in (coarse, fine)]
        gaps = np.abs(shares[0] - shares[1])
        staying = within_limits(*fine)
        gaps[staying & ~np.isfinite(coarse.states).all(axis=1)] = np.inf
        # When both have broken one limit, the others no longer matter.
        counts = within & (staying | within_limits(*coarse))
        errors[counts] = np.maximum(errors, gaps)[counts]
        within &= staying
        if not within.any():
            break
    return errors


def _over_steps(model: Model, points: Array, steps: int) -> Iterator[Sample]:
    """With `between_samples`, a step's margins include its start, or they would depend on when a substep ends."""
    at_start: Array | float = np.inf
    for states, margins in simulate(model, points, steps):
        yield Sample(states, np.minimum(margins, at_start))
        if model.between_samples:
            at_start = simulator_of(model).margins(model.with_states(points, states))


def _loses_references(admissible: SteadySet, steps: int) -> bool:
    """Whether predictions run away from steady states that are in truth stable."""
    model = admissible.model
    held = model.points(reference=admissible.references)
    held = np.vstack([model.with_states(held, admissible.states), probe_steps(admissible)])
    stiff = is_misrepresented(model, held)
    if stiff.mean() > _STIFF_SHARE:
        return True
    nominal = admissible.steady.nominal
    resting = held[: len(admissible.references)][stiff[: len(admissible.references)]]
    if not len(resting):
        return False
    nudged = resting + _NUDGE * (model.points(state=nominal.state) - resting)
    nudged = model.with_references(nudged, resting[:, model.layout.columns.reference])
    steady = model.margins(resting)
    return not all(
        (np.abs(sample.margins - steady) <= TOO_COARSE * nominal.margins).all()
        for sample in simulate(model, nudged, steps)
    )
