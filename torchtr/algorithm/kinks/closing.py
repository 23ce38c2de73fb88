"""Ends a round: its point is a solution of the user's problem, or the centres move for the next."""

import math

import torch
from torch import Tensor

from ...batch import choose, largest, no_one
from ...batch.devices import move
from ...problem.base import Problem
from ...problem.values import Values
from ...status import Status
from ..recovery import reopen
from ..state import State
from ..termination.optimality import Tolerances, is_feasible
from ..termination.outcome import Point, rank_by_violation
from ..termination.progress import ERROR_DECREASE
from . import centres
from .detection import KinkDetection
from .opening import (
    FIRST_DAMPING,
    begin_round,
    detect_nearby,
    measure_scale,
    open_all,
    plan_crossing,
)
from .record import RoundState, RoundStates, change_some, count_calls

# Narrower envelopes bring the centres to their limits sooner, but make the smooth problem harder. So they
# stay as they are while each round cuts the error to a share, which is larger without exact Hessians.
NARROWING, ENOUGH, ENOUGH_FOR_QUASI_NEWTON = 0.3, 0.05, 0.5
# The rounding of z over the width is noise in u. That is the likely cause of a stall once the error is below
# this power of the acceptable stationarity.
NOISY_POWER = 0.5
IDLE_ROUNDS = 5
NEAR = 0.1  # of the probe's step


def end_round(rounds: RoundStates, state: State, is_solved: Tensor, tolerances: Tolerances) -> State:
    """End a round, and begin the next for the members whose point does not solve the user's problem.

    Members that go on lose their status. A running one `is_solved` if it has come near enough.
    """
    problem, (status, latest, _, _), x = rounds.problem, state.outcome, state.iterate.x
    has_ended, optimal, has_time = status != Status.RUNNING, status == Status.OPTIMAL, state.counters.has_time
    state, true = rounds.evaluate(count_calls(state, 1), x)
    here, before = KinkDetection(problem, x, state.members, latest.multipliers.rows), rounds.read(state)
    here.note_asymmetry()
    error, change = _measure_error(here, state, true, tolerances)
    own = _note_round(before, latest._replace(x=x).with_values(true), error, has_ended, tolerances)
    # As for the KKT conditions, a looser tolerance counts once progress has ended.
    agrees = (error <= tolerances.target) | ((error <= tolerances.feasibility) & ((own.idle > 1) | ~has_time))
    agrees &= ~optimal | is_feasible(true.violations, x, state.scaling, tolerances)
    # Whether the rows can hold is no matter of the loss.
    is_infeasible = (status == Status.INFEASIBLE) & (_compare_rows(state, true) == 0)
    agrees |= is_infeasible

    # What else calls for another round: a ridge, a kink that is still sharp, or noise.
    tried, ridges, crosses = plan_crossing(own, here, state, true.loss, tolerances)
    crosses &= optimal & agrees
    own = choose(crosses, tried, own)
    opens, probed, near = has_time & ~(optimal | is_solved) & here.find_members(here.find_sharp()), here, {}
    if bool((opens | crosses).any()):
        probed, state = detect_nearby(rounds, state, x), count_calls(state, opens | crosses)
        opens &= here.find_members(near := here.find_near(probed, NEAR))
        # The errors so far were those of other envelopes.
        own = own._replace(least_error=own.least_error.masked_fill(opens, math.inf))
    is_noisy = (status == Status.STALLED) & ~opens & (error <= tolerances.acceptable**NOISY_POWER)
    is_open = (~agrees | opens | is_noisy) & (own.idle < IDLE_ROUNDS) & ~is_infeasible
    goes_on = has_time & (~has_ended | crosses | is_open)

    centres.move_centres(here, goes_on)
    is_slow = (has_ended | is_solved) & ~agrees & (error >= _choose_enough(state, before))
    factor = torch.ones_like(error).masked_fill(is_slow, NARROWING).masked_fill(is_noisy, 1 / NARROWING)
    shrinking = _shrink_sizes(optimal & is_slow & (own.idle > 0), error, change, tolerances)
    factor = factor * shrinking
    _scale_widths(problem, state.members[goes_on], factor[goes_on], shrinking[goes_on])
    if probed is not here:
        state = open_all(rounds, state, (here, probed), near, goes_on & opens)
        centres.open_kinks(here, probed, ridges, goes_on & crosses)
        centres.cross_ridges(here, ridges, goes_on & crosses, own.crossings)
    rounds.write(state, own)

    # Only the user's own functions can bear out a status.
    unproved = torch.where(has_time, Status.STALLED, Status.MAX_ITER)
    state = state.with_status(unproved.where((crosses | ~agrees) & ~goes_on, status))
    state = reopen(state, goes_on & has_ended & ~optimal)
    state = state._replace(region=state.region.reset(goes_on & (crosses | state.quasi_newton.in_use)))
    # The new envelopes move u by about this much again, and only a large move takes it to other limits.
    damping = (change / factor).square().clamp_max(FIRST_DAMPING) * ~agrees
    return change_some(state, goes_on, lambda part: begin_round(rounds, part, damping[goes_on]))


