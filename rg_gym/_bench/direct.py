"""Algorithm 3 the direct way, to compare with: a scalar rollout for every (κ, scenario) pair.

It is compiled as well as the fast path is, from the same program in float32, with the C library's exp and pow.
Each rollout stops at its own first violation, and knows nothing of the others.
"""

from __future__ import annotations

import functools

import numpy as np

from ..analysis.analysis import Analysis
from ..backends.cpu import native
from ..backends.cpu.backend import CpuBackend
from ..backends.cpu.source import rollout_source
from ..backends.interface import Ensemble
from ..checks import Array


class DirectBackend(CpuBackend):
    def __init__(self, analysis: Analysis, n_threads: int) -> None:
        super().__init__(analysis, "float32", n_threads)
        self._analysis = analysis

    def best(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array
    ) -> list[int]:
        ((_, _, _, steps, _),) = plan.tolist()
        passing = np.flatnonzero(self.table(ensemble, states, keys, steps, references).all(axis=1) & eligible)
        return [int(passing[0]) if passing.size else -1]

    def _kernel(self, ensemble: Ensemble) -> tuple[int, int]:
        source = functools.partial(rollout_source, self._analysis, "float32", False, (1,), own_math=False)
        return native.load(repr((self._analysis.model.fingerprint, "direct")), source), 1
