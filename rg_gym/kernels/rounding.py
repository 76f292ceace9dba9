"""How far the kernels' rounding moves a prediction, and the margin that they keep because of it."""

from __future__ import annotations

import numpy as np

from ..model.checks import Array
from ..model.model import Model
from ..model.probes import probe_steps
from ..model.program import Program
from ..model.tracing import symbols
from .lowering import lower
from .rowwise import Rowwise

_PROBES = 256
_SAFETY = 3.0


def rounding_guards(model: Model, precision: str) -> Array:
    """For each side of a limit, the margin that a kernel demands so that its rounding errs on the safe side.

    It is a multiple of the gap near the limits between the kernels' arithmetic and plain float64, along step
    responses over the plant's horizon.
    """
    n, nominal = model.n_states, model.steady.nominal_margins
    inputs = symbols(model.step.n_inputs)
    program = Program.record(inputs, model.step.run(inputs) + model.margins.run(inputs))
    exact, rounded = Rowwise(program, _PROBES), Rowwise(lower(program, precision, range(n)), _PROBES, precision)
    exact.inputs[:] = rounded.inputs[:] = np.hstack(probe_steps(model, _PROBES))

    gaps, relevant = np.zeros((_PROBES, len(nominal))), np.ones((_PROBES, 1), bool)
    with np.errstate(all="ignore"):
        for _ in range(model.horizon + 1):
            for arithmetic in (exact, rounded):
                arithmetic.run()
                arithmetic.inputs[:, :n] = arithmetic.outputs[:, :n]
            margins = exact.outputs[:, n:]
            near = relevant & (np.abs(margins) <= 2 * nominal)
            gaps = np.fmax(gaps, np.where(near, np.abs(rounded.outputs[:, n:] - margins), 0.0))
            relevant &= (margins >= 0).all(axis=1, keepdims=True)
    # Not the very largest gap: where a model switches, a rare probe switches a step apart in the two precisions.
    gap = np.sort(gaps, axis=0)[-4]
    floor = np.finfo(precision).eps * np.maximum(np.abs([side.bound for side in model.sides]), nominal)
    return _SAFETY * np.maximum(gap, floor)
