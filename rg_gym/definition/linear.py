"""From matrices, or a system of python-control or `scipy.signal`, to an exact discrete-time state space."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import checks
from ..checks import Array
from ..model.flows import LinearFlow
from ..model.integration import product
from ..tracing.symbols import Value

# Neither library is imported for its types: python-control is no dependency, and scipy.signal is slow to load.
LinearSystem: TypeAlias = Any


class Matrices(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array


class Unpacked(NamedTuple):
    """What a library's system says."""

    matrices: Matrices
    discrete: bool | None  # None if it leaves that open
    dt: float | None
    labels: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class SampledSystem:
    """A linear system in discrete time. Calling it gives the next state, so it serves as a plant's `step`."""

    matrices: Matrices
    dt: float
    flow: LinearFlow | None  # None if it was given in discrete time
    labels: tuple[str, ...]

    @property
    def n_states(self) -> int:
        return len(self.matrices.a)

    @property
    def n_inputs(self) -> int:
        return self.matrices.b.shape[1]

    def __call__(self, x: Array, v: Array) -> list[Value]:
        return product(np.hstack([self.matrices.a, self.matrices.b]), [*x, *v])

    def outputs(self, x: Array, v: Array) -> list[Value]:
        return product(np.hstack([self.matrices.c, self.matrices.d]), [*x, *v])

    def output_names(self, given: Sequence[str] | None, limits: object) -> list[str]:
        limited = list(limits) if isinstance(limits, Mapping) else []
        if given is not None:
            names = list(given)
        elif set(limited) & set(self.labels):  # then the order of `limits` must not matter
            names = list(self.labels)
        else:
            names = limited
        rows = len(self.matrices.c)
        if len(set(names)) != len(names) or len(names) != rows:
            raise ValueError(f"C has {rows} rows, so it needs as many different names in outputs=, got {names}.")
        return names

    def check_sizes(self, state: object, reference: object) -> None:
        for name, value, size in (("state", state, self.n_states), ("reference", reference, self.n_inputs)):
            if checks.vector(f"nominal_{name}", value).size != size:
                raise ValueError(f"nominal_{name} must have {size} values, as the system has, got {value!r}.")


def sampled_system(a: Any, b: object, c: object, d: object, discrete: bool | None, dt: float | None) -> SampledSystem:
    if discrete is not None:
        discrete = checks.flag("discrete", discrete)
    if dt is not None:
        dt = checks.real("dt", dt, 0)
    system = _unpack(a)
    if system is None:
        if b is None or c is None:
            raise ValueError(
                "Plant.linear needs the matrices A, B and C, or one linear system of python-control or "
                f"scipy.signal, got {a!r:.100}."
            )
        system = Unpacked(_checked(a, b, c, 0.0 if d is None else d), discrete, None)
    elif not (b is None and c is None and d is None):
        raise ValueError("Give Plant.linear a system or its matrices, not both.")

    if None not in (discrete, system.discrete) and discrete != system.discrete:
        kind = "discrete" if system.discrete else "continuous"
        raise ValueError(f"discrete={discrete} disagrees with the system, which is {kind}. Leave it out.")
    if dt is not None and system.dt is not None and not math.isclose(dt, system.dt):
        raise ValueError(
            f"dt={dt:g} disagrees with the system's own sample time of {system.dt:g}. Leave dt out, "
            "or sample the system again."
        )
    dt = dt or system.dt
    if dt is None:
        raise TypeError("Plant.linear needs dt=, the sample time.")
    if system.discrete or discrete:
        return SampledSystem(system.matrices, dt, None, system.labels)
    a, b, c, d = system.matrices
    flow = LinearFlow(np.hstack([a, b]), np.hstack([c, d]))
    return SampledSystem(_held(system.matrices, flow, dt), dt, flow, system.labels)


