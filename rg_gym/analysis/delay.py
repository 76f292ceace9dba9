"""How long the reference takes to act on the limits."""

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
