"""The batch simulator and the interpreter under it, against NumPy's evaluation of the same programs."""

import gc
import logging
import weakref

import numpy as np
import pytest
from support import lag, pendulum, program_of

from rg_gym.analysis import progress, simulator
from rg_gym.analysis.simulator import Simulator
from rg_gym.codegen.interpreter import Interpreted
from rg_gym.codegen.llvm import Rowwise
from rg_gym.codegen.loop import lower
from rg_gym.definition.plant import analysis_of
from rg_gym.tracing.program import Program
from rg_gym.tracing.symbols import NUMPY_OPERATIONS, REAL, apply, symbols


def every_operation():
    inputs = a, b, c = symbols(3)
    args = {"r": [a], "rr": [a, b], "f": [a < b], "ff": [a < b, b < c], "frr": [a < c, b, c]}
    results = [apply(op, *args[operation.takes]) for op, operation in NUMPY_OPERATIONS.items()]
    numbers = [result if result.kind == REAL else apply("where", result, 1.0, 0.0) for result in results]
    return Program.record(inputs, [*numbers, a, 2.5])


@pytest.mark.parametrize("shape", [(0,), (1,), (32,), (3, 23)])
def test_the_interpreter_knows_every_operation(shape):
    rows = np.random.default_rng(0).choice([-2.0, -0.3, 0.0, 0.7, 1.0, 1.9, np.inf, np.nan], (*shape, 3))
    program = every_operation()
    np.testing.assert_allclose(Interpreted(program)(rows), program(rows), rtol=1e-14)


def test_in_float32_it_rounds_as_compiled_code_does():
    rows = np.random.default_rng(0).uniform(-2, 2, (50, 3))
    program = lower(every_operation(), True)
    np.testing.assert_array_equal(Interpreted(program, "float32")(rows), Rowwise(program, 50, "float32")(rows))


def test_outputs_that_are_fed_back_may_be_inputs_or_constants():
    program = program_of(lambda x: [x[1], x[0], x[0] + x[2] + x[3], 7.0, x[2]], 4)
    assert Interpreted(program, fed_back=slice(4))(np.array([1.0, 2.0, 3.0, 0.0]), 3).tolist() == [2, 1, 21, 7, 3]


@pytest.mark.parametrize("compiles", [True, False])
def test_a_policy_sets_the_reference_at_each_step(compiles, monkeypatch):
    plant = pendulum(substeps=2, outputs=lambda x, v: {"angle": x[0] + v[0]})
    model = analysis_of(plant).model
    if not compiles:
        monkeypatch.setattr(simulator, "Interpreted", None)
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 2))
    points = model.points(state=states)
    steered = Simulator(model, program_of(lambda point: [-0.5 * point[1]], 3))
    for sample in steered.run(points, 5):
        references = -0.5 * states[:, 1]
        assert sample.states == pytest.approx(states)
        assert sample.margins.min(axis=1) == pytest.approx(plant.margins(states, references)["angle"])
        states = plant.step(states, references)
    assert steered.step(points, 6) == pytest.approx(states)


def test_a_dropped_plant_is_freed():
    plant = pendulum()
    model = weakref.ref(analysis_of(plant).model)
    del plant
    gc.collect()
    assert model() is None


def test_only_a_long_analysis_says_what_it_does(caplog, monkeypatch):
    with caplog.at_level(logging.WARNING, "rg_gym"):
        lag()
        assert not caplog.text
        monkeypatch.setattr(progress, "PATIENCE", 0.0)
        pendulum()
    assert "checking the accuracy of its step" in caplog.text
