"""Carries out the escapes and restarts of safeguards/phases.py: where to go on from, and what to forget."""

import torch
from torch import Tensor

from ..batch import choose, no_one, perturbation_direction
from ..compiler import fused, if_any, may_hold, when
from ..problem.base import Problem
from ..status import Status
from ..text.messages import Cause
from .infeasibility import Verdict, examine_violation, find_plateaus, has_flat_row
from .notation.model import Box, Model
from .notation.subproblem import Subproblem
from .safeguards.phases import PERTURBATION, Restart
from .safeguards.probes import SHARES, diagnose
from .state import State
from .termination.optimality import find_unresolved_rows, is_feasible, is_feasible_here
from .termination.outcome import Diagnosis
from .termination.status import explain_failures, find_hopeless
from .variants import Settings, Variant
from .verification import FailedChecks, build_site, has_huge_multipliers, verify

ESCAPE_RADIUS = 10 * PERTURBATION  # room to go back in one step, or well away


def recover_or_finish(problem: Problem, subproblem: Subproblem, state: State, settings: Settings) -> State:
    """Leave each stopped member with its status, or give it another try, which counts as an iteration."""
    model, stopped = subproblem.model, state._replace(iterate=state.iterate.stay())
    failed_checks = verify(problem, subproblem, stopped, stopped.outcome.status == Status.OPTIMAL, settings)
    infeasible = stopped.outcome.status == Status.INFEASIBLE
    arguments = (problem, subproblem, stopped, infeasible, settings.rules)
    others = (stopped, infeasible, infeasible)
    state, leaves, is_convex = if_any(infeasible, _test_infeasible, arguments, others, is_rare=True)
    state, leaves, refuted = _plan_escape(state, leaves, failed_checks)
    state = if_any(
        leaves, _leave, (problem, model, state, leaves, failed_checks, settings.rules), state, is_rare=True
    )
    has_failed = (state.outcome.status > Status.OPTIMAL) | refuted
    state = if_any(
        has_failed, _fail, (problem, model, state, refuted, is_convex, settings), state, is_rare=True
    )
    state = _report(state)
    return settings.rules.review_ending(problem, subproblem, stopped, state)


def _test_infeasible(
    problem: Problem, subproblem: Subproblem, state: State, infeasible: Tensor, rules: Variant
) -> tuple[State, Tensor, Tensor]:
    """Test the stationary points of the violation. Also mark who leaves one, and whose rows look convex."""
    # The run in the other norm is itself a second opinion, so it leaves only a point that curves down.
    may_be_saddle = infeasible & ~rules.is_least_violation(subproblem, state.recovery.l1)
    may_leave = state.counters.has_time & state.recovery.may_escape
    leaves = may_be_saddle & may_leave & ~state.recovery.has_returned(subproblem.model.violation, 0.0)
    verdict = examine_violation(problem, subproblem, state, (infeasible, may_be_saddle & ~leaves), rules)
    return (
        _take_long_step(state, verdict),
        leaves & ~(verdict.is_refuted | verdict.is_convex),
        verdict.is_convex,
    )


def _leave(
    problem: Problem, model: Model, state: State, leaves: Tensor, failed_checks: FailedChecks, rules: Variant
) -> State:
    shift = _choose_shift(
        state, model.box, perturbation_direction(model.x, state.recovery.escapes), failed_checks
    )
    return _escape(state, model, leaves, problem.bounds.perturb(model.x, model.members, shift), rules)


def _fail(
    problem: Problem, model: Model, state: State, refuted: Tensor, is_convex: Tensor, settings: Settings
) -> State:
    """Restart the members that have failed, or else name the cause."""
    state = _handle_failures(state, model, is_convex, has_flat_row(model, state.iterate.values), settings)
    return _name_plateaus(problem, model, _diagnose(problem, model, state, refuted, settings), is_convex)


def _take_long_step(state: State, verdict: Verdict) -> State:
    """Go on from where a long step has found less violation. Without time for that, nothing is proved."""
    status, moves = state.outcome.status, verdict.is_refuted & state.counters.has_time
    state = state.with_status(status.masked_fill(verdict.is_refuted, Status.MAX_ITER))
    state = state._replace(counters=state.counters.add(evaluations=verdict.evaluations))
    return _resume_from(state, moves, verdict.x).forget_multipliers(moves).forget_scales(moves)


