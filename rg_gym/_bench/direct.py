"""Algorithm 3 the direct way, to compare with: a scalar rollout for every (κ, scenario) pair.

It is compiled as well as the fast path is, from the same program in float32, with the C library's
exp and pow. Each rollout stops at its own first violation, and knows nothing of the others.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.analysis import Analysis
from ..backends.cpu import native
from ..backends.cpu.backend import CpuBackend
from ..backends.cpu.source import rollout_source
from ..backends.interface import Ensemble
from ..definition.plant import analysis_of
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor

_LANES = 1  # in a block of the kernel, so that nothing is vectorised


class _ScalarBackend(CpuBackend):
    """The CPU back end's loop and threads, around a kernel of one lane."""

    def __init__(self, analysis: Analysis, threads: int) -> None:
        super().__init__(analysis, "float32", threads)
        self._analysis = analysis

    def _kernel(self, ensemble: Ensemble) -> tuple[int, int]:
        source = functools.partial(
            rollout_source,
            self._analysis,
            precision="float32",
            explicit=False,
            widths=(_LANES,),
            own_math=False,
        )
        name = repr((self._analysis.model.fingerprint, "direct"))
        return native.load(name, source), _LANES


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
        self._backend = _ScalarBackend(analysis, threads)
        self._admissible = analysis.steady_set(settings.epsilon)
        self._ensemble = Ensemble(n_corners=0, n_sampled=settings.n_scenarios, vertex_steps=0)
        self._horizon = settings.horizon
        self._kappas = np.arange(settings.grid_size) / (settings.grid_size - 1)
        self._keys = np.array([new_key(seed)], np.uint64)

    def kappa(self, state: ArrayLike, previous: float, desired: float) -> float:
        """One decision, on fresh scenarios. 0 if no κ passes."""
        states = np.array([state], float)
        references = previous + self._kappas[:, None] * (desired - previous)
        table = self._backend.table(self._ensemble, states, self._keys, self._horizon, references)
        self._keys += 1
        passing = table.all(axis=1) & self._admissible.contains(references)
        return float(self._kappas[passing].max(initial=0.0))
