"""Kernels of made-up loops, in every shape, against the same recurrences in NumPy."""

import ctypes
import platform
import re

import numpy as np
import pytest
from support import lag, program_of

from rg_gym import ReferenceGovernor
from rg_gym.backends.cpu_kernel import AT_FIRST_FAILURE, AT_LAST_FAILURE, NEVER, NoiseFreeBlock, kernel_source
from rg_gym.codegen import cache
from rg_gym.codegen.llvm import Rowwise
from rg_gym.codegen.loop import LoopRecorder, lower
from rg_gym.codegen.schedule import Shape
from rg_gym.tracing.symbols import apply

WIDTH = cache.vector_bytes() // 4
IN_PASSES = Shape(WIDTH, 4, in_lockstep=False)
IN_LOCKSTEP = Shape(WIDTH, 2, in_lockstep=True)


def compiled(loop, shape, precision="float32"):
    """A function from the lanes' `references` to their `end`, and to the steps that passed."""
    source = kernel_source(loop, NoiseFreeBlock, precision, shape)
    code = cache.load(source, lambda: source)

    def run(references, steps, stop=NEVER, table=(0.0,)):
        rows, lanes = references.shape
        block = NoiseFreeBlock(
            kernel=code,
            width=shape.lanes,
            used=lanes,
            table=np.array(table, precision).view(np.uint8),
            references=np.pad(references, [(0, 0), (0, shape.lanes - lanes)], constant_values=np.nan),
            lane=np.arange(shape.lanes),
            steps=steps,
            stop=stop,
            shortfall=None,
            outside=None,
            largest_lack=None,
            tightest=None,
            kept=None,
            move_kernel=code,
            end=np.full((rows, shape.lanes), -7.0),
        )
        passed = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(code)(block.address)
        assert (block.end[:, lanes:] == -7).all()
        return block.end[:, :lanes], passed

    return run


def count_steps(loop):
    (number,) = loop.carry(loop.word("lane") ^ loop.word("lane"))
    loop.update([number], [number + 1])
    return number


def tangle(seed, length):
    """A bounded function of five values, with long chains, values that are read much later, and flags."""
    generator = np.random.default_rng(seed)
    kinds = generator.integers(5, size=length)
    reaches = generator.geometric(0.15, (length, 2))

    def function(x):
        values = list(x)
        for kind, reach in zip(kinds, reaches, strict=True):
            a, b, c = values[-1], *(values[-1 - back % len(values)] for back in reach)
            choices = [0.6 * a - 0.3 * b, a / (2 + b * b), (1 + a * a) ** 0.3 - c, np.where(b < c, a, 0.5 * a + b - c)]
            values.append(np.clip(a + c, -1, 1) if kind == 4 else choices[kind])
        return [np.minimum(np.maximum(value, -2), 2) for value in values[-1 : -1 - 5 * 3 : -3]]

    return function


@pytest.mark.parametrize(("seed", "substeps", "precision"), [(0, 1, "float32"), (1, 3, "float32"), (2, 2, "float64")])
def test_every_shape_computes_the_recurrence_and_to_the_same_bits(seed, substeps, precision):
    inner = tangle(seed, 30)
    outer = tangle(seed + 10, 25)

    def following(x, arrived, start, is_early, entry):
        mixed = outer([arrived[0], arrived[1], x[2], start[3], entry])
        # One variable takes another's old value, one a value of the setup, and one a negated variable.
        return [np.where(is_early, mixed[0], mixed[1] * arrived[2]), x[0], 0.5 * start[2], -x[1], mixed[4] + x[3] / 4]

    loop = LoopRecorder()
    start = loop.reals("references", 5)
    x = loop.carry(*start)
    number = count_steps(loop)
    arrived = loop.repeat(program_of(inner, 5), x, slice(5), substeps)
    entry = apply("lookup", loop.word("lane") + number + 2) + apply("shared_lookup", number)
    loop.update(x, following(x, arrived, start, number < 2, entry))
    recorded = loop.finish(abs(x[0]) < 100, {"end": [2 * value for value in x]}, precision == "float32")

    width = WIDTH if precision == "float32" else WIDTH // 2
    generator = np.random.default_rng(seed)
    first = generator.uniform(-1, 1, (5, 3 * width))
    table = generator.uniform(-1, 1, 100)
    truth = list(first)
    for step in range(4):
        arrived = truth
        for _ in range(substeps):
            arrived = inner(arrived)
        truth = following(truth, arrived, first, step < 2, table[np.arange(3 * width) + step + 2] + table[step])

    end, passed = compiled(recorded, IN_PASSES._replace(width=width), precision)(first, 4, table=table)
    assert passed == 5
    np.testing.assert_allclose(end, 2 * np.array(truth), atol=1e-4 if precision == "float32" else 1e-12)
    other, _ = compiled(recorded, IN_LOCKSTEP._replace(width=width), precision)(first[:, : 2 * width], 4, table=table)
    assert (other == end[:, : 2 * width]).all()


