"""The CPU back end: picks a kernel, and sets the threads up around it."""

from __future__ import annotations

import numpy as np

from ...analysis.analysis import Analysis
from ...checks import Array
from ...model.model import Model
from ..interface import Demand, Ensemble, Seat, Situation, Trial
from ..lane import lookup_table, record_scenario, record_sweep
from . import native
from .blocks import ScenarioBlock, SweepBlock
from .board import Board
from .entries import address_of, callable_of
from .scan import Job, Scanner, assist, first_survivor, first_survivor_alone
from .source import kernel_source
from .threads import Crew, default_threads
from .watch import Watch, new_watch

# Operations for each thread, about 100 µs of them. Below that, waking a thread costs more than it saves.
_WORTH_A_THREAD = 10_000_000
_SWEEP_LANES = 16  # few enough that a sweep waits on each step's results, and so costs no more than one lane


def useful_threads(model: Model, scenario_steps: int, most: int | None) -> int:
    operations = scenario_steps * len(model.substep.nodes) * (model.substeps or 1)
    return max(min(operations // _WORTH_A_THREAD, most or default_threads()), 1)


def block_widths(model: Model, precision: str, lanes: int) -> tuple[int, ...]:
    """The lanes in each vector of a block of scenarios."""
    width = native.vector_bytes() // np.dtype(precision).itemsize
    # A plant with many states has enough independent work in a single vector.
    if model.n_states > 12:
        most = 1
    elif model.n_states > 6:
        most = 2
    elif native.vector_bytes() < 64:  # with 16 registers, a fifth spills more than it gains
        most = 4
    else:
        most = 5
    if lanes > 4 * most * width:
        return (width,) * min(most, 4)
    # With few blocks, make them equal, to the half vector, so that few lanes are spare.
    blocks = -(-lanes // (most * width))
    whole, half = divmod(-(-2 * lanes // (blocks * width)), 2)
    fewest = min(most, 2)  # a second is free, and the scan tries many references at once in them
    if whole < fewest:
        return (width,) * fewest
    return (width,) * whole + (width // 2,) * half


def scenario_source(analysis: Analysis, precision: str, explicit: bool, widths: tuple[int, ...]) -> str:
    return kernel_source(record_scenario(analysis, precision, explicit), ScenarioBlock, precision, widths)


def sweep_block(analysis: Analysis, precision: str, reserve: Array) -> SweepBlock:
    """A block for moves with no noise, which run on the CPU under every back end. `reserve` is in `precision`."""
    model = analysis.model
    width = min(native.vector_bytes() // np.dtype(precision).itemsize, _SWEEP_LANES)
    widths = (width,) * (_SWEEP_LANES // width)

    def source() -> str:
        return kernel_source(record_sweep(analysis, precision), SweepBlock, precision, widths)

    return SweepBlock(
        kernel=native.load(repr((model.fingerprint, "sweep", precision)), source),
        width=_SWEEP_LANES,
        table=reserve.reshape(-1).view(np.uint8),
        references=np.zeros((model.n_references, _SWEEP_LANES)),
        lane=np.zeros(_SWEEP_LANES, np.int64),
        shortfall=np.zeros(_SWEEP_LANES),
        outside=np.zeros(_SWEEP_LANES),
    )


class CpuBackend:
    def __init__(self, analysis: Analysis, precision: str, threads: int | None) -> None:
        self.analysis = analysis
        self.precision = precision
        self.threads = threads

    def court(self, ensemble: Ensemble, demand: Demand) -> CpuCourt:
        return CpuCourt(self, ensemble, demand)

    def table(self, ensemble: Ensemble, situation: Situation, steps: int, references: Array) -> Array:
        court = self.court(ensemble, Demand(n_envs=1, n_references=1, n_trials=1, has_levels=True))
        trial = Trial(
            references=np.ascontiguousarray(references),
            rows=np.zeros(1, np.int64),
            count=1,
            steps=steps,
            level=0,  # at which every scenario notes whether it failed
            state=situation.state,
            measured=situation.measured,
            key=np.array(situation.key, np.uint64).view(np.int64).item(),
        )
        threads = useful_threads(self.analysis.model, len(references) * ensemble.lanes * steps, self.threads)
        scanner = court.scanner(trial, new_watch(np.zeros(1, np.int64)), threads)
        run = callable_of(first_survivor_alone, keeps_gil=True)
        function = address_of(first_survivor)
        table = np.empty((len(references), ensemble.lanes), bool)
        try:
            court.open()
            for row, passed in enumerate(table):
                trial.rows[0] = row
                run(trial.address, scanner.address, function)
                passed[:] = scanner.job.levels == 0
        finally:
            court.close()
        return table

    def kernel(self, ensemble: Ensemble) -> tuple[int, int]:
        """Its address, and the lanes in its block."""
        model = self.analysis.model
        widths = block_widths(model, self.precision, ensemble.lanes)
        variant = (self.precision, ensemble.given is not None, widths)
        address = native.load(repr((model.fingerprint, variant)), lambda: scenario_source(self.analysis, *variant))
        return address, sum(widths)


class CpuCourt:
    """Answers each trial as it is asked."""

    def __init__(self, backend: CpuBackend, ensemble: Ensemble, demand: Demand) -> None:
        self._model = backend.analysis.model
        self._threads = backend.threads
        self._ensemble = ensemble
        self._demand = demand
        self._kernel, self._width = backend.kernel(ensemble)
        self._table = lookup_table(self._model, ensemble.given, backend.precision).view(np.uint8)
        self._is_open = np.zeros(1, np.int64)
        self._crew: Crew[Scanner] | None = None

    def seat(self, trial: Trial, watch: Watch, threads: int) -> Seat:
        return Seat(address_of(first_survivor), self.scanner(trial, watch, threads))

    def scanner(self, trial: Trial, watch: Watch, threads: int) -> Scanner:
        job = Job(
            trial=trial,
            board=Board(),
            is_open=self._is_open,
            n_references=self._model.n_references,
            n_lanes=self._ensemble.lanes,
            levels=np.zeros(self._ensemble.lanes if self._demand.has_levels else 0, np.uint8),
            dropped=np.zeros(self._demand.n_references, np.uint8),
        )
        if threads > 1:
            helpers = [self._scanner(job, new_watch(watch.interrupted)) for _ in range(threads - 1)]
            run = callable_of(assist, keeps_gil=False)
            self._crew = Crew(lambda scanner: run(scanner.address), helpers, self._threads)
        return self._scanner(job, watch)

    def open(self) -> None:
        if self._crew:
            self._is_open[0] = 1
            self._crew.summon()

    def settle(self, states: Array, measured: Array, keys: Array) -> None:
        """Nothing is ever put off."""

    def close(self) -> None:
        if self._crew:
            self._is_open[0] = 0

    def _scanner(self, job: Job, watch: Watch) -> Scanner:
        block = ScenarioBlock(
            kernel=self._kernel,
            width=self._width,
            table=self._table,
            references=np.zeros((self._model.n_references, self._width)),
            lane=np.zeros(self._width, np.int64),
            n_corners=self._ensemble.n_corners,
            vertex_steps=self._ensemble.vertex_steps,
            given_steps=self._ensemble.given_steps,
            alive=np.zeros(self._width),
        )
        return Scanner(job=job, block=block, watch=watch)
