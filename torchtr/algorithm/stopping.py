"""The stopping test of Step 1, which applies the rules in termination/ to the state."""

from torch import Tensor

from .paper.model import Model
from .paper.step import Step
from .state import State
from .termination import status as outcomes
from .termination.optimality import is_feasible, is_kkt, is_near_kkt
from .termination.outcome import measure_residuals
from .variants import Settings


def check_termination(
    state: State, model: Model, step: Step, settings: Settings
) -> tuple[State, Tensor | None]:
    """The state with the present point's residuals, and a status for each member if any has one."""
    tolerances, counters, penalty = settings.tolerances, state.counters, state.penalty.parameter
    residuals = measure_residuals(model, state.iterate.values, step)
    point, scaling = residuals.point, state.scaling.note_gradient(residuals.steepest)
    outcome = state.outcome.record(point, tolerances.feasibility)
    progress = state.progress.update(model, residuals, penalty)
    state = state._replace(outcome=outcome, progress=progress, scaling=scaling)

    may_change_norm = settings.rules.changes_norm and not settings.l1
    hopeless = may_change_norm and outcomes.find_hopeless(counters, outcome, tolerances)
    spent = counters.iterations >= counters.limit
    limits = outcomes.find_limits(residuals, model, state.region.radius, progress.idle, spent, hopeless)
    near = is_near_kkt(point, scaling, tolerances)
    if not bool((near | limits.settled | limits.diverged | ~(step.normal.consistent & model.finite)).any()):
        return state, None

    kkt = is_kkt(residuals, model, scaling, tolerances, strict=True) if bool(near.any()) else near
    if bool((limits.settled & ~kkt).any()):
        kkt = kkt | (limits.settled & is_kkt(residuals, model, scaling, tolerances, strict=False))
    suspect = settings.rules.suspect_multipliers
    findings = outcomes.Findings(
        kkt,
        is_feasible(point.violations, point.x, scaling, tolerances),
        outcomes.is_violation_stationary(model, step.normal, penalty, limits.stalled),
        suspect is not None and suspect(residuals, state.multipliers.rows) & (counters.iterations > 0),
    )
    status = outcomes.decide_status(findings, limits, residuals, model, tolerances.feasibility)
    return state, status if bool(status.any()) else None
