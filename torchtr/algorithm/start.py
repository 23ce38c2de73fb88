"""Step 0: the state to begin with, from nothing or from an earlier run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..batch import choose, join
from ..options import Options
from ..problem.base import Problem
from ..status import Status
from .model import nudged, scatter
from .settings import Settings, settings_for
from .state import State, first_state

# The size of a problem is not known before its first evaluation, so that takes this many members at most.
FIRST_MEMBERS = 1024


def cold_start(problem: Problem, x: Tensor, members: Tensor, options: Options) -> tuple[Settings, State]:
    """Evaluate at `x`, which is within the bounds."""
    first = len(x) if problem.evaluates_all else FIRST_MEMBERS
    values = [problem.values(x[:first], members[:first])]
    settings = settings_for(problem, options)
    if not problem.has_loss_gradient:
        _check_constant_loss(problem, x[:first], members[:first], values[0].loss)
    for start in range(first, len(x), settings.chunk):
        chunk = slice(start, start + settings.chunk)
        values.append(problem.values(x[chunk], members[chunk]))
    return settings, first_state(x, members, join(values), settings.hessian, settings.max_iter)


def _check_constant_loss(problem: Problem, x: Tensor, members: Tensor, loss: Tensor) -> None:
    """A loss with no gradient must be constant. Otherwise any feasible point would pass as a solution."""
    other = problem.values(
        nudged(problem, x, members, 0.01 * scatter(x, 0) * x.abs().clamp_min(1.0)), members
    ).loss
    if bool(((other - loss).abs() > 0).logical_and(other.isfinite() & loss.isfinite()).any()):
        raise ValueError(
            "the loss changes with the parameters but has no gradient; return it with its graph (no .item(), "
            ".detach() or torch.no_grad()), or call backward() in the closure"
        )


def lessons(state: State, x: Tensor) -> dict[str, Any]:
    """What a later run can take over from one that stands at `x`."""
    return {
        "x": x,
        "status": state.status,
        "multipliers": state.multipliers,
        "bound_multipliers": state.bound_multipliers,
        "penalty": state.penalty,
        "row_scale": state.row_scale,
        "loss_scale": state.loss_scale,
        "slope_scale": state.slope_scale,
        "first_slopes": state.first_slopes,
        "memory": state.curvature.memory,
        "updates": state.curvature.updates,
    }


def warm_point(cold: Tensor, earlier: Mapping[str, Any]) -> Tensor:
    """The earlier run's point, for the members where that is worth having."""
    lost = (earlier["status"] == Status.NON_FINITE) | (earlier["status"] == Status.UNBOUNDED)
    return choose(lost, cold, earlier["x"])


def warmed(state: State, earlier: Mapping[str, Any], settings: Settings, same_curvature: bool) -> State:
    """A cold state with the earlier run's `lessons`. A failure's multipliers and penalty would mislead."""
    status = earlier["status"]
    sound = (
        (status == Status.OPTIMAL)
        | (status == Status.MAX_ITER)
        | (status == Status.STOPPED)
        | (status == Status.RUNNING)
    )
    taken = [
        "multipliers",
        "bound_multipliers",
        "penalty",
        "loss_scale",
        "slope_scale",
        "first_slopes",
        *([] if settings.paper else ["row_scale"]),
    ]
    state = state._replace(**{name: choose(sound, earlier[name], getattr(state, name)) for name in taken})
    if not same_curvature or settings.hessian == "exact":
        return state
    curvature = state.curvature._replace(memory=earlier["memory"], updates=earlier["updates"] * sound)
    return state._replace(curvature=curvature)
