"""Find which setting would mend a failed stress test, by running its worst episodes again under each."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...certificate.cases import varying
from ...definition.plant import Plant, analysis_of
from ...evaluation.results import Tally
from ...governor.calibration import calibrate
from ...governor.governor import ReferenceGovernor
from ...governor.settings import DECLARATIONS, Settings
from ...model.model import MAX_HORIZON
from .batch import simulate_episodes
from .inputs import EpisodeSpec

Change = dict[str, Any]

_MOST_RETRIED = 8  # episodes
_MOST_EPSILON = 0.9
_LARGE_RESERVE = 24.0  # beyond that, more deviations rarely add anything to the worst case
_FEW_SCENARIOS = 1024
_UNCERTIFIED_SHARE = 0.001  # more steps with no certified reference call for another setting, even if no limit broke


class _Faults(NamedTuple):
    """Of some episodes. Fewer violations count before fewer steps that are not certified."""

    violations: int
    uncertified: int

    @classmethod
    def of(cls, *tallies: Tally) -> _Faults:
        return cls(sum(each.violations for each in tallies), sum(each.uncertified for each in tallies))


def is_sound(tally: Tally) -> bool:
    """Whether episodes give no reason to change a setting."""
    return not tally.violations and tally.uncertified <= _UNCERTIFIED_SHARE * tally.steps


def advise(governor: ReferenceGovernor, given: Mapping[str, Any], failed: Mapping[EpisodeSpec, Tally]) -> str:
    """Say what to change, for the episodes that `failed`. `given` are the settings that the governor was made with."""
    worst = sorted(failed, key=lambda spec: _Faults.of(failed[spec]), reverse=True)[:_MOST_RETRIED]
    before = _Faults.of(*(failed[spec] for spec in worst))
    episodes = "the worst episode" if len(worst) == 1 else f"the {len(worst)} worst episodes"
    given = {**given, "risk": None, "n_scenarios": governor.settings.n_scenarios}  # the two exclude each other
    best: Change = {}
    least = before
    tried = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user has had those about their own settings
        for change in _changes(governor.plant, governor.settings):
            try:
                changed = ReferenceGovernor(governor.plant, **{**given, **change})
            except ValueError:  # no reference is admissible under it
                continue
            tried.append(change)
            tally = Tally(simulate_episodes(changed, worst, progress=lambda steps: None), timed=False)
            after = _Faults.of(tally)
            if after < least:
                best = change
                least = after
            if is_sound(tally):
                return (
                    f"Set {_in_words(change)}: in {episodes}, that took {_compared(before, after)}. "
                    "Then run the test again."
                )

    plant_advice = (
        "The plant may have no reference that holds against its noise: widen the limits, make the controller "
        "reject the disturbance better, or check the disturbance, state_error, uncertainty and rates that it declares."
    )
    if not best:
        names = ", ".join(dict.fromkeys(name for change in tried for name in change))
        return f"Changing a setting did not help (tried: {names or 'none'}). {plant_advice}"
    return (
        f"No setting cured it. The best was {_in_words(best)}: in {episodes}, that took "
        f"{_compared(before, least)}. {plant_advice}"
    )


def _compared(before: _Faults, after: _Faults) -> str:
    if before.violations > after.violations:
        return f"the violations from {before.violations:,} to {after.violations:,}"
    return f"the steps not certified from {before.uncertified:,} to {after.uncertified:,}"


def _in_words(change: Change) -> str:
    return " and ".join(f"{name}={value!r}" for name, value in change.items())


def _changes(plant: Plant, settings: Settings) -> Iterator[Change]:
    """One setting at a time, the likeliest first; and then all of them together."""
    together: Change = {}
    changes = 0
    for change in _single_changes(plant, settings):
        yield change
        together |= change
        changes += 1
    if changes > 1:
        yield together


def _single_changes(plant: Plant, settings: Settings) -> Iterator[Change]:
    analysis = analysis_of(plant)
    is_uncertain = bool(varying(analysis.model).any())
    if settings.horizon < analysis.slowest_steps:
        yield {"horizon": analysis.slowest_steps}
    if not settings.reserve:
        yield {"reserve": DECLARATIONS["reserve"].default}
    if not settings.recovery:
        yield {"recovery": True}
    if is_uncertain and settings.vertex_steps < analysis.reaction_steps:
        yield {"vertex_steps": analysis.reaction_steps}

    epsilon = max(calibrate(plant)["epsilon"], round(2 * settings.epsilon, 3), 0.05)
    if settings.epsilon < _MOST_EPSILON:
        yield {"epsilon": min(epsilon, _MOST_EPSILON)}
    if is_uncertain and not isinstance(settings.reserve, str) and 0 < settings.reserve < _LARGE_RESERVE:
        yield {"reserve": max(2 * settings.reserve, 6.0)}
    if analysis.slowest_steps <= settings.horizon < MAX_HORIZON:
        yield {"horizon": min(2 * settings.horizon, MAX_HORIZON)}
    if is_uncertain and settings.n_scenarios < _FEW_SCENARIOS:
        yield {"n_scenarios": 4 * settings.n_scenarios}
