"""Whether a model is linear, read from its programs and not from samples."""

from __future__ import annotations

from ..model.model import Model
from ..tracing.program import Program

_CONSTANT, _AFFINE, _OTHER = range(3)


def is_affine(program: Program) -> bool:
    """Whether each output is a constant plus a weighted sum of the inputs."""
    degrees: list[int] = []
    for node in program.nodes:
        of_args = [degrees[arg] for arg in node.args]
        if node.op == "input":
            degree = _AFFINE
        elif not any(of_args):
            degree = _CONSTANT
        elif node.op in ("add", "subtract", "negative"):
            degree = max(of_args)
        elif node.op == "multiply":
            degree = min(sum(of_args), _OTHER)
        elif node.op == "divide" and of_args[1] == _CONSTANT:
            degree = of_args[0]
        else:
            degree = _OTHER
        degrees.append(degree)
    return all(degrees[output] <= _AFFINE for output in program.outputs)


def is_linear(model: Model) -> bool:
    return is_affine(model.law) and is_affine(model.margins)
