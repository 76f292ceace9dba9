"""`Plant`: a closed-loop model with limits, written in plain NumPy."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..certificate.base import Analysis, once_for_each
from ..certificate.choose import analyse, with_plan
from ..checks import Array, Plain
from ..model.distributions import Distribution, no_noise
from ..model.model import Measured, Model, checked_values
from . import arguments
from .build import build_model, checked_motion, open_model, trace_equations
from .linear import LinearSystem, sampled_system

MeasuredValues = Mapping[str, ArrayLike] | None
Limit = tuple[float | None, float | None]


class Plant:
    """A stable closed loop, its limits and its uncertainty. It cannot be changed once made.

    The functions take the state `x` and the reference `v` as arrays, and a dict `p` if `parameters` is given.
    They are traced here, once: changing a variable that they read has no effect afterwards. Any units will do,
    as long as the equations, the limits and `dt` agree on them.

    A plant may also integrate, as a tank or a battery does, if it comes to rest at `nominal_reference`.

    Args:
        dynamics: A function `f(x, v)` that gives `dx/dt`, with one value for each state. Give this or `step`.
            With a `controller`, it is `f(x, u)`, where `u` is the array of that controller's inputs to the plant.
        step: A function `f(x, v)` that gives the next state, for a discrete-time plant.
        outputs: A function `h(x, v)` that gives a dict from each output's name to its value.
        limits: `(low, high)` for some of the outputs. `None` leaves a side open.
        dt: The sample time: how long each reference is applied.
        nominal_state: The steady state at `nominal_reference`, or a guess at it, of shape `(n_states,)`.
        nominal_reference: An operating point well inside the limits: a number, or a list for several references.
        reference_range: `(low, high)`, each a number or a list.
        disturbance: The distribution of what is added to the state after each step, in the states' units.
        horizon: Steps to predict. By default, long enough for step responses across the range to settle.
        epsilon: The share of each nominal margin that a steady state must keep, from 0 to below 1.
        substeps: RK4 steps in one sample time, from 1 to 64. By default, as many as an accurate prediction needs,
            those of an implicit method if the plant is too stiff for RK4, and the exact solution if it is linear.
        steady_state: A formula for the steady state, as a function of `v`. By default it is solved for.
        parameters: Named numbers, passed to the functions as `p`.
        uncertainty: For some parameters, the distribution of their error. Each scenario draws its own.
        measured: For some parameters, a `Measured`: their values are given at each decision.
        state_error: The distribution of the true state less the state that the governor is given.
        backup: For a plant that takes raw actions, or is unstable: a controller `f(x)` that brings it to rest, or
            "lqr" to have one designed. It takes `p` too if there are parameters, and is clipped to `reference_range`.
            The nominal point must then be an exact point of rest.
        states: The states' names, or a dict from each name to its unit.
        references: The same for the references.
        units: The units of outputs.
        between_samples: Whether the limits must also hold within each step, and not only at its ends.
        controller: A function `g(x, v)` that gives the plant's inputs `u`. It runs once a step, and `u` is held.
        controller_state: A guess at the controller's own states `z` at the nominal point, if it has any. Then it is
            `g(x, v, z)`, and returns `u` and the next `z`. `outputs` takes `z` too, and `p` still comes last.
        delay: Whole steps from when the controller computes an input to when it acts, up to 100. The plant's
            state is `x`, then `z`, and then the inputs that have been computed and have yet to act, oldest first.

    Raises:
        ValueError: If an argument is wrong, a function cannot be traced, the loop is unstable at the nominal point,
            or that point lies outside the limits. The message names the cause and the fix.

    Examples:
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
        substeps: int | None = None,
        steady_state: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        uncertainty: Mapping[str, Distribution] | None = None,
        measured: Mapping[str, Measured] | None = None,
        state_error: Distribution | None = None,
        backup: Callable[..., Any] | str | None = None,
        states: Sequence[str] | Mapping[str, str] | None = None,
        references: Sequence[str] | Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        between_samples: bool = False,
        controller: Callable[..., Any] | None = None,
        controller_state: ArrayLike | None = None,
        delay: int = 0,
    ) -> None:
        motion = checked_motion(dynamics, step, controller, controller_state, delay, substeps, between_samples)
        declared = arguments.declared(
            dt=dt,
            nominal_state=nominal_state,
            nominal_reference=nominal_reference,
            reference_range=reference_range,
            parameters=parameters,
            uncertainty=uncertainty,
            measured=measured,
            epsilon=epsilon,
            horizon=horizon,
        )
        equations = trace_equations(declared, motion, outputs, steady_state, backup)
        model = build_model(declared, motion, equations, limits, disturbance, state_error)

        n = declared.state.size
        added = [] if motion.loop is None else motion.loop.added_names(model.n_states - n)
        self._states = arguments.signals("states", states, [f"x{i}" for i in range(n)], added)
        self._references = arguments.signals("references", references, [f"v{i}" for i in range(model.n_references)])
        checks.known("output", units or {}, model.output_names)
        self._units = {name: str((units or {}).get(name, "")) for name in model.output_names}
        arguments.warn_if_unread(model, list(self._references))
        self._analysis = analyse(model, motion.substeps)
        self._open_model = open_model(self._model, equations)

    @classmethod
    def linear(
        cls,
        A: ArrayLike | LinearSystem,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        discrete: bool | None = None,
        outputs: Sequence[str] | None = None,
        **options: Any,
    ) -> Plant:
        """The plant `dx/dt = A x + B v` with outputs `C x + D v`, sampled exactly.

        Args:
            A: The state matrix. Or a whole system of python-control or `scipy.signal`, in place of all four:
                state space or transfer function, continuous or discrete.
            B: The input matrix.
            C: The output matrix.
            D: The feedthrough, zero by default.
            discrete: Whether the matrices give the next state. A system says that itself.
            outputs: A name for each row of `C`. By default the system's own, or the keys of `limits` in order.
            **options: The other arguments of `Plant`. The nominal point defaults to zero, and `dt` to that of
                a discrete system.

        Returns:
            A plant with `n` states, `m` references and `p` outputs, for `B` of shape `(n, m)` and `C` of `(p, n)`.

        Raises:
            ValueError: If the shapes disagree, the system is unstable, or `options` has `parameters`.
            TypeError: If neither the system nor `options` gives a `dt`.

        Examples:
            >>> from scipy.signal import TransferFunction
            >>> plant = Plant.linear(
            ...     TransferFunction([2], [1, 1]), limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> [round(edge, 6) for edge in plant.steady_range]
            [-0.475, 0.475]
        """
        for name in ("parameters", "uncertainty", "measured"):
            if options.get(name):
                raise ValueError(f"Plant.linear takes no {name}=. Write the equations for Plant(dynamics=...).")
        if options.get("controller") is not None:
            raise ValueError("Plant.linear takes no controller=. Give Plant(dynamics=lambda x, u: A @ x + B @ u, ...).")
        system = sampled_system(A, B, C, D, discrete, options.pop("dt", None))
        names = system.output_names(outputs, options.get("limits"))
        options.setdefault("nominal_state", np.zeros(system.n_states))
        options.setdefault("nominal_reference", np.zeros(system.n_inputs))
        system.check_sizes(options["nominal_state"], options["nominal_reference"])
        return cls(
            step=system,
            outputs=lambda x, v: dict(zip(names, system.outputs(x, v), strict=True)),
            dt=system.dt,
            **options,
        )

    def __deepcopy__(self, memo: object) -> Plant:
        return self

    def __repr__(self) -> str:
        return f"Plant(states={list(self._states)}, references={list(self._references)}, limits={self.limits})"

    @property
    def _model(self) -> Model:
        return self._analysis.model

    @property
    def dt(self) -> float:
        """The sample time, in the unit of time of the equations.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.dt
            0.1
        """
        return self._model.dt

    @property
    def horizon(self) -> int:
        """The steps that a governor predicts by default, as given or chosen.

        Choosing them simulates step responses, so the first reading can take a while.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2), horizon=80)
            >>> plant.horizon
            80
        """
        return self._analysis.horizon

    @property
    def substeps(self) -> int:
        """The parts into which a step is divided, as given or chosen. 1 for a plant that needs none.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.substeps
            1
        """
        return self._model.resolution or 1

    @property
    def epsilon(self) -> float:
        """The share of each nominal margin that a steady state must keep.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.epsilon
            0.05
        """
        return self._model.epsilon

    @property
    def states(self) -> dict[str, str]:
        """Each state's name and unit, in the order in which a governor takes them.

        With a `controller`, they include its states and the inputs that wait.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.states
            {'x0': ''}
        """
        return dict(self._states)

    @property
    def references(self) -> dict[str, str]:
        """Each reference's name and unit.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.references
            {'v0': ''}
        """
        return dict(self._references)

    @property
    def units(self) -> dict[str, str]:
        """Each output's name and unit.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.units
            {'y': ''}
        """
        return dict(self._units)

    @property
    def limits(self) -> dict[str, Limit]:
        """`(low, high)` for each limited output, with None for a side that is open.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.limits
            {'y': (-1.0, 1.0)}
        """
        bounds = {(constraint.name, constraint.sign): constraint.bound for constraint in self._model.constraints}
        return {name: (bounds.get((name, 1.0)), bounds.get((name, -1.0))) for name, _ in bounds}

    @property
    def nominal_state(self) -> Array:
        """The exact steady state at `nominal_reference`, of shape `(n_states,)`.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.nominal_state
            array([0.])
        """
        return self._analysis.nominal_state.copy()

    @property
    def nominal_reference(self) -> Plain:
        """The operating point: a number, or an array for several references.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.nominal_reference
            0.0
        """
        return checks.plain(self._model.nominal_reference)

    @property
    def reference_range(self) -> tuple[Plain, Plain]:
        """The lowest and highest reference that a governor considers: numbers, or arrays for several.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.reference_range
            (-2.0, 2.0)
        """
        return checks.plain(self._model.low), checks.plain(self._model.high)

    @property
    def steady_range(self) -> tuple[Plain, Plain]:
        """The lowest and highest reference that pass the tightened steady-state check.

        Measured signals take their nominal values. For a plant that integrates, it is the whole range.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> [round(edge, 6) for edge in plant.steady_range]
            [-0.95, 0.95]
        """
        low, high = self._analysis.admissible.span()
        return checks.plain(low), checks.plain(high)

    def step(self, state: ArrayLike, reference: ArrayLike, *, measured: MeasuredValues = None) -> Array:
        """Simulate one sample time, with no disturbance and with the nominal parameters.

        Args:
            state: Of shape `(n_states,)`, or `(rows, n_states)` for many at once.
            reference: A number or one for each reference, or a row of them for each row of `state`.
            measured: A value for each measured signal, or one for each row. By default, the nominal ones.

        Returns:
            The next state, in the shape of `state`.

        Raises:
            ValueError: If a shape is wrong, or a measured value is missing or out of its range.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.step([0.0], 1.0).round(4)
            array([0.0952])
        """
        return self._model.step(self._points(state, reference, measured=measured))

    def outputs(self, state: ArrayLike, reference: ArrayLike, *, measured: MeasuredValues = None) -> dict[str, Any]:
        """Compute the outputs at a state, with the nominal parameters.

        Args:
            state: Of shape `(n_states,)`, or `(rows, n_states)` for many at once.
            reference: A number or one for each reference, or a row of them for each row of `state`.
            measured: A value for each measured signal, or one for each row. By default, the nominal ones.

        Returns:
            Each output's name and its value, or its value in each row.

        Raises:
            ValueError: If a shape is wrong, or a measured value is missing or out of its range.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.outputs([[0.2], [0.4]], 1.0)
            {'y': array([0.2, 0.4])}
        """
        values = self._model.outputs(self._points(state, reference, measured=measured))
        return dict(zip(self._model.output_names, np.moveaxis(values, -1, 0), strict=True))

    def margins(self, state: ArrayLike, reference: ArrayLike, *, measured: MeasuredValues = None) -> dict[str, Any]:
        """Compute how far each limited output is inside its nearer bound.

        Args:
            state: Of shape `(n_states,)`, or `(rows, n_states)` for many at once.
            reference: A number or one for each reference, or a row of them for each row of `state`.
            measured: A value for each measured signal, or one for each row. By default, the nominal ones.

        Returns:
            Each limited output's name and its margin, in the output's unit. A negative one means a broken limit.

        Raises:
            ValueError: If a shape is wrong, or a measured value is missing or out of its range.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.margins([[0.25], [1.5]], 1.0)
            {'y': array([ 0.75, -0.5 ])}
        """
        values = self._model.margins(self._points(state, reference, measured=measured))
        names = [constraint.name for constraint in self._model.constraints]
        return {name: values[..., [other == name for other in names]].min(axis=-1) for name in self.limits}

    def steady_state(self, reference: ArrayLike, *, measured: MeasuredValues = None) -> Array:
        """Solve for the stable steady state under a constant reference.

        Args:
            reference: A number, or one for each reference.
            measured: A value for each measured signal. By default, the nominal ones.

        Returns:
            The state, of shape `(n_states,)`. It need not lie within the limits.

        Raises:
            ValueError: If the plant has no stable steady state there.

        Examples:
            >>> plant = Plant.linear(-1, 1, 1, limits={"y": (-1, 1)}, dt=0.1, reference_range=(-2, 2))
            >>> plant.steady_state(0.5).round(6)
            array([0.5])
        """
        model = self._model
        held = checks.finite("reference", reference, (model.n_references,))
        state = self._analysis.steady_state(held, self._measured(measured))
        if np.isnan(state).any():
            raise ValueError(f"The plant has no stable steady state at {reference!s}. Stay within plant.steady_range.")
        return state

    def _points(self, state: ArrayLike, reference: ArrayLike, *, measured: MeasuredValues = None) -> Array:
        model = self._model
        x = checks.numbers("state", state)
        v = checks.numbers("reference", reference)
        if model.n_references == 1 and (v.shape[-1:] != (1,) or v.shape == x.shape[:-1]):
            v = v[..., None]
        for name, array, size in (("state", x, model.n_states), ("reference", v, model.n_references)):
            if array.shape[-1:] != (size,):
                raise ValueError(f"{name} must have {size} values along its last axis, got shape {array.shape}.")
        rows = len(x) if x.ndim == 2 else None
        return model.points(state=x, reference=v, measured=self._measured(measured, rows))

    def _measured(self, given: MeasuredValues, rows: int | None = None) -> Array:
        if given is None:
            return self._model.nominal.measured
        return checked_values(self._model.measured, given, rows)