def _held(matrices: Matrices, flow: LinearFlow, dt: float) -> Matrices:
    """The exact step under an input that is held for `dt`."""
    n = len(matrices.a)
    step = flow.transition(dt)[:n]
    if not np.isfinite(step).all():
        raise ValueError("The system is unstable: it overflows within one dt. Add a stabilising controller.")
    return matrices._replace(a=step[:, :n], b=step[:, n:])


def _unpack(system: Any) -> Unpacked | None:
    """A system can only come from a library that is already imported."""
    control = sys.modules.get("control")
    is_state_space = isinstance(system, getattr(control, "StateSpace", ()))
    is_transfer_function = isinstance(system, getattr(control, "TransferFunction", ()))
    if is_state_space:
        matrices = _checked(system.A, system.B, system.C, system.D)
    elif is_transfer_function:
        matrices = _realised(system.num, system.den, is_continuous=not system.dt)
    else:
        return _unpack_scipy(system)
    discrete = None if system.dt is None else bool(system.dt)
    return Unpacked(matrices, discrete, _period(system.dt), tuple(system.output_labels))


def _unpack_scipy(system: Any) -> Unpacked | None:
    signal = sys.modules.get("scipy.signal")
    if signal is None or not isinstance(system, signal.lti | signal.dlti):
        return None
    space = system.to_ss()
    return Unpacked(_checked(space.A, space.B, space.C, space.D), isinstance(system, signal.dlti), _period(system.dt))


def _period(dt: float | bool | None) -> float | None:
    """Both libraries write True for a discrete system whose sample time is left open."""
    return None if dt is True or not dt else float(dt)


def _realised(
    numerators: Sequence[Sequence[Array]], denominators: Sequence[Sequence[Array]], is_continuous: bool
) -> Matrices:
    """A state space for a matrix of transfer functions. python-control needs a Fortran library for that."""
    from scipy.linalg import block_diag
    from scipy.signal import tf2ss

    d = np.zeros((len(numerators), len(numerators[0])))
    a_blocks, b_blocks, c_blocks = [], [], []
    for row, column in np.ndindex(d.shape):
        numerator = np.trim_zeros(np.asarray(numerators[row][column], float), "f")
        denominator = np.asarray(denominators[row][column], float)
        if not numerator.size:
            continue
        if numerator.size > denominator.size:
            raise ValueError("The transfer function has more zeros than poles, so it has no state space. Add a lag.")
        # `loop / (1 + loop)` leaves the loop's integrators above and below the line, though the result has none.
        while is_continuous and numerator[-1] == denominator[-1] == 0:
            numerator = numerator[:-1]
            denominator = denominator[:-1]
        entry = Matrices(*tf2ss(numerator, denominator))
        d[row, column] = entry.d.item()
        if denominator.size > 1:  # a plain gain has no state
            a_blocks.append(entry.a)
            b_blocks.append(entry.b * np.eye(d.shape[1])[column])
            c_blocks.append(entry.c * np.eye(d.shape[0])[:, [row]])
    if not a_blocks:
        raise ValueError("The system is a plain gain with no state, so there is nothing to predict. Add its lag.")
    return _checked(block_diag(*a_blocks), np.vstack(b_blocks), np.hstack(c_blocks), d)


def _checked(*given: object) -> Matrices:
    a, b, c, d = (checks.finite(name, matrix) for name, matrix in zip("ABCD", given, strict=True))
    a = np.atleast_2d(a)
    c = np.atleast_2d(c)
    if b.ndim < 2:
        b = b.reshape(-1, 1)
    n = len(a)
    feedthrough = (len(c), b.shape[1])
    if d.ndim < 2 and (d.size == math.prod(feedthrough) or not d.any()):
        d = np.resize(d, feedthrough)
    if not n or a.shape != (n, n) or b.shape != (n, b.shape[1]) or c.shape != (len(c), n) or d.shape != feedthrough:
        raise ValueError(
            f"A, B, C and D must have shapes (n, n), (n, m), (p, n) and (p, m) with at least one state, got "
            f"{a.shape}, {b.shape}, {c.shape} and {d.shape}."
        )
    return Matrices(a, b, c, d)