@fused
def _report(state: State) -> State:
    """Settle which point an OPTIMAL member shows."""
    status, latest, best, _ = state.outcome
    reported = status == Status.OPTIMAL
    if may_hold(state.recovery.escapes):
        # A run that finds nothing lower confirms the point that it left.
        is_close = state.recovery.has_returned(latest.loss, state.scaling.loss.clamp_min(1.0))
        reported &= ~((best.loss == state.recovery.stationary_value) & (best.loss <= latest.loss) & is_close)
    return state._replace(
        outcome=state.outcome.report_latest(reported),
        counters=state.counters.add(iterations=state.running),
    )


@fused
def _plan_escape(state: State, leaves: Tensor, failed_checks: FailedChecks) -> tuple[State, Tensor, Tensor]:
    """Decide who else `leaves` a stationary point that may be no minimum, and who stays at a refuted one."""
    recovery, status, has_time = state.recovery, state.outcome.status, state.counters.has_time
    may_leave = has_time & recovery.may_escape
    has_failed = failed_checks.shift.any(1)
    # A point that has failed a check, and cannot be left, is no success.
    stuck = has_failed & ~may_leave
    state = state.with_status(status.masked_fill(stuck & ~has_time, Status.MAX_ITER))
    state = state._replace(counters=state.counters.add(evaluations=failed_checks.evaluations))
    return (
        state,
        leaves | (has_failed & may_leave),
        (failed_checks.refuted & ~has_failed) | (stuck & has_time),
    )


@fused
def _choose_shift(state: State, box: Box, generic: Tensor, failed_checks: FailedChecks) -> Tensor:
    shift = PERTURBATION * generic * box.magnitude
    shift = choose(state.outcome.status == Status.INFEASIBLE, shift, failed_checks.shift)
    return box.to_user(shift.masked_fill(box.lower == box.upper, 0.0))


@fused
def _escape(state: State, model: Model, leaves: Tensor, x: Tensor, rules: Variant) -> State:
    """Send the members that `leaves` marks on from `x`."""
    status, point, best, _ = state.outcome
    optimal, infeasible = leaves & (status == Status.OPTIMAL), status == Status.INFEASIBLE
    # Huge multipliers, and the μ and the B that were built on them, would pull the run straight back.
    huge = optimal & has_huge_multipliers(state, model, rules)
    state = state.forget_multipliers(huge)
    # The point that is left becomes the one to beat, unless an earlier one is clearly lower.
    recovery = state.recovery.escape(leaves, infeasible, torch.where(infeasible, model.violation, point.loss))
    rival = optimal & recovery.has_returned(best.loss, state.scaling.loss)
    state = _resume_from(state._replace(outcome=state.outcome.report_latest(rival)), leaves, x)
    region = state.region.reset(leaves, ESCAPE_RADIUS * model.box.extent)
    multipliers = state.multipliers.reset(optimal & ~huge, point.multipliers.rows)
    return state._replace(recovery=recovery, region=region, multipliers=multipliers)


def _diagnose(problem: Problem, model: Model, state: State, refuted: Tensor, settings: Settings) -> State:
    """Look for the cause of each stall. A `refuted` KKT point is one too."""
    state = state.with_status(state.outcome.status.masked_fill(refuted, Status.STALLED))
    stalled = state.outcome.status == Status.STALLED
    found = when(
        stalled, _find_cause, (problem, model, state, settings), state.outcome.diagnosis, is_rare=True
    )
    counters = state.counters.add(evaluations=stalled * (1 + 2 * len(SHARES)))
    return state._replace(outcome=state.outcome.blame(stalled, *found), counters=counters)


def _find_cause(problem: Problem, model: Model, state: State, settings: Settings) -> Diagnosis:
    found = Diagnosis(*diagnose(problem, model, build_site(state, model, settings)))
    point = state.outcome.latest
    small = find_unresolved_rows(
        model, point.violations, torch.zeros_like(model.x), no_one(model.members), settings.tolerances
    )
    small = small & (point.violation <= settings.tolerances.feasibility).unsqueeze(1)
    by_row = Diagnosis(small.any(1) * Cause.SMALL_ROW, small.any(1) + small.long().argmax(1))
    return choose(found.cause == Cause.UNKNOWN, by_row, found)


