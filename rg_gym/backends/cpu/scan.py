"""The CPU's answer to a trial. It knows no plant: the kernel comes as an address.

The caller goes down the references, and its helpers share out the blocks of scenarios of each.
"""

from __future__ import annotations

import dataclasses

from ..interface import FAILED, FAILED_BEHIND, NO_LEVEL, Trial
from ..structs import Bytes, Ints, Reals, Struct, later
from .blocks import AT_FIRST_FAILURE, AT_LAST_FAILURE, ScenarioBlock
from .board import NO_ITEM, SPINS, Board, post, take, wait
from .compiled import call, compiled, exchange, fetch_add, load
from .watch import Watch, regain_gil, release_gil, spend

_NO_LANE = -1
_WORTH_A_BLOCK = 3  # references; fewer are as quick to try one by one


@dataclasses.dataclass(eq=False, kw_only=True)
class Job(Struct):
    """One reference against all scenarios. The threads share it."""

    trial: Trial
    board: Board
    is_open: Ints  # whether the caller may still post
    n_references: int
    n_lanes: int
    levels: Bytes  # for each scenario, at how many levels in a row it has failed
    dropped: Bytes  # for each place in the trial's list, whether that reference is known to fail
    reference: Reals = later()
    culprit: int = later()  # any scenario that has failed
    survival: int = later()  # about how many steps that one passed
    leader_failed: int = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class Scanner(Struct):
    """One for each thread."""

    job: Job
    block: ScenarioBlock
    watch: Watch


@compiled
def first_survivor(trial: Trial, scanner: Scanner) -> int:
    """Each reference is dropped at its first violation, so a trial costs little more than its winner."""
    job = scanner.job
    for place in range(trial.count):
        job.dropped[place] = 0
    for place in range(trial.count):
        if job.dropped[place]:
            continue
        job.reference = trial.references[trial.rows[place] * job.n_references :]
        job.culprit = _NO_LANE
        job.leader_failed = 0
        post(job.board, (job.n_lanes - 1) // scanner.block.width + 1)
        _work(scanner)
        wait(job.board, scanner.watch)
        if load(scanner.watch.interrupted):
            return FAILED
        if job.culprit == _NO_LANE:
            return place
        if trial.level != NO_LEVEL and not job.leader_failed:
            return FAILED_BEHIND
        _try_culprit(scanner, place + 1)
    return FAILED


@compiled
def first_survivor_alone(trial: Trial, scanner: Scanner, function: int) -> int:
    """`first_survivor` for a call from Python. It comes as an address, so that it is compiled once."""
    release_gil(scanner.watch)
    answer = call(function, trial, scanner)
    regain_gil(scanner.watch)
    return answer


@compiled
def assist(scanner: Scanner) -> int:
    """What a helper thread does until the caller is done."""
    spins = 0
    while load(scanner.job.is_open):
        spins += 1
        if load(scanner.job.board.tickets) > 0:
            _work(scanner)
            spins = 0
        elif spins > SPINS:
            call(scanner.watch.give_way)
    return 0


@compiled
def _work(scanner: Scanner) -> None:
    """Take blocks of scenarios while there are any."""
    job = scanner.job
    block = scanner.block
    trial = job.trial
    while True:
        number = take(job.board)
        if number == NO_ITEM:
            return
        for lane in range(block.width):
            block.lane[lane] = min(number * block.width + lane, job.n_lanes - 1)  # spare lanes repeat the last
            for index in range(job.n_references):
                block.references[index * block.width + lane] = job.reference[index]
        has_level = trial.level != NO_LEVEL
        survival = _predict(block, trial, trial.steps, AT_LAST_FAILURE if has_level else AT_FIRST_FAILURE)

        for lane in range(block.width):
            scenario = block.lane[lane]
            if has_level and trial.level == 0:
                job.levels[scenario] = 0
            if not block.alive[lane]:
                job.culprit = scenario
                job.survival = survival
                if has_level and job.levels[scenario] == trial.level:
                    job.levels[scenario] += 1
                    job.leader_failed = 1

        finished = 1
        if spend(scanner.watch, survival + 1) or (survival <= trial.steps and not has_level):
            finished += max(exchange(job.board.tickets, 0), 0)  # the other blocks no longer matter
        fetch_add(job.board.unfinished, -finished)


@compiled
def _try_culprit(scanner: Scanner, start: int) -> None:
    """The scenario that ended one reference will end its neighbours too, so try it on a block of them."""
    job = scanner.job
    block = scanner.block
    trial = job.trial
    count = 0
    for place in range(start, trial.count):
        if count < block.width and not job.dropped[place]:
            reference = trial.references[trial.rows[place] * job.n_references :]
            for lane in range(count, block.width if count == 0 else count + 1):  # spare lanes repeat the first
                block.lane[lane] = job.culprit
                for index in range(job.n_references):
                    block.references[index * block.width + lane] = reference[index]
            count += 1
    if count < _WORTH_A_BLOCK:
        return
    # A neighbour fails a little later, unless the reference breaks the limit at once.
    steps = job.survival + job.survival // 2 + 3 if job.survival else 0
    spend(scanner.watch, _predict(block, trial, min(steps, trial.steps), AT_LAST_FAILURE))
    lane = 0
    for place in range(start, trial.count):
        if lane < count and not job.dropped[place]:
            job.dropped[place] = block.alive[lane] == 0
            lane += 1


@compiled
def _predict(block: ScenarioBlock, trial: Trial, steps: int, stop: int) -> int:
    block.state = trial.state
    block.measured = trial.measured
    block.key_low = trial.key
    block.key_high = trial.key >> 32
    block.steps = steps
    block.stop = stop
    return call(block.kernel, block)
