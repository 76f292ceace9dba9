"""Trace a loop whose controller is sampled: it computes the plant's input once a step, and holds it.

The model's state is the plant's own, then the controller's, and then the inputs that wait, oldest first.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..model.flows import SampledFlow
from .tracer import Tracer

MAX_DELAY = 100  # steps; each adds a state for each input


class SampledLoop(NamedTuple):
    """What a user has said of a sampled loop."""

    dynamics: Callable[..., Any]
    controller: Callable[..., Any]
    delay: int
    controller_state: Array  # empty if it has none

    def widened(self, tracer: Tracer) -> Tracer:
        """The tracer whose state also holds the controller's states and the waiting inputs."""
        own = tracer.nominal.state
        state = np.concatenate([own, self.controller_state])
        tracer = dataclasses.replace(
            tracer,
            nominal=dataclasses.replace(tracer.nominal, state=state),
            n_own_states=own.size,
            n_controller_states=self.controller_state.size,
        )
        computed = tracer.controller(self.controller)(*tracer.nominal.in_order())
        inputs = np.nan_to_num(computed[: computed.size - self.controller_state.size])
        state = checks.frozen(np.concatenate([state, np.tile(inputs, self.delay)]))
        return dataclasses.replace(tracer, nominal=dataclasses.replace(tracer.nominal, state=state))

    def flow(self, tracer: Tracer) -> SampledFlow:
        """Given the `widened` tracer."""
        controller = tracer.controller(self.controller)
        computed = np.nan_to_num(controller(*tracer.nominal.in_order()))
        inputs = computed[: computed.size - self.controller_state.size]
        return SampledFlow(tracer.open_loop(self.dynamics, inputs), controller, self.delay)

    def added_names(self, count: int) -> list[str]:
        """Of the `count` states that follow the plant's own."""
        n_inputs = (count - self.controller_state.size) // max(self.delay, 1)
        waiting = [f"u{index}_{age}_ago" for age in range(self.delay, 0, -1) for index in range(n_inputs)]
        return [f"z{index}" for index in range(self.controller_state.size)] + waiting


def sampled_loop(dynamics: Any, controller: Any, delay: object, controller_state: object) -> SampledLoop | None:
    """Check the arguments of `Plant` that describe a sampled loop. None if there is no controller."""
    steps = checks.integer("delay", delay, 0, MAX_DELAY)
    if controller is None:
        if steps or controller_state is not None:
            raise ValueError(
                "delay and controller_state need a controller=. To delay the reference itself, give "
                "controller=lambda x, v: v."
            )
        return None
    if dynamics is None:
        raise ValueError("controller= needs dynamics=. For a discrete-time plant, call the controller within step=.")
    memory = np.zeros(0) if controller_state is None else checks.vector("controller_state", controller_state)
    return SampledLoop(dynamics, controller, steps, memory)
