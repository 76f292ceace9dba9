"""From a plant's functions to their programs, and from those to a `Model`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..model.distributions import no_noise
from ..model.flows import LinearFlow, SampledFlow
from ..model.integration import Method, constant_jacobian
from ..model.model import MAX_SUBSTEPS, Inputs, Model, Parameter
from ..tracing.program import Program
from ..tracing.trace import TraceError
from . import arguments
from .arguments import Declared
from .linear import SampledSystem
from .sampled import SampledLoop, sampled_loop
from .tracer import Tracer

_MOST_EXACT_STATES = 64  # the exact step is a full matrix, which for more costs far more than RK4 on sparse equations


class Motion(NamedTuple):
    """How the user has said that the plant moves."""

    role: Literal["dynamics", "step"]
    function: Callable[..., Any] | None
    loop: SampledLoop | None
    substeps: int | None
    between_samples: bool

    def traced(self, tracer: Tracer) -> Program | SampledFlow:
        return tracer.states(self.role, self.function) if self.loop is None else self.loop.flow(tracer)


def checked_motion(
    dynamics: Callable[..., Any] | None,
    step: Callable[..., Any] | None,
    controller: Callable[..., Any] | None,
    controller_state: ArrayLike | None,
    delay: int,
    substeps: int | None,
    between_samples: bool,
) -> Motion:
    """From the arguments of `Plant` that have these names."""
    if (dynamics is None) == (step is None):
        raise ValueError("Give exactly one of dynamics= (dx/dt) and step= (the next state).")
    if substeps is not None:
        substeps = checks.integer("substeps", substeps, 1, MAX_SUBSTEPS)
    is_discrete = dynamics is None and _linear_flow(step) is None
    if checks.flag("between_samples", between_samples) and is_discrete:
        raise ValueError(
            "between_samples needs equations in continuous time, since a discrete-time plant has no state between "
            "its samples. Give dynamics=, or a continuous system to Plant.linear."
        )
    if is_discrete and substeps not in (None, 1):
        raise ValueError("substeps applies to dynamics= only. Leave it out with step=.")
    return Motion(
        role="step" if dynamics is None else "dynamics",
        function=step if dynamics is None else dynamics,
        loop=sampled_loop(dynamics, controller, delay, controller_state),
        substeps=substeps,
        between_samples=bool(between_samples),
    )


def _linear_flow(step: object) -> LinearFlow | None:
    return step.flow if isinstance(step, SampledSystem) else None


class Opened(NamedTuple):
    """A plant's programs with all its parameters as inputs, so that an env can set any of them."""

    parameters: tuple[Parameter, ...]
    motion: Program | SampledFlow
    outputs: Program


class Equations(NamedTuple):
    """A plant's functions, traced."""

    state: Array  # the guess at the nominal one, with the states that a sampled loop adds
    motion: Program | SampledFlow
    outputs: Program
    output_names: tuple[str, ...]
    steady_formula: Program | None
    backup: Program | Literal["lqr"] | None
    opened: Opened | None  # None if the functions need some parameter as a plain number


def trace_equations(
    declared: Declared, motion: Motion, outputs: object, steady_state: object, backup: object
) -> Equations:
    """The last three are the arguments of `Plant` that have these names."""
    tracer = Tracer(
        nominal=Inputs(
            state=declared.state,
            reference=declared.reference,
            parameters=np.array([each.nominal for each in declared.uncertain]),
            measured=np.array([each.nominal for each in declared.signals]),
        ),
        reference_width=declared.high - declared.low,
        values=declared.values,
        uncertain=[each.name for each in declared.uncertain],
        measured=[each.name for each in declared.signals],
    )
    if motion.loop is not None:
        tracer = motion.loop.widened(tracer)
    output_program, names = tracer.outputs(outputs)
    formula = None if steady_state is None else tracer.states("steady_state", steady_state, takes_state=False)
    closed = Opened(declared.uncertain, motion.traced(tracer), output_program)
    return Equations(
        state=tracer.nominal.state,
        motion=closed.motion,
        outputs=output_program,
        output_names=names,
        steady_formula=formula,
        backup=tracer.backup(backup),
        opened=_opened(tracer, closed, motion, outputs),
    )


def _opened(tracer: Tracer, closed: Opened, motion: Motion, outputs: object) -> Opened | None:
    inputs = {*tracer.uncertain, *tracer.measured}
    others = [
        Parameter(name, value, no_noise(1)) for name, value in (tracer.values or {}).items() if name not in inputs
    ]
    if not others:
        return closed
    parameters = (*closed.parameters, *others)
    tracer = dataclasses.replace(
        tracer,
        nominal=dataclasses.replace(tracer.nominal, parameters=np.array([each.nominal for each in parameters])),
        uncertain=[each.name for each in parameters],
    )
    try:
        return Opened(parameters, motion.traced(tracer), tracer.outputs(outputs)[0])
    except TraceError:
        return None


def build_model(
    declared: Declared, motion: Motion, equations: Equations, limits: object, disturbance: object, state_error: object
) -> Model:
    """With a single substep. The last three are the arguments of `Plant` that have these names."""
    traced = equations.motion
    size = equations.state.size
    method = Method.EXACT if _can_be_exact(motion, equations) else Method.RK4
    return Model(
        law=traced.law(declared.dt, method) if isinstance(traced, SampledFlow) else traced,
        substeps=1 if motion.role == "dynamics" and motion.loop is None else None,
        dt=declared.dt,
        outputs=equations.outputs,
        output_names=equations.output_names,
        constraints=arguments.constraints(limits, equations.output_names),
        steady_formula=equations.steady_formula,
        backup=equations.backup,
        state_guess=equations.state,
        nominal_reference=declared.reference,
        low=declared.low,
        high=declared.high,
        parameters=declared.uncertain,
        measured=declared.signals,
        disturbance=arguments.distribution("disturbance", disturbance, size, or_first=declared.state.size),
        state_error=arguments.distribution("state_error", state_error, size, or_first=declared.state.size),
        epsilon=declared.epsilon,
        given_horizon=declared.horizon,
        method=method,
        flow=traced if isinstance(traced, SampledFlow) else _linear_flow(motion.function),
        between_samples=motion.between_samples,
    )


def _can_be_exact(motion: Motion, equations: Equations) -> bool:
    """Whether the dynamics are linear in the state, also for an env, which may set any parameter."""
    if motion.role != "dynamics" or motion.substeps is not None:
        return False
    traced = (equations.opened or equations).motion
    rates = traced.dynamics if isinstance(traced, SampledFlow) else traced
    return len(rates.outputs) <= _MOST_EXACT_STATES and constant_jacobian(rates) is not None


def open_model(model: Model, equations: Equations) -> Model | None:
    """The model, once its substeps are chosen, with all its parameters as inputs. None if its functions forbid that."""
    opened = equations.opened
    if opened is None:
        return None
    if len(opened.parameters) == len(model.parameters):
        return model
    draft = dataclasses.replace(
        model, parameters=opened.parameters, outputs=opened.outputs, steady_formula=None, backup=None
    )
    if isinstance(opened.motion, SampledFlow):
        return dataclasses.replace(draft, flow=opened.motion).refined(model.resolution or 1)
    return dataclasses.replace(draft, law=opened.motion)