def _choose_enough(state: State, before: RoundState) -> Tensor:
    """Choose the error below which a round has done well enough for the widths to stay."""
    share = torch.where(state.quasi_newton.in_use, ENOUGH_FOR_QUASI_NEWTON, ENOUGH)
    return share * before.least_error.nan_to_num(0.0, 0.0)


def _shrink_sizes(is_idle: Tensor, error: Tensor, change: Tensor, tolerances: Tolerances) -> Tensor:
    """Choose a factor on the sizes. If u hardly moves and the error stays, z is smaller than it seemed."""
    is_too_wide = is_idle & (error > tolerances.acceptable**NOISY_POWER)
    return (change / NARROWING**2).clamp(tolerances.epsilon**0.5, 1.0).where(is_too_wide, 1.0)


def _scale_widths(problem: Problem, members: Tensor, factor: Tensor, shrinking: Tensor) -> None:
    """Multiply the widths by the `factor`, and the sizes by the `shrinking`."""
    factor, shrinking = move((factor.view(-1, 1, 1), shrinking), problem.variables.device)
    centres.change_widths(problem, members, lambda _, width, __: factor * width, shrinking)


def finish(rounds: RoundStates, state: State, tolerances: Tolerances) -> State:
    """Report the true values. A failure shows the best point by those."""
    status, _, point, _ = state.outcome
    state, true = rounds.evaluate(state, point.x)
    point, best = point.with_values(true), rounds.read(state).best
    stands = (status == Status.OPTIMAL) | best.violation.isinf() | _is_better(point, best, tolerances)
    return state._replace(outcome=state.outcome.report(choose(stands, point, best)))


def _measure_error(
    here: KinkDetection, state: State, true: Values, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Measure how far the smooth problem's gradients and values are from the user's, and u from c."""
    (gap, distance, change), (x, _, smooth, _) = here.measure_errors(), state.iterate
    scale = measure_scale(state, true.loss, tolerances)
    extent = largest(state.scaling.to_model(x)).clamp_min(1.0)
    rows = _compare_rows(state, true) / extent
    errors = torch.stack([gap / scale, distance, (true.loss - smooth.loss).abs() / scale, rows])
    return errors.amax(0).nan_to_num(math.inf, math.inf), change


def _compare_rows(state: State, true: Values) -> Tensor:
    """Measure how far the violations are from the true ones, in the rows that have kept a limit."""
    _, low, high, violations = state.iterate.values
    differences = (true.violations - violations) / state.scaling.rows
    return largest(differences.where((low > -math.inf) | (high < math.inf), 0.0))


def _note_round(
    own: RoundState, point: Point, error: Tensor, has_ended: Tensor, tolerances: Tolerances
) -> RoundState:
    """Update the best point and the count of idle rounds.

    A round that was cut short is no sign that progress has ended.
    """
    progress = error < ERROR_DECREASE * own.least_error
    return own._replace(
        best=choose(_is_better(point, own.best, tolerances), point, own.best),
        idle=(own.idle + has_ended) * ~progress,
        least_error=error.where(progress, own.least_error),
        is_stale=no_one(own.is_stale),
    )


def _is_better(point: Point, best: Point, tolerances: Tolerances) -> Tensor:
    return rank_by_violation(point, best, tolerances.feasibility) & (point.loss + point.violation).isfinite()