def _name_plateaus(problem: Problem, model: Model, state: State, is_convex: Tensor) -> State:
    """Turn INFEASIBLE into a stall where the run's own steps have saturated rows that are not convex."""
    doubted = (state.outcome.status == Status.INFEASIBLE) & ~is_convex
    is_level = when(doubted, find_plateaus, (problem, model, state.recovery.origin), doubted)
    state = state.with_status(state.outcome.status.masked_fill(is_level, Status.STALLED))
    counters = state.counters.add(evaluations=2 * doubted)
    return state._replace(outcome=state.outcome.blame(is_level, Cause.PLATEAU), counters=counters)


@fused
def _handle_failures(
    state: State, model: Model, is_convex: Tensor, is_flat: Tensor, settings: Settings
) -> State:
    """Restart the members that have a way left to try, and settle what the others report."""
    (status, point, best, _), tolerances = state.outcome, settings.tolerances
    recovery, scaling, may_change_norm = state.recovery, state.scaling, settings.rules.changes_norm
    feasible = is_feasible_here(point.violations, model, scaling, tolerances)
    was_feasible = is_feasible(best.violations, model.x, scaling, tolerances) & best.violation.isfinite()
    hopeless = find_hopeless(state.counters, state.outcome, tolerances)
    plan = recovery.plan_restart(
        status * (state.counters.has_time & ~is_convex),
        feasible,
        was_feasible,
        hopeless,
        may_change_norm,
        is_flat,
    )
    # A least violation is shown where it was found, unless the first norm found a lower one.
    least = (status == Status.INFEASIBLE) & ((point.violation <= best.violation) | ~recovery.l1)
    state = _restart(state, plan, settings)
    force = settings.rules.measure_force(model)
    penalty = state.penalty.parameter / force.maximum(scaling.gradient)
    outcome = explain_failures(
        state.outcome, model, force, penalty, state.region.met_non_finite, was_feasible, tolerances
    )
    return state._replace(outcome=outcome.report_latest(least & ~was_feasible))


def _restart(state: State, plan: Restart, settings: Settings) -> State:
    anew = plan.in_place | plan.in_l1 | plan.from_origin
    again = anew | plan.restoring
    if not may_hold(again):
        return state
    x = choose(plan.in_l1 | plan.from_origin, state.recovery.origin, state.iterate.x)
    # Exact Hessians that lead to a stall are not helping, but deserve another try in the other norm.
    in_use = state.quasi_newton.in_use | (plan.in_place & settings.hessian.automatic)
    in_use = in_use.masked_fill(plan.in_l1, settings.hessian.kind != "exact")
    state = state.forget_units(plan.in_l1 | plan.from_origin)
    return _resume_from(state, again, x)._replace(
        recovery=state.recovery.restart(plan),
        region=state.region.reset(again),
        penalty=state.penalty.reset(anew).allow_decreases(again),
        scaling=state.scaling.reset_rows(plan.in_l1 | plan.from_origin),
        multipliers=state.multipliers.reset(again),
        quasi_newton=state.quasi_newton.reset(anew, in_use),
    )


def _resume_from(state: State, mask: Tensor, x: Tensor) -> State:
    """Set these members running from `x`. The next iteration evaluates it."""
    moved, state = mask & (x != state.iterate.x).any(1), state.forget_progress(mask)
    state = state.with_status(state.outcome.status.masked_fill(mask, Status.RUNNING))
    counters = state.counters.add(evaluations=moved)
    return state._replace(iterate=state.iterate.jump(moved, x), counters=counters)


def begin_again(state: State, mask: Tensor) -> State:
    """Restart these members from their origin, with nothing that they have learnt."""
    state = _resume_from(state.forget_units(mask), mask, choose(mask, state.recovery.origin, state.iterate.x))
    none = no_one(mask)
    return (
        state.forget_multipliers(mask)
        .forget_scales(mask)
        ._replace(
            recovery=state.recovery.restart(Restart(mask, none, none, none)),
            counters=state.counters.add(iterations=mask),
        )
    )


def reopen(state: State, mask: Tensor) -> State:
    """Give these members back the room to move that they lost on the way to their end."""
    failed = mask & (state.outcome.status != Status.OPTIMAL)
    unscaled = failed & ((state.outcome.status == Status.NON_FINITE) | state.scaling.loss.isnan())
    state = state.forget_progress(mask).forget_multipliers(failed)
    return state._replace(
        region=state.region.reset(mask),
        penalty=state.penalty.allow_decreases(mask),
        scaling=state.scaling.reset_rows(unscaled),
        boundary=state.boundary.reset(failed),
        recovery=state.recovery.reset(mask),
    )
