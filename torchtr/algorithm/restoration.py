"""Sets the loss aside for the members that must regain feasibility first, and takes it up again."""

from typing import NamedTuple

from torch import Tensor

from ..batch import largest, no_one
from ..compiler import fused, if_any, may_hold
from .safeguards.phases import Phase
from .state import State
from .termination.optimality import Tolerances, is_feasible
from .variants import Settings

# Closer to feasible than this, a large μ means large multipliers, and the loss still decides where to end.
RESTORATION_VIOLATION = 1e-3


class _Reasons(NamedTuple):
    late: Tensor  # Few iterations are left.
    dominant: Tensor  # μ dwarfs the loss.
    may_switch: Tensor


def switch_restoration(state: State, settings: Settings) -> State:
    """Enter or leave restoration. After it, μ and the multipliers begin anew."""
    ratio, growth = settings.rules.restoration_ratio, settings.rules.late_growth
    arguments = state, ratio, growth, settings.tolerances
    return if_any(_find_reasons(state, ratio).may_switch, _switch, arguments, state)


@fused
def _find_reasons(state: State, ratio: float) -> _Reasons:
    """Find the members that may have a reason to enter or to leave restoration."""
    late = state.counters.iterations >= state.counters.reserve
    dominant = state.penalty.parameter > ratio * state.scaling.gradient
    return _Reasons(late, dominant, late | dominant | (state.recovery.phase != Phase.OPTIMISING))


@fused
def _switch(state: State, ratio: float, growth: float | None, tolerances: Tolerances) -> State:
    counters, scaling, (late, dominant, _) = state.counters, state.scaling, _find_reasons(state, ratio)
    violations, was = state.iterate.values.violations, state.recovery.restoring
    far = largest(violations / scaling.rows) > RESTORATION_VIOLATION
    dominant &= (far | (state.penalty.parameter > ratio**2 * scaling.gradient)) & (scaling.gradient > 0)
    feasible = is_feasible(violations, state.iterate.x, scaling, tolerances)
    if growth is not None:
        # An inequality has room on one side, so unlike a network's equalities it can be met in full.
        values = state.iterate.values
        unmet = largest(violations * (values.low != values.high)) > tolerances.feasibility
        penalty, grows = state.penalty, late & (far | unmet) & counters.has_time
        state = state._replace(penalty=penalty.reset(grows, growth * penalty.parameter))
        late = no_one(late)  # The larger μ has taken the place of restoration.
    recovery = state.recovery.switch(~feasible, dominant, late, counters.has_time)
    state, switched = state._replace(recovery=recovery), recovery.restoring != was
    if not may_hold(switched):
        return state
    state = state.forget_progress(switched).forget_multipliers(switched & was & ~late)
    return state._replace(quasi_newton=state.quasi_newton.drop_pair(switched))
