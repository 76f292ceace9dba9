"""One lane's rollout as a single program, which the CPU and CUDA emitters both write out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis.analysis import Analysis
from ..checks import Array
from ..model.model import Model
from ..model.noise import RecordedNoise
from ..model.scenarios import Scenario
from ..model.streams import Stream
from ..tracing.program import Program
from ..tracing.symbols import WORD, Word, apply, symbols
from .cpu.guards import rounding_guards
from .lowering import lower

# The inputs that follow the state and the reference. `given_steps` is the horizon of explicit scenarios.
WORDS = ("key_low", "key_high", "lane", "n_corners", "vertex_steps", "given_steps")


@dataclass(frozen=True)
class LaneProgram:
    """Node numbers by role: run `setup`, set `carried` to `initial`, then repeat `check`, `advance`, `following`."""

    program: Program
    carried: range
    initial: tuple[int, ...]
    following: tuple[int, ...]
    passes: int
    setup: list[int]
    check: list[int]
    advance: list[int]


def _recorded(model: Model) -> list[Array]:
    sources = (model.disturbance, model.state_error, *(each.error for each in model.parameters))
    return [source.values for source in sources if isinstance(source, RecordedNoise)]


def lookup_table(model: Model, given: Array | None, precision: str) -> Array:
    """All that a kernel reads by index: recorded data, then explicit scenarios."""
    parts = [*_recorded(model), np.zeros(1) if given is None else given]
    with np.errstate(over="ignore"):
        return np.concatenate([part.ravel() for part in parts], dtype=precision)


def record_rollout(analysis: Analysis, precision: str, explicit: bool, own_math: bool = True) -> LaneProgram:
    model = analysis.model
    n, starts, given_start = model.n_states, {}, 0
    for data in _recorded(model):
        starts[id(data)], given_start = given_start, given_start + data.size

    measured, reference, x = symbols(n), symbols(model.n_references), symbols(n)
    key_low, key_high, lane, n_corners, vertex_steps, given_steps = words = [Word(kind=WORD) for _ in WORDS]
    step, *stream = counters = [Word(kind=WORD) for _ in range(5)]

    scenario = Scenario(
        model, analysis.corners, (key_low, key_high), lane, n_corners, lambda t, i: apply("lookup", i + starts[id(t)])
    )
    initial = [*(a + b for a, b in zip(measured, scenario.state_error, strict=True)), lane ^ lane]
    initial += scenario.stream.state
    scenario.stream = Stream(stream)

    point = model.point(state=x, reference=reference, parameters=scenario.parameters)
    margins = model.margins.run(point)
    passes: Any = abs(sum([*x, *margins])) < math.inf  # one test finds any NaN or infinity
    for margin, guard in zip(margins, rounding_guards(analysis, precision).tolist(), strict=True):
        passes = passes & (margin >= guard)

    first = (scenario.given_row * given_steps + step) * n + given_start
    given = [apply("lookup", first + index) for index in range(n)] if explicit else None
    disturbance = scenario.disturbance(step < vertex_steps, given)
    following = [*(a + d for a, d in zip(model.step.run(point), disturbance, strict=True)), step + 1]
    following += scenario.stream.state

    inputs = [*measured, *reference, *words, *x, *counters]
    carried = range(len(inputs) - len(initial), len(inputs))
    program = lower(
        Program.record(inputs, [*initial, passes, *following]), own_math and precision == "float32", carried
    )
    outputs, count = program.outputs, len(carried)
    looping, checked = program.descendants(carried), program.ancestors([outputs[count]])
    nodes = range(program.n_inputs, len(program.nodes))
    return LaneProgram(
        program,
        carried,
        initial=outputs[:count],
        following=outputs[count + 1 :],
        passes=outputs[count],
        setup=[index for index in nodes if index not in looping],
        check=[index for index in nodes if index in looping and index in checked],
        advance=[index for index in nodes if index in looping and index not in checked],
    )
