"""What simulation says of a backup controller: whether it brings the plant to rest, from where, and how still."""

from __future__ import annotations

import numpy as np

from ..analysis.linearise import Slopes, slopes_at
from ..analysis.lqr import GROWING, lqr
from ..analysis.probes import nudged
from ..analysis.rest import is_at_rest
from ..analysis.simulator import Simulator, simulate, simulator_of
from ..analysis.steady.stability import finely_integrated
from ..checks import Array
from ..model.model import MAX_HORIZON, Model, within_limits
from ..model.plans import Backup, Plan
from ..tracing.program import Program
from ..tracing.symbols import symbols

_OFF_REST = 1e-4  # of what the actions can do to a state: the most that it may move in a step at the nominal point
_OFF_NOMINAL = 1e-3  # of the range
_NUDGES = (1 / 16, 1 / 256)  # of the way to an end of the range, for one step
_LONGEST_RETURN = MAX_HORIZON // 4  # steps
_BOX_SHARES = 0.7 ** np.arange(10)
_BOX_CORNERS = 32
_STRAYED = 2.0  # times a box
_CREEP_STEPS = 2048
_SLOWING = 0.5  # of the way in those steps: a plant that goes less in as many again will stop, however slowly
_MOST_CHATTER = 0.5  # of a nominal margin
_CHATTER_STEPS = (256, 4096)


def backup_plan(model: Model) -> Backup:
    """The plan of a model that has a `backup`. It refuses one that does not bring the plant to rest."""
    point = model.points()[None]
    accurate = finely_integrated(model, point)
    (slopes,) = slopes_at(accurate, point)
    _check_equilibrium(accurate, slopes)
    controller = model.backup if isinstance(model.backup, Program) else lqr(accurate, slopes)
    _check_controller(Backup(accurate, controller))
    return Backup(model, controller)


def _check_equilibrium(model: Model, slopes: Slopes) -> None:
    columns = model.layout.columns
    state = model.state_guess
    motion = model.step(model.points()) - state
    # An action may take as many steps as there are states to reach one of them.
    at_ends = model.points(reference=np.vstack([model.low, model.high]))
    effect = np.nan_to_num(np.abs(model.step(at_ends) - state)).max(axis=0)
    spreading = np.abs(np.nan_to_num(slopes.step[:, columns.state], posinf=0.0, neginf=0.0))
    for _ in range(model.n_states):
        effect = np.where(effect > 0, effect, spreading @ effect)
    is_moving = ~(np.abs(motion) <= _OFF_REST * effect + 1e-9 * np.abs(state) + 1e-12)
    if is_moving.any():
        index = int(is_moving.argmax())
        raise ValueError(
            f"The nominal point is no equilibrium: under nominal_reference, x[{index}] moves by {motion[index]:.3g} "
            "in one step. With backup=, nominal_state and nominal_reference must be a point of rest. Give the action "
            "that balances the plant there, such as the force that holds up its weight. Leave out a state that never "
            "rests, such as a clock, and write one that moves on as a distance to what moves with it."
        )


def returning_box(closed_loop: Model, width: Array, steps: int) -> Array:
    """The half-widths, or a share of them, of a box round the nominal state from which the backup brings it home.

    An infinite one stays so: that state may rest anywhere.
    """
    is_bounded = np.isfinite(width)
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (_BOX_CORNERS, width.size)) * np.where(is_bounded, width, 0)
    points = closed_loop.points(state=closed_loop.state_guess + _BOX_SHARES[:, None, None] * corners)
    within = np.ones(points.shape[:-1], bool)
    is_home = ~within
    with np.errstate(all="ignore"):
        for states, margins in simulate(closed_loop, points, steps):
            within &= within_limits(states, margins)
            distance = np.abs(states - closed_loop.state_guess) * is_bounded
            is_home |= within & is_at_rest(distance, np.abs(_BOX_SHARES[:, None, None] * corners))
            if (is_home | ~within).all():
                break
    # One that friction stops on its way is neither home nor lost.
    strays = (np.abs(states - closed_loop.state_guess) > _BOX_SHARES[:, None, None] * width * _STRAYED).any(axis=-1)
    returns = (is_home | within & ~strays).all(axis=1)
    return width * _BOX_SHARES[returns.argmax() if returns.any() else -1]


