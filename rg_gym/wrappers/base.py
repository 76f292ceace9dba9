"""What our wrappers have in common, and the check that no wrapper inside the governor changes what it certified."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ..envs.specs import FixedArguments, is_fixed, refuse_to_set

_ACTION_WRAPPERS = (gym.ActionWrapper, gym.vector.VectorActionWrapper)
# By name, since not every Gymnasium has them all. The first kind takes plant steps that nobody has checked.
REPEATING = {"RepeatAction", "HoldAction", "MaxAndSkipObservation", "StickyAction"}
_CHANGING = {"RescaleAction", "ClipAction", "DiscretizeAction", "GovernAction"}
_HIDING = {"Autoreset", "DictInfoToList"}  # the start of an episode, or the reference applied


class OwnWrapper(FixedArguments, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A wrapper of ours: it puts its arguments into the spec, and refuses to have a fixed one set."""

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        self._cached_spec = None  # the governor's penalty may have changed
        return super().spec

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        if not is_fixed(self, name):
            return super().set_wrapper_attr(name, value, force=force)
        if not self.env.set_wrapper_attr(name, value, force=False):
            refuse_to_set(self, name)
        return True


AnyEnv = gym.Env | gym.vector.VectorEnv


def layers(env: AnyEnv) -> Iterator[Any]:
    """The wrappers of a single or vector env, from the outside in."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def refuse_changers(env: AnyEnv, ours: bool, has_action_range: bool) -> None:
    """In someone else's env, their own action wrapper is part of the plant, such as its controller."""
    refused = REPEATING | _CHANGING
    if has_action_range and not ours:  # it tells the governor what the rescaling does
        refused = refused - {"RescaleAction"}
    for layer in layers(env):
        name = type(layer).__name__
        fix = f"Put it outside: {name}(GovernAction(env)), not GovernAction({name}(env))."
        if name in _HIDING:
            raise ValueError(f"{name} is inside the governor, from which it hides what the env does. {fix}")
        kinds = {kind.__name__ for kind in type(layer).__mro__}
        acts = isinstance(layer, _ACTION_WRAPPERS) or layer.action_space != layer.env.action_space
        if kinds & refused or (ours and acts):
            if "GovernAction" in kinds:
                fix = "Govern an env only once: give the env without it."
            raise ValueError(f"{name} is inside the governor, where it would change the certified action. {fix}")
        if acts and "RescaleAction" not in kinds:
            return


def five_values(result: Any) -> Any:
    """What someone else's `step` returned, if it keeps to Gymnasium's interface."""
    if len(result) == 6:
        raise ValueError(
            "The env's step returned six values, as Safety-Gymnasium's do, with the cost as the third. The governor "
            "needs Gymnasium's five. Wrap the env in safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium first."
        )
    if len(result) != 5:
        raise ValueError(
            f"The env's step returned {len(result)} values. The governor needs Gymnasium's five: observation, reward, "
            "terminated, truncated and info. For an env of the old Gym, use a wrapper from the package shimmy."
        )
    return result


def report_changed(env: AnyEnv, certified: object, received: object) -> NoReturn:
    """Raise the error for a plant that did not get what was certified, and name the wrappers that may be why."""
    names = [type(layer).__name__ for layer in layers(env) if not type(layer).__module__.startswith("gymnasium.")]
    raise RuntimeError(
        f"The governor certified one step at {certified}, but the plant got {received}. A wrapper inside the "
        f"governor changes or repeats actions ({', '.join(names) or 'in a sub-env'}). Put it outside GovernAction."
    )
