"""What acts on the limits, and how long the reference takes to."""

from __future__ import annotations

from ..model.model import Model


def reaction_steps(model: Model) -> int:
    """Steps until the reference has reached every limit that it can. Until then nothing counters the noise."""
    inputs = model.layout.split(range(model.layout.size))
    reached = set(inputs.reference)
    waiting = [model.margins.ancestors([output]) for output in model.margins.outputs]
    latest = 1
    for steps in range(model.n_states + 1):
        if any(reached & read for read in waiting):
            latest = max(steps, 1)
        waiting = [read for read in waiting if reached.isdisjoint(read)]
        if not waiting:
            break
        moved = model.step.descendants(reached)
        reached |= {state for state, output in zip(inputs.state, model.step.outputs, strict=True) if output in moved}
    return latest


def limited_states(model: Model) -> list[int]:
    """The states on which some limit depends, at once or at any later step."""
    inputs = model.layout.split(range(model.layout.size)).state
    read = model.margins.ancestors(model.margins.outputs) & set(inputs)
    for _ in inputs:
        laws = [output for state, output in zip(inputs, model.law.outputs, strict=True) if state in read]
        read |= model.law.ancestors(laws) & set(inputs)
    return [index for index, state in enumerate(inputs) if state in read]
