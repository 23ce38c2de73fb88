"""Tells a fit that has levelled off from one that has reached a minimum.

A peak that has left the data, or parameters that run off together, make the gradient as small as one likes.
But the residuals are then not orthogonal to the columns of A, as they are at a regular minimum. Nor is there
any curvature along the way that those columns point, as there is at a singular one.
"""

import torch
from torch import Tensor

from ...batch import apply, choose, dot, largest
from ...compiler import fused, if_any, when
from ...problem.base import Problem
from ...problem.domain import try_derivatives
from ...status import Status
from ...text.messages import Cause
from ..notation.model import Fit, Model
from ..notation.subproblem import Subproblem
from ..recovery import begin_again
from ..state import State
from ..termination.optimality import X_ROUNDINGS
from .refinement import find_limits, solve_freely

LEVEL = 1e-5  # of the loss: what the curvature adds at most, when the variables change by their own sizes
MIN_RUNAWAY = 100.0  # the factor by which a variable that has run off has changed since the start
SINGULAR = 3e-6  # Below this singular value of A's scaled columns, the rounding of AᵀA decides the step.


def name_plateaus(problem: Problem, subproblem: Subproblem, stopped: State, ended: State) -> State:
    """Restart the members that have ended on a plateau, or else take back their success and say why.

    They were `stopped`, and the general rules have `ended` them so. A restart in place would not help there.
    """
    model = subproblem.model
    if model.fit is None:
        return ended
    # A sum of squares has a lower bound, so its variables can only have run off along a plateau.
    status = ended.outcome.status.masked_fill(ended.outcome.status == Status.UNBOUNDED, Status.STALLED)
    ended = ended._replace(outcome=ended.outcome.with_status(status))
    status = status.masked_fill(stopped.outcome.status == Status.STALLED, Status.STALLED)
    has_ended, lengths, flat = _screen(status, ended.recovery.origin, model, model.fit)
    is_flat = has_ended & ~subproblem.solver.is_above(model.fit.normal, flat)
    return when(is_flat, _test_plateau, (problem, model, stopped, ended, lengths), ended, is_rare=True)


def _test_plateau(problem: Problem, model: Model, stopped: State, ended: State, lengths: Tensor) -> State:
    assert model.fit is not None
    state = choose(stopped.outcome.status == Status.STALLED, stopped, ended)
    way = _find_level_way(problem, state, model, model.fit, lengths)
    is_level, status = way.any(1), state.outcome.status
    # It was likely one long step that led there, so the run begins once more, in a narrower region.
    again = is_level & (state.recovery.restarts == 0) & state.counters.has_time
    again &= (model.x != state.recovery.origin).any(1)
    outcome = state.outcome.with_status(status.masked_fill(status == Status.OPTIMAL, Status.STALLED))
    state = state._replace(outcome=outcome.blame(~again, Cause.LEVEL_FIT, way.abs().argmax(1)))
    return choose(is_level, if_any(again, begin_again, (state, again), state), ended)


@fused
def _screen(status: Tensor, origin: Tensor, model: Model, fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
    """Mark the members that could be on one. Also give the variables' sizes, and the most that is flat."""
    box = model.box
    has_ended = (status == Status.OPTIMAL) | (status == Status.STALLED) | (status == Status.MAX_ITER)
    lengths = model.x.abs().maximum(origin.abs()).maximum(box.to_user(box.magnitude))
    is_inexact = fit.squares > X_ROUNDINGS * model.epsilon**0.5 * fit.loss_terms
    flat = LEVEL * fit.squares.unsqueeze(1) / lengths.square()
    flat = flat + 4 * SINGULAR**2 * fit.normal.diagonal(dim1=1, dim2=2)
    return has_ended & is_inexact & ~model.restoring, lengths, flat


def _find_level_way(problem: Problem, state: State, model: Model, fit: Fit, lengths: Tensor) -> Tensor:
    """Find the way along each member's plateau, in shares of the variables' `lengths`, or else zero."""
    multipliers = state.outcome.latest.multipliers
    weights = torch.nn.functional.pad(multipliers.rows, (1, 0), value=1.0)
    if (exact := try_derivatives(problem, model.x, model.members, weights)[1].hessian) is None:
        return torch.zeros_like(lengths)
    hessian = exact.change_units(lengths).to_dense() / fit.squares.view(-1, 1, 1)
    step, gain = solve_freely(model, multipliers)
    way = (step / lengths / largest(step / lengths).unsqueeze(1)).nan_to_num(0.0)
    runs_off = (gain > 0) & (dot(way, apply(hessian, way)).abs() < LEVEL)
    rows, is_held = find_limits(model, multipliers)
    is_free = ~is_held & ~rows.any(1)
    is_lost = is_free & _has_lost_effect(fit, state.scaling.slopes, hessian)
    is_lost |= _has_run_off(fit, model.x, state.recovery.origin, is_free)
    return way.where(runs_off.unsqueeze(1), is_lost.double())


def _has_lost_effect(fit: Fit, slopes: Tensor, hessian: Tensor) -> Tensor:
    """Mark the variables whose columns have underflowed.

    One that only an amplitude of zero has silenced has mixed derivatives.
    """
    is_silent = largest(fit.misfit.jacobian.mT) == 0
    had_effect = (slopes > 0) | is_silent.all(1, True)
    return is_silent & had_effect & (largest(hessian) == 0)


def _has_run_off(fit: Fit, x: Tensor, origin: Tensor, is_free: Tensor) -> Tensor:
    """Mark the variables that have grown, while others may have shrunk, and could go on at no cost.

    So far out, rounding hides the slope.
    """
    growth = (x / origin).abs().nan_to_num(1.0, 1.0).where(is_free, 1.0)
    has_grown, has_shrunk = growth > MIN_RUNAWAY, growth < 1 / MIN_RUNAWAY
    change = apply(fit.misfit.jacobian, x * has_grown - x * has_shrunk)
    return has_grown & (dot(change, change) < LEVEL * fit.squares).unsqueeze(1)
