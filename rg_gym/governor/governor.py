"""`ReferenceGovernor`: the public face of the search, which checks its input."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from .actions import ActionGrid
from .decision import Decision
from .engine import Engine, new_key
from .settings import MAX_SCENARIOS, Settings, describe_settings, resolve

MAX_EXPLICIT = 2**30  # values; the kernels index them with 32 bits


class ReferenceGovernor:
    """Moves a plant's reference toward the desired one, as far as every scenario keeps within the limits.

    Args:
        plant: What to predict.
        preset: "paper" for the paper's algorithm and sizes. A setting given explicitly overrides it.
        seed: Fixes the scenarios, which are drawn afresh at each decision.
        **settings: Those in the table below. `None` stands for the default.

    Example:
        >>> import rg_gym
        >>> plant = rg_gym.plants.fuel_cell()
        >>> decision = ReferenceGovernor(plant, seed=0).decide(plant.nominal_state, 200.0, 300.0)
        >>> round(decision.reference), decision.feasible
        (210, True)
    """

    def __init__(self, plant: Plant, *, preset: str | None = None, seed: int | None = None, **settings: Any) -> None:
        analysis = analysis_of(plant)
        self._plant = plant
        self._model = analysis.model
        self._settings = resolve(analysis, preset, settings)
        self._seed = None if seed is None else checks.integer("seed", seed, 0)
        self._keys = np.array([new_key(self._seed)], np.uint64)
        self._engine = Engine(analysis, self._settings)

    @property
    def plant(self) -> Plant:
        return self._plant

    @property
    def settings(self) -> Settings:
        """The settings in force, with the `risk` that they bound and the number of `candidates` behind it."""
        return self._settings

    @property
    def backend(self) -> str:
        """The back end in use, which for "auto" is the one that it chose."""
        return self._engine.chosen[0]

    def decide(
        self, state: ArrayLike, previous: ArrayLike, desired: ArrayLike, *, scenarios: ArrayLike | None = None
    ) -> Decision:
        """Choose the reference for this step.

        Args:
            state: The plant's state now.
            previous: The reference applied at the last step.
            desired: The reference asked for. The result stays within the plant's range.
            scenarios: Disturbances of shape `(n, horizon, n_states)`, in place of sampled ones.
        """
        x, before, wanted, given = self._checked(state, previous, desired, scenarios)
        found = self._engine.decide(
            x[None], before[None], wanted[None], self._model.nominal.measured[None], self._keys, given
        )
        decision = Decision(checks.plain(found.references[0]), *(column.item() for column in found[1:]))
        self._keys = self._keys + 1
        return decision

    def feasibility(
        self, state: ArrayLike, previous: ArrayLike, desired: ArrayLike, *, scenarios: ArrayLike | None = None
    ) -> Array:
        """The paper's P: whether grid point i, from κ = 0 up, passes scenario k and the steady-state check.

        Its shape is `(grid_size, n_scenarios)`. The scenarios are those of the next `decide`, without the corners.
        """
        x, before, wanted, given = self._checked(state, previous, desired, scenarios)
        return self._engine.feasibility(x, before, wanted, self._keys, given)

    def _checked(self, state: Any, previous: Any, desired: Any, scenarios: Any) -> tuple[Array, Array, Array, Any]:
        model = self._model
        if scenarios is not None:
            scenarios, shape = checks.finite("scenarios", scenarios), (self._settings.horizon, model.n_states)
            most = min(MAX_SCENARIOS, MAX_EXPLICIT // (shape[0] * shape[1]))
            if scenarios.shape[1:] != shape or not 0 < len(scenarios) <= most:
                raise ValueError(
                    f"scenarios must have shape (n, horizon, n_states) = (n, {shape[0]}, {shape[1]}) with n from 1 "
                    f"to {most:,}, got {scenarios.shape}. For another length, make the governor with that horizon."
                )
        return (
            checks.finite("state", state, (model.n_states,)),
            checks.finite("previous", previous, (model.n_references,)),
            checks.finite("desired", desired, (model.n_references,)),
            scenarios,
        )


if ReferenceGovernor.__doc__:  # python -OO drops it
    ReferenceGovernor.__doc__ += "\n" + textwrap.indent(describe_settings(), "    ")


def engine_of(governor: ReferenceGovernor) -> Engine:
    return governor._engine


def serve_envs(governor: ReferenceGovernor, n_envs: int, grid: ActionGrid | None) -> Engine:
    """Fit a new governor to a wrapper, which decides for many envs at once and keeps its own keys."""
    governor._engine = Engine(analysis_of(governor.plant), governor.settings, n_envs, grid)
    return governor._engine
