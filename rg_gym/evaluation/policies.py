"""Turn whatever a user calls a policy into a function from observation to action."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, GovernorWarning
from ..envs.plant_env import PlantEnv, demanded_action
from .preprocessing import (
    Observation,
    Pipeline,
    Training,
    frozen_statistics,
    missing_stages,
    observation_wrappers,
    training_of,
)
from .seeding import read_by

Act = Callable[[Observation], ArrayLike]


class Predictor(Protocol):
    """Such as a Stable-Baselines3 model. `predict` gives the action, or the action and a recurrent state."""

    @property
    def predict(self) -> Callable[..., Any]:
        """Takes an observation, and perhaps `state`, `episode_start` and `deterministic`."""


Policy = Callable[..., Any] | Predictor | None


class _Memory(NamedTuple):
    """The recurrent state of a policy that stacks frames."""

    pipeline: Pipeline
    of_network: object


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedPolicy:
    """What acts in a model, with the wrappers that it was trained under. Unlike the model, it pickles."""

    network: Predictor
    training: Training = dataclasses.field(default_factory=Training)
    options: Mapping[str, object] = dataclasses.field(default_factory=dict)  # for the network's `predict`

    def predict(
        self,
        observation: Observation,
        state: object = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, object]:
        """Choose an action, as a Stable-Baselines3 model does, but from the env's raw observation.

        Args:
            observation: One observation, or a batch of them along the first axis.
            state: What the last call returned, or None at the start. It carries the earlier frames of a stack.
            episode_start: For each env, whether this is the first observation of an episode.
            deterministic: Whether to take the most likely action, or else a sampled one.

        Returns:
            The action, and the `state` for the next call.

        Raises:
            ValueError: If frames are stacked, and only some episodes of a batch start.
        """
        stages = [layer.stage for layer in self.training.vector if layer.stage is not None]
        if not any(layer.name == "VecFrameStack" for layer in self.training.vector):
            return self.network.predict(Pipeline(stages)(observation), state, episode_start, deterministic)
        starts = np.atleast_1d(False if episode_start is None else episode_start)
        if not isinstance(state, _Memory) or starts.all():
            state = _Memory(Pipeline(stages), None)
        elif starts.any():
            raise ValueError("The stacked frames of a batch must all start together. Use one env at a time.")
        action, inner = self.network.predict(
            state.pipeline(observation), state.of_network, episode_start, deterministic
        )
        return action, _Memory(state.pipeline, inner)


def portable(policy: Policy) -> TrainedPolicy | Callable[..., Any] | None:
    """Of a model or its `predict`, only what acts: its env, buffers and logger do not pickle."""
    if isinstance(policy, type):
        raise TypeError(f"policy must be an object or a function, not the class {policy.__name__} itself.")
    given: Any = policy  # known by its members, since a user need not have Stable-Baselines3
    options: Mapping[str, object] = {}
    if isinstance(given, functools.partial) and not given.args and _is_predict(given.func):
        options = given.keywords
        given = given.func
    if _is_predict(given):
        given = given.__self__

    if isinstance(given, TrainedPolicy):
        return dataclasses.replace(given, options={**given.options, **options})
    if hasattr(given, "get_vec_normalize_env"):  # a Stable-Baselines3 model
        return TrainedPolicy(given.policy, training_of(given), options)
    if hasattr(given, "predict"):
        return TrainedPolicy(given, options=options)
    if given is not None and not callable(given):
        raise TypeError(
            f"policy must be a function of the observation, have predict(), or be None; got {given!r:.100}. "
            "rg_gym.sb3.load_policy reads a saved model."
        )
    return given


def _is_predict(function: object) -> bool:
    return inspect.ismethod(function) and function == getattr(function.__self__, "predict", None)


@contextlib.contextmanager
def acting(policy: Policy, env: gym.Env) -> Iterator[Act]:
    """The function that acts for one episode of `env`. Afterwards the env's statistics are as they were."""
    policy = portable(policy)
    if not isinstance(policy, TrainedPolicy):
        if _hides_statistics(policy) and not observation_wrappers(env):
            warnings.warn(
                "The policy is a function around a model that was trained under a VecNormalize, so the model gets "
                "raw observations and may misread them. Give the model itself, or model.predict.",
                GovernorWarning,
                stacklevel=2,
            )
        with frozen_statistics(env, Training(), warn=policy is not None):
            yield _follow_demand(env) if policy is None else _without_state(policy)
        return

    network = policy.network
    _check_actions(network, env)
    prepare = Pipeline(missing_stages(env, policy.training, _declared_space(network, "observation_space")))
    predict = _Predicting(network, policy.options)
    with frozen_statistics(env, policy.training, warn=True), _same_torch_modes(network):
        yield lambda observation: predict(prepare(observation))


