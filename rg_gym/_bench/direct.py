"""Algorithm 3 the direct way, to compare with: a scalar rollout for every (κ, scenario) pair.

It is compiled as well as the fast path is, from the same program in float32, with the C library's
exp and pow. Each rollout stops at its own first violation, and knows nothing of the others.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..backends.cpu import native
from ..backends.cpu.backend import CpuBackend
from ..backends.cpu.blocks import ScenarioBlock
from ..backends.cpu.source import kernel_source
from ..backends.interface import Ensemble, Situation
from ..backends.lane import record_scenario
from ..definition.plant import analysis_of
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor

_LANES = 1  # in a block of the kernel, so that nothing is vectorised


class _ScalarBackend(CpuBackend):
    """The CPU back end's loop and threads, around a kernel of one lane."""

    def kernel(self, ensemble: Ensemble) -> tuple[int, int]:
        def source() -> str:
            loop = record_scenario(self.analysis, self.precision, explicit=False, own_math=False)
            return kernel_source(loop, ScenarioBlock, self.precision, widths=(_LANES,))

        return native.load(repr((self.analysis.model.fingerprint, "direct")), source), _LANES


class DirectSearch:
    """Fills the paper's whole table P, then takes the largest κ whose row passes.

    Args:
        like: A governor with the paper's preset, whose plant and sizes to take.
        seed: That governor's seed, so that both draw the same scenarios.
        threads: The most to use.
    """

    def __init__(self, like: ReferenceGovernor, seed: int, threads: int) -> None:
        analysis = analysis_of(like.plant)
        settings = like.settings
        self._backend = _ScalarBackend(analysis, "float32", threads)
        self._admissible = analysis.steady_set(settings.epsilon)
        self._ensemble = Ensemble(n_corners=0, n_sampled=settings.n_scenarios, vertex_steps=0)
        self._horizon = settings.horizon
        self._kappas = np.arange(settings.grid_size) / (settings.grid_size - 1)
        self._key = new_key(seed)
        self._measured = analysis.model.nominal.measured

    def kappa(self, state: ArrayLike, previous: float, desired: float) -> float:
        """One decision, on fresh scenarios. 0 if no κ passes."""
        situation = Situation(np.array(state, float), self._measured, self._key)
        references = previous + self._kappas[:, None] * (desired - previous)
        table = self._backend.table(self._ensemble, situation, self._horizon, references)
        self._key = (self._key + 1) % 2**64
        passing = table.all(axis=1) & self._admissible.contains(references)
        return float(self._kappas[passing].max(initial=0.0))
