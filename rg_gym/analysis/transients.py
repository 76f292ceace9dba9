"""Step responses between admissible steady states: where they go, how long they last, and the integration's error."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..checks import Array, GovernorWarning
from ..model.model import MAX_HORIZON, Model, within_limits
from ..model.plans import Plan
from .backup import beside_limits, creeps
from .jacobians import linearise_law
from .peaks import early_margins, missed_peaks
from .sensitivity import is_affine, is_linear
from .simulator import Sample, simulate, simulator_of
from .steady.admissible import SteadySet
from .steady.equilibrium import settling_steps
from .steady.stability import MARGINAL, exact_factors, is_misrepresented, poles

LONGEST_CROSSING = 4096  # steps, for a plant that integrates to reach a limit
_LONGEST_SURVEY = 1024  # steps
_OPERATIONS = 2**20  # in a run toward the limits, so that a large model does not take minutes to make
_SHORTEST_RUN = 512  # steps
_SPACING = 1.25  # from one step at which points are taken to the next

_SETTLED = 0.02  # of the farthest that a state has been from where it ends
_TINY = 0.005
_STOPPED = 0.005  # of the fastest that a state has moved
_SLOWED = 0.05  # the same under a backup, whose end check follows each prediction from there to its rest
_SHORTEST_RETURN = 16  # steps

TOO_COARSE = 0.02  # of a nominal margin
_PROBES = 128
_OUTLIERS = 2  # where a model switches, a rare probe switches a step apart at any step size
_STEPS = (16, 512)  # the fewest and the most to follow the probes for
_BUDGET = 2048  # substeps of the coarser simulation
_PEAK_STEPS = 128  # a peak that is narrow enough to be missed comes early
_WORST_PHASE = 2  # few probes have both the widest swing and a peak midway between two substeps
_STIFF_SHARE = 0.02  # of the references; fewer may be the surroundings of an infinite slope
_NUDGE = 1e-3  # of the way to the nominal reference


def probe_steps(admissible: SteadySet, count: int = 64, smallest: float = 0.01) -> Array:
    """Points at a steady state, under another reference, with steps of all sizes from the `smallest` share up."""
    model = admissible.model
    generator = np.random.default_rng(0)
    references = admissible.references
    spread_evenly = np.linspace(0, len(references) - 1, count).astype(int)
    starting = generator.permutation(spread_evenly)
    start = references[starting]
    toward = references[generator.permutation(spread_evenly)]
    target = start + np.geomspace(smallest, 1.0, count)[:, None] * (toward - start)
    measured = generator.uniform(*model.measured_range, (count, len(model.measured)))
    measured[::2] = model.nominal.measured  # at which these references are known to be admissible
    states = admissible.states[starting]
    if model.measured:
        states = admissible.steady.solve(model.points(reference=start, measured=measured))
    return model.points(state=states, reference=target, measured=measured)


def at_parameter_corners(admissible: SteadySet, probes: Array) -> Array:
    """The probes, and the same again with the uncertain parameters at each of their corners in turn."""
    model = admissible.model
    if not model.parameters:
        return probes
    corners = admissible.parameters[1:]
    varied = probes.copy()
    varied[:, model.layout.columns.parameters] = corners[np.arange(len(probes)) % len(corners)]
    return np.vstack([probes, varied])


def on_the_way(model: Model, probes: Array) -> Array:
    """Points of the probes at ever later steps, until they break a limit.

    Under a saturated drive, the time to stop grows for as long as the plant gathers speed.
    """
    within = np.ones(len(probes), bool)
    taken = []
    due = 0.0
    operations = len(model.substep.nodes) * (model.substeps or 1)
    steps = int(np.clip(_OPERATIONS // operations, _SHORTEST_RUN, LONGEST_CROSSING))
    for step, sample in enumerate(simulate(model, probes, steps)):
        within &= within_limits(*sample)
        if step >= due:
            taken.append(model.with_states(probes[within], sample.states[within]))
            due = _SPACING * step
        if not within.any():
            break
    return np.vstack(taken)


class Survey(NamedTuple):
    """Where the probes go while the limits hold."""

    reach: Array  # how far each state strays from the nominal one
    closest: Array  # for each constraint, the point that comes nearest to it
    last: Array  # the last point of each probe


def survey(admissible: SteadySet, steps: int) -> Survey:
    model = admissible.model
    nominal = admissible.steady.nominal
    points = probe_steps(admissible)
    reach = np.zeros(model.n_states)
    least = nominal.margins.copy()
    closest = np.tile(model.points(state=nominal.state), (len(model.constraints), 1))
    last = model.with_states(points, nominal.state)
    within = np.ones(len(points), bool)
    for states, margins in simulate(model, points, min(steps, _LONGEST_SURVEY)):
        within &= within_limits(states, margins)
        if not within.any():
            break
        last[within] = model.with_states(points[within], states[within])
        reach = np.maximum(reach, np.abs(states[within] - nominal.state).max(axis=0))
        nearest = np.where(within[:, None], margins, np.inf).argmin(axis=0)
        lowest = margins[nearest, np.arange(len(least))]
        closest[lowest < least] = last[nearest[lowest < least]]
        least = np.minimum(least, lowest)
    return Survey(reach, closest, last)


def state_scale(model: Model, nominal_state: Array, reach: Array) -> Array:
    """A size for each state: its reach, but no less than its noise, and 1 if it never moves."""
    scale = np.maximum(reach, 3 * model.disturbance.extent)
    return np.where(scale > 1e-12 * np.abs(nominal_state) + 1e-30, scale, 1.0)


def transient_steps(admissible: SteadySet) -> int:
    """Steps until every probe has settled or broken a limit. Under saturation that takes longer than the poles say."""
    nominal = admissible.steady.nominal
    least = nominal.settling_steps
    if is_affine(nominal.plan.closed_loop.law) and not nominal.plan.has_feedback:
        return least
    most = min(max(8 * least, 8192), MAX_HORIZON)
    with np.errstate(all="ignore"):
        steps = _steps_to_settle(admissible, most) if nominal.plan.holds else _steps_to_rest(admissible, most)
    if steps is None:
        warnings.warn(
            f"Some step responses have not settled after {most:,} steps, so no horizon is known to be long enough. "
            "Give the plant a horizon= that covers its longest transient, or a longer dt.",
            GovernorWarning,
            stacklevel=2,
        )
        return most
    return max(steps, _SHORTEST_RETURN if nominal.plan.has_feedback else least)


def steps_at_corners(admissible: SteadySet) -> int:
    """How long the slowest corner of the uncertain parameters takes to settle, by its poles."""
    model = admissible.plan.closed_loop
    held = model.points(parameters=admissible.parameters)
    modes = poles(model, model.with_states(held, admissible.steady.solve(held)))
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
    jacobians = linearise_law(model, points).jacobians
    if np.allclose(jacobians, jacobians[0], rtol=1e-12, atol=0) and _is_decaying(admissible, jacobians[0]):
        return 0

    steps = _steps_to_reach(model, points, ends, most)
    if steps is None and not _is_decaying_at_nominal(admissible):
        # In a dead zone, where it comes to rest depends on the side from which it comes.
        last = simulator_of(model).step(points, most)
        following = simulator_of(model).step(model.with_states(points, last))
        rests = np.isclose(following, last, rtol=1e-9, atol=1e-12).all(axis=1, keepdims=True)
        steps = _steps_to_reach(model, points, np.where(rests, last, ends), most)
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
    """From wherever the probes take a plant whose plan does not hold the reference, under that plan."""
    model = admissible.model
    probes = at_parameter_corners(admissible, probe_steps(admissible))
    if creeps(admissible.plan, admissible.parameters):  # no horizon would see the end of that
        columns = model.layout.columns
        probes = model.points(state=model.state_guess, reference=probes[:, columns.reference])
    reached = on_the_way(model, probes)
    if admissible.plan.has_feedback:
        reached = np.vstack([reached, beside_limits(model)])
    first = _release(admissible.plan, reached, most)
    if first.steps is None or not len(first.rests):
        return first.steps
    # From a rest beside one limit, it has the longest run toward another.
    shares = (model.margins(first.rests) / admissible.steady.nominal.margins).min(axis=1)
    outermost = first.rests[np.resize(shares.argsort(), len(probes))]
    probes = model.with_references(outermost, probes[:, model.layout.columns.reference])
    second = _release(admissible.plan, on_the_way(model, probes), most)
    return None if second.steps is None else max(first.steps, second.steps)


class _Released(NamedTuple):
    steps: int | None  # until all had come to rest or broken a limit
    rests: Array  # the last points of those that kept the limits


def _release(plan: Plan, reached: Array, most: int) -> _Released:
    model = plan.model
    states = reached[:, model.layout.columns.state]
    points = plan.applied(reached)
    simulator = simulator_of(plan.closed_loop)
    fastest = np.abs(simulator_of(model).step(reached) - states)
    typical = np.nan_to_num(np.abs(states - model.state_guess), posinf=0.0).max(axis=0, initial=0.0)
    going = np.ones(len(points), bool)
    within = going.copy()
    slow = _SLOWED if plan.has_feedback else _STOPPED
    for step, sample in enumerate(simulator.run(model.with_states(points, simulator.step(points)), most)):
        speed = np.abs(sample.states - states)
        states = sample.states
        fastest = np.fmax(fastest, speed)
        within &= within_limits(*sample)
        # A state that one probe does not move may still tremble with the rounding of the others.
        rounding = 1e-12 * np.abs(states) + (1e-9 * typical if plan.has_feedback else 0.0)
        going &= within & (speed > slow * fastest + rounding).any(axis=1)
        if not going.any():
            return _Released(step, model.with_states(points, states)[within])
    return _Released(None, points[:0])


def step_errors(admissible: SteadySet) -> Array:
    """For each constraint: how far the margin differs under steps half as long, as a share of the nominal one.

    Infinite if the integration is unstable at references that the plant could hold. With `between_samples`, it
    includes what the substeps miss of a peak.
    """
    model = admissible.model
    nominal = admissible.steady.nominal
    if not (model.is_integrated or model.between_samples):
        return np.zeros(len(model.constraints))
    steps = _steps_to_compare(admissible)
    with np.errstate(all="ignore"):
        if _loses_references(admissible, steps):
            return np.full(len(model.constraints), np.inf)
        probes = at_parameter_corners(admissible, probe_steps(admissible, _PROBES, 1e-3))
        errors = _but_outliers(_errors_along(model, probes, steps, nominal.margins))
        if model.between_samples or model.implicit:
            large = at_parameter_corners(admissible, probe_steps(admissible, 2 * _PROBES, 0.2))
            if model.between_samples:
                errors = np.maximum(errors, _but_outliers(_early_errors(model, probes, nominal.margins)))
                large = _out_of_phase(model, large)
            # The implicit method errs most where the stiffness changes, as when a plant leaves its rest.
            large[::8, model.layout.columns.state] = nominal.state
            found = _but_outliers(_errors_along(model, large, steps, nominal.margins))
            errors = np.maximum(errors, _WORST_PHASE * found if model.between_samples else found)
        if nominal.plan.has_feedback or not is_linear(model):
            found = _but_outliers(_errors_along(model, _turning_probes(admissible), steps, nominal.margins))
            if not nominal.plan.has_feedback:  # the reserve counts each error twice, and a held reference jumps once
                found /= 2
            errors = np.maximum(errors, _WORST_PHASE * found if model.between_samples else found)
    return errors


def _turning_probes(admissible: SteadySet) -> Array:
    """Moving points under a new reference. From rest, a held one never turns the plant round, and few jump far."""
    model = admissible.model
    generator = np.random.default_rng(0)
    probes = admissible.plan.applied(generator.choice(on_the_way(model, probe_steps(admissible)), 2 * _PROBES))
    references = probes[:, model.layout.columns.reference]
    if admissible.plan.has_feedback:  # the others keep the backup's action
        is_low = generator.random((_PROBES, model.n_references)) < 0.5
        references[::2] = np.where(is_low, model.low, model.high)
    else:
        references[:] = generator.choice(admissible.references, len(probes))
    return probes


def _but_outliers(errors: Array) -> Array:
    return np.sort(errors, axis=0)[-1 - _OUTLIERS]


def peaks_between_samples(admissible: SteadySet) -> Array:
    """For each constraint: how much of a peak the samples were seen to miss, as a share of the nominal margin."""
    model = admissible.model
    nominal = admissible.steady.nominal
    if model.resolution is None or model.between_samples:
        return np.zeros(len(model.constraints))
    affordable = _OPERATIONS // (len(model.substep.nodes) * (model.substeps or 1))
    steps = min(_steps_to_compare(admissible), _PEAK_STEPS, max(affordable, 2 * _STEPS[0]))
    with np.errstate(all="ignore"):
        if nominal.plan.has_feedback:  # no action is held for long
            return missed_peaks(model, _turning_probes(admissible), 2, nominal.margins, holds=False)
        return missed_peaks(model, probe_steps(admissible), steps, nominal.margins, nominal.plan.holds)


def _steps_to_compare(admissible: SteadySet) -> int:
    model = admissible.model
    affordable = _BUDGET // (model.resolution or 1)
    steps = min(admissible.steady.nominal.settling_steps, model.given_horizon or _STEPS[1], affordable)
    return int(np.clip(steps, *_STEPS))


def _out_of_phase(model: Model, probes: Array) -> Array:
    """The probes, each some way into its response. From rest, all peak at the same times, which substeps may hit."""
    states = probes[:, model.layout.columns.state]
    later = simulator_of(model).step(probes, 1 + getattr(model.flow, "delay", 0))
    shares = np.random.default_rng(0).uniform(size=(len(probes), 1))
    return model.with_states(probes, states + shares * (later - states))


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
