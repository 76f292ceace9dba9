"""What one lane of a kernel predicts, and the margin that it keeps for its own rounding.

The CPU and CUDA kernels are both written from these loops.
"""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..analysis.linearise import reads_reference
from ..analysis.probes import affordable, probe_steps
from ..analysis.simulator import Simulator, simulate
from ..certificate.base import Analysis
from ..certificate.cases import BY_CASE
from ..certificate.certificate import Certificate
from ..certificate.worst_cases import scenario_corners
from ..checks import Array, GovernorWarning
from ..codegen import cache
from ..codegen.loop import Loop, LoopRecorder
from ..model.distributions import RecordedNoise
from ..model.model import Model
from ..model.plans import Plan
from ..model.scenarios import Scenario
from ..tracing.symbols import Expression, Value, apply
from .interface import Ensemble, KernelVariant

_PROBES = 256
_OUTLIERS = 3  # where a model switches, a rare probe switches a step apart in the two precisions
_SAFETY = 3.0
_COARSE = 0.01  # of a nominal margin
_NEAR = (-0.1, 2.0)  # nominal margins: an error farther from the limit than this changes no verdict
_LONGEST_SETTLING = 4096  # steps

MAX_SHORTFALL = (
    1000.0  # nominal margins: the most that one step adds to a shortfall, and what one that is not finite adds
)


def rounding_guards(analysis: Analysis, precision: str) -> Array:
    """For each constraint, the margin that a kernel demands so that its rounding errs on the safe side.

    It is a multiple of the gap near the limits between the kernels' arithmetic and plain float64, along step
    responses over the plant's horizon.
    """
    steps = max(analysis.horizon, min(analysis.steady.nominal.settling_steps, _LONGEST_SETTLING))
    count = affordable(analysis.model, _PROBES, 2 * steps, "the measurement of its rounding")
    key = repr(("guards", analysis.model.fingerprint, precision, cache.target()))
    return np.frombuffer(cache.fetch(key, lambda: _measure(analysis, precision, count, steps).tobytes()))


def warn_if_coarse(analysis: Analysis) -> bool:
    """Whether float32 would cost a noticeable share of a margin."""
    shares = rounding_guards(analysis, "float32") / analysis.nominal_margins
    is_coarse = bool(shares.max() > _COARSE)
    if is_coarse:
        warnings.warn(
            f"float32 is too coarse for this plant: allowing for its rounding takes {shares.max():.0%} of the "
            f"nominal margin of {analysis.model.constraints[shares.argmax()].name!r}. Give the governor "
            'precision="float64", or write the states as deviations from the operating point.',
            GovernorWarning,
            stacklevel=3,
        )
    return is_coarse


