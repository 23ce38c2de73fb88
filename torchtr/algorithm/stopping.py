"""When a member is done, and which of the paper's outcomes it has reached.

The paper stops on a short step, which cannot tell a solution from a stall. Here only residuals count.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import choose, combine, largest
from ..qp import LowRank
from ..status import Status
from .knobs import K
from .model import Model, lagrangian_gradient
from .settings import Settings
from .state import Point, State
from .steps import Step

SETTLED = K("SETTLED", 4)  # idle iterations after which the looser tolerance counts
PATIENCE = K("PATIENCE", 25)  # and after which the run has stalled
LONG = 150
FAR = 1e18
BOUNDLESS = 1e12
INFEASIBLE_SLOPE = K("SLOPE", 1e-6)


class Residuals(NamedTuple):
    lagrangian: Tensor  # (members, n): |∇L|
    slackness: Tensor  # the largest product of a multiplier and the distance to its limit


def judged(state: State, model: Model, step: Step, settings: Settings) -> tuple[State, Tensor | None]:
    """The state with the present point's residuals, and a status for each member if any has one."""
    values, watch = state.values, state.watch
    steepest = largest(model.gradient)
    # With no gradient to balance, the QP's multipliers only pay for its own step.
    step = step._replace(multipliers=step.multipliers * (steepest > 0).unsqueeze(1))
    pull = model.loss_gradient + combine(step.multipliers, model.jacobian)
    bound_multipliers = (-pull).where((pull * step.bound_multipliers < 0) | (model.lower == model.upper), 0.0)
    residual = (pull + bound_multipliers).abs_()
    violation, stationarity = values.excess.amax(1), residual.amax(1)
    point = Point(
        state.x, values.loss, values.excess, violation, stationarity,
        step.multipliers / state.row_scale, bound_multipliers,
    )  # fmt: skip

    error = torch.where(
        state.restoring, model.violation, stationarity + state.penalty.minimum(steepest) * model.violation
    )
    gain = (
        watch.loss
        - values.loss.masked_fill(state.restoring, 0.0)
        + state.penalty * (watch.violation - model.violation)
    )
    size = values.loss.abs().masked_fill(state.restoring, 0.0) + state.penalty * model.violation
    lower = gain > max(100 * settings.epsilon, K("PROG", 1e-10)) * size
    progress = (error < 0.7 * watch.least_error) | lower
    watch = watch._replace(
        idle=(watch.idle + 1).masked_fill_(progress, 0),
        least_error=error.where(progress, watch.least_error).minimum(watch.least_error),
        loss=values.loss.masked_fill(state.restoring, 0.0).where(lower, watch.loss),
        violation=model.violation.where(lower, watch.violation),
    )
    rank, best_rank = (
        violation.clamp_min(settings.feasible),
        state.best.violation.clamp_min(settings.feasible),
    )
    better = (rank < best_rank) | ((rank == best_rank) & (values.loss <= state.best.loss))
    state = state._replace(
        judged=point,
        best=choose(better, point, state.best),
        watch=watch,
        slope_scale=state.slope_scale.maximum(steepest),
    )

    # Most iterations are far from any ending, and are spared the full tests.
    stuck = (watch.idle >= PATIENCE) | (
        state.radius < settings.epsilon * K("MINR", 1e-3) * largest(state.x) + 1e-100
    )
    if settings.may_switch_norm:
        stuck |= is_lost(state, settings)
    spent = state.iterations >= state.limit
    near = (stationarity <= settings.enough * (state.loss_scale + 2 * state.slope_scale)) & (
        violation <= settings.feasible
    )
    far = (model.extent > FAR) | (values.loss < -(FAR**2))
    if not bool(
        (near | stuck | spent | far | ~step.consistent | ~model.finite | (watch.idle >= SETTLED)).any()
    ):
        return state, None

    residuals = Residuals(residual, _slackness(model, step.multipliers, bound_multipliers))
    optimal = _is_kkt(state, model, step, residuals, settings, strict=True)
    ended = stuck | spent | (watch.idle >= SETTLED)
    if bool((ended & ~optimal).any()):
        optimal = optimal | (ended & _is_kkt(state, model, step, residuals, settings, strict=False))
    feasible = is_feasible(values.excess, state, settings, strict=False)
    # Lemma 3.5. Multipliers this large cancel the gradient only within their own rounding.
    boundless = largest(step.multipliers) > BOUNDLESS * steepest
    if settings.paper:  # Its looser tolerance is met while they are still doubling.
        boundless |= (
            optimal
            & (largest(step.multipliers) > (1e4 * steepest).maximum(1.5 * largest(state.multipliers)))
            & (state.iterations > 0)
        )
    fritz_john, optimal = (ended | optimal) & feasible & boundless, optimal & ~boundless
    slope = max(INFEASIBLE_SLOPE, 1e3 * settings.epsilon) * torch.where(stuck, 1e3, 1.0)
    infeasible = ~step.consistent & ~feasible & (step.slope <= slope * model.violation.clamp_max(1.0))
    infeasible &= step.normal_gain <= slope * state.penalty * model.violation
    status = torch.zeros_like(state.status)
    for mask, outcome in (
        (spent, Status.MAX_ITER),
        (stuck, Status.STALLED),
        (far & (model.violation <= settings.feasible * model.extent), Status.UNBOUNDED),
        (fritz_john, Status.FRITZ_JOHN),
        (infeasible, Status.INFEASIBLE),
        (optimal & ~state.restoring, Status.OPTIMAL),
        (~model.finite, Status.NON_FINITE),
    ):
        status.masked_fill_(mask, outcome)
    return state, status if bool(status.any()) else None


