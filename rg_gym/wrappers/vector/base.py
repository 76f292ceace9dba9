"""What our vector wrappers have in common: they put themselves into a spec, which Gymnasium's do not."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, WrapperSpec, load_env_creator
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from ...envs.specs import FixedArguments, Spec
from ..base import layers

# Stored specs hold these entry points, so they must keep resolving.
_REBUILD = "rg_gym.wrappers.vector.base:rebuild"
_REFUSE_SINGLE = "rg_gym.wrappers.vector.base:refuse_single"


class OwnVectorWrapper(FixedArguments, VectorWrapper):
    """A vector wrapper of ours, which `gym.make_vec` can make again from its spec."""

    def _keywords(self) -> dict[str, Any]:
        """The arguments that would make this wrapper again."""
        raise NotImplementedError

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """`gym.make_vec` makes the env from it with this wrapper, and those of ours inside."""
        inner = self.unwrapped.spec
        if inner is None:
            return None
        keywords = {
            "num_envs": self.num_envs,
            "vectorization_mode": "vector_entry_point",
            "inner": _fields_of(inner),
            "vector_wrappers": [vars(each) for each in wrapper_specs(self)],
        }
        return Spec(inner.id, _REFUSE_SINGLE, kwargs=keywords, vector_entry_point=_REBUILD)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When the env inside resets an episode that has ended."""
        # The attribute first: the metadata of Gymnasium's vector envs can be shared among them.
        mode = getattr(self.unwrapped, "autoreset_mode", None)
        return AutoresetMode(mode or self.env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))


def require_vector_env(env: object, wrapper: str) -> None:
    """Refuse anything else, and name the single form of this `wrapper`."""
    if not isinstance(env, VectorEnv):
        raise TypeError(
            f"env must be a Gymnasium vector env, got {type(env).__name__}. For a single env use "
            f"rg_gym.wrappers.{wrapper}, and for Stable-Baselines3 rg_gym.sb3.make_vec_env."
        )


def wrapper_specs(envs: VectorEnv) -> list[WrapperSpec]:
    """From the inside out. Only our own wrappers, and no subclass of them, tell their arguments."""
    specs = []
    for layer in reversed(list(layers(envs))):
        kind = type(layer)
        if isinstance(layer, OwnVectorWrapper) and kind.__module__.startswith(f"{__package__}."):
            specs.append(WrapperSpec(kind.__name__, f"{__package__}:{kind.__name__}", layer._keywords()))
        else:
            specs.append(WrapperSpec(kind.__name__, f"{kind.__module__}:{kind.__name__}", None))
    return specs


def _fields_of(spec: EnvSpec) -> dict[str, Any]:
    if spec.vector_entry_point == _REBUILD:  # `gym.make_vec` leaves the whole spec on the innermost env
        return copy.deepcopy(spec.kwargs["inner"])
    fields = {name: value for name, value in vars(spec).items() if name not in ("namespace", "name", "version")}
    fields["additional_wrappers"] = [vars(each) for each in spec.additional_wrappers]
    return copy.deepcopy(fields)


def rebuild(
    num_envs: int,
    inner: Mapping[str, Any],
    vector_wrappers: Sequence[Mapping[str, Any]],
    **changes: Any,
) -> VectorEnv:
    """The vector entry point of a wrapped batch's spec: make the `inner` env, and put the wrappers round it."""
    for wrapper in vector_wrappers:
        if wrapper["kwargs"] is None:
            raise ValueError(
                f"This env cannot be rebuilt from its spec, since the vector wrapper {wrapper['name']} does not "
                "record its arguments. Make the env again, and put it and the governor around it yourself."
            )
    spec = EnvSpec(**inner)
    spec.additional_wrappers = tuple(WrapperSpec(**each) for each in inner["additional_wrappers"])
    spec.kwargs = {**spec.kwargs, "num_envs": num_envs}
    envs = gym.make_vec(spec, **changes)
    for wrapper in vector_wrappers:
        make_wrapper: Any = load_env_creator(wrapper["entry_point"])
        envs = make_wrapper(envs, **wrapper["kwargs"])
    return envs


def refuse_single(**_: object) -> NoReturn:
    """The single entry point of such a spec, which stands for no single env."""
    raise ValueError("This is the spec of a governed or held vector env. Rebuild it with gymnasium.make_vec.")