def _measure(analysis: Analysis, precision: str, count: int, steps: int) -> Array:
    model = analysis.model
    nominal = analysis.nominal_margins
    probes = probe_steps(analysis.admissible, count)
    in_kernel = Simulator(model, kernel_precision=precision).run(probes, steps)

    gaps = np.zeros((count, len(nominal)))
    relevant = np.ones((count, 1), bool)
    with np.errstate(all="ignore"), analysis.progress.stage(f"measuring its rounding in {precision}"):
        for (_, margins), rounded in zip(simulate(model, probes, steps), in_kernel, strict=True):
            near = relevant & (margins >= _NEAR[0] * nominal) & (margins <= _NEAR[1] * nominal)
            gaps = np.maximum(gaps, np.where(near, np.abs(rounded.margins - margins), 0.0))
            relevant &= (margins >= 0).all(axis=1, keepdims=True)
    gap = np.sort(np.where(np.isnan(gaps), np.inf, gaps), axis=0)[-1 - _OUTLIERS * count // _PROBES]
    bounds = np.abs([constraint.bound for constraint in model.constraints])
    return _SAFETY * np.maximum(gap, np.finfo(precision).eps * np.maximum(bounds, nominal))


def _recorded(model: Model) -> list[Array]:
    sources = (model.disturbance, model.state_error, *(each.error for each in model.parameters))
    return [source.values for source in sources if isinstance(source, RecordedNoise)]


def lookup_table(model: Model, ensemble: Ensemble, precision: str) -> Array:
    """All that a scenario reads by index: recorded data, the allowance for model error, then explicit scenarios."""
    optional = [part for part in (ensemble.allowance, ensemble.given) if part is not None]
    parts = [*_recorded(model), *optional, np.zeros(1)]
    with np.errstate(over="ignore"):
        return np.concatenate([part.ravel() for part in parts], dtype=precision)


class _Step(NamedTuple):
    number: Value
    state: list[Value]
    margins: list[Value]
    is_finite: Value
    following: list[Value]  # the next state, undisturbed


def _record_step(
    loop: LoopRecorder,
    plan: Plan,
    start: Sequence[Value],
    parameters: Sequence[Value],
    drift: Sequence[Value],
    state_error: Sequence[Value],
) -> _Step:
    """The caller is left to update the state."""
    model = plan.model
    state = loop.carry(*start)
    lane = loop.word("lane")
    (number,) = loop.carry(lane ^ lane)
    loop.update([number], [number + 1])

    measured = list(loop.reals("measured", len(model.measured)))
    for index, signal in enumerate(model.measured):
        if signal.rate:
            (value,) = loop.carry(measured[index])
            loop.update([value], [signal.drifted(value, drift[index])])
            measured[index] = value

    candidate = loop.reals("references", model.n_references)

    def point_with(reference: Sequence[Value], state: Sequence[Value] = state) -> list[Value]:
        return model.point(state=state, reference=reference, parameters=parameters, measured=measured)

    point = point_with(candidate)
    margins = model.margins.run(point)
    if plan.changes_reference:
        seen = [x - error if isinstance(error, Expression) else x for x, error in zip(state, state_error, strict=True)]
        later = plan.law.run([*point_with(candidate, seen), *loop.reals("measured", len(measured))])
        reference = [apply("where", number < 1, *pair) for pair in zip(candidate, later, strict=True)]
        point = point_with(reference)
        margins = model.margins.run(point)
        if reads_reference(model):  # where the reference changes, the limits must hold under both
            earlier = loop.carry(*candidate)
            loop.update(earlier, reference)
            margins = list(map(np.minimum, margins, model.margins.run(point_with(earlier))))
    margins, following = _record_motion(loop, model, point, margins)
    is_finite = abs(sum([*state, *margins])) < math.inf  # one test finds any NaN or infinity
    return _Step(number, state, margins, is_finite, following)


def _record_motion(
    loop: LoopRecorder, model: Model, point: list[Value], margins: list[Value]
) -> tuple[list[Value], list[Value]]:
    """The margins that count at this step, and the next state. Those between samples count at the sample after."""
    if not model.between_samples:
        return margins, loop.repeat(model.substep, point, model.layout.columns.state, model.substeps or 1)
    unseen = [math.inf] * len(margins)
    passed = loop.carry(*unseen)
    columns = slice(len(margins) + model.n_states)
    arrived = loop.repeat(model.least_and_substep, [*unseen, *point], columns, model.substeps or 1)
    loop.update(passed, arrived[: len(margins)])
    return list(map(np.minimum, margins, passed)), arrived[len(margins) :]


def record_scenario(analysis: Analysis, precision: str, variant: KernelVariant, own_math: bool = True) -> Loop:
    """A lane runs until it breaks a limit."""
    model = analysis.model
    starts = {}
    allowance_start = 0
    for data in _recorded(model):
        starts[id(data)] = allowance_start
        allowance_start += data.size

    def lookup(data: Array, index: Value) -> Value:
        return apply("lookup", index + starts[id(data)])

    loop = LoopRecorder()
    lane = loop.word("lane")
    key = (loop.word("key_low"), loop.word("key_high"))
    scenario = Scenario(model, scenario_corners(analysis), key, lane, loop.word("n_corners"), lookup)
    estimate = loop.reals("state", model.n_states)
    start = [x + error for x, error in zip(estimate, scenario.state_error, strict=True)]
    step = _record_step(loop, analysis.plan, start, scenario.parameters, scenario.drift, scenario.state_error)

    passes = step.is_finite
    guards = rounding_guards(analysis, precision).tolist()
    for index, (margin, guard) in enumerate(zip(step.margins, guards, strict=True)):
        needed: Value = guard
        if variant.has_allowance:
            needed = guard + apply("shared_lookup", step.number * len(guards) + (allowance_start + index))
        passes = passes & (margin >= needed)

    scenario.memory = memory = loop.carry(*scenario.memory)
    given = None
    if variant.explicit:
        first = (scenario.given_row * loop.word("given_steps") + step.number) * model.n_states + allowance_start
        if variant.has_allowance:
            first = first + (loop.word("given_steps") + 1) * len(guards)
        given = [apply("lookup", first + index) for index in range(model.n_states)]
    disturbance = scenario.disturbance(step.number < loop.word("vertex_steps"), given)
    loop.update(step.state, [x + push for x, push in zip(step.following, disturbance, strict=True)])
    loop.update(memory, scenario.memory)

    (was_alive,) = loop.carry(~(lane < 0))
    alive = was_alive & passes
    loop.update([was_alive], [alive])
    return loop.finish(alive, {"alive": [apply("where", alive, 1.0, 0.0)]}, own_math and precision == "float32")


class NoiseFreeVariant(NamedTuple):
    """What a noise-free kernel is compiled for, so that a plant pays only for what it needs."""

    is_uniform: bool  # all references have the same reserve
    is_pushed: bool
    cases_by_lane: bool  # each lane has its own case, so that one block tests a candidate in all

    @classmethod
    def of(cls, certificate: Certificate, cases_by_lane: bool) -> NoiseFreeVariant:
        return cls(len(certificate.tightening.table) == 1, certificate.cases.n_pushed > 0, cases_by_lane)


def reserve_table(certificate: Certificate, variant: NoiseFreeVariant, precision: str) -> Array:
    """What a noise-free kernel looks up: the gains of the pushes, the tightening under them, and then each node's.

    If the cases go by lane, those three stand side by side for each step. A record of each case follows them.
    """
    cases = certificate.cases
    tightening = certificate.tightening
    parts = [cases.gains, tightening.when_pushed, tightening.table]
    if variant.cases_by_lane:
        by_step = np.column_stack([cases.gains, tightening.when_pushed, tightening.table[0]])
        parts = [by_step, np.column_stack([cases.is_pushed, *cases.by_case.values()])]
    return np.concatenate([part.ravel() for part in parts], dtype=precision)


def case_records(certificate: Certificate) -> Array:
    """Where the record of each case starts in a `reserve_table` that has them."""
    cases = certificate.cases
    length = 1 + sum(values.shape[1] for values in cases.by_case.values())
    first = cases.gains.size + 2 * certificate.tightening.when_pushed.size
    return first + length * np.arange(cases.size, dtype=np.int64)


def _case_inputs(loop: LoopRecorder, model: Model, by_lane: bool) -> Callable[[str], list[Value]]:
    """From the name of a field of `Cases` to its values: those of the block, or those in the lane's record."""
    sizes = dict.fromkeys(BY_CASE, model.n_states)
    sizes.update(parameters=len(model.parameters), drift=len(model.measured))
    if not by_lane:
        return lambda name: loop.reals(name, sizes[name])
    places = itertools.count(1)
    lane = loop.word("lane")
    record = {name: [apply("lookup", lane + next(places)) for _ in range(size)] for name, size in sizes.items()}
    return record.__getitem__


def _needs(loop: LoopRecorder, variant: NoiseFreeVariant, step: Value, size: int) -> tuple[Value, list[Value]]:
    """The gain of the push at a step, and the margin that each of `size` constraints must keep there."""
    lane = loop.word("lane")
    if not variant.cases_by_lane:
        row = lane + step * size
        look_up = "shared_lookup" if variant.is_uniform else "lookup"
        return apply("shared_lookup", step), [apply(look_up, row + index) for index in range(size)]
    row = step * (1 + 2 * size)
    gain, *margins = (apply("shared_lookup", row + index) for index in range(1 + 2 * size))
    is_pushed = apply("lookup", lane) > 0
    return gain, [apply("where", is_pushed, *pair) for pair in zip(margins[:size], margins[size:], strict=True)]


def record_noise_free(analysis: Analysis, precision: str, variant: NoiseFreeVariant, for_moves: bool) -> Loop:
    """A lane sums how far its margins fall short of the reserve, and runs while that is nothing.

    The word `lane` says where a lane's own rows, or its case's record, start in the `reserve_table`.
    If `relaxed`, the first lane is the hold, and no other lane needs more margin than that has. Where that
    breaks a limit, they need the margin `if_broken`.

    The search for a move only asks whether a lane falls short, and at which constraint. So its kernel, `for_moves`,
    leaves out what recovery needs: how far, for how long, and whether any limit is kept.
    """
    model = analysis.model
    n = model.n_states
    loop = LoopRecorder()
    given = _case_inputs(loop, model, variant.cases_by_lane)
    parameters = given("parameters")
    drift = given("drift")
    start = loop.reals("state", n)
    state_error: list[Value] = [0.0] * n
    if variant.is_pushed and model.state_error.extent.any():
        start = [x + offset for x, offset in zip(start, given("offset"), strict=True)]
        state_error = given("state_error")
    step = _record_step(loop, analysis.plan.cautious, start, parameters, drift, state_error)
    following = list(step.following)
    gain, reserve = _needs(loop, variant, step.number, len(model.constraints))
    if variant.is_pushed:
        for index in np.flatnonzero(model.disturbance.extent):
            following[index] = following[index] + gain * given("push")[index]
    loop.update(step.state, following)

    is_relaxed = ~(loop.word("relaxed") < 1)
    (if_broken,) = loop.reals("if_broken", 1)
    lacks = []
    for margin, needed, nominal in zip(step.margins, reserve, analysis.nominal_margins.tolist(), strict=True):
        held = apply("first_lane", margin)
        needed = apply("where", is_relaxed & (held < needed), apply("where", held < 0, if_broken, held), needed)
        lacks.append((needed - margin) / nominal)
    results = _record_tightest(loop, lacks) | {"end": step.state}
    if for_moves:
        lack = apply("where", results["largest_lack"][0] > 0, 1.0, 0.0)
    else:
        lack = sum(apply("where", each > 0, each, 0.0) for each in lacks)
        is_inside = functools.reduce(np.logical_and, [margin >= 0 for margin in step.margins], step.is_finite)
        results["outside"] = [_record_sum(loop, "outside", apply("where", is_inside, 0.0, 1.0))]
        results["kept"] = [_record_kept(loop, step.margins)]
    shortfall = _record_sum(
        loop, "shortfall", apply("where", step.is_finite & (lack < MAX_SHORTFALL), lack, MAX_SHORTFALL)
    )
    return loop.finish(shortfall <= 0, results | {"shortfall": [shortfall]}, precision == "float32")


def _record_sum(loop: LoopRecorder, name: str, value: Value) -> Value:
    """The input of this name, plus a value at each step."""
    (so_far,) = loop.carry(*loop.reals(name, 1))
    total = so_far + value
    loop.update([so_far], [total])
    return total


def _record_kept(loop: LoopRecorder, margins: Sequence[Value]) -> Value:
    """1 if some constraint has not been broken at any step, and else what the other cases have left in `kept`."""
    so_far = loop.carry(*[~(loop.word("lane") < 0)] * len(margins))
    is_kept = [was_kept & (margin >= 0) for was_kept, margin in zip(so_far, margins, strict=True)]
    loop.update(so_far, is_kept)
    (in_other_cases,) = loop.reals("kept", 1)
    return apply("where", functools.reduce(np.logical_or, is_kept), 1.0, in_other_cases)


def _record_tightest(loop: LoopRecorder, lacks: Sequence[Value]) -> dict[str, list[Value]]:
    """Keep track of the constraint that falls short first, or else that comes nearest to it."""
    largest = lacks[0]
    tightest: Value = 0.0
    for number, lack in enumerate(lacks[1:], 1):
        tightest = apply("where", largest < lack, float(number), tightest)
        largest = apply("where", largest < lack, lack, largest)
    so_far = loop.carry(*loop.reals("largest_lack", 1), *loop.reals("tightest", 1))
    is_new = (so_far[0] <= 0) & (so_far[0] < largest)
    updated = [apply("where", is_new, *pair) for pair in zip([largest, tightest], so_far, strict=True)]
    loop.update(so_far, updated)
    return {"largest_lack": updated[:1], "tightest": updated[1:]}