def _hides_statistics(function: object) -> bool:
    """Whether it is `lambda observation: model.predict(observation)` or the like, with nothing to normalise by."""
    if not inspect.isfunction(function) or {"normalize_obs", "obs_rms"} & set(function.__code__.co_names):
        return False
    match [value for _, value in read_by(function) if value is not None and not inspect.ismodule(value)]:
        case [model] if hasattr(model, "get_vec_normalize_env"):
            return bool(getattr(model.get_vec_normalize_env(), "norm_obs", False))
        case _:
            return False


def _follow_demand(env: gym.Env) -> Act:
    """The policy that `None` stands for."""
    base = env.unwrapped
    if not isinstance(base, PlantEnv) or env.action_space != base.action_space:
        raise ValueError(
            "policy=None follows the demand, which needs an rg_gym env with its own actions. Give a policy."
        )
    return lambda _: demanded_action(base)


def _without_state(function: Callable[[Observation], Any]) -> Act:
    """`lambda observation: model.predict(observation)` gives the action and None."""

    def act(observation: Observation) -> ArrayLike:
        match function(observation):
            case (action, None):
                return action
            case action:
                return action

    return act


def _declared_space(network: Predictor, name: str) -> gym.Space | None:
    """Only a Stable-Baselines3 policy is known to mean by its spaces what it takes and gives."""
    if not hasattr(network, "obs_to_tensor"):
        return None
    return getattr(network, name)


def _check_actions(network: Predictor, env: gym.Env) -> None:
    space = _declared_space(network, "action_space")
    if space is None:
        return
    problem = f"The policy acts in {space}, but the env takes {env.action_space}."
    if space.shape != env.action_space.shape:
        raise ValueError(f"{problem} Use the env that it was trained on.")
    if space != env.action_space:
        warnings.warn(
            f"{problem} Give the env the same options and action wrappers as in training.",
            GovernorWarning,
            stacklevel=2,
        )


class _Predicting:
    """Asks `predict` to be deterministic and hands its recurrent state back, as far as it takes those."""

    def __init__(self, network: Predictor, options: Mapping[str, object]) -> None:
        self._predict = network.predict
        self._takes = inspect.signature(network.predict).parameters
        self._keywords = dict(options)
        if "deterministic" in self._takes:
            self._keywords.setdefault("deterministic", True)
        self._is_first = True

    def __call__(self, observation: Observation) -> ArrayLike:
        if "episode_start" in self._takes:
            self._keywords["episode_start"] = np.array([self._is_first])
        self._is_first = False
        result = self._predict(observation, **self._keywords)
        if not isinstance(result, tuple):
            return result
        action, *rest = result
        if rest and "state" in self._takes:
            self._keywords["state"] = rest[0]
        return action


@contextlib.contextmanager
def _same_torch_modes(network: Predictor) -> Iterator[None]:
    """`predict` takes a torch network out of training mode, and leaves it so."""
    modules = []
    if hasattr(network, "modules") and hasattr(network, "training"):
        modules = list(network.modules())
    modes = [module.training for module in modules]
    try:
        yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode
