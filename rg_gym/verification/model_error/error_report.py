"""`ModelError`: a model's measured error with the evidence for it, as text, as a figure and as a file.

docs/simulators.md gives the file's format, and tests/stored has a file of each version.
"""

from __future__ import annotations

import dataclasses
import json
import math
import pathlib
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import checks
from ...checks import Array
from ...display.text import printable, table
from ...evaluation.results import rate_bound
from ...evaluation.storage import Path
from ...model.errors import Allowance, Signature

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "rg_gym.ModelError"
FORMAT_VERSION = 1
_RISK = 0.05  # that a bound on a rate is wrong
_WIDTH = 100  # characters in a line of text


class Evidence(NamedTuple):
    """What some episodes showed, by the env's true outputs. `least_margins` has one for each constraint."""

    episodes: int
    broken_episodes: int
    steps: int
    violations: int
    least_margins: Array


class Comparison(NamedTuple):
    """The limited outputs along one episode, by name, at the ends of its steps.

    Attributes:
        from_state: By the model's formulas, from the true state.
        predicted: As the model saw them `steps_ahead` steps before. NaN at the start of the episode.
    """

    times: Array
    true: dict[str, Array]
    from_state: dict[str, Array]
    predicted: dict[str, Array]
    steps_ahead: int
    bounds: dict[str, list[float]]
    units: dict[str, str]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelError(Allowance):
    """What `model_error` measured: the margin that a governor must keep for its model's error, and the evidence.

    It is a result, and no exception. Give it as `model_error=` to `GovernAction`, `ReferenceGovernor` or
    `make_vec_env`, with the same plant. Printing it gives a table by limit, and what the confirming episodes showed.

    Examples:
        >>> import rg_gym
        >>> def lag(gain):
        ...     return rg_gym.Plant.linear(
        ...         [[0.5]], [[0.5 * gain]], [[1]], discrete=True, limits={"y": (-1, 1)}, dt=1, reference_range=(-2, 2))
        >>> env = rg_gym.wrappers.GovernAction(rg_gym.envs.PlantEnv(lag(1.2)), plant=lag(1.0))
        >>> error = rg_gym.model_error(env, steps=1000, progress=False)
        >>> governor = rg_gym.ReferenceGovernor(lag(1.0), model_error=error)
        >>> 1.2 * governor.decide([0.0], 0.0, 2.0).reference < 1
        True
    """

    names: tuple[str, ...]  # of each constraint's output
    nominal_margins: Array
    bare: Evidence
    confirmed: Evidence
    most_attempts: int  # at confirming
    total_steps: int
    without_room: tuple[str, ...]
    epsilon: float
    reserve: float | str
    comparison: Comparison

    @property
    def margins(self) -> dict[str, float]:
        """For each limit, the margin that the error costs, in the output's unit. Of two sides, the larger."""
        levels = self.table[-1]
        return {name: float(levels[np.equal(self.names, name)].max()) for name in self.names}

    @property
    def steps(self) -> int:
        """The steps of the confirming episodes."""
        return self.confirmed.steps

    @property
    def violations(self) -> int:
        """Those of them at which a true limit was broken."""
        return self.confirmed.violations

    @property
    def violation_bound(self) -> float:
        """A 95% upper bound on violations per step under hostile commands, if steps were independent."""
        return self._bound(self.violations, self.steps)

    def __repr__(self) -> str:
        rows = [["limit", "margin for the error", "of the nominal", "least true margin: bare", "with it"]]
        columns = (self.table[-1], self.nominal_margins, self.bare.least_margins, self.confirmed.least_margins)
        for side, name, level, nominal, bare, kept in zip(self.signature.limits, self.names, *columns, strict=True):
            cost = f"{level:.3g} {printable(self.comparison.units[name])}".strip()
            rows.append([printable(side), cost, f"{level / nominal:.1%}", f"{bare:.3g}", f"{kept:.3g}"])
        confirmed = self.confirmed
        words = (
            f"The bare model broke a limit at {self.bare.violations:,} of {self.bare.steps:,} hostile steps. With "
            f"these margins, {confirmed.episodes:,} fresh episodes had {self.violations:,} violations in "
            f"{self.steps:,} steps. With 95% confidence, that bounds the share of such episodes with a violation at "
            f"{self._bound(confirmed.broken_episodes, confirmed.episodes):.2g}, and the rate at "
            f"{self.violation_bound:.2g} a step if steps were independent. This is measured, and not proven."
        )
        paragraphs = [words, *self.doubts(self.epsilon, self.reserve)]
        return "\n\n".join([table(rows), *(textwrap.fill(each, _WIDTH) for each in paragraphs)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelError) and _plain(vars(self)) == _plain(vars(other))

    def __hash__(self) -> int:
        return hash(self.table.tobytes())

    def doubts(self, epsilon: float, reserve: float | str) -> list[str]:
        """Why a governor should not rely on this error. One that is given it warns of each reason.

        Args:
            epsilon: The governor's setting.
            reserve: Likewise.

        Returns:
            A message for each reason. It is empty if there is none.
        """
        found = []
        if self.without_room:
            found.append(
                f"The model's error leaves no room under the limit of {', '.join(map(repr, self.without_room))}: it "
                "takes nearly all the margin, so the reference will hardly move. Improve the model, for which "
                "ModelError.plot shows where it errs, or widen the limit."
            )
        if self.violations:
            broken = dict.fromkeys(np.compress(self.confirmed.least_margins < 0, self.names).tolist())
            found.append(
                f"Even with this model_error, {self.violations:,} of {self.steps:,} confirming steps broke the limit "
                f"of {', '.join(map(repr, broken))}. Check that episodes start well inside it, and that rg_gym.stress "
                "passes on the plant alone. Then improve the model, or measure again with more steps."
            )
        if epsilon < self.epsilon or _deviations(reserve) < _deviations(self.reserve):
            found.append(
                f"model_error was measured with epsilon={self.epsilon:g} and reserve={self.reserve!r}, and counts on "
                "the margins that those keep. This governor keeps less, so limits may break. Give it those settings, "
                "or measure again with its own."
            )
        return found

    def plot(self, path: Path | None = None) -> Figure:
        """Draw predicted against true outputs, in the episode in which the bare model did worst.

        Where the model is off even at the true state, the formula of that output is wrong. Where only the prediction
        is off, the dynamics are.

        Args:
            path: Where to save the figure. Without one, a notebook or `pyplot.show()` shows it.

        Returns:
            The Matplotlib figure, with a panel for each limited output.
        """
        from ...display import figures

        shown = self.comparison
        figure, panels = figures.new_panels(len(shown.true), path)
        earlier = f"predicted {shown.steps_ahead} step{'s' * (shown.steps_ahead > 1)} before"
        for panel, (name, true) in zip(panels, shown.true.items(), strict=True):
            panel.plot(shown.times, true, color=figures.APPLIED, linewidth=1.5, label="true")
            panel.plot(shown.times, shown.from_state[name], ":", color=figures.DEMAND, label="model at the true state")
            panel.plot(shown.times, shown.predicted[name], color=figures.UNGOVERNED, linewidth=1.0, label=earlier)
            for bound in shown.bounds[name]:
                panel.axhline(bound, color=figures.LIMIT, linewidth=1.0, label="limit")
            figures.label(panel, name, shown.units[name])
        return figures.finish(figure, path)

    def save(self, path: Path) -> None:
        """Write a JSON file, which `ModelError.load` reads in this and every later release.

        Args:
            path: The file to write.
        """
        fields = {"format": FORMAT, "format_version": FORMAT_VERSION, **_plain(vars(self))}
        pathlib.Path(path).write_text(json.dumps(fields, allow_nan=False) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> ModelError:
        """Read what `save` wrote. Nothing in the file is run.

        Args:
            path: The file to read.

        Returns:
            An error equal to the one that was saved.

        Raises:
            ValueError: The file is damaged, holds something else, or comes from a later release.
        """
        data = pathlib.Path(path).read_bytes()
        try:
            fields = json.loads(data)
            checks.choice("format", fields["format"], [FORMAT])
            version = checks.integer("format_version", fields["format_version"], 1)
            if version <= FORMAT_VERSION:
                return cls(**_checked_fields(fields))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{path} is damaged, or not a file that ModelError.save wrote. Save it again.") from error
        raise ValueError(
            f"{path} has format version {version}, and this rg_gym reads up to {FORMAT_VERSION}. Upgrade rg_gym."
        )

    def _bound(self, events: int, trials: int) -> float:
        """A confirmation that fails is tried again, so the attempts share the risk."""
        return rate_bound(events, trials, 1 - _RISK / self.most_attempts)


def _deviations(reserve: float | str) -> float:
    return math.inf if isinstance(reserve, str) else reserve


def _plain(value: Any) -> Any:
    """As JSON holds it. A record becomes an object, and a number that is not finite becomes null."""
    if isinstance(value, Signature | Evidence | Comparison):
        value = value._asdict()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _checked_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a `ModelError`, from a file. A table that is damaged must not pass for a smaller one."""
    names = tuple(map(str, fields["names"]))
    size = len(names)
    allowance = checks.finite("table", fields["table"], (len(fields["table"]), size))
    if (np.diff(allowance, axis=0, prepend=0.0) < 0).any():
        raise ValueError("The table must start at 0 or above, and never decrease.")
    reserve = fields["reserve"]
    return {
        "table": checks.frozen(allowance),
        "signature": Signature.checked(fields["signature"], size),
        "names": names,
        "nominal_margins": checks.finite("nominal_margins", fields["nominal_margins"], (size,)),
        "bare": _checked_evidence(fields["bare"], size),
        "confirmed": _checked_evidence(fields["confirmed"], size),
        "most_attempts": checks.integer("most_attempts", fields["most_attempts"], 1),
        "total_steps": checks.integer("total_steps", fields["total_steps"], 1),
        "without_room": tuple(map(str, fields["without_room"])),
        "epsilon": checks.real("epsilon", fields["epsilon"], 0, 1, allow_low=True),
        "reserve": reserve if reserve == "worst" else checks.real("reserve", reserve, 0, allow_low=True),
        "comparison": _checked_comparison(fields["comparison"], names),
    }


def _checked_evidence(fields: Mapping[str, Any], size: int) -> Evidence:
    return Evidence(
        episodes=checks.integer("episodes", fields["episodes"], 1),
        broken_episodes=checks.integer("broken_episodes", fields["broken_episodes"], 0),
        steps=checks.integer("steps", fields["steps"], 1),
        violations=checks.integer("violations", fields["violations"], 0),
        least_margins=checks.finite("least_margins", fields["least_margins"], (size,)),
    )


def _checked_comparison(fields: Mapping[str, Any], names: tuple[str, ...]) -> Comparison:
    times = checks.vector("times", fields["times"])

    def curves(kind: str) -> dict[str, Array]:
        return {name: np.array(fields[kind][name], float).reshape(times.shape) for name in names}  # null is NaN

    return Comparison(
        times=times,
        true=curves("true"),
        from_state=curves("from_state"),
        predicted=curves("predicted"),
        steps_ahead=checks.integer("steps_ahead", fields["steps_ahead"], 1),
        bounds={name: checks.vector("bounds", fields["bounds"][name]).tolist() for name in names},
        units={name: str(fields["units"][name]) for name in names},
    )
