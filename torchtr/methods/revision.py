"""Brings a state up to date when the closure, its data or the parameters may have changed."""

import torch
from torch import Tensor

from ..algorithm.recovery import reopen
from ..algorithm.safeguards.phases import Phase
from ..algorithm.state import State
from ..algorithm.termination.optimality import X_ROUNDINGS
from ..batch import choose, largest
from ..compiler import if_any
from ..problem.base import Problem
from ..problem.domain import try_values
from ..problem.values import Values
from ..status import Status

# A long sum that is taken in another order, as on a GPU, may differ by this power of the precision.
ROUNDING_POWER = 2 / 3


def reported_x(state: State) -> Tensor:
    """Give the iterate of a running member, and the best point of a finished one."""
    return choose(state.running, state.iterate.x, state.outcome.best.x)


def find_changes(values: Values, state: State, epsilon: float) -> Tensor:
    """Find where the loss and the rows differ from the state's by more than a reordered sum would."""
    earlier, tolerance = state.iterate.values, epsilon**ROUNDING_POWER
    # Terms as large as the first loss may cancel in it, and a sum of squares errs as its residuals do.
    size, scale = values.loss.abs().minimum(earlier.loss.abs()), state.scaling.loss.nan_to_num(0.0, 0.0)
    loss = tolerance * size.sqrt() * size.maximum(scale).sqrt() + X_ROUNDINGS * epsilon * scale
    # A row near its limit is a small difference of terms as large as its gradient times the variables.
    extent = largest(state.scaling.to_model(state.iterate.x)).clamp_min_(1.0)
    terms = state.scaling.rows.nan_to_num(0.0, 0.0) * extent.unsqueeze(1)
    low, high = (
        (new != old) & ~((new - old).abs() <= tolerance * (new.abs().minimum(old.abs()) + terms))
        for new, old in ((values.low, earlier.low), (values.high, earlier.high))
    )
    return torch.column_stack([~((values.loss - earlier.loss).abs() <= loss), low | high])


def evaluate_jumps(problem: Problem, state: State) -> State:
    """Evaluate the members that have jumped to another point.

    An escape or a restart keeps the old point's values, which the next step would take for a change.
    """
    jumped = state.running & state.iterate.is_new & (state.recovery.phase != Phase.OPTIMISING)
    x, _, values, _ = state.iterate
    values = if_any(jumped, _evaluate_jumped, (problem, x, state.members, jumped, values), values)
    return (
        state if values is state.iterate.values else state._replace(iterate=state.iterate.revise(x, values))
    )


def _evaluate_jumped(problem: Problem, x: Tensor, members: Tensor, jumped: Tensor, values: Values) -> Values:
    return choose(jumped, try_values(problem, x, members), values)


def end_untested(problem: Problem, state: State, reason: Status, feasibility: float) -> State:
    """End members for which no time is left to take derivatives, by the values of their last point."""
    state = evaluate_jumps(problem, state)
    outcome = state.outcome.record_values(state.iterate.x, state.iterate.values, feasibility)
    return state._replace(outcome=outcome.with_status(torch.full_like(state.members, reason)))


def revise(state: State, x: Tensor, values: Values, edited: Tensor, problem: Problem) -> tuple[State, Tensor]:
    """Give the state at `x`, whose `values` are fresh, and the members whose problem has changed.

    `edited` marks those whose point or bounds the user has set. Equal values do not prove equal functions, so
    a finished member runs again, and is tested on fresh derivatives. Only a trace can spare it that.
    """
    changed = edited | (find_changes(values, state, problem.epsilon).any(1) & values.finite())
    status = state.outcome.status
    state = reopen(state, (changed & ~state.running) | (status == Status.NON_FINITE))
    state = state.with_status(
        status * ((status == Status.OPTIMAL) & ~changed & problem.evaluator.is_unchanged)
    )
    if not bool(changed.any()):
        return state, changed
    return state.forget_progress(changed)._replace(
        iterate=state.iterate.restart(x, values, edited, changed),
        recovery=state.recovery.begin_problem(changed, x),
        counters=state.counters.begin_problem(changed),
        outcome=state.outcome.forget_best(changed),
        quasi_newton=state.quasi_newton.drop_pair(edited),
        penalty=state.penalty.allow_decreases(changed),
        boundary=state.boundary.reset(changed),
    ), changed
