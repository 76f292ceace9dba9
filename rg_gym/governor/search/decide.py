"""A decision for each env of a batch: move, or else hold, or else recover."""

from __future__ import annotations

from ...backends.cpu.board import NO_ITEM, post, take, wait
from ...backends.cpu.compiled import compiled, copy, fetch_add, load
from ...backends.cpu.watch import regain_gil, release_gil
from ...backends.interface import NO_LEVEL
from .kappa import find_kappa
from .records import Batch, Search
from .recover import recover
from .trials import ask_scenarios, first_passing, is_previous, place_between


@compiled
def decide_batch(batch: Batch, search: Search, count: int) -> int:
    """The caller gives the `count` of envs, and holds the GIL. A helper gives 0, and takes what envs are left."""
    if count:
        post(batch.board, count)
        release_gil(search.watch)
    while True:
        item = take(batch.board)
        if item == NO_ITEM:
            break
        env = batch.envs[item]
        if not load(search.watch.interrupted):
            _begin(batch, search, env)
            is_feasible = _move_or_hold(search)
            batch.kappa[env] = search.common_kappa if is_feasible else 0.0
            batch.feasible[env] = is_feasible
            batch.recovered[env] = not is_feasible and search.plan.recovers != 0 and recover(search)
        fetch_add(batch.board.unfinished, -1)
    if count:
        wait(batch.board, search.watch)
        regain_gil(search.watch)
    return 0


@compiled
def _begin(batch: Batch, search: Search, env: int) -> None:
    plan = search.plan
    trial = search.trial
    trial.env = env
    trial.number = 0
    trial.state = batch.states[env * plan.n_states :]
    trial.measured = batch.measured[env * plan.n_measured :]
    trial.key = batch.keys[env]
    search.steady.measured = trial.measured
    search.steady.is_fresh = True
    # A plant that integrates falls back on the reference at which it rests.
    search.previous = plan.nominal if plan.integrates else batch.previous[env * plan.n_references :]
    search.desired = batch.desired[env * plan.n_references :]
    search.choice = batch.references[env * plan.n_references :]


@compiled
def _move_or_hold(search: Search) -> bool:
    """Whether some κ passes. If none does, `search.choice` is the previous reference."""
    plan = search.plan
    is_reached = is_previous(search, search.desired)
    if not is_reached:
        is_found = _propose(search)
        if not plan.has_reserve:  # it was searched for against the scenarios themselves
            return is_found
        if not is_previous(search, search.choice) and _confirm(search):
            return True
    copy(search.previous, search.choice, plan.n_references)
    copy(search.previous, search.trial.references, plan.n_references)
    search.common_kappa = 1.0 if is_reached else 0.0
    return first_passing(search, 1, plan.horizon, False, NO_LEVEL) >= 0


@compiled
def _propose(search: Search) -> bool:
    """Move `search.choice` by the common κ, and then each reference alone. Whether a common κ passed."""
    plan = search.plan
    size = plan.n_references
    copy(search.previous, search.choice, size)
    search.common_kappa = 0.0
    is_found = find_kappa(search, search.previous, search.desired)
    if is_found:
        copy(search.low_end, search.choice, size)
        search.common_kappa = search.kappa
    if plan.separates and (is_found or plan.has_reserve):
        for axis in range(size):
            copy(search.choice, search.target, size)
            search.target[axis] = search.desired[axis]
            if search.target[axis] != search.choice[axis] and find_kappa(search, search.choice, search.target):
                copy(search.low_end, search.choice, size)
    return is_found


@compiled
def _confirm(search: Search) -> bool:
    """Try the move against the scenarios, and if it fails, shares of it that keep the reserve too."""
    plan = search.plan
    trial = search.trial
    for attempt in range(plan.n_shares):
        share = plan.shares[attempt]
        place_between(search, 0, search.previous, search.choice, share)
        if share == 1 or first_passing(search, 1, plan.horizon, True, NO_LEVEL) >= 0:
            trial.rows[0] = 0
            trial.count = 1
            if ask_scenarios(search, plan.horizon, NO_LEVEL) >= 0:
                copy(trial.references, search.choice, plan.n_references)
                search.common_kappa *= share
                return True
    return False
