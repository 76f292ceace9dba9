"""The verdict on one random plant. A broken limit is only excused by a warning that names its true cause."""

from __future__ import annotations

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

import rg_gym

from .designs import FAMILIES, with_curved_outputs
from .mixed import mixed
from .trial import Episode, Trial, World

VERDICTS = {
    "clean": "no warning, and no limit broken",
    "warned": "a warning, and no limit broken",
    "refused": "a ValueError when it was made",
    "excused": "a limit broken, but a warning named a cause, and without that cause none is",
    "unfair": "a limit broken, but one breaks as well if the plant is told to stay at its nominal point",
    "cautious": "no warning, and hostile commands used under half of the margins",
    "silent": "any other broken limit",
    "crashed": "any other exception",
}
MOST = {("warned", "refused", "excused"): 0.25, ("cautious",): 0.05, ("silent", "crashed"): 0.0}  # shares of the plants
LEAST_USED = 0.5
NO_PROOF = 'reserve="worst" proves nothing'  # which every nonlinear plant gets, and so counts as no warning
CAUSES = {
    "noise": ("noise", "disturbance", "state error"),
    "load": ("'load'", "measured"),
    "parameters": ("uncertain",),
}


class Verdict(NamedTuple):
    outcome: str
    reason: str = ""
    episodes: tuple[Episode, ...] = ()  # at the defaults, and then under the worst noise


def trial_of(seed: int) -> tuple[str, Trial]:
    """The name of a seed's family, and its plant. Odd seeds mix the features, and the others stress one each."""
    rng = np.random.default_rng(seed)
    family = mixed if seed % 2 else FAMILIES[seed // 2 % len(FAMILIES)]
    design = family(rng)
    curved = with_curved_outputs(design, rng) if family is not mixed and rng.random() < 0.4 else None
    return family.__name__, Trial(design, seed, curved)


@contextlib.contextmanager
def _noting(told: list[str]):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rg_gym.GovernorWarning)
        yield
    messages = (str(each.message) for each in caught if each.category is rg_gym.GovernorWarning)
    told += [message for message in messages if not message.startswith(NO_PROOF)]


def judge(trial: Trial) -> Verdict:
    """Two episodes: the default governor under the declared noise, and `reserve="worst"` under the most harmful."""
    told: list[str] = []
    try:
        with _noting(told):
            plant = trial.plant()
            governor = rg_gym.ReferenceGovernor(plant, seed=trial.seed, threads=1)
    except ValueError as refusal:
        return Verdict("refused", str(refusal))
    runs = [(World(), governor, told)]
    if trial.has_worst_noise:
        told_of_worst = list(told)
        with contextlib.suppress(ValueError), _noting(told_of_worst):
            worst = rg_gym.ReferenceGovernor(plant, seed=trial.seed, threads=1, reserve="worst")
            runs.append((World(is_hostile=True), worst, told_of_worst))

    episodes: tuple[Episode, ...] = ()
    for world, governor, messages in runs:
        episodes += (trial.episode(governor, world),)
        if not episodes[-1].largest <= 1 and (outcome := _blame(trial, governor, world, messages)):
            noise = "the worst" if world.is_hostile else "random"
            return Verdict(outcome, f"under {noise} noise, an output came to {episodes[-1].largest:.4f}", episodes)
    if told:
        return Verdict("warned", told[0], episodes)
    if episodes[0].largest < LEAST_USED * trial.design.reach:
        return Verdict("cautious", f"the largest output was {episodes[0].largest:.2f}", episodes)
    return Verdict("clean", "", episodes)


def _blame(trial: Trial, governor: rg_gym.ReferenceGovernor, world: World, told: list[str]) -> str | None:
    """The verdict on an episode that broke a limit. None if a finer simulation does not bear that out."""

    def breaks(governor, **changes):
        fresh = governor and rg_gym.ReferenceGovernor(
            governor.plant, seed=trial.seed, threads=1, reserve=governor.settings.reserve
        )
        return not trial.episode(fresh, world._replace(**changes)).largest <= 1

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg_gym.GovernorWarning)
        for cause, words in CAUSES.items():
            if any(word in message for word in words for message in told) and not breaks(governor, without=cause):
                return "excused"
        if breaks(None):
            return "unfair"
        return "silent" if breaks(governor, fineness=3) else None
