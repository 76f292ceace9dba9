"""The CPU back end: scan candidates over blocks of scenarios.

The caller goes down the references, and its helpers share out the blocks of each. The scan knows no plant: the kernel
comes as an address.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..certificate.base import Analysis
from ..certificate.certificate import Certificate
from ..checks import Array
from ..codegen import cache
from ..codegen.runtime import (
    NO_ITEM,
    SPINS,
    InterruptCheck,
    WorkerGroup,
    WorkQueue,
    address_of,
    callable_of,
    default_threads,
    new_interrupt_check,
    post,
    regain_gil,
    release_gil,
    spend,
    take,
    wait,
)
from ..codegen.schedule import Shape
from ..codegen.structs import Bytes, Ints, Reals, Struct, call, compiled, exchange, fetch_add, later, load
from ..model.model import Model
from .cpu_kernel import AT_FIRST_FAILURE, AT_LAST_FAILURE, NoiseFreeBlock, ScenarioBlock, kernel_source
from .interface import (
    FAILED,
    FAILED_BEHIND,
    NO_LEVEL,
    Capacity,
    Ensemble,
    EvaluatorHandle,
    InitialCondition,
    KernelVariant,
    ScenarioQuery,
)
from .prediction import NoiseFreeVariant, lookup_table, record_noise_free, record_scenario, reserve_table

_NO_LANE = -1
_WORTH_A_BLOCK = 3  # references; fewer are as quick to try one by one
_WORTH_A_THREAD = 15_000_000  # operations, about 200 µs of them. Below that, waking a thread costs what it saves.

NOISE_FREE_LANES = 16  # few enough that a prediction waits on each step's results, and so costs no more than one lane
_FEWEST_VECTORS = 2  # a second fills the waits of the first, and the scan tries many references at once in it
_MOST_VECTORS = 16  # more would overlap no better, and waste more on a reference that fails
_FEW_STATES = 12  # with more, one vector has enough independent work
_CACHE_BYTES = 16 * 1024  # half of a usual first-level cache, which two hardware threads may share


@dataclasses.dataclass(eq=False, kw_only=True)
class Job(Struct):
    """One reference against all scenarios. The threads share it."""

    query: ScenarioQuery
    work: WorkQueue
    is_open: Ints  # whether the caller may still post
    n_references: int
    n_lanes: int
    vector: int  # the lanes of one, of which a block uses a whole number
    item_lanes: int  # the scenarios in each item of the work, which fit in a block
    levels: Bytes  # for each scenario, at how many levels in a row it has failed
    dropped: Bytes  # for each place in the query's list, whether that reference is known to fail
    reference: Reals = later()
    failing_scenario: int = later()  # any scenario that has failed
    survival: int = later()  # about how many steps that one passed
    leader_failed: int = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class Scanner(Struct):
    """What one thread needs to work on a `Job`: a block of its own, and its way to hear of Ctrl-C."""

    job: Job
    block: ScenarioBlock
    interrupts: InterruptCheck


@compiled
def first_survivor(query: ScenarioQuery, scanner: Scanner) -> int:
    """Each reference is dropped at its first violation, so a query costs little more than its winner."""
    job = scanner.job
    for place in range(query.count):
        job.dropped[place] = 0
    for place in range(query.count):
        if job.dropped[place]:
            continue
        job.reference = query.references[query.rows[place] * job.n_references :]
        job.failing_scenario = _NO_LANE
        job.leader_failed = 0
        post(job.work, (job.n_lanes - 1) // job.item_lanes + 1)
        _work(scanner)
        wait(job.work, scanner.interrupts)
        if load(scanner.interrupts.interrupted):
            return FAILED
        if job.failing_scenario == _NO_LANE:
            return place
        if query.level != NO_LEVEL and not job.leader_failed:
            return FAILED_BEHIND
        _try_failing_scenario(scanner, place + 1)
    return FAILED


@compiled
def first_survivor_alone(query: ScenarioQuery, scanner: Scanner, function: int) -> int:
    """`first_survivor` for a call from Python. It comes as an address, so that it is compiled once."""
    release_gil(scanner.interrupts)
    answer = call(function, query, scanner)
    regain_gil(scanner.interrupts)
    return answer


@compiled
def assist(scanner: Scanner) -> int:
    """What a helper thread does until the caller is done."""
    spins = 0
    while load(scanner.job.is_open):
        spins += 1
        if load(scanner.job.work.tickets) > 0:
            _work(scanner)
            spins = 0
        elif spins > SPINS:
            call(scanner.interrupts.give_way)
    return 0


@compiled
def _work(scanner: Scanner) -> None:
    """Take blocks of scenarios while there are any."""
    job = scanner.job
    block = scanner.block
    query = job.query
    while True:
        number = take(job.work)
        if number == NO_ITEM:
            return
        first = number * job.item_lanes
        _use(scanner, min(job.item_lanes, job.n_lanes - first))
        for lane in range(block.used):
            block.lane[lane] = min(first + lane, job.n_lanes - 1)  # spare lanes repeat the last
            for index in range(job.n_references):
                block.references[index * block.width + lane] = job.reference[index]
        has_level = query.level != NO_LEVEL
        survival = _predict(block, query, query.steps, AT_LAST_FAILURE if has_level else AT_FIRST_FAILURE)

        for lane in range(block.used):
            scenario = block.lane[lane]
            if has_level and query.level == 0:
                job.levels[scenario] = 0
            if not block.alive[lane]:
                job.failing_scenario = scenario
                job.survival = survival
                if has_level and job.levels[scenario] == query.level:
                    job.levels[scenario] += 1
                    job.leader_failed = 1

        finished = 1
        if spend(scanner.interrupts, survival + 1) or (survival <= query.steps and not has_level):
            finished += max(exchange(job.work.tickets, 0), 0)  # the other blocks no longer matter
        fetch_add(job.work.unfinished, -finished)


@compiled
def _try_failing_scenario(scanner: Scanner, start: int) -> None:
    """The scenario that ended one reference will end its neighbours too, so try it on a block of them."""
    job = scanner.job
    block = scanner.block
    query = job.query
    count = 0
    for place in range(start, query.count):
        if count < block.width and not job.dropped[place]:
            reference = query.references[query.rows[place] * job.n_references :]
            for lane in range(count, block.width if count == 0 else count + 1):  # spare lanes repeat the first
                block.lane[lane] = job.failing_scenario
                for index in range(job.n_references):
                    block.references[index * block.width + lane] = reference[index]
            count += 1
    if count < _WORTH_A_BLOCK:
        return
    _use(scanner, count)
    # A neighbour fails a little later, unless the reference breaks the limit at once.
    steps = job.survival + job.survival // 2 + 3 if job.survival else 0
    spend(scanner.interrupts, _predict(block, query, min(steps, query.steps), AT_LAST_FAILURE))
    lane = 0
    for place in range(start, query.count):
        if lane < count and not job.dropped[place]:
            job.dropped[place] = block.alive[lane] == 0
            lane += 1


@compiled
def _use(scanner: Scanner, lanes: int) -> None:
    """Have the kernel predict at least so many lanes."""
    vector = scanner.job.vector
    scanner.block.used = (lanes + vector - 1) // vector * vector


@compiled
def _predict(block: ScenarioBlock, query: ScenarioQuery, steps: int, stop: int) -> int:
    """Run the kernel on the lanes that the block holds, and give how many steps passed."""
    block.state = query.state
    block.measured = query.measured
    block.key_low = query.key
    block.key_high = query.key >> 32
    block.steps = steps
    block.stop = stop
    return call(block.kernel, block)


def useful_threads(model: Model, scenario_steps: int, most: int | None) -> int:
    """How many threads so much work is worth, up to `most` or else the default."""
    operations = scenario_steps * len(model.substep.nodes) * (model.substeps or 1)
    return max(min(operations // _WORTH_A_THREAD, most or default_threads()), 1)


def scenario_shape(model: Model, precision: str, lanes: int) -> Shape:
    """The block for an ensemble of so many lanes. All but the smallest ensembles share one, and so one kernel."""
    width = _vector_width(precision)
    if lanes <= _FEWEST_VECTORS * width and model.n_states <= _FEW_STATES:
        return Shape(width, _FEWEST_VECTORS, in_lockstep=True)
    slots = 16 + 4 * model.n_states  # roughly: the random stream, what a pass hands on, and Runge-Kutta's four copies
    fitting = _CACHE_BYTES // (slots * cache.vector_bytes())
    return Shape(width, min(max(fitting, _FEWEST_VECTORS), _MOST_VECTORS), in_lockstep=False)


def scenario_source(analysis: Analysis, precision: str, variant: KernelVariant, shape: Shape) -> str:
    """The IR of the kernel that predicts a `ScenarioBlock`."""
    return kernel_source(record_scenario(analysis, precision, variant), ScenarioBlock, precision, shape)


def _vector_width(precision: str) -> int:
    return cache.vector_bytes() // np.dtype(precision).itemsize


def noise_free_block(
    analysis: Analysis, precision: str, certificate: Certificate, cases_by_lane: bool
) -> NoiseFreeBlock:
    """A block for moves with no noise, which run on the CPU under every back end."""
    model = analysis.model
    width = min(_vector_width(precision), NOISE_FREE_LANES)
    shape = Shape(width, NOISE_FREE_LANES // width, in_lockstep=True)
    variant = NoiseFreeVariant.of(certificate, cases_by_lane)

    def load_kernel(for_moves: bool) -> cache.Code:
        def source() -> str:
            loop = record_noise_free(analysis, precision, variant, for_moves)
            return kernel_source(loop, NoiseFreeBlock, precision, shape)

        return cache.load(repr((model.fingerprint, "noise-free", precision, variant, for_moves)), source)

    return NoiseFreeBlock(
        kernel=load_kernel(for_moves=False),
        move_kernel=load_kernel(for_moves=True),
        width=NOISE_FREE_LANES,
        table=reserve_table(certificate, variant, precision).view(np.uint8),
        references=np.zeros((model.n_references, NOISE_FREE_LANES)),
        lane=np.zeros(NOISE_FREE_LANES, np.int64),
        shortfall=np.zeros(NOISE_FREE_LANES),
        outside=np.zeros(NOISE_FREE_LANES),
        largest_lack=np.zeros(NOISE_FREE_LANES),
        tightest=np.zeros(NOISE_FREE_LANES),
        kept=np.zeros(NOISE_FREE_LANES),
    )


class CpuBackend:
    """The `Backend` that runs a plant's kernel on this processor. `threads` is the most to use, or None."""

    def __init__(self, analysis: Analysis, precision: str, threads: int | None) -> None:
        self.analysis = analysis
        self.precision = precision
        self.threads = threads

    def evaluator(self, ensemble: Ensemble, capacity: Capacity) -> CpuEvaluator:
        return CpuEvaluator(self, ensemble, capacity)

    def table(self, ensemble: Ensemble, initial: InitialCondition, steps: int, references: Array) -> Array:
        evaluator = self.evaluator(ensemble, Capacity(n_envs=1, n_references=1, n_queries=1, has_levels=True))
        query = ScenarioQuery(
            references=np.ascontiguousarray(references),
            rows=np.zeros(1, np.int64),
            count=1,
            steps=steps,
            level=0,  # at which every scenario notes whether it failed
            state=initial.state,
            measured=initial.measured,
            key=np.array(initial.key, np.uint64).view(np.int64).item(),
        )
        threads = useful_threads(self.analysis.model, len(references) * ensemble.lanes * steps, self.threads)
        scanner = evaluator.scanner(query, new_interrupt_check(np.zeros(1, np.int64)), threads)
        run = callable_of(first_survivor_alone, keeps_gil=True)
        function = address_of(first_survivor)
        table = np.empty((len(references), ensemble.lanes), bool)
        try:
            evaluator.open()
            for row, passed in enumerate(table):
                query.rows[0] = row
                run(query.address, scanner.address, function)
                passed[:] = scanner.job.levels == 0
        finally:
            evaluator.close()
        return table

    def kernel(self, ensemble: Ensemble) -> tuple[cache.Code, Shape]:
        """The scenario kernel, and the shape of its block."""
        model = self.analysis.model
        shape = scenario_shape(model, self.precision, ensemble.lanes)
        variant = (self.precision, ensemble.variant, shape)
        address = cache.load(repr((model.fingerprint, variant)), lambda: scenario_source(self.analysis, *variant))
        return address, shape


