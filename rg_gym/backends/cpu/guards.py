"""How far the kernels' arithmetic moves a prediction, and the margin that they keep because of it."""

from __future__ import annotations

import warnings

import numpy as np

from ...analysis.analysis import Analysis
from ...analysis.probes import probe_steps
from ...checks import Array
from .. import cache
from ..lowering import lower
from . import native
from .stepper import Stepper

_PROBES = 256
_OUTLIERS = 3  # where a model switches, a rare probe switches a step apart in the two precisions
_SAFETY = 3.0
_COARSE = 0.01  # of a nominal margin
_NEAR = (-0.1, 2.0)  # nominal margins: an error farther from the limit than this changes no verdict
_LONGEST_SETTLING = 4096  # steps


def rounding_guards(analysis: Analysis, precision: str) -> Array:
    """For each side of a limit, the margin that a kernel demands so that its rounding errs on the safe side.

    It is a multiple of the gap near the limits between the kernels' arithmetic and plain float64, along step
    responses over the plant's horizon.
    """
    key = repr(("guards", analysis.model.fingerprint, precision, native.target()))
    return np.frombuffer(cache.fetch(key, lambda: _measure(analysis, precision).tobytes()))


def warn_if_coarse(analysis: Analysis) -> bool:
    """Whether float32 would cost a noticeable share of a margin."""
    shares = rounding_guards(analysis, "float32") / analysis.nominal_margins
    is_coarse = bool(shares.max() > _COARSE)
    if is_coarse:
        warnings.warn(
            f"float32 is too coarse for this plant: allowing for its rounding takes {shares.max():.0%} of the "
            f"nominal margin of {analysis.model.sides[shares.argmax()].name!r}. Give the governor "
            'precision="float64", or write the states as deviations from the operating point.',
            stacklevel=3,
        )
    return is_coarse


def _measure(analysis: Analysis, precision: str) -> Array:
    model = analysis.model
    nominal = analysis.nominal_margins
    states = model.layout.columns.state
    program = model.substep_and_margins
    lowered = lower(program, precision == "float32", range(model.layout.size)[states])
    exact = Stepper(model, program, _PROBES)
    rounded = Stepper(model, lowered, _PROBES, precision)
    exact.points[:] = rounded.points[:] = probe_steps(analysis.admissible, _PROBES)

    gaps = np.zeros((_PROBES, len(nominal)))
    relevant = np.ones((_PROBES, 1), bool)
    with np.errstate(all="ignore"):
        for _ in range(max(analysis.horizon, min(analysis.steady.nominal.settling_steps, _LONGEST_SETTLING)) + 1):
            margins = exact.step()
            near = relevant & (margins >= _NEAR[0] * nominal) & (margins <= _NEAR[1] * nominal)
            gaps = np.maximum(gaps, np.where(near, np.abs(rounded.step() - margins), 0.0))
            relevant &= (margins >= 0).all(axis=1, keepdims=True)
    gap = np.sort(np.where(np.isnan(gaps), np.inf, gaps), axis=0)[-1 - _OUTLIERS]
    bounds = np.abs([side.bound for side in model.sides])
    return _SAFETY * np.maximum(gap, np.finfo(precision).eps * np.maximum(bounds, nominal))
