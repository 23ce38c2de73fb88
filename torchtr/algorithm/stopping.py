"""When a member is done, and which of the paper's outcomes it has reached.

The paper stops on a short step, which cannot tell a solution from a stall. Here only residuals count.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..batch import choose, combine, largest
from ..status import Status
from .model import Model
from .optimality import is_feasible, is_kkt
from .settings import Settings
from .state import Point, State, Watch
from .steps import Step

SETTLED = 4  # idle iterations after which the looser tolerance counts
PATIENCE = 25  # and after which the run has stalled
LONG = 150  # iterations with no feasible point in sight
FAR = 1e18  # its square is still a float32
# Multipliers this far above the gradient cancel it only within their own rounding.
BOUNDLESS = 1e12


def judged(state: State, model: Model, step: Step, settings: Settings) -> tuple[State, Tensor | None]:
    """The state with the present point's residuals, and a status for each member if any has one."""
    values, steepest = state.values, largest(model.gradient)
    # With no gradient to balance, the QP's multipliers only pay for its own step.
    multipliers = step.multipliers * steepest.sign().unsqueeze(1)
    pull = model.loss_gradient + combine(multipliers, model.jacobian)
    held = (pull * step.bound_multipliers < 0) | (model.lower == model.upper)
    residual, violation = pull.masked_fill(held, 0.0), values.excess.amax(1)
    bound_multipliers = residual - pull
    stationarity = residual.abs_().amax(1)
    point = Point(
        state.x,
        values.loss,
        values.excess,
        violation,
        stationarity,
        multipliers / state.row_scale,
        bound_multipliers,
    )

    rank, best_rank = (
        violation.clamp_min(settings.feasible),
        state.best.violation.clamp_min(settings.feasible),
    )
    better = (rank < best_rank) | ((rank == best_rank) & (values.loss <= state.best.loss))
    state = state._replace(
        judged=point,
        best=choose(better, point, state.best),
        watch=_watched(state, model, stationarity, steepest, settings),
        slope_scale=state.slope_scale.maximum(steepest),
    )

    collapsed = state.radius < (1e-3 * settings.epsilon * largest(state.x)).clamp_min_(1e-100)
    spent, far = state.iterations >= state.limit, (model.extent > FAR) | (values.loss < -(FAR**2))
    ended = collapsed | spent | (state.watch.idle >= SETTLED)
    if settings.may_switch_norm and bool((state.iterations >= LONG).any()):
        lost = is_lost(state, settings)
        collapsed, ended = collapsed | lost, ended | lost
    # Most iterations are far from any ending, and are spared the full tests.
    near = stationarity <= settings.enough * torch.add(state.loss_scale, state.slope_scale, alpha=2)
    near &= violation <= settings.feasible
    if not bool((near | ended | far | ~(step.consistent & model.finite)).any()):
        return state, None

    optimal = is_kkt(state, model, residual, settings, strict=True) if bool(near.any()) else near
    if bool((ended & ~optimal).any()):
        optimal = optimal | (ended & is_kkt(state, model, residual, settings, strict=False))
    feasible, stuck = (
        is_feasible(values.excess, state, settings, strict=False),
        collapsed | (state.watch.idle >= PATIENCE),
    )
    boundless = largest(multipliers) > BOUNDLESS * steepest
    if settings.paper:  # Its looser tolerance is met while they are still doubling.
        growing = largest(multipliers) > (1e4 * steepest).maximum(1.5 * largest(state.multipliers))
        boundless |= optimal & growing & (state.iterations > 0)
    status = torch.zeros_like(state.status)
    for mask, outcome in (
        (spent, Status.MAX_ITER),
        (stuck, Status.STALLED),
        (far & (model.violation <= settings.feasible * model.extent), Status.UNBOUNDED),
        ((ended | optimal) & feasible & boundless, Status.FRITZ_JOHN),  # Lemma 3.5
        (~feasible & _violation_is_stationary(state, model, step, stuck, settings), Status.INFEASIBLE),
        (optimal & ~boundless & ~state.restoring, Status.OPTIMAL),  # Theorem 3.6
        (~model.finite, Status.NON_FINITE),
    ):
        status.masked_fill_(mask, outcome)
    return state, status if bool(status.any()) else None


def is_lost(state: State, settings: Settings) -> Tensor:
    """Whether a run that may still change its norm has long failed to come near any feasible point."""
    long = state.iterations >= state.began + LONG
    return long & (state.best.violation > 1e3 * settings.feasible) & ~state.l1 & settings.may_switch_norm


def _watched(state: State, model: Model, stationarity: Tensor, steepest: Tensor, settings: Settings) -> Watch:
    """Progress is a clear fall in the penalty function, or a new low in the residuals."""
    watch, loss = state.watch, state.values.loss.masked_fill(state.restoring, 0.0)
    error = torch.addcmul(stationarity, state.penalty.minimum(steepest), model.violation)
    error = model.violation.where(state.restoring, error)
    gain = torch.addcmul(watch.loss - loss, state.penalty, watch.violation - model.violation)
    fell = gain > max(100 * settings.epsilon, 1e-10) * torch.addcmul(
        loss.abs(), state.penalty, model.violation
    )
    progress = (error < 0.7 * watch.least_error) | fell
    return watch._replace(
        idle=(watch.idle + 1).masked_fill_(progress, 0),
        least_error=error.minimum(watch.least_error).where(progress, watch.least_error),
        loss=loss.where(fell, watch.loss),
        violation=model.violation.where(fell, watch.violation),
    )


def _violation_is_stationary(
    state: State, model: Model, step: Step, stuck: Tensor, settings: Settings
) -> Tensor:
    """Lemma 3.4: the normal step finds no way down. Where the run is stuck, a gentle slope will do."""
    if bool(step.consistent.all()):
        return ~step.consistent
    flat = max(1e-6, 1e3 * settings.epsilon) * torch.where(stuck, 1e3, 1.0)
    level = step.slope <= flat * model.violation.clamp_max(1.0)
    return ~step.consistent & level & (step.normal_gain <= flat * state.penalty * model.violation)