def analysis_of(plant: Plant) -> Analysis:
    """Take a plant apart, as a governor or an env first does. The result has the `model` too."""
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be an rg_gym.Plant, such as rg_gym.plants.fuel_cell(), got {plant!r:.100}.")
    return plant._analysis


def open_model_of(plant: Plant) -> Model | None:
    """The model with every parameter that is not measured as an input, so that an env can set any of them.

    None if the equations need some as plain numbers, such as the count of a loop.
    """
    return plant._open_model


def undisturbed(plant: Plant) -> Plant:
    """The same plant with no disturbance."""
    model = plant._model
    twin = copy.copy(plant)
    twin._analysis = with_plan(dataclasses.replace(model, disturbance=no_noise(model.n_states)))
    return twin


Build = Callable[[Mapping[str, Distribution] | None], Plant]


def family(build: Build) -> Build:
    """Cache a function from an `uncertainty` to a plant."""

    @functools.lru_cache(maxsize=16)
    def cached(items: tuple[tuple[str, Distribution], ...]) -> Plant:
        return build(dict(items))

    def shared(uncertainty: Mapping[str, Distribution] | None) -> Plant:
        if uncertainty is None:
            return cached(())
        if isinstance(uncertainty, Mapping) and all(isinstance(each, Distribution) for each in uncertainty.values()):
            return cached(tuple(uncertainty.items()))
        return build(uncertainty)  # `Plant` says what is wrong with it

    return shared


def with_actions(plant: Plant, actions: Array) -> Plant:
    """The same plant, to which only the rows of `actions` can be applied. A backup is rounded to the nearest."""
    twin = copy.copy(plant)
    twin._analysis = _restricted(plant._analysis, tuple(map(tuple, actions.tolist())))
    return twin


@once_for_each
def _restricted(analysis: Analysis, rows: tuple[tuple[float, ...], ...]) -> Analysis:
    return with_plan(analysis.restricted(checks.frozen(np.array(rows))))