class CpuEvaluator:
    """The `ScenarioEvaluator` of the CPU. It answers each query as it is asked."""

    def __init__(self, backend: CpuBackend, ensemble: Ensemble, capacity: Capacity) -> None:
        self._model = backend.analysis.model
        self._threads = backend.threads
        self._ensemble = ensemble
        self._capacity = capacity
        self._kernel, self._shape = backend.kernel(ensemble)
        self._table = lookup_table(self._model, ensemble, backend.precision).view(np.uint8)
        self._is_open = np.zeros(1, np.int64)
        self._workers: WorkerGroup[Scanner] | None = None

    def handle(self, query: ScenarioQuery, interrupts: InterruptCheck, threads: int) -> EvaluatorHandle:
        return EvaluatorHandle(address_of(first_survivor), self.scanner(query, interrupts, threads))

    def scanner(self, query: ScenarioQuery, interrupts: InterruptCheck, threads: int) -> Scanner:
        """For the calling thread. If there are more `threads`, `open` wakes them."""
        shape = self._shape
        vector = shape.lanes if shape.in_lockstep else shape.width
        vectors = math.ceil(self._ensemble.lanes / vector)
        # Equal items, and as many for each thread, so that none waits for another's last.
        items = threads * math.ceil(vectors * vector / (threads * shape.lanes))
        job = Job(
            query=query,
            work=WorkQueue(),
            is_open=self._is_open,
            n_references=self._model.n_references,
            n_lanes=self._ensemble.lanes,
            vector=vector,
            item_lanes=vector * math.ceil(vectors / items),
            levels=np.zeros(self._ensemble.lanes if self._capacity.has_levels else 0, np.uint8),
            dropped=np.zeros(self._capacity.n_references, np.uint8),
        )
        if threads > 1:
            helpers = [self._scanner(job, new_interrupt_check(interrupts.interrupted)) for _ in range(threads - 1)]
            run = callable_of(assist, keeps_gil=False)
            self._workers = WorkerGroup(lambda scanner: run(scanner.address), helpers, self._threads)
        return self._scanner(job, interrupts)

    def open(self) -> None:
        if self._workers:
            self._is_open[0] = 1
            self._workers.wake()

    def close(self) -> None:
        if self._workers:
            self._is_open[0] = 0

    def _scanner(self, job: Job, interrupts: InterruptCheck) -> Scanner:
        block = ScenarioBlock(
            kernel=self._kernel,
            width=self._shape.lanes,
            table=self._table,
            references=np.zeros((self._model.n_references, self._shape.lanes)),
            lane=np.zeros(self._shape.lanes, np.int64),
            n_corners=self._ensemble.n_corners,
            vertex_steps=self._ensemble.vertex_steps,
            given_steps=self._ensemble.given_steps,
            alive=np.zeros(self._shape.lanes),
        )
        return Scanner(job=job, block=block, interrupts=interrupts)