def _check_controller(plan: Backup) -> None:
    model = plan.model
    closed_loop = plan.closed_loop
    point = model.points()[None]
    action = plan.continuous_law(point)[0]
    if not (np.abs(action - model.nominal_reference) <= _OFF_NOMINAL * (model.high - model.low)).all():
        raise ValueError(
            f"The backup gives {action} at nominal_state, where the plant rests under {model.nominal_reference}. "
            "Add that action to the backup, or make the nominal point one at which the backup holds the plant."
        )
    transition = slopes_at(closed_loop, point)[0].step[:, model.layout.columns.state]
    growth = np.abs(np.linalg.eigvals(transition)).max() if np.isfinite(transition).all() else 0.0
    if growth > GROWING:
        raise ValueError(
            f"The backup does not bring the plant to rest: under it, each step multiplies a small deviation from the "
            f"nominal point by {growth:.6g}. Check its signs, and that its gains suit a sample time of {model.dt:g}. "
            'Or give backup="lqr".'
        )
    if not _comes_to_rest(model, closed_loop):
        raise ValueError(
            "The backup does not bring the plant to rest: after a slight push from the nominal point, it keeps moving "
            "or breaks a limit. Add damping on each speed. If the backup switches, as np.sign does, give it a linear "
            'zone, as np.clip(gain * speed, -1, 1) has. Or give backup="lqr".'
        )
    if model.actions is not None:
        _check_chatter(plan)


def _comes_to_rest(model: Model, closed_loop: Model) -> bool:
    """Whether it does so in each direction, after the gentler push if not after the stronger."""
    points = nudged(model, _NUDGES)
    before = np.broadcast_to(model.state_guess, (*points.shape[:-1], model.n_states))
    fastest = np.zeros(before.shape)
    within = np.ones(points.shape[:-1], bool)
    with np.errstate(all="ignore"):
        for states, margins in simulate(closed_loop, points, _LONGEST_RETURN):
            speed = np.abs(states - before)
            before = states
            fastest = np.fmax(fastest, speed)
            within &= within_limits(states, margins)
            rests = within & is_at_rest(speed, fastest, np.abs(states))
            if rests.any(axis=1).all() or not within.any(axis=1).all():
                break
    return bool(rests.any(axis=1).all())


def creeps(plan: Plan, parameters: Array) -> bool:
    """Whether a backup leaves the plant moving for some row of the parameters, or at an end of a measured signal.

    One that only brakes does so under any steady force that it does not know of.
    """
    model = plan.model
    if not (model.parameters or model.measured):
        return False
    points = model.points(parameters=parameters, measured=np.array(model.measured_range)[:, None])
    simulator = simulator_of(plan.closed_loop)
    with np.errstate(all="ignore"):
        halfway = simulator.step(points, _CREEP_STEPS)
        end = simulator.step(model.with_states(points, halfway), _CREEP_STEPS)
        first_way = np.abs(halfway - model.state_guess)
        return not is_at_rest(np.abs(end - halfway), first_way, np.abs(end), _SLOWING).all()


def chatter(plan: Plan, rest: Array, horizon: int) -> Array:
    """The most that a backup with discrete actions takes from each margin at rest, as it switches between them."""
    model = plan.model
    point = model.points(state=rest)
    law = symbols(model.layout.size)
    policy = Program.record(law, plan.law.run([*law, *model.layout.split(law).measured]))
    least = model.margins(point)
    # Many starts, since a tiny difference changes when it switches.
    starts = nudged(model, (0.0, *np.geomspace(1e-3, 0.05, 15).tolist()))
    with np.errstate(all="ignore"):
        for _, margins in Simulator(model, policy).run(starts, int(np.clip(2 * horizon, *_CHATTER_STEPS))):
            least = np.minimum(least, np.nan_to_num(margins, nan=-np.inf).min(axis=(0, 1)))
    return model.margins(point) - least


def _check_chatter(plan: Backup) -> None:
    model = plan.model
    shares = chatter(plan, model.state_guess, MAX_HORIZON) / model.margins(model.points())
    if not shares.max() <= _MOST_CHATTER:
        name = model.constraints[int(shares.argmax())].name
        raise ValueError(
            f"The discrete actions cannot carry out the backup: with each of its actions rounded to the nearest of "
            f"them, the plant does not stay near its nominal point, and uses up over {_MOST_CHATTER:.0%} of the margin "
            f"of {name!r}. Give actions on both sides of nominal_reference, closer together, or a backup with "
            "higher gains."
        )
