"""What the compiled search asks of a back end, in what form, and how a back end says that it cannot answer."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Protocol, runtime_checkable

from ..checks import Array
from ..codegen.runtime import InterruptCheck
from ..codegen.structs import Ints, Reals, Struct, later

# The answers to a query, beside the place in its list of the first reference that passes.
FAILED = -1
FAILED_BEHIND = -2  # to a query with a level: only scenarios that no longer lead have failed
NO_LEVEL = -1


class BackendError(RuntimeError):
    """A back end cannot run here. The message gives the cause and the fix, worded to follow "because"."""


class CompileError(BackendError):
    """The search or a kernel does not compile for the CPU."""


class DeviceError(BackendError):
    """The GPU cannot be used."""


# Compilers and drivers raise many kinds, so we catch them all but these: an error that already names its cause,
# a warning that the user has made an error, the host's own memory, and the user's time limit.
NOT_BACKEND_FAULTS = (BackendError, Warning, MemoryError, TimeoutError)


def summary_of(error: Exception) -> str:
    """The kind and the first line of an error. A compiler's can run to pages."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


class KernelVariant(NamedTuple):
    """What a scenario kernel reads from its look-up table. Each variant is compiled apart, so others pay nothing."""

    explicit: bool = False  # the disturbances
    has_allowance: bool = False


class Ensemble(NamedTuple):
    """The scenarios of a decision. Each is a lane: the corners come first."""

    n_corners: int
    n_sampled: int
    vertex_steps: int
    given: Array | None = None  # (n_sampled, horizon, n_states), in place of sampled disturbances
    allowance: Array | None = None  # (horizon + 1, constraints): the margin that the model's own error can take

    @property
    def variant(self) -> KernelVariant:
        return KernelVariant(self.given is not None, self.allowance is not None)

    @property
    def lanes(self) -> int:
        return self.n_corners + self.n_sampled

    @property
    def given_steps(self) -> int:
        return 0 if self.given is None else self.given.shape[1]


class InitialCondition(NamedTuple):
    """All that one env's predictions start from."""

    state: Array
    measured: Array
    key: int  # from which its scenarios are computed


@dataclasses.dataclass(eq=False, kw_only=True)
class ScenarioQuery(Struct):
    """Which of the listed references is the first to keep every limit in every scenario, at steps 0 to `steps`?

    Bisection asks with a `level`, and of one reference. The scenarios that *lead* are those that have failed
    at each lower level: all of them, at level 0. The answer FAILED means that a leading one has failed.
    """

    references: Reals  # a row for each candidate
    rows: Ints  # those to try, in order of preference
    count: int = later()
    steps: int = later()
    level: int = later()
    env: int = later()
    number: int = later()  # of queries that this env's decision has had before
    state: Reals = later()
    measured: Reals = later()
    key: int = later()


class EvaluatorHandle(NamedTuple):
    """How one thread has its queries answered: the search calls `function(query, context)`."""

    function: int
    context: Struct


class Capacity(NamedTuple):
    """The most that a search will ask."""

    n_envs: int
    n_references: int  # in one query
    n_queries: int  # in one decision; more than this only cost a GPU time
    has_levels: bool


class ScenarioEvaluator(Protocol):
    """Answers the queries of one caller. It holds all that changes, so callers on other threads need their own."""

    def handle(self, query: ScenarioQuery, interrupts: InterruptCheck, threads: int) -> EvaluatorHandle:
        """For one thread of the search, which may use `threads` for its queries."""

    def open(self) -> None:
        """Before a batch of decisions."""

    def close(self) -> None:
        """After the batch, however it ended."""


@runtime_checkable
class DeferringEvaluator(Protocol):
    """An evaluator that may guess its answers during a pass of the search, to work out those of all envs at once."""

    def answer_deferred(self) -> Array:
        """After a pass: check the guesses, and give the envs to search next. All are decided once there are none."""


class Backend(Protocol):
    """Runs a plant's scenarios. It holds nothing that changes, so threads may share it."""

    def evaluator(self, ensemble: Ensemble, capacity: Capacity) -> ScenarioEvaluator:
        """A new evaluator, with memory of its own."""

    def table(self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array) -> Array:
        """Whether each reference survives each lane to the end."""
