"""Brings a state up to date when the closure, its data or the parameters may have changed."""

import torch
from torch import Tensor

from ..algorithm.state import State
from ..algorithm.termination.optimality import ROUNDINGS
from ..batch import choose
from ..problem.base import Values
from ..status import Status


def reported_x(state: State) -> Tensor:
    """The iterate of a running member, and the best point of a finished one."""
    return choose(state.running, state.iterate.x, state.outcome.best.x)


def find_changes(values: Values, earlier: Values, epsilon: float) -> Tensor:
    """(members, 1 + m). One function may round differently from call to call, as on a GPU."""
    loss, low, high = (
        (new != old) & ~((new - old).abs() <= ROUNDINGS * epsilon * new.abs().minimum(old.abs()))
        for new, old in zip(values[:3], earlier[:3], strict=True)
    )
    return torch.column_stack([loss, low | high])


def revise(state: State, x: Tensor, values: Values, edited: Tensor, epsilon: float) -> tuple[State, Tensor]:
    """The state at `x`, whose `values` are fresh, and the members whose problem has changed.

    `edited` marks those whose point or bounds the user has set. Every member runs again, so a
    finished one is tested on fresh derivatives; if nothing has changed it ends as it did before.
    """
    changed = edited | (find_changes(values, state.iterate.values, epsilon).any(1) & values.finite())
    status = state.outcome.status
    state = reopen(state, (changed & ~state.running) | (status == Status.NON_FINITE))
    state = state.with_status(torch.zeros_like(status))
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
