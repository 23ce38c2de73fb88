"""The stopping test of Step 1, which applies the rules in termination/ to the state."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import fused, if_any, may_hold, when
from .notation.model import Model
from .notation.subproblem import NormalProgress, Step
from .state import State
from .termination import status as outcomes
from .termination.optimality import (
    Tolerances,
    find_unresolved_rows,
    is_feasible_here,
    is_kkt,
    is_near_kkt,
    measure_first_slope,
)
from .termination.outcome import Residuals, measure_residuals
from .termination.progress import ERROR_DECREASE
from .variants import Settings, Variant


class _Screening(NamedTuple):
    """What every iteration learns of its point, at little cost."""

    residuals: Residuals
    limits: outcomes.Limits
    near_kkt: Tensor
    may_stop: Tensor  # the members that may have any reason to


def check_termination(state: State, model: Model, step: Step, settings: Settings) -> tuple[State, Tensor]:
    """Record the present point's residuals, and give each member's status."""
    tolerances, previous_violation = settings.tolerances, state.outcome.latest.violation
    # Giving up early is for a try in the other norm. Rounds lose their best point, and have their own end.
    may_give_up = settings.rules.changes_norm and settings.norm == "inf" and not settings.has_rounds
    state, screening = _record_point(state, model, step, tolerances, settings.rules, may_give_up)
    arguments = state, model, step, screening, previous_violation, settings
    return if_any(screening.may_stop, _test_in_full, arguments, (state, state.outcome.status))


def _test_in_full(
    state: State,
    model: Model,
    step: Step,
    screening: _Screening,
    previous_violation: Tensor,
    settings: Settings,
) -> tuple[State, Tensor]:
    (residuals, limits, near, _), tolerances = screening, settings.tolerances
    tested = residuals, model, state.scaling, tolerances
    kkt = near & if_any(near, is_kkt, (*tested, True), near)
    settled = limits.settled & ~kkt
    kkt = kkt | (settled & if_any(settled, is_kkt, (*tested, False), settled, is_rare=True))
    if (confirm := settings.rules.confirm_kkt) is not None:
        kkt = kkt & if_any(
            kkt, confirm, (residuals, model, step.vector, state.scaling, tolerances, limits.settled), kkt
        )
    findings = kkt, limits, residuals, previous_violation
    return _decide(state, model, step.normal, findings, tolerances, settings.rules)


@fused
def _record_point(
    state: State, model: Model, step: Step, tolerances: Tolerances, rules: Variant, may_give_up: bool
) -> tuple[State, _Screening]:
    """Measure the KKT residuals at x, and update the best point and the stall counters."""
    counters, penalty = state.counters, state.penalty.parameter
    residuals = measure_residuals(model, state.iterate.values, step)
    point = residuals.point
    is_first = (counters.iterations == 0) & ~model.quasi_newton
    steepest = when(is_first, measure_first_slope, (model, residuals.steepest), residuals.steepest)
    scaling = state.scaling.note_gradient(steepest, model.box.to_model(model.loss_gradient).abs())
    recovery, best = state.recovery, state.outcome.best
    better = rules.is_better(point, best, tolerances.feasibility, model, penalty)
    if may_hold(recovery.escapes):
        better &= ~(recovery.is_unbeaten(best.loss, point.loss, scaling.loss) & best.violation.isfinite())
    outcome = state.outcome.record(point, better)
    # A restart follows a stall, so its first point, with fresh multipliers, need only be acceptable.
    restarted = state.has_just_restarted
    progress = state.progress.update(model, residuals, penalty)
    state = state._replace(outcome=outcome, progress=progress, scaling=scaling)

    hopeless = may_give_up and outcomes.find_hopeless(counters, outcome, tolerances)
    spent = ~counters.has_time
    limits = outcomes.find_limits(
        residuals, model, state.region.radius, progress.idle, spent, hopeless, recovery.origin
    )
    limits = limits._replace(settled=limits.settled | restarted)
    near = is_near_kkt(residuals, scaling, tolerances)
    may_stop = near | limits.settled | limits.diverged | ~(step.normal.consistent & model.finite)
    return state, _Screening(residuals, limits, near, may_stop)


@fused
def _decide(
    state: State,
    model: Model,
    normal: NormalProgress,
    known: tuple[Tensor, outcomes.Limits, Residuals, Tensor],
    tolerances: Tolerances,
    rules: Variant,
) -> tuple[State, Tensor]:
    (kkt, limits, residuals, previous_violation), suspect = known, rules.suspect_multipliers
    resolved = kkt
    if may_hold(kkt):
        state, resolved = _check_small_terms(
            state, model, kkt, previous_violation, limits.settled, tolerances
        )
    findings = outcomes.Findings(
        kkt,
        resolved,
        is_feasible_here(residuals.point.violations, model, state.scaling, tolerances),
        outcomes.is_violation_stationary(model, normal, state.penalty.parameter),
        suspect is not None and suspect(residuals) & (state.counters.iterations > 0),
    )
    residuals = outcomes.allow_for_rounding(
        residuals, state.scaling.gradient, model.epsilon, state.multipliers.rows * model.row_scale
    )
    return state, outcomes.decide_status(findings, limits, residuals, model, tolerances.feasibility)


def _check_small_terms(
    state: State,
    model: Model,
    kkt: Tensor,
    previous_violation: Tensor,
    settled: Tensor,
    tolerances: Tolerances,
) -> tuple[State, Tensor]:
    """Mark the KKT points that are accurate in their small rows and variables too.

    Absolute tolerances say nothing of a small row, or of a variable close to a singular bound.
    """
    point = state.outcome.latest
    improving = (point.violation < ERROR_DECREASE * previous_violation) & state.counters.has_time
    last_step = state.iterate.last_step
    unresolved = kkt & find_unresolved_rows(model, point.violations, last_step, improving, tolerances).any(1)
    if may_hold(unresolved):
        state = state._replace(progress=state.progress.reset(unresolved & improving))
    distance = torch.where(point.multipliers.bounds > 0, model.box.upper, model.box.lower)
    approaching = (state.boundary.singular & (point.multipliers.bounds * distance > 0)).any(1)
    return state, ~unresolved & (settled | ~approaching)
