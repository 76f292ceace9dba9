"""Check the arguments that define a plant, and trace its equations."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from .. import checks
from ..checks import Array, GovernorWarning
from ..model.distributions import Distribution, Noise, no_noise, noise_of
from ..model.flows import SampledFlow
from ..model.model import Constraint, Inputs, Layout, Measured, Model, Parameter, Signal
from ..tracing.program import Program
from ..tracing.trace import Traced, TraceError, trace

_SAMPLES = 8  # points at which a program is compared with its function


def reference_range(given: Any, nominal: Array) -> tuple[Array, Array]:
    size = nominal.size
    usage = f"reference_range must be (low, high), each a number or a list of {size}, with low below high"
    try:
        low, high = (np.broadcast_to(checks.finite("reference_range", end), (size,)).copy() for end in given)
    except (TypeError, ValueError):
        raise ValueError(f"{usage} and both finite; got {given!r}.") from None
    if not (low < high).all():
        raise ValueError(f"{usage}; got low={low} and high={high}.")
    if not ((low <= nominal) & (nominal <= high)).all():
        raise ValueError(f"nominal_reference {nominal} must lie in reference_range, from {low} to {high}.")
    return checks.frozen(low), checks.frozen(high)


def constraints(limits: object, outputs: Sequence[str]) -> tuple[Constraint, ...]:
    if not isinstance(limits, Mapping) or not limits:
        raise ValueError(f"limits must be a dict such as {{{outputs[0]!r}: (low, high)}}, got {limits!r}.")
    checks.known("output", limits, outputs)
    found: list[Constraint] = []
    for name, limit in limits.items():
        low, high = _bounds(name, limit)
        if math.isfinite(low):
            found.append(Constraint(name, 1.0, low))
        if math.isfinite(high):
            found.append(Constraint(name, -1.0, high))
    return tuple(found)


def _bounds(name: str, limit: Any) -> tuple[float, float]:
    try:
        low, high = limit
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(
            f"The limit of {name!r} must be (low, high) with low below high and at most one None, got {limit!r}."
        )
    return low, high


def distribution(name: str, given: object, size: int, or_first: int | None = None) -> Noise:
    """Noise of `size` components. If only `or_first` are given, the others get none."""
    if given is None:
        return no_noise(size)
    if not isinstance(given, Distribution):
        raise ValueError(f"{name} must be an rg_gym.Uniform, rg_gym.Gaussian or rg_gym.Recorded, got {given!r:.100}.")
    noise = noise_of(given)
    if noise.size == or_first != size:
        return noise.padded(size)
    if noise.size != size:
        wanted = size if or_first in (None, size) else f"{or_first} or {size}"
        raise ValueError(f"{name} must have {wanted} components, got {noise.size}. Give 0 where there is none.")
    return noise


def parameters(
    given: Mapping[str, float] | None, uncertainty: Mapping[str, Distribution] | None
) -> tuple[dict[str, float], tuple[Parameter, ...]]:
    """The values of all parameters, and the uncertain ones."""
    for role, mapping in (("parameters", given), ("uncertainty", uncertainty)):
        if mapping is not None and not isinstance(mapping, Mapping):
            raise ValueError(f"{role} must be a dict keyed by the parameters' names, got {mapping!r:.100}.")
    values = {name: checks.finite(f"parameter {name!r}", value, ()).item() for name, value in (given or {}).items()}
    checks.known("parameter", uncertainty or {}, values)
    uncertain = tuple(
        Parameter(name, values[name], distribution(f"uncertainty of {name!r}", error, 1))
        for name, error in (uncertainty or {}).items()
    )
    return values, uncertain


def measured(given: object, values: Mapping[str, float], uncertain: Sequence[Parameter]) -> tuple[Signal, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping) or not all(isinstance(each, Measured) for each in given.values()):
        raise ValueError(f'measured must be a dict such as {{"load": rg_gym.Measured(0, 1)}}, got {given!r:.100}.')
    for name, declared in given.items():
        if name not in values:
            raise ValueError(
                f"The measured signal {name!r} must be a parameter. Give its usual value in parameters=, "
                f"which now has: {', '.join(values) or '(none)'}."
            )
        if any(name == parameter.name for parameter in uncertain):
            raise ValueError(
                f"{name!r} cannot be both measured and uncertain. For a sensor's error, add a second, "
                "uncertain parameter to it in the equations."
            )
        if not declared.low <= values[name] <= declared.high:
            raise ValueError(
                f"The parameter {name!r} is {values[name]:g}, outside its measured range of {declared.low:g} to "
                f"{declared.high:g}. Give a usual value within that range."
            )
    return tuple(Signal(name, values[name], each.low, each.high, each.rate) for name, each in given.items())


def signals(
    role: str, given: Iterable[str] | None, default: Sequence[str], added: Sequence[str] = ()
) -> dict[str, str]:
    """Names and their units. Those that are `added` follow the others, unless they are given too."""
    if isinstance(given, str):
        given = [given]
    names = list(default if given is None else given)
    if len(names) == len(default):
        names += added
    if not all(isinstance(name, str) for name in names) or not len(set(names)) == len(names) == len([*default, *added]):
        raise ValueError(f"{role} must give {len(default)} different names as strings, got {given!r}.")
    return {name: str(given.get(name, "")) if isinstance(given, Mapping) else "" for name in names}


def warn_if_unread(model: Model, references: Sequence[str]) -> None:
    """A reference that nothing reads passes every test, so the governor would seem to work while it does nothing."""
    is_sampled = isinstance(model.flow, SampledFlow)
    read = model.law.ancestors(model.law.outputs) | model.outputs.ancestors(model.outputs.outputs)
    columns = model.layout.split(range(model.layout.size)).reference
    unread = [name for name, column in zip(references, columns, strict=True) if column not in read]
    if isinstance(model.flow, SampledFlow):
        dynamics = model.flow.dynamics
        if dynamics.ancestors(dynamics.outputs).isdisjoint(range(model.layout.size, dynamics.n_inputs)):
            unread = list(references)
    if unread:
        cure = "Use `v` in controller=, and `u` in dynamics=." if is_sampled else "Use `v` in the equations."
        warnings.warn(
            f"The model never reads the reference {', '.join(map(repr, unread))}, so the governor will let any "
            f"command for it pass, and cannot keep a limit with it. {cure}",
            GovernorWarning,
            stacklevel=3,
        )


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Calls a plant's functions as users write them: on `x`, `v` and, if there are parameters, `p`."""

    nominal: Inputs[Array]
    reference_width: Array
    values: Mapping[str, float] | None  # of all parameters
    uncertain: Sequence[str]
    measured: Sequence[str]
    n_own_states: int | None = None  # if a sampled loop has added others, which are no part of `x`
    n_controller_states: int = 0

    def outputs(self, function: object) -> tuple[Program, tuple[str, ...]]:
        program, names = self._trace("outputs", function, takes_state=True)
        if not names:
            raise TraceError('`outputs` must return a dict of named values, such as {"angle": x[0]}.')
        return program, names

    def states(self, role: str, function: object, *, takes_state: bool = True) -> Program:
        """A function that gives one value for each state."""
        program, names = self._trace(role, function, takes_state)
        size = len(self.nominal.state)
        if names is not None or len(program.outputs) != size:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(f"`{role}` must return a list of {size} values, as nominal_state has, but returned {got}.")
        return program

    def controller(self, function: Callable[..., Any]) -> Program:
        """A function that gives the plant's inputs, and then its own next states if it has any."""
        program, names = self._trace("controller", function, takes_state=True)
        size = self.n_controller_states
        if size:
            with np.errstate(all="ignore"):
                result = function(*self._arguments("controller", Layout.of(self.nominal).stack(self.nominal)))
            if not isinstance(result, tuple | list) or len(result) != 2 or np.size(result[1]) != size:
                raise TraceError(
                    "With controller_state, `controller` must return a pair: the inputs, and a list of its "
                    f"{size} next state(s). It returned {result!r:.100}."
                )
        if names is not None or len(program.outputs) <= size:
            raise TraceError("`controller` must return the plant's inputs, as a number or a list of them.")
        return program

    def open_loop(self, function: object, nominal_inputs: Array) -> Program:
        """Dynamics that take a controller's inputs in place of the reference. Their program takes those last."""
        layout = Layout.of(self.nominal)

        def arguments(row: Array) -> list[object]:
            state, _, *parameters = self._arguments("dynamics", row[: layout.size])
            return [state, row[layout.size :], *parameters]

        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, nominal_inputs.size))
        samples = np.hstack([self._samples(layout), nominal_inputs + shares * (np.abs(nominal_inputs) + 1)])
        program, names = trace("dynamics", function, samples.shape[1], arguments, samples)
        if names is not None or len(program.outputs) != self.n_own_states:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(
                f"`dynamics` must return a list of {self.n_own_states} values, as nominal_state has, not {got}."
            )
        return program

    def backup(self, given: object) -> Program | Literal["lqr"] | None:
        """A controller, which gives one value for each reference."""
        if given is None:
            return None
        if isinstance(given, str) and given == "lqr":
            return "lqr"
        if not callable(given):
            raise ValueError(f'backup must be a function of the state, or "lqr", got {given!r:.100}.')
        program, names = self._trace("backup", given, takes_state=True, takes_reference=False)
        size = len(self.nominal.reference)
        if names is not None or len(program.outputs) != size:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(f"`backup` must return a list of {size} values, one for each action, but returned {got}.")
        return program

    def _trace(self, role: str, function: object, takes_state: bool, takes_reference: bool = True) -> Traced:
        layout = Layout.of(self.nominal)

        def arguments(point: Array) -> list[object]:
            state, reference, *parameters = self._arguments(role, point)
            return [state] * takes_state + [reference] * takes_reference + parameters

        return trace(role, function, layout.size, arguments, self._samples(layout))

    def _arguments(self, role: str, point: Array) -> list[object]:
        """`x` and `v`, then `z` for the functions that get it, and then `p` if there are parameters."""
        columns = Layout.of(self.nominal).columns
        state = point[columns.state]
        found: list[object] = [state[: self.n_own_states], point[columns.reference]]
        if self.n_controller_states and role in ("controller", "outputs"):
            found.append(state[self.n_own_states :][: self.n_controller_states])
        if self.values is not None:
            values = dict(self.values)
            values.update(zip(self.uncertain, point[columns.parameters], strict=True))
            values.update(zip(self.measured, point[columns.measured], strict=True))
            found.append(values)
        return found

    def _samples(self, layout: Layout) -> Array:
        """Points near the nominal state, all over the reference range."""
        state = self.nominal.state
        widths = np.zeros(layout.size)
        widths[layout.columns.state] = 0.1 * np.abs(state) + (state == 0)
        widths[layout.columns.reference] = self.reference_width
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, layout.size))
        return layout.stack(self.nominal) + widths * shares

    def opened(self, model: Model, law: Callable[[Tracer], Program | SampledFlow], outputs: object) -> Model | None:
        """The same model with all its parameters as inputs, if its functions allow that. `law` traces its motion."""
        declared = {parameter.name for parameter in model.parameters + model.measured}
        others = [
            Parameter(name, value, no_noise(1)) for name, value in (self.values or {}).items() if name not in declared
        ]
        if not others:
            return model
        draft = dataclasses.replace(model, parameters=(*model.parameters, *others), steady_formula=None, backup=None)
        tracer = dataclasses.replace(self, nominal=draft.nominal, uncertain=[each.name for each in draft.parameters])
        try:
            draft = dataclasses.replace(draft, outputs=tracer.outputs(outputs)[0])
            motion = law(tracer)
        except TraceError:
            return None
        if isinstance(motion, SampledFlow):
            return dataclasses.replace(draft, flow=motion).refined(model.resolution or 1)
        return dataclasses.replace(draft, law=motion)
