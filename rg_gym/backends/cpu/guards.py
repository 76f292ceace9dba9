"""How far the kernels' rounding moves a prediction, and the margin that they keep because of it."""

from __future__ import annotations

import warnings

import numpy as np

from ...analysis.analysis import Analysis
from ...analysis.probes import probe_steps
from ...checks import Array
from ...tracing.program import Program
from ...tracing.symbols import symbols
from .. import cache
from ..lowering import lower
from . import native
from .rowwise import Rowwise

_PROBES = 256
_SAFETY = 3.0
_COARSE = 0.01  # of a nominal margin


def rounding_guards(analysis: Analysis, precision: str) -> Array:
    """For each side of a limit, the margin that a kernel demands so that its rounding errs on the safe side.

    It is a multiple of the gap near the limits between the kernels' arithmetic and plain float64, along step
    responses over the plant's horizon.
    """
    key = repr(("guards", analysis.model.fingerprint, precision, native.target()))
    return np.frombuffer(cache.fetch(key, lambda: _measure(analysis, precision).tobytes()))


def warn_if_coarse(analysis: Analysis) -> bool:
    """Whether float32 would cost a noticeable share of a margin."""
    shares = rounding_guards(analysis, "float32") / analysis.steady.nominal_margins
    if coarse := bool(shares.max() > _COARSE):
        warnings.warn(
            f"float32 is too coarse for this plant: allowing for its rounding takes {shares.max():.0%} of the nominal "
            f'margin of {analysis.model.sides[shares.argmax()].name!r}. Give the governor precision="float64", or write the '
            "states as deviations from the operating point.",
            stacklevel=3,
        )
    return coarse


def _measure(analysis: Analysis, precision: str) -> Array:
    model = analysis.model
    n, nominal = model.n_states, analysis.steady.nominal_margins
    inputs = symbols(model.step.n_inputs)
    program = Program.record(inputs, model.step.run(inputs) + model.margins.run(inputs))
    exact, rounded = (
        Rowwise(program, _PROBES),
        Rowwise(lower(program, precision == "float32", range(n)), _PROBES, precision),
    )
    exact.inputs[:] = rounded.inputs[:] = probe_steps(analysis.admissible, _PROBES)

    gaps, relevant = np.zeros((_PROBES, len(nominal))), np.ones((_PROBES, 1), bool)
    with np.errstate(all="ignore"):
        for _ in range(max(analysis.horizon, min(analysis.steady.settling_steps, 4096)) + 1):
            for arithmetic in (exact, rounded):
                arithmetic.run()
                arithmetic.inputs[:, :n] = arithmetic.outputs[:, :n]
            margins = exact.outputs[:, n:]
            near = relevant & (margins >= -0.1 * nominal) & (margins <= 2 * nominal)
            gaps = np.maximum(gaps, np.where(near, np.abs(rounded.outputs[:, n:] - margins), 0.0))
            relevant &= (margins >= 0).all(axis=1, keepdims=True)
    # Not the very largest gap: where a model switches, a rare probe switches a step apart in the two precisions.
    gap = np.sort(np.where(np.isnan(gaps), np.inf, gaps), axis=0)[-4]
    floor = np.finfo(precision).eps * np.maximum(np.abs([side.bound for side in model.sides]), nominal)
    return _SAFETY * np.maximum(gap, floor)
