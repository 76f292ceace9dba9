"""How a vector governor reaches the plants of our envs: in one batch, or one by one in Gymnasium's vector envs."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from ...checks import Array
from ...envs.plant_env import PlantEnv
from ...envs.simulation import Certified, OperatingPoint, StartRule
from ...envs.task import Task
from ...envs.vector import PlantVectorEnv, batch_simulation_of
from ..base import refuse_changers


class OurPlants(Protocol):
    """How the wrapper reaches the plants of our envs, wherever those run."""

    task: Task

    def keep_rule(self, rule: StartRule) -> None:
        """Take note of where the governor wants episodes to start."""

    def use_rule(self, is_used: bool) -> None:
        """Have episodes start by that rule, or else as they do with no governor."""

    def operating_point(self) -> OperatingPoint: ...

    def announce(self, actions: Array, references: Array) -> None:
        """Tell the plants the exact references that the coming actions stand for."""

    def has_repeated(self) -> bool:
        """Whether a plant has taken more than one step since then, as far as that can be seen."""


class Batch:
    """The plants of a `PlantVectorEnv`, which are rows of one simulation."""

    def __init__(self, envs: PlantVectorEnv) -> None:
        self._simulation = batch_simulation_of(envs)
        self._steps_before = self._simulation.steps.copy()
        self.task = self._simulation.task

    def keep_rule(self, rule: StartRule) -> None:
        self._rule = rule

    def use_rule(self, is_used: bool) -> None:
        self._simulation.starter.rule = self._rule if is_used else None

    def operating_point(self) -> OperatingPoint:
        return self._simulation.operating_point()

    def announce(self, actions: Array, references: Array) -> None:
        self._steps_before = self._simulation.steps.copy()
        self._simulation.certified = Certified(actions.copy(), references)

    def has_repeated(self) -> bool:
        return bool((self._simulation.steps > self._steps_before + 1).any())


class SubEnvs:
    """Our single envs inside one of Gymnasium's vector envs, which may be in other processes."""

    def __init__(self, envs: SyncVectorEnv | AsyncVectorEnv) -> None:
        self._envs = envs
        self.task, *others = envs.get_attr("_task")
        if not all(self.task.same_as(other) for other in others):
            raise ValueError(
                "The envs differ in plant or in normalize, so one governor cannot serve all. Wrap each alone."
            )

    def keep_rule(self, rule: StartRule) -> None:
        """It takes long to send, so the envs keep it under a number."""
        self._number = self._envs.call("_keep_start_rule", rule)[0]

    def use_rule(self, is_used: bool) -> None:
        self._envs.call("_use_start_rule", self._number if is_used else None)

    def operating_point(self) -> OperatingPoint:
        points = self._envs.call("_operating_point")
        return OperatingPoint(*map(np.concatenate, zip(*points, strict=True)))

    def announce(self, actions: Array, references: Array) -> None:
        self._envs.set_attr("_certified", list(map(Certified, actions.tolist(), references)))

    def has_repeated(self) -> bool:
        # Asking would take another message to each worker. A repeated step shows all the same:
        # it gets the rounded action, and so ends at another reference than the certified one.
        return False


def our_plants(base: VectorEnv, has_action_range: bool) -> OurPlants | None:
    """None if the envs are not ours. The wrappers of sub-envs are checked on the way."""
    if isinstance(base, PlantVectorEnv):
        return Batch(base)
    if isinstance(base, SyncVectorEnv):
        samples = base.envs
    elif isinstance(base, AsyncVectorEnv):  # the wrappers in a worker cannot be seen from here, so look at a twin
        samples = [base.env_fns[0]()]
        samples[0].close()
    else:
        return None
    ours = all(isinstance(sample.unwrapped, PlantEnv) for sample in samples)
    for sample in samples:
        refuse_changers(sample, ours, has_action_range)
    return SubEnvs(base) if ours else None
