"""Brings a state up to date when the closure, its data or the parameters may have changed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..batch import choose
from ..problem.base import Values
from ..status import Status
from .recovery import afresh
from .settings import Settings
from .state import State, budget


def reported_x(state: State) -> Tensor:
    """The iterate of a running member, and the best point of a finished one."""
    return choose(state.status == Status.RUNNING, state.x, state.best.x)


def revised(
    state: State, x: Tensor, values: Values, edited: Tensor, settings: Settings
) -> tuple[State, Tensor]:
    """The state at `x`, whose `values` are fresh, and the members whose problem has changed.

    `edited` marks those whose point or bounds the user has set. Every member runs again, so a
    finished one is judged on fresh derivatives; if nothing has changed it ends as it did before.
    """
    differs = _differs(values.loss.unsqueeze(1), state.values.loss.unsqueeze(1), settings)
    differs |= _differs(values.low, state.values.low, settings) | _differs(
        values.high, state.values.high, settings
    )
    changed = edited | (differs & values.finite())
    ended = state.status != Status.RUNNING
    state = revived(state, (changed & ended) | (state.status == Status.NON_FINITE))
    state = state._replace(status=torch.zeros_like(state.status))
    if not bool(changed.any()):
        return state, changed
    state = afresh(state, changed)
    return state._replace(
        x=x,
        previous_x=choose(edited, x, state.previous_x),
        origin=choose(changed, x, state.origin),
        began=state.iterations.where(changed, state.began),
        l1=state.l1 & ~changed,
        values=values,
        arrived=state.arrived | changed,
        best=state.best._replace(violation=state.best.violation.masked_fill(changed, math.inf)),
        curvature=state.curvature._replace(paired=state.curvature.paired & ~edited),
        watch=state.watch._replace(penalty_cuts=state.watch.penalty_cuts.masked_fill(changed, 0)),
    ), changed


def revived(state: State, mask: Tensor) -> State:
    """Give these members back the room to move that they lost on the way to their end."""
    state = afresh(state, mask)
    watch, failed = state.watch, mask & (state.status != Status.OPTIMAL)
    lost = failed & ((state.status == Status.NON_FINITE) | state.loss_scale.isnan())
    return state._replace(
        radius=state.radius.masked_fill(mask, math.nan),
        penalty=state.penalty.masked_fill(failed, math.nan),
        row_scale=state.row_scale.masked_fill(lost.unsqueeze(1), math.nan),
        multipliers=state.multipliers.masked_fill(failed.unsqueeze(1), 0.0),
        restoring=state.restoring & ~mask,
        curvature=state.curvature._replace(updates=state.curvature.updates.masked_fill(failed, 0)),
        watch=watch._replace(
            doubted=watch.doubted.masked_fill(mask, math.inf),
            **{
                name: getattr(watch, name).masked_fill(mask, 0)
                for name in ("nudges", "restarts", "restorations", "penalty_cuts")
            },
        ),
    )


def with_budget(state: State, mask: Tensor, more: int) -> State:
    """Allow these members `more` iterations from now."""
    limit, reserve = budget(state.iterations, more)
    return state._replace(limit=limit.where(mask, state.limit), reserve=reserve.where(mask, state.reserve))


def _differs(new: Tensor, old: Tensor, settings: Settings) -> Tensor:
    """Beyond the rounding by which one function may differ from call to call, as on a GPU."""
    return ((new != old) & ~((new - old).abs() <= 4 * settings.epsilon * new.abs().minimum(old.abs()))).any(1)
