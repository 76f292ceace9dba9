"""A model's measured error as plain data: the margin that it can take, and which plant it belongs to.

`verification/model_error/` measures it on a simulator, and it becomes a term of the certificate's tightening.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..tracing.program import Program
from .flows import SampledFlow
from .model import Model

_SAME = 1e-6  # of a value's size: far above rounding, and far below any change that a user makes on purpose


class Signature(NamedTuple):
    """What tells one plant from another, in terms that stay the same from one release to the next.

    It holds what the user declared, and what their equations give at some points. How the equations are traced,
    integrated or compiled plays no part.

    Attributes:
        limits: Each side of a limit in words, in the order of the model's constraints.
        declared: Numbers, by the name of the argument of `Plant` that gives them.
        points: The inputs at which the equations were tried, by their kind, with a row for each point.
        results: What the equations gave there, by their name.
    """

    limits: tuple[str, ...]
    declared: dict[str, Array]
    points: dict[str, Array]
    results: dict[str, Array]

    @classmethod
    def of(cls, model: Model, points: dict[str, Array]) -> Signature:
        """`points` has some of the keywords of `Model.points`."""
        stacked = model.points(**points)
        results = {"dynamics": _equations(model, stacked), "outputs": model.margins(stacked)}
        finite_results = {name: np.where(np.isfinite(values), values, 0.0) for name, values in results.items()}
        return cls(sides_of(model), _declared(model), points, finite_results)

    @classmethod
    def checked(cls, fields: Mapping[str, Any], n_constraints: int) -> Signature:
        """From the plain lists of a file.

        Raises:
            ValueError: They are not those of a signature. A part that is missing raises a `KeyError`.
        """
        limits = tuple(map(str, fields["limits"]))
        count = len(fields["points"]["state"])
        signature = cls(
            limits=limits,
            declared={name: checks.finite(name, values) for name, values in fields["declared"].items()},
            points={kind: checks.finite(kind, fields["points"][kind]) for kind in ("state", "reference", "measured")},
            results={
                "dynamics": checks.finite("dynamics", fields["results"]["dynamics"]),
                "outputs": checks.finite("outputs", fields["results"]["outputs"], (count, n_constraints)),
            },
        )
        if len(limits) != n_constraints or any(
            rows.ndim != 2 or len(rows) != count for rows in signature.points.values()
        ):
            raise ValueError("The signature's parts differ in size.")
        return signature

    def difference(self, model: Model) -> str | None:
        """The first thing in which a model differs from the one that was signed, if there is any."""
        if sorted(sides_of(model)) != sorted(self.limits):
            return f"limits, which were {', '.join(self.limits)}"
        for name, values in _declared(model).items():
            if name not in self.declared or not _agree(self.declared[name], values):
                return name
        results = Signature.of(model, self.points).results
        expected = {**self.results, "outputs": self.results["outputs"][:, self.columns_for(model)]}
        for name, values in results.items():
            if not _agree(expected[name], values):
                return f"equations for the {name}"
        return None

    def columns_for(self, model: Model) -> list[int]:
        """Where each of a model's constraints stands in `limits`, since the order of a dict of limits is free."""
        return [self.limits.index(side) for side in sides_of(model)]


def sides_of(model: Model) -> tuple[str, ...]:
    """Each constraint in words, such as "angle <= 0.12"."""
    return tuple(f"{each.name} {'>=' if each.sign > 0 else '<='} {each.bound:.9g}" for each in model.constraints)


def _equations(model: Model, points: Array) -> Array:
    """What the user's own functions give, before any integration."""
    flow = model.flow
    if isinstance(flow, SampledFlow):
        controls = flow.controller(points)
        parts = [flow.dynamics(points, controls[:, : flow.n_inputs]), controls]
    else:
        parts = [model.law(points)]
    if isinstance(model.backup, Program):  # one that we design follows from the rest
        parts.append(model.backup(points))
    return np.hstack(parts)


def _declared(model: Model) -> dict[str, Array]:
    """The noise is here because the error is calibrated on top of the reserve that a governor keeps for the noise."""
    noises = {
        "disturbance": [model.disturbance],
        "state_error": [model.state_error],
        "uncertainty": [parameter.error for parameter in model.parameters],
    }
    declared = {
        "number of states": np.array([model.n_states], float),
        "dt": np.array([model.dt]),
        "reference_range": np.concatenate([model.low, model.high]),
        "measured": np.array([(each.low, each.high, each.rate) for each in model.measured]).ravel(),
    }
    for name, sources in noises.items():
        declared[name] = np.array([np.sqrt(np.diag(source.covariance)) for source in sources]).ravel()
    return declared


def _agree(stored: Array, found: Array) -> bool:
    """In a table, each column has its own size, since a value near zero is the difference of larger ones."""
    if stored.shape != found.shape:
        return False
    sizes = np.abs(stored).max(axis=0) if stored.ndim == 2 else np.abs(stored)
    return bool((np.abs(found - stored) <= _SAME * sizes).all())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Allowance:
    """The margin that predictions must keep for their model's error. `rg_gym.ModelError` adds the evidence for it.

    Attributes:
        table: A row for each step ahead, from 0, and a column for each of the signature's limits, in the outputs'
            units. No column decreases, and the last row holds for all later steps.
        signature: The plant that it was measured for.
    """

    table: Array
    signature: Signature

    def __deepcopy__(self, memo: object) -> Allowance:
        return self

    def rows_for(self, model: Model, horizon: int) -> Array:
        """The table for a governor, with a row for each step to its horizon.

        Raises:
            ValueError: The model is not the one that was measured.
        """
        if difference := self.signature.difference(model):
            raise ValueError(
                f"model_error was measured for another plant: this one differs in its {difference}. "
                "Measure it again with rg_gym.model_error(env)."
            )
        steps = np.minimum(np.arange(horizon + 1), len(self.table) - 1)
        steps[-1] = len(self.table) - 1  # the last row stands for all that lies beyond the horizon
        return np.ascontiguousarray(self.table[steps][:, self.signature.columns_for(model)])

    def doubts(self, epsilon: float, reserve: float | str) -> list[str]:
        """Why a governor with these settings should not rely on the table. The table alone knows of no reason."""
        return []
