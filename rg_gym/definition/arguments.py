"""Check the arguments that define a plant."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, GovernorWarning
from ..model.distributions import Distribution, Noise, no_noise, noise_of
from ..model.flows import SampledFlow
from ..model.model import MAX_HORIZON, Constraint, Measured, Model, Parameter, Signal


class Declared(NamedTuple):
    """A plant's numbers, checked."""

    dt: float
    state: Array  # a guess at the nominal one
    reference: Array
    low: Array
    high: Array
    values: dict[str, float] | None  # of all parameters. None if the functions take no `p`.
    uncertain: tuple[Parameter, ...]
    signals: tuple[Signal, ...]
    epsilon: float
    horizon: int | None


def declared(
    *,
    dt: float,
    nominal_state: ArrayLike,
    nominal_reference: ArrayLike,
    reference_range: Sequence[ArrayLike],
    parameters: Mapping[str, float] | None,
    uncertainty: Mapping[str, Distribution] | None,
    measured: Mapping[str, Measured] | None,
    epsilon: float,
    horizon: int | None,
) -> Declared:
    """From the arguments of `Plant` that have these names."""
    dt = checks.real("dt", dt, 0)
    state = checks.frozen(checks.vector("nominal_state", nominal_state))
    reference = checks.frozen(checks.vector("nominal_reference", nominal_reference))
    low, high = _reference_range(reference_range, reference)
    values, uncertain = _parameters(parameters, uncertainty)
    return Declared(
        dt=dt,
        state=state,
        reference=reference,
        low=low,
        high=high,
        values=None if parameters is None else values,
        uncertain=uncertain,
        signals=_measured(measured, values, uncertain),
        epsilon=checks.real("epsilon", epsilon, 0, 1, allow_low=True),
        horizon=None if horizon is None else checks.integer("horizon", horizon, 1, MAX_HORIZON),
    )


def _reference_range(given: Any, nominal: Array) -> tuple[Array, Array]:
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


def _parameters(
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


def _measured(given: object, values: Mapping[str, float], uncertain: Sequence[Parameter]) -> tuple[Signal, ...]:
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