@pytest.mark.parametrize("shape", [IN_PASSES, IN_LOCKSTEP])
def test_it_stops_at_the_first_or_last_failure_in_any_vector(shape):
    loop = LoopRecorder()
    (left,) = loop.carry(*loop.reals("references", 1))
    loop.update([left], [left - 1])
    run = compiled(loop.finish(left > 0, {"end": [left]}, True), shape)
    for lane in (0, 2 * WIDTH - 1):
        lives = np.full((1, 2 * WIDTH), 6.0)
        lives[0, lane] = 3
        lives[0, -1 - lane] = 9
        assert [run(lives, 20, stop)[1] for stop in (AT_FIRST_FAILURE, AT_LAST_FAILURE, NEVER)] == [3, 9, 21]
        assert run(lives, 2, AT_FIRST_FAILURE)[1] == 3


@pytest.mark.parametrize(("width", "in_lockstep"), [(2, True), (4, False), (8, True), (16, False)])
def test_neighbouring_entries_of_the_table_reach_their_own_lanes(width, in_lockstep):
    offsets = [6, 0, 1, 2, 3, 4, 5, 9, 11, 12]  # runs of seven, one and two
    loop = LoopRecorder()
    loop.reals("references", len(offsets))
    row = loop.word("lane") * 13 + count_steps(loop)
    entries = [apply("lookup", row + 1 + offset) for offset in offsets]
    run = compiled(loop.finish(entries[0] > -1, {"end": entries}, True), Shape(width, 2, in_lockstep))
    end, _ = run(np.zeros((len(offsets), 2 * width)), 2, table=np.arange(500))
    assert (end == 13 * np.arange(2 * width) + 3 + np.array(offsets)[:, None]).all()


def root_loop(degree):
    """The root of each lane's first reference, and from step 1 on that of its second."""
    loop = LoopRecorder()
    first, second = loop.reals("references", 2)
    (x,) = loop.carry(first)
    loop.update([x], [second])
    return loop.finish(x**degree != -1, {"end": [x**degree, x]}, True)


@pytest.mark.parametrize("shape", [IN_PASSES, IN_LOCKSTEP])
@pytest.mark.parametrize("degree", [2 / 7, 0.9])
def test_a_root_is_the_same_from_the_table_and_from_the_careful_path(shape, degree):
    run = compiled(root_loop(degree), shape)
    careful = Rowwise(lower(program_of(lambda x: x**degree, 1), True), shape.lanes, "float32")
    generator = np.random.default_rng(0)
    limits = np.finfo(np.float32)
    edges = [0.0, -0.0, -1.0, -3.0, np.nan, np.inf, -np.inf, 1e-41, limits.tiny, limits.max]
    starts = (np.float32(0.5**0.5) * 2.0 ** np.arange(-10, 11)).astype(np.float32)  # of octaves
    borders = np.concatenate([starts, np.nextafter(starts, np.float32(0))])

    for octave in range(-126, 128, 11):
        for before in (2.0**octave, generator.choice(edges)):  # which places the window
            for spread in (1, 5, 9):
                with np.errstate(over="ignore", under="ignore"):
                    x = (2.0 ** (octave + generator.uniform(-spread, spread, shape.lanes))).astype(np.float32)
                    x[generator.integers(shape.lanes)] = 2.0**octave * generator.choice(borders)
                x[generator.integers(shape.lanes)] = generator.choice(edges)
                x = x.astype(float)
                (root, _), _ = run(np.array([np.full(shape.lanes, before), x]), 2)
                np.testing.assert_array_equal(root, careful(x[:, None])[:, 0])
                with np.errstate(invalid="ignore"):
                    exact = np.where(x < 0, np.nan, x**degree)
                usual = ~((x > 0) & (x < limits.tiny))
                np.testing.assert_allclose(root[usual], exact[usual], rtol=2e-5)


def test_a_root_that_leaves_its_range_in_one_scenario_is_a_violation():
    plant = lag(step=lambda x, v: [0.5 * (x[0] + v[0]), (2 + x[1]) ** 0.3], nominal_state=[0, 1.45], horizon=8)
    governor = ReferenceGovernor(plant, preset="paper", horizon=8, backend="cpu")
    scenarios = np.zeros((40, 8, 2))
    scenarios[5, 3, 1] = -4.0  # a negative argument
    scenarios[18, 3, 1] = 1e30  # far from the others, but no violation
    scenarios[39, 3, 1] = 1e39  # infinite in float32
    table = governor.feasibility([0.0, 1.45], 0.0, 0.1, scenarios=scenarios)
    assert (table == ~np.isin(np.arange(40), [5, 39])).all()


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(("name", "width", "register"), [("haswell", 8, "ymm"), ("skylake-avx512", 16, "zmm")])
def test_the_table_is_one_shuffle_on_each_processor_that_has_one(monkeypatch, name, width, register):
    monkeypatch.setattr(cache, "target", lambda: cache.Target(name, ""))
    monkeypatch.setattr(cache, "vector_bytes", lambda: 4 * width)
    text = cache.assembly(kernel_source(root_loop(0.3), NoiseFreeBlock, "float32", Shape(width, 4, in_lockstep=False)))
    assert re.search(rf"vperm(ps|d)\s.*{register}", text)