def is_lost(state: State, settings: Settings) -> Tensor:
    """Whether a run that may still change its norm has long failed to find any feasible point."""
    long = state.iterations >= state.began + LONG
    return long & (state.best.violation > 1e3 * settings.feasible) & ~state.l1 & settings.may_switch_norm


def _slackness(model: Model, multipliers: Tensor, bound_multipliers: Tensor) -> Tensor:
    def worst(multipliers: Tensor, low: Tensor, high: Tensor) -> Tensor:
        distance = torch.where(multipliers > 0, high, -low).where(multipliers != 0, 0.0)
        return largest(multipliers * distance)

    return torch.maximum(
        worst(multipliers, model.low, model.high), worst(bound_multipliers, model.lower, model.upper)
    )


def is_feasible(excess: Tensor, state: State, settings: Settings, *, strict: bool) -> Tensor:
    """Each row holds in the user's units, and in its own: a row times 1e-8 is no easier to meet."""
    tolerance = min(settings.tol, settings.feasible) if strict else settings.feasible
    size = state.row_scale * largest(state.x).clamp_min(1.0).unsqueeze(1)
    allowed = (4 * settings.epsilon * size).clamp(
        tolerance, settings.feasible if settings.epsilon < 1e-10 else None
    )
    return (excess <= allowed.minimum(max(tolerance, 4 * settings.epsilon) * size)).all(1)


def _is_kkt(
    state: State, model: Model, step: Step, residuals: Residuals, settings: Settings, *, strict: bool
) -> Tensor:
    """The KKT conditions (Theorem 3.6), relative to the loss's own size where that is small."""
    unit, steepest = state.loss_scale.clamp_max(1.0), largest(model.gradient)
    tolerance = settings.tol if strict else settings.enough
    if strict:
        # A small loss gives no unit to go by, and its start may have been far above its solution.
        unit = (unit * unit.clamp_min(1e-6)).maximum(state.values.loss.abs().minimum(unit))
    forces = combine(step.multipliers.abs(), model.jacobian.abs())
    if strict:
        # Each entry against its own terms, so that one steep variable hides no other.
        terms = torch.maximum(model.gradient.abs(), forces.minimum(steepest.unsqueeze(1)))
    else:
        terms = (
            largest(model.gradient.masked_fill(step.bound_multipliers != 0, 0.0))
            .unsqueeze(1)
            .maximum(forces.minimum(steepest.unsqueeze(1)))
        )
    allowed = tolerance * torch.maximum(terms, unit.unsqueeze(1) / model.magnitude)
    # Rounding x itself moves the gradient this much.
    if isinstance(model.hessian, LowRank):
        blur = model.hessian.diagonal * state.x.abs()
    else:
        blur = combine(state.x.abs(), model.hessian.abs())
    blur = (4 * settings.epsilon * blur).minimum(tolerance * state.slope_scale.unsqueeze(1))
    stationary = (residuals.lagrangian <= allowed + blur).all(1)
    size = torch.maximum(unit, steepest.minimum(state.loss_scale.clamp_min(1.0))).maximum(
        state.values.loss.abs().minimum(steepest * model.extent)
    )
    complementary = residuals.slackness <= tolerance * size
    return stationary & complementary & is_feasible(state.values.excess, state, settings, strict=strict)
