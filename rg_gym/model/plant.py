"""`Plant`: a closed-loop model with limits, written in plain NumPy."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks, definition
from .checks import Array
from .disturbances import Distribution, Uniform
from .model import Model
from .steady import MAX_HORIZON
from .tracing import ModelError, trace

Limit = tuple[float | None, float | None]


class Plant:
    """A stable closed loop, its limits and its uncertainty. It cannot be changed once made.

    The functions take the state `x` and the reference `v` as arrays, and a dict `p` if `parameters` is given.
    They are traced here, once: changing a variable that they read has no effect afterwards.

    Args:
        dynamics: `dx/dt`, integrated by RK4. Give this or `step`.
        step: The next state, for a discrete-time plant.
        outputs: A dict from each output's name to its value.
        limits: `(low, high)` for some of the outputs. `None` leaves a side open.
        dt: The sample time.
        nominal_state: The steady state at `nominal_reference`, or a guess at it.
        nominal_reference: An operating point well inside the limits: a number, or a list for several references.
        reference_range: `(low, high)`, each a number or a list.
        disturbance: What is added to the state after each step.
        horizon: Steps to predict. By default, long enough for step responses across the range to settle.
        epsilon: The share of each nominal margin that a steady state must keep.
        substeps: RK4 steps in one sample time.
        steady_state: A formula for the steady state, as a function of `v`. By default it is solved for.
        parameters: Named numbers, passed to the functions as `p`.
        uncertainty: For some parameters, the distribution of their error. Each scenario draws its own.
        state_error: The distribution of the true state less the state that the governor is given.
        states: The states' names, or a dict from each name to its unit.
        references: The same for the references.
        units: The units of outputs.

    Example:
        >>> plant = Plant(
        ...     dynamics=lambda x, v: [v[0] - x[0]], outputs=lambda x, v: {"level": x[0]},
        ...     limits={"level": (None, 1.0)}, dt=0.1, nominal_state=[0.0], nominal_reference=0.0,
        ...     reference_range=(-2.0, 2.0), epsilon=0.1)
        >>> [round(edge, 6) for edge in plant.steady_range]
        [-2.0, 0.9]
    """

    def __init__(
        self,
        *,
        dynamics: Callable[..., Any] | None = None,
        step: Callable[..., Any] | None = None,
        outputs: Callable[..., Mapping[str, Any]],
        limits: Mapping[str, Limit],
        dt: float,
        nominal_state: ArrayLike,
        nominal_reference: ArrayLike,
        reference_range: Sequence[ArrayLike],
        disturbance: Distribution | None = None,
        horizon: int | None = None,
        epsilon: float = 0.05,
        substeps: int = 1,
        steady_state: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        uncertainty: Mapping[str, Distribution] | None = None,
        state_error: Distribution | None = None,
        states: Sequence[str] | Mapping[str, str] | None = None,
        references: Sequence[str] | Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if (dynamics is None) == (step is None):
            raise ValueError("Give exactly one of dynamics= (dx/dt) and step= (the next state).")
        substeps = checks.integer("substeps", substeps, 1, definition.MAX_SUBSTEPS)
        if step is not None and substeps != 1:
            raise ValueError("substeps applies to dynamics= only. Leave it out with step=.")
        guess = checks.frozen(checks.vector("nominal_state", nominal_state))
        nominal = checks.frozen(checks.vector("nominal_reference", nominal_reference))
        low, high = definition.reference_range(reference_range, nominal)
        values, errors = definition.parameters(parameters, uncertainty)
        passed = None if parameters is None else values
        n, m = guess.size, nominal.size
        around = (np.concatenate([guess, nominal]), np.concatenate([0.1 * np.abs(guess) + (guess == 0), high - low]))

        def state_program(role: str, function: Any, sizes: Sequence[int]) -> Any:
            program, names = trace(role, function, sizes, passed, list(errors), around)
            if names is not None or len(program.outputs) != n:
                got = "a dict" if names is not None else len(program.outputs)
                raise ModelError(
                    f"`{role}` must return a list of {n} values, as nominal_state has, but returned {got}."
                )
            return program

        output_program, names = trace("outputs", outputs, (n, m), passed, list(errors), around)
        if not names:
            raise ModelError('`outputs` must return a dict of named values, such as {"angle": x[0]}.')
        self._model = Model(
            law=state_program("step" if dynamics is None else "dynamics", dynamics or step, (n, m)),
            substeps=None if dynamics is None else substeps,
            dt=checks.real("dt", dt, 0),
            outputs=output_program,
            output_names=names,
            sides=definition.sides(limits, names),
            steady_formula=None if steady_state is None else state_program("steady_state", steady_state, (m,)),
            state_guess=guess,
            nominal_reference=nominal,
            low=low,
            high=high,
            parameters=checks.frozen(np.array([values[name] for name in errors])),
            errors=tuple(errors.values()),
            disturbance=definition.distribution("disturbance", disturbance, n),
            state_error=definition.distribution("state_error", state_error, n),
            epsilon=checks.real("epsilon", epsilon, 0, 1, allow_low=True),
            given_horizon=None if horizon is None else checks.integer("horizon", horizon, 1, MAX_HORIZON),
        )
        self._states = definition.signals("states", states, [f"x{i}" for i in range(n)])
        self._references = definition.signals("references", references, [f"v{i}" for i in range(m)])
        checks.known("output", units or {}, names)
        self._units = {name: str((units or {}).get(name, "")) for name in names}
        _ = self._model.steady  # refuses an unstable loop now, not at the first decision

    @classmethod
    def linear(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike = 0.0,
        *,
        discrete: bool = False,
        outputs: Sequence[str] | None = None,
        **options: Any,
    ) -> Plant:
        """The plant `dx/dt = A x + B v` (or `x_next`, if `discrete`) with outputs `C x + D v`.

        The outputs are named by `outputs`, or else by the keys of `limits` in order. The nominal point
        defaults to zero. Other arguments are those of `Plant`.
        """
        a, b, c, d = definition.state_space(A, B, C, D)
        names = list(options.get("limits", ()) if outputs is None else outputs)
        if len(set(names)) != len(names) or len(names) != len(c):
            raise ValueError(f"C has {len(c)} rows, so it needs as many different names in outputs=, got {names}.")
        law: dict[str, Any] = {"step" if checks.flag("discrete", discrete) else "dynamics": lambda x, v: a @ x + b @ v}
        options = {"nominal_state": np.zeros(len(a)), "nominal_reference": np.zeros(b.shape[1]), **options}
        return cls(**law, outputs=lambda x, v: dict(zip(names, c @ x + d @ v, strict=True)), **options)

    def __deepcopy__(self, memo: Any) -> Plant:
        return self

    def __repr__(self) -> str:
        return f"Plant(states={list(self._states)}, references={list(self._references)}, limits={self.limits})"

    @property
    def dt(self) -> float:
        return self._model.dt

    @property
    def horizon(self) -> int:
        return self._model.horizon

    @property
    def epsilon(self) -> float:
        return self._model.epsilon

    @property
    def states(self) -> dict[str, str]:
        """Each state's name and unit."""
        return dict(self._states)

    @property
    def references(self) -> dict[str, str]:
        """Each reference's name and unit."""
        return dict(self._references)

    @property
    def units(self) -> dict[str, str]:
        """Each output's name and unit."""
        return dict(self._units)

    @property
    def limits(self) -> dict[str, Limit]:
        bounds = {(side.name, side.sign): side.bound for side in self._model.sides}
        return {name: (bounds.get((name, 1.0)), bounds.get((name, -1.0))) for name, _ in bounds}

    @property
    def nominal_state(self) -> Array:
        """The exact steady state at `nominal_reference`."""
        return self._model.nominal_state.copy()

    @property
    def nominal_reference(self) -> Any:
        return checks.plain(self._model.nominal_reference)

    @property
    def reference_range(self) -> tuple[Any, Any]:
        return checks.plain(self._model.low), checks.plain(self._model.high)

    @property
    def steady_range(self) -> tuple[Any, Any]:
        """The lowest and highest reference that pass the tightened steady-state check."""
        low, high = self._model.steady_set(self.epsilon).span()
        return checks.plain(low), checks.plain(high)

    def step(self, state: ArrayLike, reference: ArrayLike) -> Array:
        """The next state, undisturbed. Like `outputs` and `margins`, it also takes rows of states and references."""
        return self._model.step(*self._inputs(state, reference))

    def outputs(self, state: ArrayLike, reference: ArrayLike) -> dict[str, Any]:
        values = self._model.outputs(*self._inputs(state, reference))
        return dict(zip(self._model.output_names, np.moveaxis(values, -1, 0), strict=True))

    def margins(self, state: ArrayLike, reference: ArrayLike) -> dict[str, Any]:
        """How far each limited output is inside its nearer bound. Negative means broken."""
        values = self._model.margins(*self._inputs(state, reference))
        names = [side.name for side in self._model.sides]
        return {name: values[..., [other == name for other in names]].min(axis=-1) for name in self.limits}

    def steady_state(self, reference: ArrayLike) -> Array:
        """The stable steady state under a constant reference."""
        model = self._model
        held = np.concatenate([checks.finite("reference", reference, (model.n_references,)), model.parameters])
        state = model.steady.solve(held[None])[0]
        if np.isnan(state).any():
            raise ValueError(f"The plant has no stable steady state at {reference!s}. Stay within plant.steady_range.")
        return state

    def _inputs(self, state: ArrayLike, reference: ArrayLike) -> tuple[Array, Array, Array]:
        model = self._model
        x, v = checks.numbers("state", state), checks.numbers("reference", reference)
        if model.n_references == 1 and (v.shape[-1:] != (1,) or v.shape == x.shape[:-1]):
            v = v[..., None]
        for name, array, size in (("state", x, model.n_states), ("reference", v, model.n_references)):
            if array.shape[-1:] != (size,):
                raise ValueError(f"{name} must have {size} values along its last axis, got shape {array.shape}.")
        return x, v, model.parameters

    def _undisturbed(self) -> Plant:
        twin = copy.copy(self)
        twin._model = dataclasses.replace(self._model, disturbance=Uniform(np.zeros(self._model.n_states)))
        return twin
